"""Simulated scans that differ only in their noise and in what happened while they were recorded."""

from typing import Any

import numpy as np
import xarray as xr

import mrsx

MAIN = ["tNAA", "tCr", "tCho", "Ins", "Glx"]
ALIKE: dict[str, Any] = {
    "subject_scatter": 0,
    "voxel_scatter": 0,
    "field_variation": 0,
    "group_effect": {},
    "water": False,
}


def repeats(count: int, snr: float, transients: int = 32, **options: Any) -> xr.Dataset:
    """Lazy single-voxel scans of one brain. `snr` is that of one transient."""
    usual = ALIKE | {"grid": (1, 1), "transients": transients, "snr": snr * np.sqrt(transients)}
    return mrsx.simulate_cohort(count, **usual | options)


def noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Complex, with an SD of 1 in each channel."""
    return rng.standard_normal((*shape[:-1], 2 * shape[-1])).view(complex)


def line(
    ppm: float, points: int = 1024, dwell: float = 5e-4, frequency: float = 123.2, fwhm: float = 6.0
) -> np.ndarray:
    """A Lorentzian with a first point of 1."""
    return np.exp((2j * np.pi * (4.65 - ppm) * frequency - np.pi * fwhm) * np.arange(points) * dwell)


def rms(values: xr.DataArray) -> xr.DataArray:
    return np.sqrt((values**2).mean("subject"))
