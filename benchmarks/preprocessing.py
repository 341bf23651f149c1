"""What each step of preprocessing does to the result: python -m benchmarks.preprocessing"""

import numpy as np
import pandas as pd
import xarray as xr

import mrsx
from benchmarks.simulated import MAIN, line, noise, repeats


def _fitted(ds: xr.Dataset) -> xr.Dataset:
    return ds.mrsx.fit(mrsx.basis_for(ds)).isel(voxel=0).sel(metabolite=MAIN).compute()


def coil_efficiency(water: bool, coils: int = 8, voxels: int = 20) -> float:
    """The mean SNR of our weights over the best possible, sqrt(s' inverse(C) s), with correlated noise."""
    rng = np.random.default_rng(0)
    mixing, gains = np.eye(coils) + 0.25 * noise(rng, coils, coils), noise(rng, voxels, coils)
    disturbance = np.einsum("cd,vdat->vcat", mixing, noise(rng, voxels, coils, 16, 1024))
    fid = gains[..., None, None] * (line(2.0) + 0.6 * line(3.0)) + disturbance
    reference = 1000 * gains[..., None] * line(4.65) + disturbance[:, :, 0] if water else None
    ds = mrsx.from_array(fid, ("voxel", "coil", "acquisition", "time"), water=reference, dwell=5e-4, frequency=123.2)
    weights = ds.mrsx.combine_coils().coil_weights.values[0]
    ours = np.abs((weights * gains).sum(axis=1)) / np.linalg.norm(weights @ mixing, axis=1)
    return float(np.mean(ours / np.linalg.norm(np.linalg.solve(mixing, gains.T), axis=0)))


def aligned_over_undisturbed(snr: float, scans: int) -> xr.DataArray:
    """(subject, quantity): after 8 Hz of drift and 0.5 rad of scatter, over the same transients before those."""
    fits = _fitted(repeats(scans, snr, drift=8, phase_scatter=0.5).mrsx.preprocess()), _fitted(repeats(scans, snr))
    both = [np.column_stack([fit.amplitude, fit.fwhm]) for fit in fits]
    return xr.DataArray(both[0] / both[1], {"quantity": [*MAIN, "fwhm"]}, ("subject", "quantity"))


def effect_on_noise(snr: float, scans: int, guard: bool = True) -> xr.DataArray:
    """The mean amplitude of undisturbed scans after preprocessing, over that before."""
    ds = repeats(scans, snr)
    treated = ds.mrsx.preprocess() if guard else ds.mrsx.align_transients(guard=False)
    return _fitted(treated).amplitude.mean("subject") / _fitted(ds).amplitude.mean("subject")


def water_removal_change(scans: int) -> xr.DataArray:
    """(subject, metabolite): the relative change of the ratios that water 100 times NAA leaves."""
    wet, dry = (repeats(scans, 40, 1, residual_water=height, field_variation=1) for height in (100, 0))
    return _fitted(wet.mrsx.preprocess()).ratio / _fitted(dry).ratio - 1


def main() -> None:
    print(f"Coils, share of the best SNR: {coil_efficiency(True):.4f} with water, {coil_efficiency(False):.4f} without")
    print("\nAligned over undisturbed, 100 scans, by the SNR of one transient:")
    found = {snr: aligned_over_undisturbed(snr, 100) for snr in (1, 2, 4, 8)}
    print(pd.DataFrame({snr: each.mean("subject").to_series() for snr, each in found.items()}).T.round(3))
    print("largest departure at SNR 8:", abs(found[8] - 1).max("subject").values.round(3))
    print("\nUndisturbed scans, after over before, by guard and SNR:")
    cases = [(True, 1, 1000), *((guard, snr, 200) for guard in (True, False) for snr in (0.5, 1, 2, 4, 8))]
    print(pd.DataFrame({case: effect_on_noise(case[1], case[2], case[0]).to_series() for case in cases}).T.round(3))
    change = 100 * water_removal_change(100)
    print("\nWater 100 times NAA, change of the ratios in percent:")
    print(abs(change).to_pandas().describe(percentiles=[0.5, 0.95]).loc[["50%", "95%", "max"]].round(2))


if __name__ == "__main__":
    main()
