"""Columns for results that have none, such as another fitter's, from a table of the subjects."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mrsx.cohort.models.covariates import as_cells
from mrsx.errors import input_error, name_some, warn
from mrsx.formats.sheets import read_sheet
from mrsx.study.manifest import column_name, is_identifying

_KEYS = ("subject", "participant_id")


def _read(table: Any) -> tuple[list[str], list[list[str]]]:
    if isinstance(table, pd.DataFrame):
        has_key = any(column_name(str(name)) in _KEYS for name in table.columns)
        frame = table if has_key else table.rename_axis("subject").reset_index()
        return list(map(str, frame.columns)), [as_cells(row) for row in frame.to_numpy(object)]
    if not isinstance(table, str | os.PathLike):
        raise input_error("table", f"it is a {type(table).__name__}.", "Give a DataFrame, or a spreadsheet's path.")
    header, rows = read_sheet(
        Path(table), lambda cells: any(column_name(c) in _KEYS for c in cells), "the column subject"
    )
    return header, [cells for _, cells in rows]


def with_table(ds: xr.Dataset, table: Any) -> xr.Dataset:
    """Add the table's columns as coordinates. Rows are matched by their label, and never by their order."""
    if table is None:
        return ds
    header, rows = _read(table)
    source, names = "table" if isinstance(table, pd.DataFrame) else table, [column_name(cell) for cell in header]
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise input_error(source, f"it has two columns named {twice[0]}.", "Rename or remove one.")
    key, by_label = next(names.index(name) for name in _KEYS if name in names), dict[str, list[str]]()
    for row in rows:
        if row[key] and by_label.setdefault(row[key].strip(), row) is not row:
            raise input_error(source, f"it has two rows for {row[key]}.", "Give each scan one row.")
    labels = [str(label) for label in ds["subject"].values]
    if len(absent := [label for label in labels if label not in by_label]) == len(labels):
        raise input_error(source, "it has a row for none of the subjects.", f"Their labels are {name_some(labels)}.")
    if absent:
        warn(f"{source}: it has no row for {name_some(absent)}.")
    coords = {}
    for n, name in enumerate(names):
        if name and n != key and not is_identifying(name):
            taken = name in ds.dims or (name in ds.variables and ds[name].dims != ("subject",))
            cells = [by_label[label][n] if label in by_label else "" for label in labels]
            coords[f"subject_{name}" if taken else name] = "subject", np.array(cells, object)
    return ds.assign_coords(coords)
