"""A group model with what its report shows: each subject's value where the evidence is strongest."""

import json
from typing import Any

import numpy as np
import xarray as xr

from mrsx.cohort.models.covariates import transformed
from mrsx.cohort.models.group_model import design_to_test, group_model
from mrsx.cohort.models.measurements import checked, measurements
from mrsx.cohort.models.subject_table import with_table
from mrsx.errors import collecting
from mrsx.kernels.jit import Array
from mrsx.schema.core import describe
from mrsx.schema.models import PEAKS

_MEASURING = ("error", "metabolites", "correspond")


def peak_of(model: xr.Dataset) -> Array:
    """(metabolite): the position of the least p."""
    return np.nan_to_num(model["p"].values, nan=2).argmin(axis=0)


def model_with_peaks(results: xr.Dataset, formula: str, **options: Any) -> xr.Dataset:
    """`group_model` of results that are in memory, and the variables of `PEAKS`."""
    ds = with_table(checked(results), options.pop("table", None))
    model = group_model(ds, formula, **options)
    record, peaks = json.loads(model.attrs["group_model"]), peak_of(model)
    with collecting():  # the model has given these warnings
        measured = measurements(ds, options.get("quantity"), **{n: options[n] for n in _MEASURING if n in options})
        design = design_to_test(ds, formula, options.get("test"), record["min_subjects"])
    count, each = ds.sizes["subject"], np.arange(len(peaks))
    counts = np.isin(np.arange(count), design.scans)[:, None]
    level, person = np.full((2, count), "", object)
    person[design.scans] = design.participants
    cells = design.cells(design.terms[-1])
    for name, scans in cells.items():
        level[design.scans[scans]] = name
    found = {
        "peak_value": np.where(counts, measured.values.values[:, peaks, each], np.nan),
        "peak_error": measured.errors.values[:, peaks, each],
        "tested_level": level,
        "person": person,
    }
    attrs = {"levels": json.dumps(list(cells))}
    for own in [design.covariates[factor] for factor in design.terms[-1] if not design.cells([factor])][:1]:
        numbers = found["tested_number"] = np.full((count, len(peaks)), np.nan)
        if own.values is None:
            numbers[:] = transformed(measured.by_place(own.variable).values[:, peaks], own.form)
        else:
            numbers[design.scans] = own.values[:, None]
        attrs["number"] = own.name
    model = model.assign({name: (PEAKS[name].dims, values) for name, values in found.items()})
    return describe(model.assign_coords(subject=ds["subject"].values), PEAKS).assign_attrs(attrs)
