"""What the steps share."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import as_leaves
from mrsx.fitting.scan_fitter import echoes_of
from mrsx.kernels.jit import Array
from mrsx.schema.cohort import COHORT
from mrsx.schema.core import CHUNK_BYTES, describe
from mrsx.schema.processing import PREPROCESSING

FID = (("acquisition", "time"), "complex64")
BANDS = {"metabolites": (1.8, 4.0), "water": (4.2, 5.1)}
_HELD_BYTES = 4 * CHUNK_BYTES
_deciding: ContextVar[Any] = ContextVar("deciding", default=None)


@dataclass(frozen=True)
class Scan:
    """`scan_facts` of one scan, and the dwell time."""

    facts: Array
    dwell: float

    def hertz(self, band: tuple[float, float]) -> tuple[float, float]:
        frequency, centre = self.facts[0, 2:4]
        return (centre - band[1]) * frequency, (centre - band[0]) * frequency

    def ppm(self, points: int) -> Array:
        return self.facts[0, 3] - np.fft.fftfreq(points, self.dwell) / self.facts[0, 2]

    def tau(self, points: int) -> Array:
        return np.nan_to_num(self.facts[:, 1:2]) + np.arange(points) * self.dwell

    @cached_property
    def _echoes(self) -> tuple[Array, Array]:
        return echoes_of(self.facts[:, 0], self.facts[:, 1])

    def echoes(self, fid: Array, among: Array) -> Iterator[tuple[Array, float]]:
        """For each echo that holds a signal: one voxel's finite transients `among` those given, and its start."""
        pairs, echo = self._echoes
        finite = among & np.isfinite(fid.sum(axis=-1))
        for e, (_, start) in enumerate(pairs):
            if len(rows := np.flatnonzero(finite & (echo == e))) and fid[rows, :64].any():
                yield rows, float(start)


@contextmanager
def deciding_at_once(scheduler: Any) -> Iterator[None]:
    """Compute each verdict on a large scan as soon as it is asked for, at the price of reading the scan again.

    In one graph, all of the scan's chunks would wait in memory for a verdict that needs all of its voxels.
    """
    token = _deciding.set(scheduler)
    try:
        yield
    finally:
        _deciding.reset(token)


def verdict(found: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """What a step has `found` from all the voxels of each scan. See `deciding_at_once`."""
    at_once = _deciding.get() is not None and ds["fid"].nbytes > _HELD_BYTES
    return found.compute(scheduler=_deciding.get()) if at_once else found


def recorded(ds: xr.Dataset, found: xr.Dataset, step: str, **options: Any) -> xr.Dataset:
    variables = {name: found[name].variable for name in found}
    return as_leaves(describe(ds.assign(variables), COHORT | PREPROCESSING)).assign_attrs({step: json.dumps(options)})
