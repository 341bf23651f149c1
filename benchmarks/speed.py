import numpy as np
import xarray as xr

import mrsx
from benchmarks.simulated import MAIN, repeats, rms


def warm_over_scratch(scans: int, n_resamples: int) -> xr.DataArray:
    """The SE of refits that start from the full fit, over that of whole fits of the same resamples."""
    ds = repeats(scans, 8).compute()
    basis, drawing = mrsx.basis_for(ds), {"n_resamples": n_resamples, "keep_resamples": True}
    averages = ds.mrsx.bootstrap(estimator=lambda signal: signal.view(float), **drawing).resamples
    signals = np.ascontiguousarray(averages.values[:, 0].transpose(0, 2, 1)).view(complex)
    scratch = mrsx.from_array(signals, ("subject", "voxel", "time"), dwell=5e-4, frequency=123.2).mrsx.fit(basis)
    warm = ds.mrsx.bootstrap(basis, **drawing).se.isel(voxel=0)
    return (rms(warm) / rms(scratch.amplitude.std("voxel", ddof=1))).sel(metabolite=MAIN)
