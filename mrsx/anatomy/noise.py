"""How much noise neighbouring voxels share, which a filter or zero-filling of k-space brings about."""

import numpy as np
import xarray as xr

from mrsx.anatomy import voxels
from mrsx.apply import map_scans
from mrsx.formats.volumes import Array
from mrsx.kernels.unmixing import Neighbours

_LEAST_PAIRS = 4
_POINTS = 128


def _measure(_: None, tails: Array, place: Array) -> dict[str, Array]:
    # Differences in time take out what is left of narrow signals near the centre, such as water.
    noise = np.diff(tails, axis=1)[:, ::2]
    power = (np.abs(noise).astype(float) ** 2).sum(axis=1)
    usable, found = (place[:, 0] >= 0) & np.isfinite(power) & (power > 0), np.full(3, np.nan)
    if not usable.any():
        return {"noise_correlation": found}
    noise = (noise[usable] / np.sqrt(power[usable])[:, None]).astype(np.complex64)
    for axis, (first, second) in enumerate(Neighbours(place[usable]).adjacent):
        if len(first) >= _LEAST_PAIRS:
            # Each voxel may have been given a phase of its own, so only the magnitude counts.
            squared, chance = np.mean(np.abs(np.vecdot(noise[first], noise[second])) ** 2), 1 / noise.shape[1]
            found[axis] = np.sqrt(max(squared - chance, 0) / (1 - chance))
    return {"noise_correlation": found}


def noise_correlation(ds: xr.Dataset) -> xr.DataArray:
    """(subject, axis): from the end of the first transient. NaN along an axis with too few neighbours."""
    first = ds["fid"].isel(coil=0, acquisition=0, missing_dims="ignore")
    tails = first.isel(time=slice(-min(_POINTS, ds.sizes["time"] // 4), None))
    place = xr.DataArray(voxels.places(ds), dims=("subject", "voxel", "index"))
    outputs = {"noise_correlation": (("axis",), "float32")}
    return map_scans(_measure, [tails, place], outputs, sizes={"axis": 3})["noise_correlation"]
