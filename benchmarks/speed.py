"""Speed on one core, beside the peers in the same run.

OMP_NUM_THREADS=1 python -m benchmarks.speed --lcmodel PATH [--fsl-python PATH]

Each round times LCModel on an eighth of the 64 voxels of mrsi_3t and mrsx on all of them, so that a machine whose
speed wanders treats both alike.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import mrsx
from benchmarks import peers, scans
from benchmarks.simulated import MAIN, repeats, rms

_ROUNDS = 8


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def warm_over_scratch(scans: int, n_resamples: int) -> xr.DataArray:
    """The SE of refits that start from the full fit, over that of whole fits of the same resamples."""
    ds = repeats(scans, 8).compute()
    basis, drawing = mrsx.basis_for(ds), {"n_resamples": n_resamples, "keep_resamples": True}
    averages = ds.mrsx.bootstrap(estimator=lambda signal: signal.view(float), **drawing).resamples
    signals = np.ascontiguousarray(averages.values[:, 0].transpose(0, 2, 1)).view(complex)
    scratch = mrsx.from_array(signals, ("subject", "voxel", "time"), dwell=5e-4, frequency=123.2).mrsx.fit(basis)
    warm = ds.mrsx.bootstrap(basis, **drawing).se.isel(voxel=0)
    return (rms(warm) / rms(scratch.amplitude.std("voxel", ddof=1))).sel(metabolite=MAIN)


def _steps(basis: xr.DataArray) -> pd.DataFrame:
    """Milliseconds for each voxel of 1024 points, with residual water 20 times NAA."""
    columns = {}
    for title, options in {
        "averaged": {"transients": 1},
        "32 transients, 8 coils": {"transients": 32, "coils": 8},
    }.items():
        ds, row = mrsx.simulate_cohort(1, grid=(16, 8), residual_water=20, drift=3, **options).compute(), {}
        whole = min(seconds(ds.mrsx.preprocess) for _ in range(3))
        for step in (
            "combine_coils",
            "align_transients",
            "reject_outliers",
            "correct_eddy_currents",
            "reference_spectra",
            "remove_water",
        ):
            if "coils" in options or step.startswith(("correct", "re")) and step != "reject_outliers":
                row[step], ds = min(seconds(getattr(ds.mrsx, step)) for _ in range(3)), getattr(ds.mrsx, step)()
        columns[title] = row | {"preprocess": whole, "fit": min(seconds(partial(ds.mrsx.fit, basis)) for _ in range(3))}
    return 1e3 * pd.DataFrame(columns) / 128


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--lcmodel", type=Path, required=True, help="its executable")
    parser.add_argument("--fsl-python", type=Path, help="a Python that can import fsl_mrs")
    parser.add_argument("--quick", action="store_true", help="only the fit and the bootstrap")
    given = parser.parse_args()
    warnings.simplefilter("ignore", mrsx.InputWarning)
    (ds, basis), path = scans.opened("mrsi_3t"), scans.BASES["mrsi_3t"]
    # mrsi_3t is averaged, so the transients are simulated with its sequence, sampling, SNR and basis.
    stored = mrsx.simulate_cohort(
        1, grid=(2, 2), transients=32, snr=60, sequence="slaser", echo_time=0.04, water=False
    ).compute()
    fit, resample = partial(ds.mrsx.fit, basis), partial(stored.mrsx.bootstrap, basis, n_resamples=1000)
    fit(), resample()
    rounds = []
    for n in range(_ROUNDS):
        row = {"LCModel": np.mean([peers.lcmodel(given.lcmodel, ds, v, path)[0] for v in range(n, 64, _ROUNDS)])}
        if given.fsl_python:
            row["FSL-MRS"] = peers.fsl_mrs(given.fsl_python, ds.isel(voxel=slice(n, 64, _ROUNDS)), path)
        rounds.append(row | {"mrsx fit": seconds(fit) / 64, "mrsx resample": seconds(resample) / 4000})
    mean = pd.DataFrame(rounds).mean()
    print(pd.DataFrame({"ms per spectrum": 1e3 * mean, "in one LCModel fit": mean["LCModel"] / mean}).round(3))
    if given.quick:
        return
    print(
        "\nSE of warm refits over that of fits from scratch:", warm_over_scratch(20, 200).to_series().round(3).to_dict()
    )
    print(f"\nMilliseconds for each voxel:\n{_steps(mrsx.basis_for(mrsx.simulate_cohort(1))).round(2)}")
    found = peers.lcmodel_with_our_basis(given.lcmodel, scans.opened("philips")[0])
    print("LCModel on philips with our .BASIS:", {name: round(float(found[name]), 3) for name in scans.COMPARED})


if __name__ == "__main__":
    main()
