"""What the steps share."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import xarray as xr

from mrsx.apply import as_leaves
from mrsx.kernels.jit import Array
from mrsx.schema.cohort import COHORT
from mrsx.schema.core import describe
from mrsx.schema.processing import PREPROCESSING

FID = (("acquisition", "time"), "complex64")
BANDS = {"metabolites": (1.8, 4.0), "water": (4.2, 5.1)}
_deciding: ContextVar[Any] = ContextVar("deciding", default=None)


@contextmanager
def deciding_at_once(scheduler: Any) -> Iterator[None]:
    """Compute each verdict on a scan as soon as it is asked for, at the price of reading the scan again.

    In one graph, all of the scan's chunks would wait in memory for a verdict that needs all of its voxels.
    """
    token = _deciding.set(scheduler)
    try:
        yield
    finally:
        _deciding.reset(token)


def verdict(found: xr.Dataset) -> xr.Dataset:
    """What a step has `found` from all the voxels of each scan. See `deciding_at_once`."""
    scheduler = _deciding.get()
    return found if scheduler is None else found.compute(scheduler=scheduler)


def not_empty(transients: Array, rows: Array) -> Array:
    """Those `rows` of a voxel's transients that hold more than zeros."""
    return rows[transients[rows, :64].any(axis=1)]


def recorded(ds: xr.Dataset, found: xr.Dataset, step: str, **options: Any) -> xr.Dataset:
    variables = {name: found[name].variable for name in found}
    return as_leaves(describe(ds.assign(variables), COHORT | PREPROCESSING)).assign_attrs({step: json.dumps(options)})
