"""Experiment design."""

import json

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from mrsx.errors import input_error
from mrsx.report.plots.style import BLUE, GREEN, GREY, RED, VALUE_MAP, figure, legend, plain, title


def design(result: xr.Dataset) -> Figure:
    """The bound against TE, the map over step and longest TE, and the best allocation."""
    if swept := [dim for dim in ("frequency", "linewidth", "snr") if dim in result.dims]:
        raise input_error("result", f"it is a sweep over {swept[0]}.", "Select one value first.")
    fig, ((single, even, free),) = figure(1, 3, panel=(4.0, 3.2))
    times, best = 1e3 * result["echo_time"].values, result["crb_percent"].to_series()
    bounds = result["single_crb_percent"].values
    single.plot(times, np.where(np.isfinite(bounds), bounds, np.nan), "o-", ms=2.5, color=BLUE, label="one echo time")
    for scheme, shade in (("conventional", GREEN), ("generalized", RED)):
        if np.isfinite(best[scheme]):
            single.axhline(best[scheme], color=shade, lw=1, ls="--", label=f"best {scheme}, {best[scheme]:.1f}%")
    if not np.isfinite(bounds).any():
        single.text(
            0.5, 0.9, "no single echo time can estimate it", transform=single.transAxes, ha="center", color=GREY
        )
    elif np.ptp(np.log10(bounds[np.isfinite(bounds)])) > 0.8:
        single.set_yscale("log")
        single.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    single.set(xlabel="echo time (ms)", ylabel="Cramér-Rao bound (%)", xlim=(0, 1.03 * times.max()))
    title(single, f"{plain(', '.join(json.loads(result.attrs['design'])['target']))}: PRESS")
    legend(single)
    table = result["conventional_crb_percent"].to_series().replace(np.inf, np.nan).dropna()
    if len(table):
        step, longest = (1e3 * table.index.get_level_values(name) for name in ("step", "longest"))
        dots = even.scatter(
            longest, step, c=table, s=22, marker="s", cmap=f"{VALUE_MAP}_r", vmax=min(table.max(), 2 * table.min())
        )
        even.plot(longest[table.argmin()], step[table.argmin()], "o", mfc="none", mec=RED, ms=11, mew=1.5)
        fig.colorbar(dots, ax=even, extend="max", label="bound (%)").ax.tick_params(labelsize=8)
        even.set_yscale("log")
        even.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    even.set(xlabel="longest echo time (ms)", ylabel="step (ms)")
    title(even, "conventional 2DJ")
    free.bar(times, result["scans"].sel(scheme="generalized"), 0.8 * min(np.diff(times).min(initial=10), 10), color=RED)
    free.set(xlabel="echo time (ms)", ylabel="scans", xlim=(0, 1.03 * times.max() + 5))
    title(free, "generalized 2DJ")
    return fig
