"""The error budget."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from mrsx.report.plots.style import chosen, colour, figure, legend, plain
from mrsx.uncertainty.error_budget import ESTIMATES, explain_budget


def budget_bars(table: pd.DataFrame) -> Figure:
    """From the rows of `explain_budget`."""
    titles = {n: title for n, title in enumerate(ESTIMATES.values()) if f"{title} %" in table}
    fig, ((axes,),) = figure(panel=(max(6.0, 1.2 * len(table) + 2), 3.0))
    for place, (n, title) in enumerate(titles.items()):
        heights = table[f"{title} %"].astype(float).replace(np.inf, np.nan)
        axes.bar(
            np.arange(len(table)) + 0.8 * (place + 0.5) / len(titles) - 0.4,
            heights,
            0.74 / len(titles),
            color=colour(n),
            label=title,
        )
    axes.set_xticks(
        range(len(table)), [f"{plain(name)}\n{finding.replace('_', ' ')}" for name, finding in table["finding"].items()]
    )
    axes.set_ylabel("SD (% of the amplitude)")
    legend(axes, loc="upper left", bbox_to_anchor=(1, 1))
    return fig


def error_budget(budget: xr.Dataset, metabolites: str | Sequence[str] | None = None) -> Figure:
    """The estimates side by side, as medians over the voxels given, each above its commonest finding."""
    return budget_bars(explain_budget(budget.sel(metabolite=chosen(budget, metabolites))))
