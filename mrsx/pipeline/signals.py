"""A scan's signals as a stage is to see them: opened, changed by earlier stages, and cut down to the kept voxels."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mrsx.errors import collecting, warn
from mrsx.pipeline.folder import Bucket, work_place
from mrsx.pipeline.outputs import Saved, load_saved
from mrsx.pipeline.parts import header_of
from mrsx.pipeline.progress import Reporter
from mrsx.pipeline.scan import ScanState, View
from mrsx.pipeline.stage import OPEN, Stage
from mrsx.pipeline.stash import Block, Stash, described, even_blocks, signal_names
from mrsx.pipeline.voxels import gathered, positions_in
from mrsx.pipeline.workers import Workers
from mrsx.preprocessing.steps import deciding_at_once
from mrsx.schema.core import CHUNK_BYTES

_REST = "zip"  # the name, in a stash, of a block's variables that are not signals


def opening_record(ds: xr.Dataset, notes: list[str]) -> Saved:
    """What is saved of an opened scan, so that later runs need not open it unless they need its signals."""
    names = signal_names(ds)
    facts = {
        "points": ds.sizes["time"],
        "dwell": float(ds["time"][1] - ds["time"][0]),
        "coils": ds.sizes.get("coil", 1),
        "voxel_bytes": sum(ds[name].nbytes for name in names) // ds.sizes["voxel"],
        "signals": described(ds),
    }
    return Saved(ds.drop_vars(names).compute(scheduler="sync"), notes, gave=True, summary=facts)


def _in_chunks(ds: xr.Dataset, block: int) -> xr.Dataset:
    """With the edges of the blocks, so that a block computes nothing but its own voxels."""
    runs = tuple(map(len, even_blocks(ds.sizes["voxel"], block)))
    return ds.assign({name: ds.variables[name].chunk({"voxel": runs}) for name in signal_names(ds)})


def _unpacked(scan: ScanState) -> tuple[Stash, list[Block]]:
    """Its blocks are the chunks in which a file is read."""
    _, voxels, *rest = scan.saved(OPEN).summary["signals"]["fid"]["shape"]
    run = max(1, int(CHUNK_BYTES // (8 * math.prod(rest))))
    stash = Stash(scan.folder, f"{work_place(scan.job.name)}/unpacked.{scan.steps[OPEN].digest}")
    return stash, [Block(start, min(start + run, voxels)) for start in range(0, voxels, run)]


def unpack(scan: ScanState, opened: xr.Dataset) -> None:
    """So that the scan's file is unpacked once, and not by each worker."""
    stash, blocks = _unpacked(scan)
    for name in signal_names(opened):
        for block in blocks:
            stash.write(block, name, block.of(opened.variables[name]).compute(scheduler="sync").values, durable=False)


def open_unpacked(scan: ScanState) -> xr.Dataset:
    stash, blocks = _unpacked(scan)
    return scan.layout.assign(stash.lazily(blocks, scan.saved(OPEN).summary["signals"]))


def changers(scan: ScanState, stage: Stage) -> list[Stage]:
    """The stages that change the signals for this one, in order. One over voxels sees its own changes too."""
    stages = [*scan.before(stage), stage] if stage.over == "voxels" else scan.before(stage)
    return [each for each in stages if each.changes]


def _stash_block(shared: tuple[Stash, xr.Dataset], block: Block) -> None:
    """The rest is written last, and so marks the block as whole."""
    stash, ds = shared
    with collecting() as notes:
        computed = block.of(ds).compute(scheduler="sync")
    for name in signal_names(ds):
        stash.write(block, name, computed[name].values, durable=True)
    Saved(computed.drop_vars(signal_names(ds)), notes).save(stash.folder, stash.place(block, _REST))


