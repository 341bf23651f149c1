"""Maps of one scan."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mrsx.formats.export import on_grid
from mrsx.report.plots.style import ERROR_MAP, VALUE_MAP, chosen, figure, one, plain, title


def maps(
    result: xr.Dataset,
    metabolites: str | Sequence[str] | None = None,
    *,
    subject: int | str = 0,
    quantity: str | None = None,
    k: int | None = None,
) -> Figure:
    """One slice (by default the middle one) in grid order, with its bootstrap SE, or else its CRLB, below.

    `quantity` is by default the concentration, else the ratio, else the amplitude.
    """
    quantity = quantity or next((name for name in ("concentration", "ratio") if name in result), "amplitude")
    prefix, names = "" if quantity == "amplitude" else f"{quantity}_", chosen(result, metabolites, quantity)
    rows = {quantity: VALUE_MAP} | {name: ERROR_MAP for name in (f"{prefix}crlb", f"{prefix}se") if name in result}
    rows = {name: rows[name] for name in dict.fromkeys([quantity, list(rows)[-1]])}
    scan = one(result[list(rows)], subject=subject).compute()
    inside = scan["i"].values >= 0
    k = int(np.median(scan["k"].values[inside])) if k is None else k
    fig, grid = figure(len(rows), len(names), panel=(2.6, 2.25))
    for row, (variable, colours) in zip(grid, rows.items(), strict=True):
        for axes, name in zip(row, names, strict=True):
            image = on_grid(scan, one(scan, metabolite=name)[variable].values)[..., k]
            known = image[np.isfinite(image)]
            low, high = np.percentile(known, [2, 98]) if known.size else (0, 1)
            bar = fig.colorbar(
                axes.imshow(image.T, origin="lower", cmap=colours, vmin=low, vmax=high), ax=axes, shrink=0.85
            )
            bar.ax.tick_params(labelsize=8)
            for axis, index, limit in ((axes.xaxis, "i", axes.set_xlim), (axes.yaxis, "j", axes.set_ylim)):
                limit(scan[index].values[inside].min() - 0.5, scan[index].values.max() + 0.5)
                axis.set_major_locator(MaxNLocator(4, integer=True))
            what = (
                {"concentration": "(mM)"}.get(variable, variable)
                if variable == quantity
                else variable.removeprefix(prefix).upper()
            )
            title(axes, f"{plain(name)} {what}")
    return fig
