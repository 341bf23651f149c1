"""A spectrum with its fit."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mrsx.errors import input_error
from mrsx.report.plots.style import BLUE, GREEN, GREY, INK, RED, figure, legend, one, plain, ppm_axis, title

_VISIBLE = 0.02  # of the tallest peak


def spectrum(
    fitted: xr.Dataset, *, subject: int | str = 0, voxel: int = 0, echo: int = 0, components: bool = False
) -> Figure:
    """The data, fit, baseline and residual of one voxel of `fitted_spectra`, and below them its larger signals."""
    if "residual" not in fitted:
        raise input_error("Dataset", "it holds no spectra.", "Give the result of fitted_spectra.")
    ds = one(fitted, subject=subject, voxel=voxel, echo=echo).compute()
    ppm, data, residual = (ds[name].values for name in ("ppm", "data", "residual"))
    if not np.isfinite(data).any():
        raise input_error("voxel", f"it was not fitted (status {int(ds['status'])}).", "Choose another.")
    height = np.nanmax(data) - np.nanmin(data)
    parts = (
        [
            (str(s.values), c.values)
            for s, c in zip(ds["signal"], ds["components"], strict=True)
            if np.nanmax(np.abs(c)) > _VISIBLE * height
        ]
        if components
        else []
    )
    fig, ((axes,),) = figure(panel=(7.5, 3.8 + 0.2 * len(parts)))
    axes.plot(ppm, data, color=INK, lw=0.6, label="data")
    axes.plot(ppm, ds["model"], color=RED, lw=1.1, label="fit")
    axes.plot(ppm, ds["baseline"], color=BLUE, lw=1, label="baseline")
    axes.plot(
        ppm, residual - np.nanmin(residual) + np.nanmax(data) + 0.04 * height, color=GREY, lw=0.6, label="residual"
    )
    for n, (name, values) in enumerate(parts, 2):
        level = np.nanmin(data) - 0.09 * height * n
        axes.plot(ppm, values + level, color=GREEN, lw=0.7)
        axes.annotate(plain(name), (np.nanmin(ppm), level), (3, -2), textcoords="offset points", fontsize=8)
    ppm_axis(axes, ppm)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    place = ", ".join(str(int(ds[name])) for name in "ijk")
    title(
        axes,
        f"{plain(ds['subject'].item())}, voxel ({place}): SNR {float(ds['snr']):.0f}, FWHM {float(ds['fwhm']):.1f} Hz",
    )
    legend(axes, loc="upper right", bbox_to_anchor=(1, 0.88))
    return fig
