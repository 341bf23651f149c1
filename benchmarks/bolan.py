"""Redraw Figure 1 of Bolan, Auffermann, Henry and Garwood (2004): python -m benchmarks.bolan docs/images/bolan.png

A: one Lorentzian of 10 Hz, 256 points at 200 Hz, in 100 transients; 500 series from SNR 0.2 to 100, each with 1000
resamples; the true SD from 100 repeats at each SNR. SNR is the real peak's height over the spectrum's noise SD.
B: the metabolites of transients_7t, with 256 resamples, each at the SNR of its own tallest peak.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import mrsx
from benchmarks import scans
from benchmarks.simulated import line, noise
from mrsx.report.plots.style import BLUE, INK, RED, figure, legend, title

_AXIS = {"dwell": 1 / 200, "frequency": 170.0}
_LORENTZIAN = {
    "window": (4.08, 5.22),
    "baseline": False,
    "priors": False,
    "fixed": ("phase_slope", "gaussian", "asymmetry"),
}
_LEVELS = np.geomspace(0.2, 100, 25)


def _series(rng: np.random.Generator, snr: np.ndarray, transients: int) -> xr.Dataset:
    signal = line(4.65, 256, fwhm=10, **_AXIS)
    sd = (signal.real.sum() - 0.5) / snr * np.sqrt(transients / 256)
    fid = signal + sd[:, None, None] * noise(rng, len(snr), transients, 256)
    return mrsx.from_array(fid, ("subject", "acquisition", "time"), **_AXIS)


def simulated() -> tuple[pd.Series, pd.DataFrame]:
    """SD over amplitude: the truth at each level, and both estimates for 20 series at each."""
    rng, basis = np.random.default_rng(0), mrsx.peak_basis({"peak": 4.65}, points=256, **_AXIS)
    fits = _series(rng, _LEVELS.repeat(100), 1).mrsx.fit(basis, **_LORENTZIAN).amplitude.values.reshape(-1, 100)
    drawn = _series(rng, _LEVELS.repeat(20), 100).chunk(subject=1).mrsx.bootstrap(basis, **_LORENTZIAN).compute()
    estimates = {
        name: (drawn[v] / drawn.amplitude).values.ravel() for name, v in (("CRLB", "crlb"), ("bootstrap", "se"))
    }
    return pd.Series(np.nanstd(fits, axis=1, ddof=1) / np.nanmean(fits, axis=1), _LEVELS), pd.DataFrame(
        estimates, _LEVELS.repeat(20)
    )


def in_vivo() -> pd.DataFrame:
    ds, basis = scans.opened("transients_7t")
    ds = ds.mrsx.preprocess()
    drawn, curves = ds.mrsx.bootstrap(basis, n_resamples=256).squeeze(), ds.mrsx.fitted_spectra(basis).squeeze()
    parts = {
        "tNAA": ["NAA", "NAAG"],
        "tCr": ["Cr", "PCr"],
        "tCho": ["GPC", "PCh"],
        **{n: [n] for n in ("Glu", "Ins", "Gln", "GSH")},
    }
    heights = [float(curves.components.sel(signal=names).sum("signal").max()) for names in parts.values()]
    own = drawn.sel(metabolite=list(parts))
    columns = {"CRLB": own.crlb / own.amplitude, "bootstrap": own.se / own.amplitude}
    return pd.DataFrame(
        {"SNR": np.array(heights) / (float(curves.noise) * np.sqrt(ds.sizes["time"])), **columns}, list(parts)
    )


def main(path: str) -> None:
    warnings.simplefilter("ignore", mrsx.InputWarning)
    (truth, estimates), measured = simulated(), in_vivo()
    fig, ((left, right),) = figure(1, 2, panel=(4.6, 3.5), sharey=True)
    for axes, table, text in (
        (left, estimates, "A  one simulated Lorentzian"),
        (right, measured.set_index("SNR"), "B  a brain at 7 T, 16 transients"),
    ):
        axes.loglog(truth, color=INK, lw=1.2, label="true, for one Lorentzian", zorder=3)
        for name, shade, side in (("CRLB", BLUE, 0.96), ("bootstrap", RED, 1.04)):
            axes.plot(table.index * side, table[name], "o", ms=2 if axes is left else 4, color=shade, label=name)
        axes.set(xlabel="SNR after averaging", ylim=(2e-3, 4))
        title(axes, text)
    for name, row in measured.iterrows():
        right.annotate(
            name,
            (row.SNR, max(row.CRLB, row.bootstrap)),
            (0, 6),
            textcoords="offset points",
            fontsize=8,
            rotation=90,
            ha="center",
        )
    left.set_ylabel("SD over amplitude")
    legend(left)
    fig.savefig(path, dpi=110)
    ratios, bands = estimates.div(truth, axis=0), [0, 1, 2, 4, 10, 101]
    print(ratios.groupby(pd.cut(ratios.index, bands)).quantile([0.25, 0.5, 0.75]).unstack().round(2))
    print(measured.round(3))


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "bolan.png")