class Signals:
    """The signals of one scan. They are in memory if it is small, unless it is spread over `workers`."""

    def __init__(
        self, scan: ScanState, opened: xr.Dataset, block: int, report: Reporter, workers: Workers | None = None
    ) -> None:
        self.scan, self.block, self.workers = scan, block, workers
        self.scheduler = workers.scheduler if workers else "sync"
        is_lazy = workers is not None or opened["fid"].nbytes > CHUNK_BYTES
        self._opened = _in_chunks(opened, block) if is_lazy else opened.compute(scheduler="sync")
        self._changed: dict[tuple[str, ...], tuple[xr.Dataset, list[str]]] = {}
        self._report = partial(report, scan.job.label)
        self._share_left = 1.0  # of the scan's work, for the progress bar

    def _done(self, function: Callable[[Any, Block], None], shared: Any, blocks: Sequence[Block]) -> Iterator[Block]:
        if self.workers is None:
            for block in blocks:
                function(shared, block)
                yield block
            return
        for block, outcome in self.workers.map(function, shared, blocks):
            if isinstance(outcome, BaseException):
                raise outcome
            yield block

    def go_through(
        self,
        function: Callable[[Any, Block], None],
        shared: Any,
        blocks: Sequence[Block],
        voxels: int,
        until: float = 0,
    ) -> None:
        """Call ``function(shared, block)`` for those blocks of `voxels` that are still to do, and report progress.

        `until` is the share of the scan's work that is left afterwards.
        """
        left, share = sum(map(len, blocks)), self._share_left - until
        is_long = voxels > self.block
        if is_long:
            self._report(round(until * voxels + share * left), voxels)
        for block in self._done(function, shared, blocks):
            left -= len(block)
            if is_long:
                self._report(round(until * voxels + share * left), voxels)
        self._share_left = until

    def _hold(self, stage: Stage, ds: xr.Dataset) -> xr.Dataset:
        """Compute lazy signals into a stash, for the steps that go through them twice.

        Not in an object store, where that would take longer than computing them again.
        """
        folder = self.scan.folder
        if ds["fid"].chunks is None or isinstance(folder, Bucket):
            return ds
        stash = Stash(folder, f"{work_place(self.scan.job.name)}/held.{self.scan.steps[stage.name].digest}")
        blocks = even_blocks(ds.sizes["voxel"], self.block)
        unfinished = [block for block in blocks if header_of(folder, stash.place(block, _REST)) is None]
        self.go_through(_stash_block, (stash, ds), unfinished, ds.sizes["voxel"], until=self._share_left / 2)
        pieces = []
        for block in blocks:
            saved = load_saved(folder, stash.place(block, _REST))
            assert saved.result is not None
            pieces.append((np.arange(block.start, block.stop), saved.result))
            for note in saved.notes:
                warn(note)
        return gathered(pieces, ds).assign(stash.lazily(blocks, described(ds)))

    def _only_kept(self, ds: xr.Dataset, stage: Stage) -> xr.Dataset:
        kept = self.scan.kept_or_refused(stage)
        if len(kept) == ds.sizes["voxel"]:
            return ds
        present = positions_in(self.scan.layout, ds)
        assert present is not None, "a stage that changes the signals must keep their voxels"
        ds = ds.isel(voxel=np.flatnonzero(np.isin(present, kept)))
        return _in_chunks(ds, self.block) if ds["fid"].chunks else ds

    def _change(self, stage: Stage, ds: xr.Dataset) -> xr.Dataset:
        assert stage.changes
        if stage.over == "voxels":
            ds = self._only_kept(ds, stage)
        elif stage.run and self.scan.result(stage.name) is None:
            return ds
        with deciding_at_once(self.scheduler):
            return stage.changes(View(self.scan, stage), ds)

    def seen_by(self, stage: Stage) -> xr.Dataset:
        """Warns again of whatever the changes warned of."""
        ds, names = self._opened, tuple[str, ...]()
        for changer in changers(self.scan, stage):
            names += (changer.name,)
            if names not in self._changed:
                with collecting() as notes:
                    self._changed[names] = self._change(changer, ds), notes
            ds, notes = self._changed[names]
            for note in notes:
                warn(note)
        return self._only_kept(ds, stage) if stage.over == "voxels" else ds
