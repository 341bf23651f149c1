"""What the steps share."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mrsx.analysis.apply import as_leaves
from mrsx.analysis.scan_fitter import echoes_of
from mrsx.kernels.jit import Array
from mrsx.schema.cohort import COHORT
from mrsx.schema.core import CHUNK_BYTES, describe
from mrsx.schema.processing import PREPROCESSING

FID = (("acquisition", "time"), "complex64")
BANDS = {"metabolites": (1.8, 4.0), "water": (4.2, 5.1)}
_HELD_BYTES = 4 * CHUNK_BYTES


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


def first_pass(fid: xr.DataArray, step: str) -> xr.DataArray:
    """The signals for a step that must see all voxels of a scan before it can treat any.

    A large scan is read again for it, so that its chunks need not all wait in memory for the verdict.
    """
    if fid.chunks is None or fid.nbytes / fid.sizes["subject"] <= _HELD_BYTES:
        return fid
    from dask.graph_manipulation import clone

    return fid.copy(data=clone(fid.data, seed=step))


def recorded(ds: xr.Dataset, found: xr.Dataset, step: str, **options: Any) -> xr.Dataset:
    variables = {name: found[name].variable for name in found}
    return as_leaves(describe(ds.assign(variables), COHORT | PREPROCESSING)).assign_attrs({step: json.dumps(options)})
