"""How a variable is declared, checked and labelled."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from mrsx.errors import input_error

CHUNK_BYTES = 16e6
VOXEL = ("subject", "voxel")
SIGNAL = ("subject", "voxel", "metabolite")


@dataclass(frozen=True)
class Variable:
    """A declaration. Dims in `optional` may be absent; `fill` is the value of padding."""

    dims: tuple[str, ...]
    dtype: str
    unit: str
    meaning: str
    optional: tuple[str, ...] = ()
    fill: Any = np.nan
    attrs: Mapping[str, Any] = field(default_factory=dict)


Table = Mapping[str, Variable]


def check(ds: xr.Dataset, table: Table, required: tuple[str, ...], fix: str) -> None:
    """Raise unless `ds` has the required names, and all that it has of `table` have their declared dims."""
    if missing := [name for name in required if name not in ds.variables]:
        raise input_error("Dataset", f"it lacks {', '.join(missing)}.", fix)
    for name, declared in table.items():
        if name in ds.variables:
            dims = set(ds.variables[name].dims)
            if not set(declared.dims) - set(declared.optional) <= dims <= set(declared.dims):
                raise input_error("Dataset", f"{name} has dims {ds[name].dims}, not {declared.dims}.", fix)


def describe(ds: xr.Dataset, table: Table) -> xr.Dataset:
    """Give the variables of `table` their declared dim order, dtype, unit and meaning. Computes nothing."""
    out = ds.copy()
    data: dict[str, xr.Variable] = {}
    coords: dict[str, xr.Variable] = {}
    for name, declared in table.items():
        if name not in out.variables:
            continue
        old = new = out.variables[name]
        if name not in out.dims:
            if old.dims != (order := tuple(dim for dim in declared.dims if dim in old.dims)):
                new = new.transpose(*order, ...)
            if declared.dtype != "str" and old.dtype != declared.dtype:
                new = new.astype(declared.dtype)
        unit = {"units": declared.unit} if declared.unit else {}
        new.attrs = {**old.attrs, "long_name": declared.meaning, **unit, **declared.attrs}
        if new is not old:
            (coords if name in out.coords else data)[name] = new
    return out.assign_coords(coords).assign(data) if data or coords else out


def as_text(values: Any) -> Any:
    """An array of plain strings. `astype(str)` refuses those that come from a Zarr store."""
    return np.asarray(values, object).astype(str)
