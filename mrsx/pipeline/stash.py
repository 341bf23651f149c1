"""A large scan's signals, kept in the output folder while it is worked on, where any worker can read its own voxels."""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize

from mrsx.pipeline.folder import Folder


@dataclass(frozen=True)
class Block:
    """A run of voxels."""

    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    def __str__(self) -> str:
        return f"{self.start}-{self.stop}"

    def of(self, ds: Any) -> Any:
        return ds.isel(voxel=slice(self.start, self.stop))


def even_blocks(count: int, most: int) -> list[Block]:
    """The fewest blocks of at most `most` voxels, all of about one length."""
    edges = np.linspace(0, count, math.ceil(count / most) + 1).round().astype(int).tolist()
    return [Block(start, stop) for start, stop in itertools.pairwise(edges)]


def signal_names(ds: xr.Dataset) -> list[str]:
    return [str(name) for name, variable in ds.data_vars.variables.items() if "time" in variable.dims]


def described(ds: xr.Dataset) -> dict[str, Any]:
    """What it takes to read the signals back, as JSON can hold it."""
    return {
        name: {"dims": ds[name].dims, "shape": ds[name].shape, "attrs": ds[name].attrs} for name in signal_names(ds)
    }


@dataclass(frozen=True)
class Stash:
    """One file of bare values for each signal and block. `prefix` starts their places."""

    folder: Folder
    prefix: str
    voxels: int
    run: int  # the voxels in each file

    def _place(self, block: Block, name: str) -> str:
        return f"{self.prefix}.{block}.{name}"

    def stored(self, wanted: Block) -> list[Block]:
        """The blocks of the files that hold these voxels."""
        starts = range(wanted.start - wanted.start % self.run, wanted.stop, self.run)
        return [Block(start, min(start + self.run, self.voxels)) for start in starts]

    def write(self, block: Block, name: str, values: np.ndarray) -> None:
        """They are written again after a crash, so nothing waits for the disk."""
        with self.folder.writing(self._place(block, name), durable=False) as file:
            file.write(np.ascontiguousarray(values, np.complex64).data)

    def read(self, wanted: Block, name: str, rest: tuple[int, ...]) -> np.ndarray:
        values = np.empty((len(wanted), *rest), np.complex64)
        for block in self.stored(wanted):
            first = max(block.start, wanted.start)
            part = values[first - wanted.start : block.stop - wanted.start]
            with self.folder.reading(self._place(block, name)) as file:
                file.seek((first - block.start) * values[0].nbytes)
                if file.readinto(part.data.cast("B")) != part.nbytes:  # type: ignore[attr-defined]
                    raise EOFError(f"{self.folder.address(self._place(block, name))} is cut short")
        return values[None]

    def lazily(self, blocks: list[Block], signals: dict[str, Any]) -> dict[str, xr.Variable]:
        """`signals` is what `described` gave."""
        variables = {}
        for name, entry in signals.items():
            key, rest = f"stash-{tokenize(self.folder.root, self.prefix, name, blocks)}", tuple(entry["shape"][2:])
            graph = {(key, 0, n, *[0] * len(rest)): (partial(self.read, b, name, rest),) for n, b in enumerate(blocks)}
            chunks = ((1,), tuple(map(len, blocks)), *((size,) for size in rest))
            values = dask.array.Array(graph, key, chunks, np.complex64)
            variables[name] = xr.Variable(entry["dims"], values, entry["attrs"])
        return variables
