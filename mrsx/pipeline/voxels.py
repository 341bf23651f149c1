"""Results of some of a scan's voxels, put back among all of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from mrsx.pipeline.stage import PICTURE

Piece = tuple[np.ndarray, xr.Dataset]  # positions along the scan's voxels, and the result for them
_INDICES = ("i", "j", "k")


def fill_value(name: str, dtype: np.dtype) -> Any:
    """What stands where a variable has no value."""
    if name in _INDICES:
        return -1
    if dtype.kind in "fc":
        return np.nan
    return "" if dtype.kind in "OUT" else 0


def _addresses(ds: xr.Dataset) -> np.ndarray:
    i, j, k = (ds.variables[name].values.ravel().astype(np.int64) for name in _INDICES)
    return (i << 42) + (j << 21) + k


def positions_in(layout: xr.Dataset, part: xr.Dataset) -> np.ndarray | None:
    """Where the voxels of `part` lie along those of `layout`. None if they are not voxels of that scan."""
    if not all(name in part.variables for name in _INDICES):
        return None
    for name in ("grid", "affine"):
        if name not in part.variables:
            continue
        if name not in layout.variables or not layout.variables[name].equals(part.variables[name]):
            return None
    known, wanted = _addresses(layout), _addresses(part)
    if np.array_equal(known, wanted):
        return np.arange(len(known))
    order = np.argsort(known, kind="stable")
    found = order[np.searchsorted(known, wanted, sorter=order).clip(max=len(known) - 1)]
    return found if np.array_equal(known[found], wanted) else None


def _scattered(name: str, pieces: Sequence[tuple[np.ndarray, xr.Variable]], count: int) -> xr.Variable:
    first = pieces[0][1]
    shape = [count if dim == "voxel" else size for dim, size in first.sizes.items()]
    dtype = np.dtype(object) if first.dtype.kind in "UT" else first.dtype
    values = np.full(shape, fill_value(name, dtype), dtype)
    axis = first.dims.index("voxel")
    for positions, variable in pieces:
        np.moveaxis(values, axis, 0)[positions] = np.moveaxis(variable.values, axis, 0)
    return xr.Variable(first.dims, values, first.attrs)


def gathered(pieces: Sequence[Piece], layout: xr.Dataset) -> xr.Dataset:
    """One result on all the voxels of `layout`. What has no voxel dim is taken from the first piece that has it."""
    count = layout.sizes["voxel"]
    if len(pieces) == 1 and np.array_equal(pieces[0][0], np.arange(count)):
        return pieces[0][1]
    variables = {}
    for name in dict.fromkeys(str(name) for _, ds in pieces for name in ds.variables):
        having = [(positions, ds.variables[name]) for positions, ds in pieces if name in ds.variables]
        first = having[0][1]
        if PICTURE in first.dims:
            variables[name] = first.concat([variable for _, variable in having], PICTURE)
        elif "voxel" not in first.dims:
            variables[name] = first
        elif name in layout.coords:
            variables[name] = layout.variables[name]
        else:
            variables[name] = _scattered(name, having, count)
    coordinates = {name for _, ds in pieces for name in ds.coords}
    return xr.Dataset(
        {name: variable for name, variable in variables.items() if name not in coordinates},
        {name: variable for name, variable in variables.items() if name in coordinates},
        pieces[0][1].attrs,
    )
