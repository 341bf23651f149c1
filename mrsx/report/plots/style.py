"""The look that all plots share. It is set on each figure, and never in matplotlib's global settings."""

import io
import json
import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from mrsx.errors import input_error, name_some
from mrsx.names import canonical
from mrsx.report.scan_data import leading

INK = "#1c2430"
GREY = "#7a8594"
FAINT = "#e3e7ec"
# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, RED, GREEN, PURPLE, ORANGE, SKY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
COLOURS = (BLUE, RED, GREEN, PURPLE, ORANGE, SKY, GREY)
VALUE_MAP = "viridis"
ERROR_MAP = "magma"
_LONGEST_LABEL = 40


class Plot(Figure):
    """A figure that a notebook can show without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def plain(text: object) -> str:
    r"""Users' text, safe for a title, a tick or a legend: never mathtext, never hidden, and of bounded length.

    >>> print(plain("$x^$"))
    \$x^\$
    """
    label = "".join(char if char.isprintable() else " " for char in str(text))
    if len(label) > _LONGEST_LABEL:
        half = _LONGEST_LABEL // 2
        label = f"{label[: half - 1]}…{label[-half:]}"
    label = label.replace("$", r"\$")
    # A legend leaves out labels that begin with an underscore.
    return f" {label}" if label.startswith("_") else label


def style_axes(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(colors=GREY, labelcolor=INK, labelsize=8, length=3)
    axes.set_prop_cycle(color=COLOURS)
    axes.set_axisbelow(True)
    label: Text
    for label in (axes.xaxis.label, axes.yaxis.label):
        label.set(fontsize=9, color=INK)
    return axes


def blank(width: float, height: float) -> Figure:
    """An empty figure; the size is in inches."""
    return Plot(figsize=(width, height), layout="constrained", facecolor="white")


def figure(
    rows: int = 1,
    columns: int = 1,
    *,
    panel: tuple[float, float] = (3.2, 2.6),
    sharex: bool = False,
    sharey: bool = False,
) -> tuple[Figure, np.ndarray]:
    """A figure and its styled axes, always as a (rows, columns) array. `panel` is one panel's size in inches."""
    fig = blank(panel[0] * columns, panel[1] * rows)
    axes = fig.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey)
    for each in axes.flat:
        style_axes(each)
    return fig, axes


def panels(count: int, *, columns: int = 5, panel: tuple[float, float] = (2.4, 2.4)) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, wrapped into rows of at most `columns`."""
    columns = min(columns, count)
    fig, axes = figure(math.ceil(count / columns), columns, panel=panel)
    for spare in axes.flat[count:]:
        spare.remove()
    return fig, list(axes.flat[:count])


def title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=10, color=INK)


def legend(axes: Axes, **options: object) -> None:
    axes.legend(**{"frameon": False, "fontsize": 8, **options})


def ppm_axis(axes: Axes, ppm: np.ndarray) -> None:
    """Label the x axis and run it right to left, over the range of `ppm`."""
    axes.set_xlim(float(np.nanmax(ppm)), float(np.nanmin(ppm)))
    axes.set_xlabel("chemical shift (ppm)")


def one(ds: xr.Dataset, **wanted: object) -> xr.Dataset:
    """Select along each dim that `ds` has: by position for a whole number, and otherwise by label."""
    for dim, key in wanted.items():
        if dim in ds.dims:
            try:
                ds = ds.isel({dim: key}) if isinstance(key, int | np.integer) else ds.sel({dim: key})
            except (KeyError, IndexError):
                raise input_error(dim, f"there is no {key!r}.", f"There are {name_some(ds[dim].values)}.") from None
    return ds


def chosen(ds: xr.Dataset, metabolites: str | Sequence[str] | None, quantity: str = "") -> list[str]:
    """The metabolites asked for, or the main ones. Of ratios, not the reference, whose own is 1."""
    if metabolites is None:
        reference = json.loads(ds.attrs.get("fit", "{}")).get("reference", "tCr") if quantity == "ratio" else None
        return leading([name for name in ds["metabolite"].values if name != reference] or [reference])
    return [canonical(name) for name in ([metabolites] if isinstance(metabolites, str) else metabolites)]
