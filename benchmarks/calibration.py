"""Each estimate of error over the true SD, and the coverage of its interval: python -m benchmarks.calibration

A case is many scans of one brain. Their scatter is the true SD: 600 scans know it to 2.9%.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import mrsx
from benchmarks.simulated import MAIN, repeats, rms

# What happens during the scan, and whether `preprocess` is run first.
CASES: dict[str, tuple[dict[str, Any], bool]] = {
    "clean": ({}, False),
    "25% jitter": ({"amplitude_jitter": 0.25}, False),
    "drift, aligned": ({"drift": 4}, True),
    "drift and phase, aligned": ({"drift": 4, "phase_scatter": 0.3}, True),
    "drift, left in": ({"drift": 4}, False),
    "2 drop-outs, left in": ({"dropouts": 2}, False),
    "wrong lineshape": ({"lineshape": "split"}, False),
}
_AT_ONCE = 50


def calibrate(case: str, snr: float, scans: int, resampled: int, n_resamples: int = 100) -> pd.DataFrame:
    """All `scans` are fitted, and the first `resampled` of them get the other methods."""
    options, treated = CASES[case]
    cohort = repeats(scans, snr, **options)
    basis, fits, errors = mrsx.basis_for(cohort), [], []
    for first in range(0, scans, _AT_ONCE):
        ds = cohort.isel(subject=slice(first, first + _AT_ONCE)).compute()
        ds = ds.mrsx.preprocess() if treated else ds
        fits.append(ds.mrsx.fit(basis)[["amplitude", "crlb"]])
        if first < resampled:
            ds = ds.isel(subject=slice(resampled - first))
            drawn = ds.mrsx.bootstrap(basis, n_resamples=n_resamples)[["se", "ci_low", "ci_high"]]
            errors.append(drawn.assign(ranks=ds.mrsx.er_arsos(basis).calibrated_sd))
    fit, error = (xr.concat(parts, "subject").isel(voxel=0).sel(metabolite=MAIN) for parts in (fits, errors))
    truth, sd = cohort.true_amplitude[0, 0].sel(metabolite=MAIN).values, fit.amplitude.std("subject", ddof=1)
    columns = {
        "CRLB": rms(fit.crlb) / sd,
        "bootstrap": rms(error.se) / sd,
        "ER-ARSOS": rms(error.ranks) / sd,
        "bias / SD": (fit.amplitude.mean("subject") - truth) / sd,
        "CRLB covers": (np.abs(fit.amplitude - truth) < 1.96 * fit.crlb).mean("subject"),
        "bootstrap covers": ((error.ci_low < truth) & (truth < error.ci_high)).mean("subject"),
    }
    return pd.DataFrame({name: values.values for name, values in columns.items()}, MAIN)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, action="append")
    parser.add_argument("--snr", type=float, action="append", help="of one of the 32 transients")
    parser.add_argument("--scans", type=int, default=600)
    parser.add_argument("--resampled", type=int, default=150)
    given = parser.parse_args()
    warnings.simplefilter("ignore", mrsx.InputWarning)
    for case in given.case or CASES:
        for snr in given.snr or (1, 2, 4, 8):
            table = calibrate(case, snr, given.scans, given.resampled)
            print(f"\n{case}, SNR {snr:g} per transient\n{table.T.round(2)}", flush=True)


if __name__ == "__main__":
    main()
