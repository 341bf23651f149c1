import numpy as np
import xarray as xr

import mrsx
from mrsx.simulate.anatomy import blur


def window_se_ratio(width: float, block: int | None, subjects: int = 200, side: int = 32, window: int = 51) -> float:
    """The window SE over the true SD of the window mean, in repeats of one simulated slice with blurred noise."""
    anatomy = mrsx.simulate_cohort(1, grid=(side, side), transients=1, points=16).isel(subject=0, drop=True)
    scatter = blur(np.random.default_rng(0).normal(size=(side, side, subjects)), width, keep_variance=True)
    fit = anatomy[["gm", "wm"]].expand_dims(subject=[f"s{n}" for n in range(subjects)])
    amplitude = 12 * fit.gm + 8 * fit.wm + xr.DataArray(scatter.reshape(-1, subjects), dims=("voxel", "subject"))
    fit["amplitude"] = amplitude.expand_dims(metabolite=["tNAA"])
    result = fit.mrsx.tissue_bootstrap(window=window, n_resamples=200, block=block)
    return float(np.sqrt((result.window_se**2).mean() / result.window_mean.var("subject", ddof=1).mean()))
