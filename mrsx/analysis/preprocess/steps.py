"""What the steps share."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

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

    def echoes(self, fid: Array, among: Array) -> Iterator[tuple[Array, float]]:
        """For each echo, those of one voxel's transients `among` that hold a signal; and its start."""
        rows = np.flatnonzero(among & np.isfinite(fid).all(axis=-1))
        if not fid[rows].any():
            return
        pairs, echo = (
            echoes_of(self.facts[rows, 0], self.facts[rows, 1])
            if len(rows) > 1
            else (np.nan_to_num(self.facts[rows, :2]), 0 * rows)
        )
        for e, (_, start) in enumerate(pairs):
            yield rows[echo == e], float(start)


def first_pass(fid: xr.DataArray, step: str) -> xr.DataArray:
    """The signals for a step that must see all voxels of a scan before it can treat any.

    A large scan is then read twice, so that its chunks need not all wait in memory.
    """
    if fid.chunks is None or fid.nbytes / fid.sizes["subject"] <= _HELD_BYTES:
        return fid
    from dask.graph_manipulation import clone

    return fid.copy(data=clone(fid.data, seed=step))


def second_pass(fid: xr.DataArray, decided: xr.DataArray) -> xr.DataArray:
    """The same signals, held back until the first pass has `decided`."""
    if fid.chunks is None or fid.nbytes / fid.sizes["subject"] <= _HELD_BYTES:
        return fid
    from dask.graph_manipulation import bind

    return fid.copy(data=bind(fid.data, decided.data, seed=decided.data.name))


def recorded(ds: xr.Dataset, found: xr.Dataset | dict[str, Any], step: str, **options: Any) -> xr.Dataset:
    variables = {name: found[name].variable for name in found}
    return describe(ds.assign(variables), COHORT | PREPROCESSING).assign_attrs({step: json.dumps(options)})
