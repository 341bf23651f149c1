"""Maps of one scan."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mrsx.anatomy.views import Orientation, backdrop, orientation_of
from mrsx.errors import input_error
from mrsx.formats.export import on_grid
from mrsx.formats.images import read_quietly
from mrsx.formats.volumes import Array
from mrsx.report.plots.anatomy import mark_sides
from mrsx.report.plots.style import ERROR_MAP, VALUE_MAP, chosen, figure, one, plain, title
from mrsx.study.images import located


def _colour_maps(result: xr.Dataset, quantity: str) -> dict[str, str]:
    """For the quantity, and for its best error."""
    prefix = "" if quantity == "amplitude" else f"{quantity}_"
    error = next((name for name in (f"{prefix}se", f"{prefix}crlb") if name in result), None)
    return {quantity: VALUE_MAP} | ({error: ERROR_MAP} if error else {})


def _frame(axes: Axes, view: Orientation, edges: Array, on_t1: bool) -> None:
    """`edges` are the left, right, bottom and top, as indices of the grid."""
    axes.set(xlim=edges[:2], ylim=edges[2:], aspect=view.sizes[1] / view.sizes[0])
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, integer=True))
    if on_t1:
        axes.set_axis_off()
        mark_sides(axes, view.sides, edges)
    elif view.sides:
        left, right, bottom, top = list(view.sides)
        axes.set(
            xlabel=f"{left}  ←  {'ijk'[view.across]}  →  {right}", ylabel=f"{bottom}  ←  {'ijk'[view.up]}  →  {top}"
        )


def maps(
    result: xr.Dataset,
    metabolites: str | Sequence[str] | None = None,
    *,
    subject: int | str = 0,
    quantity: str | None = None,
    k: int | None = None,
    t1: Any = None,
) -> Figure:
    """One slice of one scan, with the subject's left on the left. Below is its bootstrap SE, or else its CRLB.

    Parameters
    ----------
    result : of a fit, or of a method that gives a value for each voxel.
    metabolites : by default the main ones.
    subject : a position or a label; the first by default.
    quantity : by default the concentration, else the ratio, else the amplitude.
    k : the slice; by default the middle one.
    t1 : an image in the scanner's coordinates to draw the maps on. None by default.

    Returns
    -------
    The figure.
    """
    quantity = quantity or next((name for name in ("concentration", "ratio") if name in result), "amplitude")
    names, rows = chosen(result, metabolites, quantity), _colour_maps(result, quantity)
    whole = result.drop_vars([name for name in result.data_vars if name not in rows])
    scan = one(whole, subject=subject).compute()
    place = np.stack([scan[name].values for name in "ijk"], axis=1)[scan["i"].values >= 0]
    affine = scan["affine"].values if "affine" in scan.coords else np.eye(4)
    grid = scan["grid"].values if "grid" in scan.coords else place.max(axis=0) + 1
    view = orientation_of(affine, grid)
    k = int(np.median(place[:, view.through])) if k is None else k
    if not -grid[view.through] <= k < grid[view.through]:
        raise input_error("k", f"there is no slice {k}.", f"Give 0 to {grid[view.through] - 1}.")
    behind, edges = None, view.edges(place)
    if t1 is not None:
        behind, edges = backdrop(read_quietly(t1), None, located(affine, grid, "the T1 image")[0], grid)
    fig, panels = figure(len(rows), len(names), panel=(2.6, 2.35))
    for row, (variable, colours) in zip(panels, rows.items(), strict=True):
        for axes, name in zip(row, names, strict=True):
            volume = on_grid(scan, one(scan, metabolite=name)[variable].values)
            image = volume.transpose(view.through, view.up, view.across)[k]
            known = image[np.isfinite(image)]
            low, high = np.percentile(known, [2, 98]) if known.size else (0, 1)
            if behind is not None:
                axes.imshow(behind[k], "gray", vmin=0, vmax=255, extent=tuple(edges))
            shown = axes.imshow(image, colours, origin="lower", vmin=low, vmax=high, alpha=1 if t1 is None else 0.7)
            fig.colorbar(shown, ax=axes, shrink=0.85).ax.tick_params(labelsize=8)
            _frame(axes, view, edges, t1 is not None)
            error = variable.rpartition("_")[2].upper()
            what = {"concentration": "(mM)"}.get(variable, variable) if variable == quantity else error
            title(axes, f"{plain(name)} {what}")
    return fig
