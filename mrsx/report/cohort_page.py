"""report.html. It is built from a few numbers for each scan, and never holds the cohort's voxels."""

import base64
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from mrsx.kernels.jit import Array
from mrsx.report import plots
from mrsx.report.methods import methods
from mrsx.report.pages import png, render
from mrsx.report.plots.errors import budget_bars
from mrsx.report.plots.overviews import by_group
from mrsx.report.scan_data import grouped_notes, leading
from mrsx.uncertainty.error_budget import MEANINGS

Header = Mapping[str, Any]
EMBEDDED_BYTES = 4e6  # of scans' spectra in the report itself; the rest are on their own pages
_OUTLYING, _FEWEST = 3.5, 6  # robust SDs, among at least this many scans
_MOST_GROUPS = 8
_TESTS = ("Effect of", "Repeated scans")  # the titles that open the group statistics, whose sections come last
_UNITS = {"concentration": "mM", "ratio": "ratio", "amplitude": "amplitude"}


def _png(figure: Figure) -> str:
    return base64.b64encode(png(figure)).decode()


def _measures(headers: Sequence[Header]) -> pd.DataFrame:
    """The medians of each scan, in the best quantity that all of them have."""
    quantity = next(q for q in _UNITS if all(q in header["values"] for header in headers))
    rows = [
        {"SNR": h["snr"], "FWHM (Hz)": h["fwhm"]}
        | {f"{n} ({_UNITS[quantity]})": v for n, v in h["values"][quantity].items()}
        for h in headers
    ]
    table = pd.DataFrame(rows, dtype=float)
    return table.drop(columns=[c for c in table if c.endswith("(ratio)") and (table[c].dropna() == 1).all()])


def _outliers(measures: pd.DataFrame) -> pd.DataFrame:
    distance = (measures - measures.median()).abs()
    spread = np.maximum(1.4826 * distance.median(), 0.05 * measures.median().abs())
    return (distance > _OUTLYING * spread) & (measures.count() >= _FEWEST)


def _grouping(columns: Mapping[str, Array], wanted: str | None) -> tuple[str, Array] | None:
    texts = [name for name, values in columns.items() if values.dtype.kind in "OUT" and name != "participant"]
    for name in (wanted or "group", "group", *texts):
        if name in columns and 1 < len(set(map(str, columns[name]))) <= min(_MOST_GROUPS, len(columns[name]) - 1):
            return name, np.array([str(value) or "none" for value in columns[name]])
    return None


def _group_table(measures: pd.DataFrame, groups: Array, people: Array | None) -> pd.DataFrame:
    """Repeated scans of one participant count once."""
    each = measures.groupby([groups, np.arange(len(groups)) if people is None else people]).mean().groupby(level=0)
    table = each.mean().map("{:.3g}".format) + " ± " + each.std().map("{:.2g}".format)
    table.insert(0, "participants", each.size().map(str))
    return table.rename_axis("group")


def _budget(budgets: Iterable[str]) -> pd.DataFrame | None:
    if not (rows := [row for text in budgets for row in json.loads(text)]):
        return None
    by_name = pd.DataFrame(rows).groupby("metabolite", sort=False)
    table = by_name[[c for c in dict.fromkeys(c for row in rows for c in row) if c.endswith("%")]].agg(
        lambda c: c.astype(float).median()
    )
    table["finding"] = by_name["finding"].agg(lambda findings: findings.mode().iloc[0])
    first = leading(table.index)
    return table.assign(meaning=table["finding"].map(MEANINGS)).loc[
        first + [name for name in table.index if name not in first]
    ]


def _over_voxels(ds: xr.Dataset, names: Mapping[str, str]) -> pd.DataFrame:
    """The main metabolites' medians over every other dim."""
    chosen = (
        ds[[name for name in names if name in ds]]
        .sel(metabolite=leading(ds["metabolite"].values))
        .reset_coords(drop=True)
        .compute()
    )
    return pd.DataFrame(
        {names[str(n)]: v.to_series().groupby("metabolite", sort=False).median() for n, v in chosen.items()}
    )


