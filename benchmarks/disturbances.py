"""What happens to real signals, done to them on purpose, and how far the ratios move. The tests use these too."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

import mrsx
from benchmarks import scans
from benchmarks.simulated import ALIKE, noise

Disturbance = Callable[[xr.Dataset, np.random.Generator], xr.Dataset]
_OVERSAMPLED = 8

# What multiplies a signal in a voxel whose field is not even.
LINESHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Voigt": np.ones_like,
    "uniform": lambda t: np.sinc(12 * t),
    "quadratic": lambda t: np.exp(2j * np.pi * 12 * np.outer(t, np.linspace(0, 1, 401) ** 2)).mean(axis=1),
    "two lines": lambda t: 0.65 + 0.35 * np.exp(2j * np.pi * 7 * t),
    "tail": lambda t: 0.75 + 0.25 / (1 + 2j * np.pi * 10 * t),
    "eddy current": lambda t: np.exp(1.2j * (1 - np.exp(-t / 0.03))),
}


def with_fid(ds: xr.Dataset, values: np.ndarray) -> xr.Dataset:
    return ds.assign(fid=ds["fid"].copy(data=values.astype(ds["fid"].dtype)))


def _naa_height(ds: xr.Dataset) -> np.ndarray:
    """(subject, voxel, 1, 1): of the tallest narrow line near 2 ppm, over its surroundings."""
    fid, time = ds["fid"].values.mean(axis=2), ds["time"].values
    ppm = 4.65 - np.fft.fftfreq(len(time), time[1]) / float(ds["frequency"][0])
    spectrum = np.fft.fft(fid)[..., np.abs(ppm - 2.0) < 0.2]
    return np.abs(spectrum - spectrum.mean(axis=-1, keepdims=True)).max(axis=-1)[..., None, None]


def shifted(ds: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    return with_fid(ds, ds["fid"].values * np.exp(2j * np.pi * rng.uniform(-10, 10) * ds["time"].values))


def rephased(ds: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    return with_fid(ds, ds["fid"].values * np.exp(2j * np.pi * rng.random()))


def cropped(ds: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    return ds.isel(time=slice(-32))


def with_water(ds: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Water 100 times as tall as NAA. Oversampling it and cutting it to the band wraps its start onto its end."""
    points, dwell, frequency = ds.sizes["time"], float(ds["time"][1]), float(ds["frequency"][0])
    time = np.arange(points * _OVERSAMPLED) * dwell / _OVERSAMPLED
    hertz, width = rng.uniform(-0.05, 0.05) * frequency, rng.uniform(0.04, 0.07) * frequency
    fine = np.fft.fft(np.exp(2j * np.pi * (hertz * time + rng.random()) - np.pi * width * time))
    spectrum = np.concatenate([fine[: points // 2], fine[points // 2 - points :]])
    return with_fid(ds, ds["fid"].values + 100 * _naa_height(ds) * np.fft.ifft(spectrum / np.abs(spectrum).max()))


def zero_filled(ds: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    time = np.arange(2 * ds.sizes["time"]) * float(ds["time"][1])
    return ds.pad(time=(0, ds.sizes["time"]), constant_values=0).assign_coords(time=time)


def spiked(ds: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Two spikes as large as the start of the signal, in its first half."""
    fid = ds["fid"].values.copy()
    for at in rng.integers(ds.sizes["time"] // 10, ds.sizes["time"] // 2, 2):
        fid[..., at] += np.abs(fid[..., 1]) * np.exp(2j * np.pi * rng.random())
    return with_fid(ds, fid)


def bad_first_point(ds: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    fid = ds["fid"].values.copy()
    fid[..., 0] *= rng.choice([0, 3j, -50])
    return with_fid(ds, fid)


DISTURBANCES: dict[str, Disturbance] = {
    "shifted": shifted,
    "rephased": rephased,
    "32 points cut": cropped,
    "water added": with_water,
    "zero-filled": zero_filled,
    "spikes": spiked,
    "bad first point": bad_first_point,
}


def movement(name: str, disturbance: str, seed: int = 0, *, preprocessed: bool = False) -> pd.DataFrame:
    """How far each ratio of each voxel of a real scan moves, in percent."""
    scan = scans.real(name)
    pair = scan.ds, DISTURBANCES[disturbance](scan.ds, np.random.default_rng(seed))
    steps = {"align": False, "outliers": False}
    before, after = (scans.compared(scan.fit(ds.mrsx.preprocess(**steps) if preprocessed else ds)) for ds in pair)
    return (100 * (after / before - 1)).abs()


def lineshape_errors(shape: str, repeats: int, snr: float = 80.0, **options: object) -> pd.DataFrame:
    """Bias and SD of the ratios in percent, and the coverage of their 95% intervals, over draws of the noise."""
    clean, noisy = (mrsx.simulate_cohort(1, grid=(1, 1), transients=1, snr=s, **ALIKE).compute() for s in (np.inf, snr))
    time, signal = clean["time"].values, clean["fid"].values.ravel()
    sd = (noisy["fid"].values.ravel() - signal).std() / np.sqrt(2)
    fids = signal * LINESHAPES[shape](time) + sd * noise(np.random.default_rng(0), repeats, len(time))
    ds = mrsx.from_array(fids, ("voxel", "time"), dwell=time[1], frequency=float(clean["frequency"][0]))
    fit = ds.mrsx.fit(mrsx.basis_for(clean), **options).sel(metabolite=scans.COMPARED).isel(subject=0)
    true = clean["true_amplitude"][0, 0]
    truth = (true.sel(metabolite=scans.COMPARED) / true.sel(metabolite="tCr")).values
    errors = fit["ratio"].values - truth
    rows = {
        "bias": 100 * errors.mean(axis=0) / truth,
        "SD": 100 * errors.std(axis=0) / truth,
        "covers": (np.abs(errors) < 1.96 * fit["ratio_crlb"].values).mean(axis=0),
    }
    return pd.DataFrame(rows, scans.COMPARED).T


def recovery(site: str, metabolite: str, factor: float) -> float:
    """Scale one metabolite in a site's real scans by adding its fitted signal. The median of found over wanted."""
    scan = scans.real(site)
    drawn = scan.ds.mrsx.fitted_spectra(scan.basis, **scan.options)
    parts = {"tNAA": ["NAA", "NAAG"], "tCho": ["GPC", "PCh"], "Glx": ["Glu", "Gln"]}.get(metabolite, [metabolite])
    own = drawn["components"].sel(signal=parts).sum("signal").values[:, 0]
    time, fid = scan.ds["time"].values, scan.ds["fid"].values.copy()
    for s, (spectrum, ppm) in enumerate(zip(own, drawn["ppm"].values, strict=True)):
        ppm = ppm + float(drawn["shift"][s, 0])
        hertz = (float(scan.ds["centre"][s]) - ppm) * float(scan.ds["frequency"][s])
        spacing = abs(hertz[1] - hertz[0]) * time[1]
        signal = 2 * spacing * np.exp(2j * np.pi * np.outer(time, hertz)) @ spectrum
        fid[s, 0, 0] += (factor - 1) * signal * np.exp(1j * float(drawn["phase"][s, 0]))
    after = scan.fit(with_fid(scan.ds, fid))
    return float((after["ratio"] / drawn["ratio"]).sel(metabolite=metabolite).median() / factor)


def delayed_errors(*, given: bool, delay: float = 1.3e-3, snr: float = 40.0) -> tuple[pd.Series, xr.Dataset]:
    """A 7 T FID scan that starts late, fitted with a basis that does not: the mean errors in percent, and the fit."""
    scanner = {"sequence": "fid", "echo_time": 0.0, "frequency": 297.2, "dwell": 1 / 6000, "points": 2048}
    ds = mrsx.simulate_cohort(1, grid=(4, 4), transients=1, snr=snr, acquisition_start=delay, **scanner).compute()
    unaware = ds.assign_coords(acquisition_start=0 * ds["acquisition_start"])
    fit = (ds if given else unaware).mrsx.preprocess().mrsx.fit(mrsx.basis_for(unaware))
    truth = ds["true_amplitude"] / ds["true_amplitude"].sel(metabolite="tCr")
    return 100 * ((fit["ratio"] / truth).sel(metabolite=scans.COMPARED).mean(["subject", "voxel"]).to_series() - 1), fit
