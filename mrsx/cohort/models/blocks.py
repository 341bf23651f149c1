"""Work on blocks of places, each with all subjects of one metabolite. They do not depend on the input's chunks."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from mrsx.apply import finish
from mrsx.cohort.models.measurements import Measurements
from mrsx.kernels.jit import Array, one_blas_thread
from mrsx.schema.core import Table

_BLOCK_VALUES = 2**18
_LEAST_ERROR = 0.01  # of the median there; a bound can vanish where an amplitude does


@dataclass(frozen=True)
class Block:
    """Arrays are (place, scan). A missing value is NaN."""

    values: Array
    variances: Array
    has_errors: Array  # (place). Where no value has an error, the variances are equal and negligible
    by_place: dict[str, Array]


def _median(rows: Array) -> Array:
    """(place, 1): over those that are not NaN."""
    counts = np.isfinite(rows).sum(axis=1, keepdims=True)
    middle = np.concatenate([(counts - 1).clip(0) // 2, counts // 2], axis=1).clip(max=rows.shape[1] - 1)
    return np.take_along_axis(np.sort(rows, axis=1), middle, axis=1).mean(axis=1, keepdims=True)


def make_block(values: Array, errors: Array, by_place: dict[str, Array]) -> Block:
    """A value without an error gets a typical one: LCModel gives none for 0, and dropping those would bias the mean."""
    values = np.where(np.isfinite(values), values, np.nan)
    errors = np.where(np.isfinite(values), errors, np.nan)
    typical = _median(errors)
    has_errors = np.isfinite(typical)
    size = np.abs(np.nan_to_num(values)).max(axis=1, keepdims=True)
    typical = np.where(has_errors, typical, 1e-9 * np.where(size > 0, size, 1))
    errors = np.where(np.isfinite(errors), np.maximum(errors, _LEAST_ERROR * typical), typical)
    return Block(values, errors**2, has_errors[:, 0], by_place)


def _run(work: Callable[[Block], Any], scans: Array, names: Sequence[str], *arrays: Array) -> Any:
    values, errors, *others = (np.ascontiguousarray(a.reshape(a.shape[:2])[scans].T, float) for a in arrays)
    with one_blas_thread():
        return work(make_block(values, errors, dict(zip(names, others, strict=True))))


class Blocks:
    """The blocks of some scans' measurements, with the variables `by_place` beside them."""

    def __init__(self, measured: Measurements, scans: Array, by_place: Sequence[str] = (), columns: int = 1) -> None:
        self.measured, self.scans, self.names = measured, scans, tuple(by_place)
        variables = [measured.values, measured.errors, *map(measured.by_place, by_place)]
        self.is_lazy = any(variable.chunks is not None for variable in variables)
        places = max(1, min(_BLOCK_VALUES, 8 * _BLOCK_VALUES // columns) // len(scans))
        sizes = (-1, places, 1)
        with warnings.catch_warnings(action="ignore", category=dask.array.PerformanceWarning):
            arrays = [v.chunk(dict(zip(v.dims, sizes, strict=False))).data for v in variables]
        self.parts = [array.to_delayed(optimize_graph=False)[0] for array in arrays]

    def map(self, work: Callable[[Block], Any]) -> list[list[Delayed]]:
        """For each metabolite, the work on each of its blocks."""
        values, errors, *others = self.parts
        shared = [delayed(each, traverse=False) for each in (work, self.scans)]
        return [
            [
                delayed(_run)(*shared, self.names, values[b, m], errors[b, m], *(other[b] for other in others))
                for b in range(len(values))
            ]
            for m in range(values.shape[1])
        ]

    def gathered(self, found: Sequence[Delayed], table: Table, sizes: Mapping[str, int]) -> dict[str, xr.Variable]:
        """The variables of `table`, from a dict for each metabolite. Its arrays have the place first."""
        sizes, out = {"voxel": self.measured.values.shape[1], **sizes}, {}
        for name, declared in table.items():
            dims = sorted((dim for dim in declared.dims if dim in sizes), key=lambda dim: dim != "voxel")
            shape = [sizes[dim] for dim in dims]
            parts = [
                dask.array.from_delayed(delayed(_shaped)(each, name, shape, declared.dtype), shape, declared.dtype)
                for each in found
            ]
            out[name] = xr.Variable((*dims, "metabolite"), dask.array.stack(parts, axis=-1))
        return out

    def labelled(
        self, result: xr.Dataset, table: Table, in_unit: Sequence[str], method: str, **options: Any
    ) -> xr.Dataset:
        """With its coordinates and a record of how it was made; and computed, unless the input was lazy."""
        measured = self.measured
        error = ", else ".join(measured.error_names) or "none"
        source = xr.Dataset(attrs={name: value for name, value in measured.ds.attrs.items() if name != "store"})
        result = finish(result, source, table, method, quantity=measured.quantity, error=error, **options)
        result = result.rename_dims(voxel="region") if measured.dim == "region" else result
        for name in in_unit if measured.unit else ():
            result[name].attrs["units"] = measured.unit
        result = result.assign_coords(measured.coords).assign_attrs(quantity=measured.quantity, error=error)
        return result if self.is_lazy else result.compute(scheduler="threads")


def _shaped(found: Mapping[str, Array], name: str, shape: Sequence[int], dtype: str) -> Array:
    return np.asarray(found[name], dtype).reshape(shape)


def joined(parts: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def placed(found: Mapping[str, Array], where: Array, count: int) -> dict[str, Array]:
    """Arrays for all `count` places, which are NaN but at `where`."""
    out = {name: np.full((count, *values.shape[1:]), np.nan) for name, values in found.items()}
    for name, values in found.items():
        out[name][where] = values
    return out
