"""The two cohort methods against truth, and at the size of a study: python -m benchmarks.cohort_methods [PART ...]"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats
import xarray as xr

import mrsx
from benchmarks import scans
from benchmarks.parts import run_parts
from benchmarks.simulated import MAIN, line, noise
from benchmarks.watch import watch
from mrsx.simulate.anatomy import blur

_SAVE = "import sys, mrsx; ds = mrsx.{opening}(sys.argv[1]); mrsx.save(ds.mrsx.{method}, sys.argv[2])"


def window_se_ratio(width: float, block: int | None, subjects: int = 200, diluted: bool = False) -> float:
    """The SE of a window of 51 over its true SD, in repeats of one simulated slice of 32 by 32 with blurred noise.

    The truth depends on the white matter fraction alone, unless it is `diluted` by each voxel's CSF.
    """
    side = 32
    anatomy = mrsx.simulate_cohort(1, grid=(side, side), transients=1, points=16).isel(subject=0, drop=True)
    scatter = blur(np.random.default_rng(0).normal(size=(side, side, subjects)), width, keep_variance=True)
    fit = anatomy[["gm", "wm"]].expand_dims(subject=[f"s{n}" for n in range(subjects)])
    amplitude = (
        12 * (fit.gm if diluted else 1 - fit.wm)
        + 8 * fit.wm
        + xr.DataArray(scatter.reshape(-1, subjects), dims=("voxel", "subject"))
    )
    fit["amplitude"] = amplitude.expand_dims(metabolite=["tNAA"])
    result = fit.mrsx.tissue_bootstrap(window=51, n_resamples=200, block=block)
    return float(np.sqrt((result.window_se**2).mean() / result.window_mean.var("subject", ddof=1).mean()))


def window() -> None:
    table = {block: {width: window_se_ratio(width, block) for width in (0, 0.6, 1)} for block in (1, 4, 8)}
    print(f"Window SE over the true SD, by blur (rows) and block:\n{pd.DataFrame(table).round(3)}")
    print(f"With no blur, but diluted by CSF: {window_se_ratio(0, 1, diluted=True):.3f}")


def fitters() -> None:
    folder = scans.DATA / "mrsi_3t"
    ds, basis = scans.opened("mrsi_3t", tissue=folder / "segmentation.nii.gz")
    theirs = mrsx.read_results(
        folder / "lcmodel.csv", like=folder / "mrsi.nii.gz", tissue=folder / "segmentation.nii.gz"
    )
    for name, fit in (("mrsx", ds.mrsx.fit(basis)), ("LCModel", theirs)):
        found = fit.sel(metabolite=MAIN).mrsx.tissue_bootstrap(window=[7, 15]).isel(subject=0)
        percent = {"CRLB %": found.window_relative_crlb, "SE %": found.window_se / found.window_mean}
        table = {title: 100 * values.mean("voxel") for title, values in percent.items()}
        table = xr.Dataset(table | {"correlation": found.correlation, "distance %": 100 * found.distance})
        print(f"{name}:\n{table.reset_coords(drop=True).to_dataframe().round(2)}")


def sweep(cohorts: int = 40) -> None:
    """Cohorts of ten at an SNR of 7.6."""
    rows = []
    for seed in range(cohorts):
        ds = mrsx.simulate_cohort(10, grid=(1, 1), transients=1, snr=7.6, group_effect={}, seed=seed).compute()
        found = ds.mrsx.subset_sweep(mrsx.basis_for(ds), max_subsets=60).isel(voxel=0)
        bias = 100 * (found.amplitude / ds.true_concentration.isel(voxel=0).mean("subject") - 1)
        rows.append(
            xr.Dataset(
                {"SNR": found.snr, **{f"{n} bias %": bias.sel(metabolite=n, drop=True) for n in ("Glx", "tNAA")}}
            )
        )
    every = xr.concat(rows, "cohort").reset_coords(drop=True)
    powers = np.polyfit(np.log(every["size"]), np.log(every.SNR.T), 1)[0]
    print(every.mean("cohort").to_dataframe().round(1).T)
    print(f"SEM of the Glx bias: {float(every['Glx bias %'].std('cohort').mean()) / np.sqrt(cohorts):.1f}")
    print(f"SNR grows as p to the power {powers.mean():.3f} ({powers.min():.3f} to {powers.max():.3f})")


def groups(replicates: int = 1000) -> None:
    """Two groups of 12 with the same truth, whose single spectra have an SNR of about 30 and 10."""
    peaks, rng = {"NAA": 2.008, "Cr": 3.027, "Cho": 3.2}, np.random.default_rng(0)
    sampling = {"dwell": 1e-3, "frequency": 123.2}
    amounts = np.array([1.0, 0.7, 0.5]) * (1 + 0.08 * rng.normal(size=(24, replicates, 3)))
    fid = amounts @ [line(ppm, 256, 1e-3) for ppm in peaks.values()]
    fid += np.repeat([0.11, 0.33], 12)[:, None, None] * noise(rng, 24, replicates, 256)
    ds = mrsx.from_array(fid, ("subject", "voxel", "time"), **sampling).assign_coords(
        group=("subject", np.repeat(["a", "b"], 12))
    )
    basis, options = mrsx.peak_basis(peaks, points=256, **sampling), {"window": (1.5, 3.7)}
    found = (
        ds.chunk(voxel=50)
        .mrsx.compare_groups(basis, scale="none", max_subsets=200, **options)
        .compute()
        .sel(metabolite=list(peaks))
    )
    own = ds.mrsx.fit(basis, **options).amplitude.sel(metabolite=list(peaks)).values
    print(
        "Subset sizes",
        found.group_size.median("voxel").values,
        "and their SNR",
        found.group_snr.median("voxel").values.round(1),
    )
    print("Rejected at 5%:", (found.p_value < 0.05).mean("voxel").values.ravel())
    print(
        "The same by Welch's test on single fits:",
        (scipy.stats.ttest_ind(own[:12], own[12:], equal_var=False).pvalue < 0.05).mean(axis=0),
    )


def _in_a_process(ds: xr.Dataset, opening: str, method: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        mrsx.save(ds, source := Path(folder, "in.zarr"))
        seconds, peak, *_ = watch(
            sys.executable, "-c", _SAVE.format(opening=opening, method=method), source, Path(folder, "out.zarr")
        )
    print(f"{method}, from store to store: {seconds:.0f} s, {peak:.2f} GB")


def tissue_size() -> None:
    """231 subjects, 1000 voxels and 10 metabolites."""
    ds = mrsx.simulate_cohort(231, grid=(40, 25), transients=1, points=16).isel(metabolite=slice(10))
    fit = ds[["gm", "wm"]].assign(amplitude=ds.true_amplitude, crlb=0.05 * ds.true_amplitude)
    _in_a_process(fit, "read_results", "tissue_bootstrap(n_resamples=500)")


def subset_size() -> None:
    """231 subjects of 256 voxels."""
    _in_a_process(
        mrsx.simulate_cohort(231, grid=(16, 16), transients=1), "open_cohort", "subset_average(mrsx.basis_for(ds))"
    )


if __name__ == "__main__":
    run_parts(__doc__, window, fitters, sweep, groups, tissue_size, subset_size)
