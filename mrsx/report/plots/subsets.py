"""Subset averaging: the figures of Helms, Savic and Dechent."""

from collections.abc import Sequence

import numpy as np
import scipy.special
import xarray as xr
from matplotlib import colormaps
from matplotlib.figure import Figure

from mrsx.report.plots.style import GREY, INK, chosen, colour, legend, one, panels, plain, title


def _pair(result: xr.Dataset, metabolites: str | Sequence[str] | None) -> list[str]:
    names = chosen(result, metabolites)
    return [name for name in ("Glx", "tNAA") if name in names and metabolites is None] or names


def subset_sweep(sweep: xr.Dataset, metabolites: str | Sequence[str] | None = None, *, voxel: int = 0) -> Figure:
    """Figures 1, 2 and 5, and the drift of the mean: SNR, CRLB, mean and corrected SD against the subset size."""
    names = _pair(sweep, metabolites)
    ds = one(sweep[["snr", "crlb", "amplitude", "sd"]], voxel=voxel).compute()
    size, snr, (fig, each) = ds["size"].values, ds["snr"].values, panels(4, panel=(2.7, 2.6))
    power, level = np.polyfit(np.log(size), np.log(snr), 1) if len(size) > 1 else (0.5, np.log(snr[0]))
    each[0].plot(size, np.exp(level) * size**power, color=GREY, label=f"$p^{{{power:.2f}}}$")
    each[0].plot(size, snr, "o", color=INK, ms=4)
    for n, name in enumerate(names):
        own = one(ds, metabolite=name)
        for axes, values in zip(
            each[1:],
            (own["crlb"] / own["amplitude"], own["amplitude"] / own["amplitude"][-1] - 1, own["sd"] / own["amplitude"]),
            strict=True,
        ):
            axes.plot(size, 100 * values, "o-", ms=4, color=colour(n), label=plain(name))
    for axes, text in zip(
        each, ("SNR", "CRLB (%)", "mean, against the last (%)", "corrected SD (% of the mean)"), strict=True
    ):
        axes.set_xlabel("subset size $p$")
        title(axes, text)
    for axes in (each[0], each[1], each[3]):
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    legend(each[0])
    legend(each[1])
    return fig


def percent_ranks(result: xr.Dataset, metabolites: str | Sequence[str] | None = None, *, voxel: int = 0) -> Figure:
    """Figures 3 and 4: the subsets' estimates by percent rank, on which a normal distribution is straight."""
    names, ticks = _pair(result, metabolites), np.array([1, 10, 50, 90, 99])
    ds, (fig, each) = (one(result[["subset_amplitude"]], voxel=voxel).compute(), panels(len(names), panel=(4.0, 3.0)))
    count = ds.sizes.get("size", 1)
    for axes, name in zip(each, names, strict=True):
        for n in range(count):
            own = one(ds, size=n, metabolite=name)
            values = np.sort(own["subset_amplitude"].dropna("subset").values)
            ranks = scipy.special.ndtri((np.arange(len(values)) + 0.5) / len(values))
            shade = colormaps["viridis"](0.1 + 0.8 * n / count)
            axes.plot(ranks, values, ".-", ms=3, lw=0.7, color=shade, label=f"$p$ = {int(own['size'])}")
        axes.set_xticks(scipy.special.ndtri(ticks / 100), map(str, ticks))
        axes.set(xlabel="percent rank", ylabel=result.attrs.get("unit", "amplitude"))
        title(axes, plain(name))
    legend(each[0], ncols=1 + count // 5)
    return fig
