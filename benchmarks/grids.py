"""Whole grids with no mask, real and simulated: python -m benchmarks.grids [PART ...]. The tests use these too."""

import tempfile
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import mrsx
from benchmarks import scans
from benchmarks.heads import Head
from benchmarks.parts import run_parts

_INNER = 0.85  # of the brain's radius
HEADS = {
    "plain": Head(),
    "field along a line": Head(seed=1),
    "field round the middle": Head(seed=2),
    "uniform fat": Head(seed=3, fat_varies=0),
    "weak fat": Head(seed=4, scalp=10),
    "strong fat": Head(seed=5, scalp=200),
    "thick scalp, close": Head(seed=6, ring=(1.04, 1.25)),
    "Hamming filter": Head(seed=7, hamming=True),
    "32 x 32, off centre": Head(seed=8, grid=(32, 32), middle=(0.05, -0.03, 0)),
    "16 x 16": Head(seed=9, grid=(16, 16)),
    "SNR 12": Head(seed=10, snr=12),
    "residual water": Head(seed=11, residual_water=20),
    "7 T": Head(seed=12, frequency=297.2, field=30),
    "TE 144 ms": Head(seed=13, echo_time=0.144, scalp=20),
    "3D": Head(seed=14, grid=(20, 20, 6)),
    "necrotic tumour": Head(seed=15, lesion=3.0),
}


def fitted(ds: xr.Dataset, basis: xr.DataArray, **options: Any) -> xr.Dataset:
    """As `run` does it, with `quality`."""
    fit = ds.mrsx.prepare_grid(**options).mrsx.preprocess().mrsx.fit(basis)
    return fit.assign(quality=fit.mrsx.quality_mask()).compute()


def real_scan(name: str) -> pd.Series:
    """`mrsx run` with no mask. The middle of the box is its central 6 x 6 voxels, in the middle slice."""
    basis = scans.BASES.get(name)
    with tempfile.TemporaryDirectory() as output:
        fit = mrsx.run(scans.DATA / name / "mrsi.nii.gz", output, basis=basis).open().isel(subject=0).compute()
    i, j, k = (abs(fit[axis].values - (size - 1) / 2) for axis, size in zip("ijk", fit["grid"].values, strict=True))
    passes, ratio = fit["quality"].values, fit["ratio"].sel(metabolite="tNAA").values
    found = {
        "voxels": len(passes),
        "fitted": np.isfinite(ratio).sum(),
        "pass": passes.sum(),
        "of those, tNAA outside 0.6 to 3.2": ((ratio < 0.6) | (ratio > 3.2))[passes].sum(),
        "of the middle, % pass": 100 * passes[(i < 3) & (j < 3) & (k < 1)].mean(),
    }
    return pd.Series(found)


def errors(fit: xr.Dataset, ds: xr.Dataset, name: str = "tNAA", quantity: str = "ratio") -> np.ndarray:
    """(voxel): of a ratio, in percent."""
    truth = ds["true_amplitude"].sel(metabolite=name) / ds["true_amplitude"].sel(metabolite="tCr")
    return 100 * (fit[quantity].sel(metabolite=name).values / truth.values - 1)[0]


def scores(fit: xr.Dataset, ds: xr.Dataset, inner: np.ndarray) -> pd.Series:
    """In percent."""
    passes, error = fit["quality"].values[0], errors(fit, ds)
    found = {
        "inner brain right": 100 * (passes & (abs(error) < 12))[inner].mean(),
        "passing but wrong": 100 * (abs(error[passes]) > 12).mean(),
        "tNAA bias": np.median(error[passes & inner]),
        "tCho bias": np.median(errors(fit, ds, "tCho")[passes & inner]),
    }
    return pd.Series(found)


def head_scores(head: Head, **options: Any) -> pd.Series:
    ds = head.cohort()
    inner = (ds["radius"].values[0] < _INNER) & ~ds["in_lesion"].values[0]
    return scores(fitted(ds, head.basis(), **options), ds, inner)


def own_slice(seed: int, **options: Any) -> pd.Series:
    """From `simulate_cohort`, which adds macromolecules and tissues."""
    ds = mrsx.simulate_cohort(1, seed=seed, grid=(24, 24), transients=1, scalp=60, rim_shift=15, water=False).compute()
    inner = (ds["true_brain"] == 1) & (ds["gm"] + ds["wm"] > 0.7)
    return scores(fitted(ds.drop_vars(["gm", "wm", "csf"]), mrsx.basis_for(ds), **options), ds, inner.values[0])


def correction_errors(head: Head, *, given: bool) -> pd.Series:
    """The largest error of tNAA/tCr in percent, where at least half of both was excited."""
    ds = head.cohort()
    displacement = 10 * np.array(head.displacement[:2]) if given else None
    fit = fitted(ds, head.basis(), displacement=displacement).mrsx.correct_displacement()
    half = (ds["true_excited_share"].sel(metabolite=["tNAA", "tCr"]) >= 0.5).all("metabolite").values[0]
    after = errors(fit, ds, quantity="ratio_corrected")[half]
    found = {"before": abs(errors(fit, ds)[half]).max(), "after": np.nanmax(abs(after))}
    return pd.Series(found | {"% corrected": 100 * np.isfinite(after).mean()})


def real() -> None:
    print(pd.DataFrame({name: real_scan(name) for name in ("mrsi_3t", "mrsi_3d")}).round(1))


def scalp() -> None:
    rows = {f"simulate_cohort, seed {seed}": own_slice(seed) for seed in range(3)}
    rows["seed 0, lipid left in"] = own_slice(0, scalp_removal=False)
    rows |= {title: head_scores(head) for title, head in HEADS.items()}
    rows["plain, lipid left in"] = head_scores(Head(), scalp_removal=False)
    rows["plain, with no scalp"] = head_scores(Head(scalp=0))
    print(pd.DataFrame(rows).T.round(1).to_string())


def displacement() -> None:
    rows = {}
    for hamming in (False, True):
        box = {"grid": (16, 16), "box": (8, 9), "displacement": (0.5, -0.3), "radii": (1.2, 1.2)}
        head = Head(scalp=0, field=3, snr=200, hamming=hamming, **box)
        for given in (True, False):
            rows["Hamming" if hamming else "sinc", "given" if given else "found"] = correction_errors(head, given=given)
    print(pd.DataFrame(rows).T.round(1))


if __name__ == "__main__":
    run_parts(__doc__, real, scalp, displacement)
