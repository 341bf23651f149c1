"""Bias and error bars of `region_values`, where the regions' borders cut through voxels."""

import nibabel as nib
import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

import mrsx

TRUTH = np.array([1.2, 1.8, 0.9, 1.5, 1.4])  # what is unlabelled, then regions 1 to 4
_GRID, _EDGE = (14, 14, 2), 10


def atlas() -> nib.Nifti1Image:
    """1 mm labels: two half discs, a wedge, and a ball about as wide as two voxels."""
    x, y, _ = np.indices((140, 140, 20)) - 69.5
    disc = np.hypot(x, y) < 47
    labels = np.select(
        [np.hypot(x + 17, y - 8) < 11, disc & (y > 21 + x / 3), disc & (x < 3 + y / 4), disc], [4, 3, 1, 2]
    )
    return nib.Nifti1Image(labels.astype(np.uint8), np.eye(4))


def _filtered(image: np.ndarray) -> np.ndarray:
    """What Hamming-filtered phase encoding makes of an image, by way of k-space."""
    for axis in (0, 1):
        k = np.arange(_GRID[axis]) - _GRID[axis] // 2
        place = (np.arange(image.shape[axis]) + 0.5) / image.shape[axis] * _GRID[axis] - 0.5
        encode = np.exp(-2j * np.pi * np.outer(k, place) / _GRID[axis]) / len(place)
        decode = np.exp(2j * np.pi * np.outer(np.arange(_GRID[axis]), k) / _GRID[axis])
        window = 0.54 + 0.46 * np.cos(2 * np.pi * k / _GRID[axis])
        image = np.moveaxis(np.tensordot((decode * window) @ encode, image, (1, axis)).real, 0, axis)
    return image


def cohort(repeats: int, *, filtered: bool = False, scatter: float = 0.0, noise: float = 0.08) -> xr.Dataset:
    """Fits whose errors vary threefold between voxels. `scatter` is an SD that the errors do not tell of."""
    rng, image = np.random.default_rng(0), TRUTH[np.asarray(atlas().dataobj)]
    image = image.reshape(140, 140, 2, _EDGE).mean(axis=3)
    mixed = _filtered(image) if filtered else image.reshape(14, _EDGE, 14, _EDGE, 2).mean(axis=(1, 3))
    draws = rng.normal(size=(repeats, *_GRID))
    for axis in (1, 2) if filtered else ():
        draws = ndimage.correlate1d(draws, np.array([0.23, 0.54, 0.23]) / 0.6304, axis, mode="wrap")
    errors = noise * rng.uniform(0.5, 1.5, _GRID)
    values = mixed + errors * draws + scatter * rng.normal(size=draws.shape)
    affine = nib.affines.from_matvec(_EDGE * np.eye(3), [4.5] * 3)
    signals = np.ones((repeats, mixed.size, 16), np.complex64)
    ds = mrsx.from_array(signals, ("subject", "voxel", "time"), dwell=1e-3, frequency=123, grid=_GRID, affine=affine)
    both = {"ratio": values, "ratio_crlb": np.broadcast_to(errors, values.shape)}
    data = {name: (("subject", "voxel", "metabolite"), v.reshape(repeats, -1, 1)) for name, v in both.items()}
    return ds.drop_dims("time").assign(data).assign_coords(metabolite=["tNAA"])


def calibration(fit: xr.Dataset, **options: str) -> pd.DataFrame:
    """For each region: the relative bias, and the mean SE over the SD of the repeats."""
    found = fit.mrsx.region_values(atlas(), **options).isel(metabolite=0)
    value, se = found["value"].values, found["se"].values
    return pd.DataFrame({"bias": value.mean(axis=0) / TRUTH[1:] - 1, "se/sd": se.mean(axis=0) / value.std(axis=0)})


def main(repeats: int = 400) -> None:
    measured = {"noise_correlation": ("axis", [0.625, 0.625, 0.0])}
    cases = {
        "independent noise": (cohort(repeats), {}),
        "scatter as large as the noise": (cohort(repeats, scatter=0.08), {}),
        "Hamming filter": (cohort(repeats, filtered=True), {"psf": "hamming"}),
        "Hamming filter, known from the noise": (cohort(repeats, filtered=True).assign(measured), {}),
        "Hamming filter, psf not given": (cohort(repeats, filtered=True), {}),
    }
    for name, (fit, options) in cases.items():
        print(name, calibration(fit, **options).round(3).T, sep="\n")


if __name__ == "__main__":
    main()
