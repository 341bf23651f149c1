"""What users see of a group model or of repeated scans: the same in a run as from `group_report`."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from mrsx.cohort.models.peaks import peak_of
from mrsx.cohort.models.retest import subjects_needed
from mrsx.names import MAIN
from mrsx.pipeline.stage import Section
from mrsx.report import model_tables
from mrsx.report.model_tables import is_map, place_dim, places_of, tidy
from mrsx.report.plots import models as plots
from mrsx.report.plots.models import LEVEL, corrected, unit_of
from mrsx.schema.models import ModelStatus
from mrsx.study.tables import csv_text

_MOST_SHOWN = 5  # metabolites
_MOST_ROWS = 40
_PLANNED_EFFECT = 0.1
_HEADINGS = {"n_subjects": "n", "p_corrected": "corrected p", "p_fdr": "FDR p", "p_cluster": "cluster p", "se": "SE"}
_HEADINGS |= {"f": "F", "region_name": "region", "p_contrast": "p of the contrast", "p_permutation": "permutation p"}


def write_files(result: xr.Dataset, folder: Path) -> None:
    name = f"{'retest_' if 'retest' in result.attrs else ''}{place_dim(result)}s.csv"
    tables = {name: tidy(result)} | ({"clusters.csv": model_tables.clusters(result)} if "cluster" in result else {})
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        (folder / name).write_text(csv_text(table), encoding="utf-8")
    if is_map(result):
        model_tables.write_model_maps(result, folder / ("retest_maps" if "retest" in result.attrs else "maps"))


def _shown(result: xr.Dataset) -> list[str]:
    """The main metabolites, of those that have any result. They are never picked by their p."""
    has_any = (result["model_status"] == ModelStatus.OK).any(place_dim(result)).values
    names = [str(name) for name in result["metabolite"].values[has_any]]
    main = [name for name in MAIN if name in names]
    return (
        main + [name for name in names if name not in main]
        if len(names) <= _MOST_SHOWN
        else main or names[:_MOST_SHOWN]
    )


def _place_names(model: xr.Dataset) -> list[str]:
    places = places_of(model)
    if "region" in places:
        return places.iloc[:, -1].astype(str).tolist()
    if len(places) == 1:
        return [""]
    unit, table = (" mm", places[["x", "y", "z"]]) if "x" in places else ("", places)
    return [f"({', '.join(f'{n:.0f}' for n in row)}){unit}" for row in table.to_numpy()]


def _as_shown(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    table = table.set_index("metabolite")
    return table[[name for name in columns if name in table]].rename(columns=_HEADINGS).head(_MOST_ROWS)


def _subjects(model: xr.Dataset, names: list[str]) -> Section:
    places, titles = _place_names(model), {}
    for name in names:
        one = model.sel(metabolite=[name])
        at = int(peak_of(one)[0])
        p = f"p = {one['p'].item(at):.2g}" if len(places) == 1 else f"corrected p = {corrected(one).item(at):.2g}"
        titles[name] = f"{name}{' at ' * bool(places[at])}{places[at]}\n{p}"
    text = "Each scan's value with its error, as measured, before the other terms are allowed for."
    if len(places) > 1:
        text += f" This is the {place_dim(model)} with the least p, so the effect looks larger here than it is."
    return Section(
        f"The subjects, by {place_dim(model)}" if len(places) > 1 else "The subjects",
        text,
        figure=plots.subject_values(model, titles),
    )


def _maps(model: xr.Dataset, names: list[str], heading: str, lead: str, background: Any) -> list[Section]:
    counts = (corrected(model) <= LEVEL).sum("voxel").sel(metabolite=names)
    found = ", ".join(f"{name} {int(count)}" for name, count in zip(names, counts.values, strict=True))
    text = f"{lead} Yellow marks the voxels with a corrected p of {LEVEL} or less: {found}."
    sections = [Section(heading, text, figure=plots.effect_maps(model, names, background))]
    if "cluster" in model:
        table = model_tables.clusters(model)
        table = table[table["p_cluster"] <= LEVEL]
        table = table.astype({name: int for name in "xyz" if name in table})
        columns = ["voxels", "p_cluster", *("xyz" if "x" in table else "ijk"), "effect", "se", "t", "f", "p_corrected"]
        text = (
            "Each with its strongest voxel. A cluster's p says that there is an effect in it, and not in which voxels."
        )
        shown = _as_shown(table, columns) if len(table) else None
        sections.append(Section("Clusters", text if len(table) else "No cluster survives correction.", shown))
    return sections


def model_sections(model: xr.Dataset, background: Any = None) -> list[Section]:
    record, names = json.loads(model.attrs["group_model"]), _shown(model)
    heading = f"Effect of {record['test']}" + " by region" * ("region" in model.dims)
    if not names:
        return [Section(heading, "No place could be tested. The table of results says why.")]
    lead = f"Model: {record['formula']}. The effect is {model.attrs['contrast']} ({unit_of(model)})."
    if is_map(model):
        return [*_maps(model, names, heading, lead, background), _subjects(model, names)]
    table = tidy(model.sel(metabolite=names))
    table = table[table["status"] == "ok"]
    columns = ["region_name" if "region_name" in table else "region", *["contrast"] * ("contrast" in model.dims)]
    columns += ["n_subjects", "effect", "se", "t", "p_contrast", "f", "p"]
    if model.sizes[place_dim(model)] > 1:
        table, columns = table.sort_values("p", kind="stable"), [*columns, "p_corrected", "p_fdr"]
        lead += " The least p comes first, and the corrections are over the regions of one metabolite."
    else:
        columns.append("p_permutation")
    return [Section(heading, f"{lead} The CSV file has all rows.", _as_shown(table, columns)), _subjects(model, names)]


def retest_sections(result: xr.Dataset) -> list[Section]:
    if not (names := _shown(result)):
        return [Section("Repeated scans", "No place has repeated values of good quality.")]
    shown = result.sel(metabolite=names)
    columns = {
        "CV between scans %": 100 * shown["within_cv"],
        "predicted CV %": 100 * shown["predicted_cv"],
        "ratio": shown["error_ratio"],
        "ICC": shown["icc"],
        "subjects in each group": subjects_needed(shown, _PLANNED_EFFECT),
        "people, if paired": subjects_needed(shown, _PLANNED_EFFECT, paired=True),
    }
    table = pd.DataFrame({name: values.to_pandas().median() for name, values in columns.items()})
    for name in table.columns[-2:]:
        table[name] = [f"{count:.0f}" for count in table[name]]
    text = (
        f"Medians over the {place_dim(result)}s. A ratio near 1 says that the error bars explain the scatter between "
        "scans; positioning and physiology add to it. The last columns give the size of a study that finds an effect "
        f"of {_PLANNED_EFFECT:.0%} with a power of 80%, at p < 0.05 uncorrected."
    )
    has_errors = bool(shown["predicted_cv"].notnull().any())
    return [Section("Repeated scans", text, table, plots.error_check(result, names) if has_errors else None)]