def _analyses(results: Mapping[str, xr.Dataset], region: str | None) -> list[dict[str, Any]]:
    """`region` is the one whose mean spectra were averaged and compared."""
    sections, where = [], f", in the region {region}" if region else ""

    def add(title: str, text: str, table: pd.DataFrame, figure: Figure | None = None) -> None:
        sections.append({"title": title, "text": text, "table": table, "image": figure and _png(figure)})

    if (ds := results.get("tissue_bootstrap")) is not None:
        text = (
            "The scatter among voxels of like tissue, beside their bounds; medians over subjects. Its error is that "
            "of a window's mean, so it lies below one voxel's CRLB. Even a constant CRLB gives a correlation of 0.2 "
            "to 0.4."
        )
        add(
            "Tissue bootstrap",
            text,
            _over_voxels(
                ds.assign(distance=100 * ds["distance"]),
                {"correlation": "correlation with the CRLB", "distance": "relative CRLB less relative SE (%)"},
            ),
            plots.tissue_agreement(ds),
        )
    if (ds := results.get("tissue_regression")) is not None:
        prefix, unit = ("concentration_", "mM") if "concentration_pure" in ds else ("", "amplitude")
        table = pd.concat(
            [
                _over_voxels(ds.sel(tissue=t), {f"{prefix}pure": t.upper(), f"{prefix}se": f"SE of {t.upper()}"})
                for t in ds["tissue"].values
            ],
            axis=1,
        )
        add(
            "Pure grey and white matter",
            f"By regression of each subject's voxels on their fractions ({unit}); medians over subjects.",
            table,
        )
    if (ds := results.get("subset_average")) is not None:
        several = ds.sizes["voxel"] > 1
        text = (
            f"Subsets of {int(ds['size'])} of {int(ds['n_subjects'].max())} participants "
            f"({ds.attrs['unit']}){'; medians over voxels' * several}. The SD is the scatter among subjects: "
            "biology and measurement error together."
        )
        names = {
            "amplitude": "mean",
            "sd": "SD",
            "sem": "SEM",
            "ci_low": "interval from",
            "ci_high": "to",
            "ratio": "ratio",
            "ratio_sd": "SD of the ratio",
        }
        add(f"Subset averaging{where}", text, _over_voxels(ds, names), None if several else plots.percent_ranks(ds))
    for contrast in results["compare_groups"]["contrast"].values if "compare_groups" in results else ():
        one = results["compare_groups"].sel(contrast=contrast)
        unit = "ratio" if json.loads(one.attrs["compare_groups"])["quantity"] == "ratio" else one.attrs["unit"]
        names = {
            "difference": "difference",
            "difference_ci_low": "interval from",
            "difference_ci_high": "to",
            "dof": "degrees of freedom",
            "p_value": "p",
        }
        if several := one.sizes["voxel"] > 1:
            one = one.assign(share=(one["p_value"] < 0.05).mean("voxel"))
            names = {"difference": "median difference", "share": "share of voxels with p < 0.05"}
        text = (
            f"Welch's test ({unit}){' in each voxel' * several}, on subsets of matched SNR. "
            "No correction for multiple tests is made."
        )
        add(f"Groups: {contrast}{where}", text, _over_voxels(one, names))
    return sections


def _embedded(viewers: Iterable[str]) -> list[Any]:
    kept, size = list[Any](), 0
    for text in viewers:
        if size + len(text) > EMBEDDED_BYTES:
            break
        kept.append(json.loads(text))
        size += len(text)
    return kept


def cohort_page(
    headers: Sequence[Header],
    columns: Mapping[str, Array],
    failures: Mapping[str, str],
    run: Mapping[str, Any],
    results: Mapping[str, xr.Dataset],
    viewers: Iterable[str],
    budgets: Iterable[str],
) -> str:
    measures, budget = _measures(headers), _budget(budgets)
    grouping, outliers = _grouping(columns, run["group_by"]), _outliers(measures)
    scans = [
        {
            **header,
            "group": grouping and grouping[1][n],
            "cells": list(zip(measures.iloc[n], outliers.iloc[n], strict=True)),
        }
        for n, header in enumerate(headers)
    ]
    is_test = [section["title"].startswith(_TESTS) for section in run["sections"]]
    first_test = [*is_test, True].index(True)
    return render(
        "cohort.html",
        scans=scans,
        measures=list(measures),
        failures=failures,
        problems=run["problems"],
        notes=[*grouped_notes(headers), *run["notes"]],
        outliers={
            h["label"]: list(measures.columns[row])
            for h, row in zip(headers, outliers.values, strict=True)
            if row.any()
        },
        grouping=grouping and grouping[0],
        group_table=grouping and _group_table(measures, grouping[1], columns.get("participant")),
        overview=_png(by_group(measures, grouping and grouping[1])) if len(headers) > 1 else None,
        viewers=_embedded(viewers),
        budget=budget,
        budget_image=None if budget is None else _png(budget_bars(budget.loc[leading(budget.index)])),
        statistics=run["sections"][first_test:],
        analyses=[*_analyses(results, run["options"].get("region")), *run["sections"][:first_test]],
        methods=methods(headers, run["options"], run["groups"], run["sentences"]),
    )
