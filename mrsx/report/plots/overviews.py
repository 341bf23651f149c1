"""A cohort at a glance."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from mrsx.report.plots.style import INK, chosen, colour, panels, plain, title
from mrsx.schema.core import as_text
from mrsx.study.tables import summarise


def by_group(measures: pd.DataFrame, groups: np.ndarray | None) -> Figure:
    """A panel for each column, a dot for each row, and a bar at each group's median."""
    groups = np.full(len(measures), "") if groups is None else groups
    names, (fig, each) = sorted(set(groups)), panels(measures.shape[1], columns=7, panel=(1.45, 2.3))
    for axes, (label, values) in zip(each, measures.items(), strict=True):
        for n, name in enumerate(names):
            own = values[groups == name].dropna()
            axes.plot(
                n + 0.5 * ((np.arange(len(own)) * 0.618 + 0.5) % 1 - 0.5),
                own,
                "o",
                ms=4 if len(own) < 40 else 2,
                alpha=0.75,
                color=colour(n),
            )
            axes.hlines(own.median() if len(own) else np.nan, n - 0.35, n + 0.35, color=INK, lw=1.2)
        axes.set_xticks(
            range(len(names)),
            [plain(name) for name in names],
            rotation=30 * (len(names) > 1),
            ha="right" if len(names) > 1 else "center",
        )
        axes.set_xlim(-0.6, len(names) - 0.4)
        title(axes, plain(label))
    return fig


def overview(result: xr.Dataset, *, by: str | None = "group", quantity: str | None = None) -> Figure:
    """Each subject's median SNR, linewidth and main metabolites, by a coordinate if the cohort has it."""
    table = summarise(result, quantity=quantity, regions={"all": result["i"] >= 0})
    measures = table.pivot(index="subject", columns="metabolite", values="median").loc[
        result["subject"].values, chosen(result, None, table["quantity"][0])
    ]
    measures.columns = [f"{name} ({table['quantity'][0].replace('concentration', 'mM')})" for name in measures]
    for name, label in (("fwhm", "FWHM (Hz)"), ("snr", "SNR")):
        if name in result:
            measures.insert(0, label, result[name].compute().median("voxel").values)
    return by_group(measures, as_text(result[by].values) if by in result.coords else None)
