"""A scan's signals as a stage is to see them: opened, changed by earlier stages, and cut down to the kept voxels."""

import math
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize

from mrsx.errors import collecting, warn
from mrsx.pipeline.folder import Folder, work_place
from mrsx.pipeline.outputs import Saved
from mrsx.pipeline.scan import ScanState, View
from mrsx.pipeline.stage import OPEN, Stage
from mrsx.pipeline.voxels import positions_in
from mrsx.preprocessing.steps import deciding_at_once
from mrsx.schema.core import CHUNK_BYTES

_SIGNALS = "signals"  # the start of the names of unpacked files


def _signal_names(ds: xr.Dataset) -> list[str]:
    return [str(name) for name, variable in ds.data_vars.variables.items() if "time" in variable.dims]


def opening_record(ds: xr.Dataset, notes: list[str]) -> Saved:
    """What is saved of an opened scan, so that later runs need not open it unless they need its signals."""
    names = _signal_names(ds)
    facts = {
        "points": ds.sizes["time"],
        "dwell": float(ds["time"][1] - ds["time"][0]),
        "coils": ds.sizes.get("coil", 1),
        "voxel_bytes": sum(ds[name].nbytes for name in names) // ds.sizes["voxel"],
        "signals": {name: {"dims": ds[name].dims, "shape": ds[name].shape, "attrs": ds[name].attrs} for name in names},
    }
    return Saved(ds.drop_vars(names).compute(scheduler="sync"), notes, gave=True, summary=facts)


def even_runs(count: int, most: int) -> list[int]:
    """The edges of the fewest runs of at most `most` voxels, all of about one length."""
    return np.linspace(0, count, math.ceil(count / most) + 1).round().astype(int).tolist()


def _in_chunks(ds: xr.Dataset, block: int) -> xr.Dataset:
    """With the edges of the blocks, so that a block computes nothing but its own voxels."""
    runs = tuple(np.diff(even_runs(ds.sizes["voxel"], block)).tolist())
    return ds.assign({name: ds.variables[name].chunk({"voxel": runs}) for name in _signal_names(ds)})


@dataclass(frozen=True)
class _Unpacked:
    """One signal of a scan in the output folder, as one file for each run of voxels."""

    folder: Folder
    prefix: str
    shape: tuple[int, ...]
    run: int  # voxels in a file

    def starts(self) -> range:
        return range(0, self.shape[1], self.run)

    def shape_at(self, start: int) -> tuple[int, ...]:
        return (1, min(self.run, self.shape[1] - start), *self.shape[2:])

    def write(self, variable: xr.Variable) -> None:
        for start in self.starts():
            values = variable[:, start : start + self.run].compute(scheduler="sync").values
            with self.folder.writing(f"{self.prefix}.{start}", durable=False) as file:
                file.write(np.ascontiguousarray(values, np.complex64).data)

    def read(self, start: int) -> np.ndarray:
        with self.folder.reading(f"{self.prefix}.{start}") as file:
            return np.frombuffer(file.read(), np.complex64).reshape(self.shape_at(start)).copy()

    def lazily(self) -> Any:
        key, rest = f"unpacked-{tokenize(self.folder.root, self.prefix)}", self.shape[2:]
        graph = {(key, 0, n, *[0] * len(rest)): (self.read, start) for n, start in enumerate(self.starts())}
        runs = tuple(self.shape_at(start)[1] for start in self.starts())
        return dask.array.Array(graph, key, ((1,), runs, *((size,) for size in rest)), np.complex64)


def _unpacked(scan: ScanState) -> dict[str, _Unpacked]:
    described = scan.saved(OPEN).summary["signals"]
    run = max(1, int(CHUNK_BYTES // (8 * math.prod(described["fid"]["shape"][2:]))))
    prefix = f"{work_place(scan.job.name)}/{_SIGNALS}.{scan.steps[OPEN].digest}"
    return {name: _Unpacked(scan.folder, f"{prefix}.{name}", tuple(s["shape"]), run) for name, s in described.items()}


def unpack(scan: ScanState, opened: xr.Dataset) -> None:
    """Put the signals where every worker can read its own voxels, so that the scan's file is unpacked only once."""
    for name, unpacked in _unpacked(scan).items():
        unpacked.write(opened.variables[name])


def open_unpacked(scan: ScanState) -> xr.Dataset:
    described = scan.saved(OPEN).summary["signals"]
    signals = {
        name: xr.Variable(described[name]["dims"], unpacked.lazily(), described[name]["attrs"])
        for name, unpacked in _unpacked(scan).items()
    }
    return scan.layout.assign(signals)


def changers(scan: ScanState, stage: Stage) -> list[Stage]:
    """The stages that change the signals for this one, in order. One over voxels sees its own changes too."""
    stages = [*scan.before(stage), stage] if stage.over == "voxels" else scan.before(stage)
    return [each for each in stages if each.changes]


class Signals:
    """The signals of one scan in one process. They are held in memory if the scan is small and is not spread."""

    def __init__(
        self, scan: ScanState, opened: xr.Dataset, block: int, scheduler: Any = "sync", *, lazy: bool = False
    ) -> None:
        self.scan, self.block, self.scheduler = scan, block, scheduler
        lazy = lazy or opened["fid"].nbytes > CHUNK_BYTES
        self._opened = _in_chunks(opened, block) if lazy else opened.compute(scheduler="sync")
        self._changed: dict[tuple[str, ...], tuple[xr.Dataset, list[str]]] = {}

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
