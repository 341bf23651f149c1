"""A scan's signals as a stage is to see them: opened, changed by earlier stages, and cut down to the kept voxels."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mrsx.errors import collecting, warn
from mrsx.pipeline.folder import work_place
from mrsx.pipeline.outputs import Saved
from mrsx.pipeline.progress import Reporter
from mrsx.pipeline.scan import ScanState, View
from mrsx.pipeline.stage import OPEN, Stage
from mrsx.pipeline.stash import Block, Stash, described, even_blocks, signal_names
from mrsx.pipeline.voxels import positions_in
from mrsx.pipeline.workers import Workers
from mrsx.preprocessing.steps import deciding_at_once
from mrsx.schema.core import CHUNK_BYTES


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


def _chunks(voxels: int, block: int, voxel_bytes: float) -> list[Block]:
    """With the edges of the blocks, so that a block computes only its own voxels. No step cuts them again."""
    most = max(1, int(CHUNK_BYTES // voxel_bytes))
    return [
        Block(whole.start + part.start, whole.start + part.stop)
        for whole in even_blocks(voxels, block)
        for part in even_blocks(len(whole), most)
    ]


def _in_chunks(ds: xr.Dataset, block: int) -> xr.Dataset:
    runs = tuple(map(len, _chunks(ds.sizes["voxel"], block, ds["fid"].nbytes / ds.sizes["voxel"])))
    return ds.assign({name: ds.variables[name].chunk({"voxel": runs}) for name in signal_names(ds)})


def _extent(scan: ScanState) -> tuple[int, int]:
    """Its voxels, and the bytes of each one's transients."""
    _, voxels, *rest = scan.saved(OPEN).summary["signals"]["fid"]["shape"]
    return voxels, 8 * math.prod(rest)


def _stash(scan: ScanState) -> Stash:
    """Its blocks are the chunks in which a file is read."""
    voxels, voxel_bytes = _extent(scan)
    run = max(1, int(CHUNK_BYTES // voxel_bytes))
    return Stash(scan.folder, f"{work_place(scan.job.name)}/unpacked.{scan.steps[OPEN].digest}", voxels, run)


def unpack(scan: ScanState, opened: xr.Dataset) -> None:
    """So that the scan's file is unpacked once, and not by each worker."""
    stash = _stash(scan)
    for name in signal_names(opened):
        for block in stash.stored(Block(0, stash.voxels)):
            stash.write(block, name, block.of(opened.variables[name]).compute(scheduler="sync").values)


def open_unpacked(scan: ScanState, block: int) -> xr.Dataset:
    """In the chunks that `Signals` wants, so that no worker has to send signals to another."""
    voxels, voxel_bytes = _extent(scan)
    signals = scan.saved(OPEN).summary["signals"]
    return scan.layout.assign(_stash(scan).lazily(_chunks(voxels, block, voxel_bytes), signals))


def changers(scan: ScanState, stage: Stage) -> list[Stage]:
    """The stages that change the signals for this one, in order. One over voxels sees its own changes too."""
    stages = [*scan.before(stage), stage] if stage.over == "voxels" else scan.before(stage)
    return [each for each in stages if each.changes]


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
        self, function: Callable[[Any, Block], None], shared: Any, blocks: Sequence[Block], voxels: int
    ) -> None:
        """Call ``function(shared, block)`` for those blocks of `voxels` that are still to do, and report progress."""
        left, is_long = sum(map(len, blocks)), voxels > self.block
        if is_long:
            self._report(left, voxels)
        for block in self._done(function, shared, blocks):
            left -= len(block)
            if is_long:
                self._report(left, voxels)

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
