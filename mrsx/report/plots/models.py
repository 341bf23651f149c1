"""Plots of group models and of repeated scans."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mrsx.formats.export import on_grid
from mrsx.formats.volumes import Array, Volume
from mrsx.report.plots.anatomy import axial_rows, template_background
from mrsx.report.plots.style import FAINT, INK, colour, figure, legend, panels, plain, title
from mrsx.schema.core import as_text

LEVEL = 0.05
_SLICES = 5
_MOST_JOINED = 60  # participants, whose scans are joined by lines


def unit_of(result: xr.Dataset) -> str:
    """What its values are, for an axis."""
    quantity, unit = result.attrs["quantity"], result["mean"].attrs.get("units")
    reference = json.loads(result.attrs.get("fit", "{}")).get("reference")
    return f"ratio to {reference}" if quantity == "ratio" and reference else unit or quantity


def corrected(model: xr.Dataset) -> xr.DataArray:
    """The corrected p that reports lead with."""
    return model["p_corrected" if "p_corrected" in model else "p_fdr"]


def _join_scans(axes: Axes, x: Array, y: Array, people: Array) -> None:
    if len(names := set(people) - {""}) <= _MOST_JOINED:
        for name in sorted(names):
            own = np.flatnonzero(people == name)
            own = own[np.argsort(x[own])]
            axes.plot(x[own], y[own], color=FAINT, linewidth=1, zorder=1)


def subject_values(model: xr.Dataset, titles: Mapping[str, str]) -> Figure:
    """For each metabolite of `titles`, each scan's value with its error, against the tested term."""
    levels, people = json.loads(model.attrs["levels"]) or [""], as_text(model["person"].values)
    level = as_text(model["tested_level"].values)
    rank = np.unique(people, return_inverse=True)[1]
    fig, all_axes = panels(len(titles), columns=4 if len(levels) < 4 else 2, panel=(2.6 if len(levels) < 4 else 5, 2.9))
    for axes, (name, heading) in zip(all_axes, titles.items(), strict=True):
        one = model.sel(metabolite=name)
        y, error = one["peak_value"].values, np.nan_to_num(one["peak_error"].values)
        x = one["tested_number"].values if "tested_number" in one else np.full(len(y), np.nan)
        for n, label in enumerate(levels):
            own = (level == label) & (people != "")
            if "tested_number" not in one:
                order = np.unique(rank[own], return_inverse=True)[1]
                x[own] = n + 0.6 * ((order + 0.5) / (order.max() + 1) - 0.5)
            style: dict[str, Any] = {"color": colour(n), "markersize": 3.5, "elinewidth": 0.8, "label": plain(label)}
            axes.errorbar(x[own], y[own], error[own], fmt="o", **style)
        _join_scans(axes, x, y, people)
        if "tested_number" in one:
            axes.set_xlabel(plain(model.attrs["number"]))
        else:
            axes.set_xticks(range(len(levels)), [plain(label).replace(", ", "\n") for label in levels])
        axes.set_title("\n".join(map(plain, heading.split("\n"))), loc="left", fontsize=9, color=INK)
    all_axes[0].set_ylabel(plain(unit_of(model)))
    if "tested_number" in model and len(levels) > 1:
        legend(all_axes[0])
    return fig


def _rows(model: xr.Dataset, metabolites: Sequence[str]) -> list[dict[str, Any]]:
    """For each metabolite its effect, or F if the term has several, with the places that survive correction."""
    rows = []
    for name in metabolites:
        one = model.sel(metabolite=name)
        several = "contrast" in one.dims
        values = one["f" if several else "effect"].values
        counts = one["n_subjects"].where(one["p"].notnull(), 0).values
        reach = np.nanmax(np.abs(values[counts >= 0.75 * counts.max()]))  # few subjects make the rim noisy
        row = {"values": on_grid(one, values), "outline": on_grid(one, 1.0 * (corrected(one).values <= LEVEL), 0)}
        scale = (
            {"colours": "magma", "limits": (0, reach)} if several else {"colours": "RdBu_r", "limits": (-reach, reach)}
        )
        rows.append(row | scale | {"label": f"{name}: F" if several else f"{name} ({unit_of(model)})"})
    return rows


def _heights(model: xr.Dataset, metabolites: Sequence[str]) -> Array:
    """The k of slices that span the tested voxels, of which one holds the least p."""
    p, k = model["p"].sel(metabolite=list(metabolites)).fillna(2).values.min(axis=1), model["k"].values
    counts = np.bincount(k[p <= 1])
    filled = np.flatnonzero(counts >= counts.max() / 4)
    heights = np.unique(np.linspace(filled[0], filled[-1], _SLICES).round().astype(int))
    heights[np.abs(heights - k[p.argmin()]).argmin()] = k[p.argmin()]
    return heights


def effect_maps(model: xr.Dataset, metabolites: Sequence[str], background: Any = None) -> Figure:
    """On the template if the model was fitted there, and otherwise on the scans' common grid."""
    rows, heights = _rows(model, metabolites), _heights(model, metabolites)
    if "to_template" in model.attrs:
        affine = model["affine"].values
        for row in rows:
            row["volume"], row["outline"] = (Volume(Path(), row[name], affine) for name in ("values", "outline"))
        return axial_rows(rows, template_background(background), affine[2, 2] * heights + affine[2, 3])
    across = len(heights) == 1
    fig, all_axes = figure(*((1, len(rows)) if across else (len(rows), len(heights))), panel=(2.6, 2.3))
    for line, row in zip(all_axes.T if across else all_axes, rows, strict=True):
        for axes, k in zip(line, heights, strict=True):
            low, high = row["limits"]
            shown = axes.imshow(row["values"][..., k].T, row["colours"], vmin=low, vmax=high, origin="lower")
            axes.plot(*np.nonzero(row["outline"][..., k]), "o", color="#f0e442", markeredgecolor=INK, markersize=4)
            axes.set(xlabel="i" if across else f"i, at k = {k}", ylabel="j")
        title(line[0], plain(row["label"]))
        fig.colorbar(shown, ax=line[-1], shrink=0.8).ax.tick_params(labelsize=8)
    return fig


def error_check(repeatability: xr.Dataset, metabolites: Sequence[str]) -> Figure:
    """The CV between repeated scans against the one that the errors predict, a point for each place."""
    fig, all_axes = figure(panel=(5.2, 3.8))
    axes, shown = all_axes[0, 0], repeatability.sel(metabolite=list(metabolites))
    for n, name in enumerate(metabolites):
        x, y = (100 * shown[cv].sel(metabolite=name).values for cv in ("predicted_cv", "within_cv"))
        few = len(x) < 200
        axes.plot(
            x, y, "o", color=colour(n), markersize=5 if few else 1.5, alpha=0.8 if few else 0.3, label=plain(name)
        )
    reach = 110 * max(float(shown[cv].quantile(0.99)) for cv in ("within_cv", "predicted_cv"))
    axes.axline((0, 0), slope=1, color=INK, linewidth=0.8)
    axes.set(xlim=(0, reach), ylim=(0, reach), xlabel="CV that the errors predict (%)", ylabel="CV between scans (%)")
    legend(axes, loc="lower right")
    return fig
