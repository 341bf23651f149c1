"""The tissue-sorted bootstrap."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mrsx.report.plots.style import BLUE, FAINT, GREY, chosen, colour, figure, legend, one, panels, plain, title


def tissue_curve(
    result: xr.Dataset,
    fit: xr.Dataset | None = None,
    *,
    subject: int | str = 0,
    metabolites: str | Sequence[str] | None = None,
) -> Figure:
    """The window mean against white matter fraction, with a band of two standard errors, over the voxels of `fit`."""
    quantity = json.loads(result.attrs["tissue_bootstrap"])["quantity"]
    names = chosen(result, metabolites, quantity)
    scan = one(result, subject=subject, window=0).compute()
    voxels = np.flatnonzero(scan["used"].values)
    voxels = voxels[np.argsort(scan["wm"].values[voxels])]
    fig, each = panels(len(names))
    for axes, name in zip(each, names, strict=True):
        wm, mean, se = (one(scan, metabolite=name)[v].values[voxels] for v in ("wm", "window_mean", "window_se"))
        if fit is not None:
            axes.plot(
                wm,
                one(fit, subject=subject, metabolite=name)[quantity].values[voxels],
                ".",
                ms=3,
                color=GREY,
                label="voxels",
            )
        axes.fill_between(wm, mean - 2 * se, mean + 2 * se, color=BLUE, alpha=0.25, lw=0, label="± 2 SE")
        axes.plot(wm, mean, color=BLUE, label="window mean")
        axes.set_xlabel("white matter fraction")
        title(axes, plain(name))
    each[0].set_ylabel(quantity)
    legend(each[0])
    return fig


def tissue_agreement(results: xr.Dataset | Mapping[str, xr.Dataset], *, metabolite: str | None = None) -> Figure:
    """Ratiney's Figures 1 and 2: each subject's correlation and distance, for each fitter by name and each window."""
    fig, (row,) = figure(1, 2, panel=(4.6, 2.8))
    series = 0
    for fitter, result in ({"": results} if isinstance(results, xr.Dataset) else results).items():
        name = chosen(result, metabolite)[0]
        for w in range(result.sizes.get("window", 1)):
            own = one(result[["correlation", "distance"]], metabolite=name, window=w).compute()
            label = plain(f"{fitter} window {int(own['window'])}".strip())
            for axes, values in zip(row, (own["correlation"], 100 * own["distance"]), strict=True):
                axes.plot(
                    np.arange(values.size) + 1,
                    np.ravel(values),
                    "o",
                    ms=4 if values.size < 60 else 2.5,
                    color=colour(series),
                    label=label,
                )
            series += 1
    for axes, text in zip(
        row, ("correlation of relative CRLB and SE", "relative CRLB less relative SE (%)"), strict=True
    ):
        axes.axhline(0, color=FAINT, zorder=0)
        axes.set_xlabel("subject")
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        title(axes, f"{plain(name)}: {text}")
    row[0].set_ylim(-1.05, 1.05)
    legend(row[0], loc="lower left")
    return fig
