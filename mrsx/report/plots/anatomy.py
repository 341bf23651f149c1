"""Pictures of the brain. The subject's left is on the left."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from mrsx.anatomy import libraries
from mrsx.anatomy.views import PLANE_SIZE, PLANES, greys
from mrsx.errors import input_error
from mrsx.formats.images import read_template_image
from mrsx.formats.volumes import Array, Volume
from mrsx.kernels.warps import transformed
from mrsx.report.plots.style import INK, ORANGE, RED, SKY, VALUE_MAP, Plot, plain

_YELLOW = "#f0e442"
_SIDES = ("LRPA", "LRIS", "PAIS")
_INSET = np.array([0.04, -0.04, 0.015, -0.015])  # of the letters, so that each belongs plainly to one plane
_MOST_LINES = 33  # of a grid along one axis; a finer one shows only its edges
_AXIAL = (-84.0, 84.0, -130.0, 86.0)  # mm: left, right, back and front
_MOST_SLICES = 6


def mark_sides(axes: Axes, sides: str, extent: Any, colour: str = "white") -> None:
    """The letters of a picture's left, right, bottom and top. `extent` is in that order too."""
    left, right, bottom, top = extent
    x, y = (left + right) / 2, (bottom + top) / 2
    places = (
        (left, y, "left", "center"),
        (right, y, "right", "center"),
        (x, bottom, "center", "bottom"),
        (x, top, "center", "top"),
    )
    for letter, (x, y, along, up) in zip(sides, places, strict=False):
        axes.text(x, y, f" {letter} ", color=colour, fontsize=9, fontweight="bold", ha=along, va=up)


def _cuts(matrix: Array, counts: Array, normal: int, level: float) -> list[Array]:
    """The lines (2, 3) in which a plane cuts the faces of a grid's voxels. `matrix` is the grid's affine."""
    lines = []
    for axis in range(3):
        others = [other for other in range(3) if other != axis]
        corners = np.zeros((4, 3))
        corners[:, others] = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * counts[others] - 0.5
        for face in range(0, counts[axis] + 1, 1 if counts.max() < _MOST_LINES else counts[axis]):
            corners[:, axis] = face - 0.5
            ring = transformed(matrix, corners[[0, 1, 2, 3, 0]])
            ends = [
                a + (b - a) * (level - a[normal]) / (b[normal] - a[normal])
                for a, b in itertools.pairwise(ring)
                if (a[normal] < level) != (b[normal] < level)
            ]
            lines += [np.array(ends)] if len(ends) == 2 else []
    return lines


def head_views(views: xr.Dataset, affine: Array, grid: Array, box: Array | None) -> Figure:
    """Three planes through a scan: above with its grid and its box, and below with the outlines that `views` has."""
    outlines = {"own_wm": (SKY, "white matter, as segmented"), "own_brain": (_YELLOW, "brain, as segmented")}
    outlines |= {"template_wm": (RED, "the template's white matter, as registered")}
    outlines = {name: style for name, style in outlines.items() if name in views}
    rows = 1 + bool(outlines)
    fig = Plot(figsize=(9, 3 * rows + 0.3), facecolor="black")
    axes = fig.add_axes((0, 0.3 / (3 * rows + 0.3), 1, 3 * rows / (3 * rows + 0.3)))
    axes.set_axis_off()
    whole = (0, 3 * PLANE_SIZE, -(rows - 1) * PLANE_SIZE, PLANE_SIZE)
    axes.imshow(
        np.tile(np.hstack(list(views["t1"].values)), (rows, 1)), "gray", vmin=0, vmax=255, origin="lower", extent=whole
    )
    middle, through = views["middle"].values, views["through"].values
    drawn = [(affine, grid, ORANGE, 0.6, "voxels")]
    if box is not None and np.isfinite(box).all():
        drawn.append((box, np.ones(3, int), "white", 1.3, "excited box"))
    for n, (across, up, normal) in enumerate(PLANES):
        shift = np.array([n + 0.5, 0.5]) * PLANE_SIZE - middle[[across, up]]
        low = np.array([n * PLANE_SIZE, 0])
        for matrix, counts, colour, width, _ in drawn:
            lines = LineCollection(
                [cut[:, [across, up]] + shift for cut in _cuts(matrix, counts, normal, through[normal])]
            )
            lines.set(color=colour, linewidth=width)
            axes.add_collection(lines, autolim=False)
            lines.set_clip_path(Rectangle(tuple(low), PLANE_SIZE, PLANE_SIZE, transform=axes.transData))
        for row in range(rows):
            mark_sides(axes, _SIDES[n], (np.array([n, n + 1, -row, 1 - row]) + _INSET) * PLANE_SIZE)
    for name, (colour, _) in outlines.items():
        image = np.hstack(list(views[name].values)) > 127
        if image.any() and not image.all():
            place = np.arange(3 * PLANE_SIZE) + 0.5, np.arange(-PLANE_SIZE, 0) + 0.5
            axes.contour(*place, ndimage.gaussian_filter(1.0 * image, 0.7), [0.5], colors=colour, linewidths=0.7)
    styles = [*((colour, label) for _, _, colour, _, label in drawn), *outlines.values()]
    handles = [Line2D([], [], color=colour, label=label) for colour, label in styles]
    fig.legend(handles=handles, loc="lower center", ncols=5, frameon=False, fontsize=8, labelcolor="white", borderpad=0)
    return fig


