"""Removal of residual water and of lipid."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy.fft
import xarray as xr

from mrsx.apply import map_voxels
from mrsx.checks import ppm_range, whole_number
from mrsx.kernels.hsvd import COMPONENTS, band_models, subtract
from mrsx.kernels.jit import Array
from mrsx.preprocessing.steps import BANDS, FID, recorded
from mrsx.schema.cohort import stored_transients, usable
from mrsx.schema.sampling import Sampling, combined, samplings

# A band is left alone unless it stands this far above the metabolites: the baseline deals with less.
_TALL = 1.5
_AT_ONCE = 64  # signals


@dataclass(frozen=True)
class _Removal:
    bands: tuple[tuple[float, float], ...]
    components: int


def _heights(signals: Array, ppm: Array, bands: tuple[tuple[float, float], ...]) -> Array:
    """(signal, band): the tallest point of each band, over that of the metabolites."""
    spectra = np.abs(scipy.fft.fft(signals * np.hanning(2 * len(ppm))[len(ppm) :]))
    metabolites = (BANDS["metabolites"][0], 3.4)
    tallest = [spectra[:, (ppm > low) & (ppm < high)].max(axis=1, initial=0) for low, high in (metabolites, *bands)]
    return np.stack(tallest[1:], axis=1) / (tallest[0][:, None] + 1e-270)


def _remove(how: _Removal, fid: Array, sampling: Sampling, stored: Array, used: Array) -> dict[str, Array]:
    out, removed = fid.copy(), np.zeros(len(fid))
    ppm, bands = sampling.ppm(fid.shape[-1]), [sampling.hertz(band) for band in how.bands]
    # Before the echo top a signal grows, which no sum of decays can follow.
    decaying = ((v, rows) for v, rows, start in sampling.signals(fid, stored) if start >= 0 and used[rows].any())
    while bands and (batch := list(islice(decaying, _AT_ONCE))):
        means = np.array([fid[v, rows[used[rows]]].mean(axis=0, dtype=complex) for v, rows in batch])
        heights = _heights(means, ppm, how.bands)
        models = band_models(means, sampling.dwell, bands, heights > _TALL, how.components)
        for (v, rows), mean, model, height in zip(batch, means, models, heights.max(axis=1), strict=True):
            if height > _TALL:
                out[v, rows] = subtract(fid[v, rows], mean, model)
                removed[v] = min(max(removed[v], height), 1e30)
    return {"fid": out, "removed": removed}


def remove_water(
    ds: xr.Dataset,
    *,
    water: bool = True,
    lipid: bool = False,
    water_band: tuple[float, float] = (4.2, 5.2),
    lipid_band: tuple[float, float] = (-0.2, 1.75),
    components: int = COMPONENTS,
) -> xr.Dataset:
    """Remove residual water by HSVD, and lipid if asked, where they stand above the metabolites.

    The differences between transients outside the bands are kept.

    Parameters
    ----------
    ds : Dataset
        A cohort whose coils are combined. The bands are in ppm, so reference its spectra first.
    water : bool, default True
        Remove what lies in `water_band`.
    lipid : bool, default False
        Remove what lies in `lipid_band`. Lactate and alanine go with it.
    water_band : (float, float), default (4.2, 5.2)
        In ppm.
    lipid_band : (float, float), default (-0.2, 1.75)
        In ppm.
    components : int, default 16
        The most damped sinusoids to model a signal with.

    Returns
    -------
    Dataset
        The cohort, with `removed`: the height of what was taken out over that of the metabolites.
    """
    ds = combined(ds)
    bands = {
        name: ppm_range(f"{name}_band", band)
        for name, band, on in (("water", water_band, water), ("lipid", lipid_band, lipid))
        if on
    }
    how = _Removal(tuple(bands.values()), whole_number("components", components, 1))
    inputs = [ds["fid"], samplings(ds), stored_transients(ds), usable(ds)]
    found = map_voxels(_remove, inputs, {"fid": FID, "removed": ((), "float32")}, shared=how, seconds_per_voxel=0.001)
    return recorded(ds, found, "remove_water", components=how.components, **bands)