def _as_volume(ds: xr.Dataset, values: Any) -> Volume:
    first = ds.isel(subject=0) if "subject" in ds.dims else ds
    if not {"i", "j", "k", "affine"} <= set(first.variables) or np.shape(values) != first["i"].shape:
        raise input_error("values", "they are not one for each voxel of a grid.", "Select one metabolite and subject.")
    place = np.stack([first[name].values for name in "ijk"])
    image = np.full(place.max(axis=1) + 2, np.nan, np.float32)
    image[tuple(place)] = np.where(place[0] >= 0, values, np.nan)
    return Volume(Path(), image, first["affine"].values)


def _slices(volume: Volume, heights: Array, order: int) -> Array:
    """Axial slices side by side, at 1 mm."""
    x, y = np.arange(*_AXIAL[:2]) + 0.5, np.arange(*_AXIAL[2:]) + 0.5
    points = np.stack(np.broadcast_arrays(x, y[:, None, None], heights[:, None]), axis=-1)
    indices = transformed(np.linalg.inv(volume.affine), points.reshape(-1, 3)).T
    fill = np.nan if order == 0 else 0
    values = ndimage.map_coordinates(volume.values, indices, "f4", order=order, mode="grid-constant", cval=fill)
    return values.reshape(len(y), -1)


def _heights(volume: Volume) -> Array:
    """Of slices that span the bulk of the values."""
    z = transformed(volume.affine, np.argwhere(np.isfinite(volume.values)))[:, 2]
    shares = (np.arange(_MOST_SLICES) + 0.5) / _MOST_SLICES
    return np.unique(np.quantile(z, shares, method="nearest")) if len(z) else np.zeros(1)


def axial_rows(rows: list[dict[str, Any]], background: Volume | None, heights: Any = None) -> Figure:
    """A row of slices for each dict of `volume` and `label`, and optionally `colours`, `limits` and `outline`."""
    heights = _heights(rows[0]["volume"]) if heights is None else np.atleast_1d(heights).astype(float)
    width, depth = _AXIAL[1] - _AXIAL[0], _AXIAL[3] - _AXIAL[2]
    panel = min(2.6, 9.0 / len(heights))
    fig = Plot(figsize=(panel * len(heights) + 1, (panel * depth / width + 0.35) * len(rows)), layout="constrained")
    behind = np.zeros((int(depth), 1)) if background is None else greys(_slices(background, heights, 1))
    extent = (0, width * len(heights), 0, depth)
    for axes, row in zip(fig.subplots(len(rows), squeeze=False)[:, 0], rows, strict=True):
        values, known = _slices(row["volume"], heights, 0), row["volume"].values[np.isfinite(row["volume"].values)]
        low, high = row.get("limits") or (np.percentile(known, [2, 98]) if known.size else (0, 1))
        axes.imshow(behind, "gray", vmin=0, vmax=255, origin="lower", extent=extent)
        shown = axes.imshow(values, row.get("colours", VALUE_MAP), vmin=low, vmax=high, origin="lower", extent=extent)
        shown.set(alpha=0.8, interpolation="nearest")
        if row.get("outline") and (inside := _slices(row["outline"], heights, 0) > 0).any():
            axes.contour(inside, [0.5], colors=_YELLOW, linewidths=1.0, origin="lower", extent=extent)
        for n, height in enumerate(heights):
            mark_sides(axes, "LR", ((n + 0.03) * width, (n + 0.97) * width, 0, 0.1 * depth))
            axes.text((n + 0.5) * width, 1, f"z = {height:.0f}", color="white", fontsize=8, ha="center", va="bottom")
        axes.set_axis_off()
        axes.set_title(plain(row["label"]), loc="left", fontsize=10, color=INK)
        bar = fig.colorbar(shown, ax=axes, shrink=0.85, pad=0.01, aspect=14)
        bar.ax.tick_params(labelsize=8)
        if row.get("whole_numbers"):
            bar.locator = MaxNLocator(integer=True)
    return fig


def template_background(source: Any = None) -> Volume | None:
    """The image that was given, else MNI152 if the extra `anatomy` is installed."""
    if source is not None:
        return read_template_image(source)
    return libraries.template_image("t1") if libraries.is_installed() else None


def on_template(
    ds: xr.Dataset,
    values: Any,
    *,
    outline: Any = None,
    background: Any = None,
    label: str = "",
    centred: bool = False,
    z: Any = None,
) -> Figure:
    """Axial slices of a map in MNI152, with the subject's left on the left.

    Parameters
    ----------
    ds : a result of `to_template`, or of a method that was given one. It says where the voxels lie.
    values : one number for each of its voxels, such as ``ds.ratio.sel(metabolite="tNAA").mean("subject")``.
    outline : True for each voxel to draw a line round, such as ``p_corrected < 0.05``. None by default.
    background : an image in MNI152. By default the template, if the extra `anatomy` is installed.
    label : the title; empty by default.
    centred : True for a difference, whose colours are to meet at 0. False by default.
    z : mm, the heights of the slices. By default up to six that span the map.

    Returns
    -------
    The figure.
    """
    row: dict[str, Any] = {"volume": _as_volume(ds, values), "label": label}
    if outline is not None:
        row["outline"] = _as_volume(ds, outline)
    if centred:
        sizes = np.abs(np.asarray(values, float))
        reach = np.percentile(sizes[np.isfinite(sizes)], 99.5) if np.isfinite(sizes).any() else 1.0
        row |= {"colours": "RdBu_r", "limits": (-reach, reach)}
    return axial_rows([row], template_background(background), z)
