"""The columns of results.csv, which are also the maps."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from mrsx.names import MAIN
from mrsx.pipeline.stage import ROOT, Stage
from mrsx.study.tables import as_text

Columns = dict[str, np.ndarray]
_FIRST = ("status", "snr", "fwhm")
_AFTER_METABOLITES = ("misfit", "quality", "water_status", "gm", "wm", "csf")  # and then all others
_FRACTIONS = ("gm", "wm", "csf")
_ROWS_AT_A_TIME = 1024


def columns_of(stages: Iterable[Stage], groups: Mapping[str, xr.Dataset]) -> Columns:
    """By name, in their order: each column's value in every voxel."""
    fit = groups[ROOT]
    names = [str(name) for name in fit["metabolite"].values]
    by_voxel: Columns = {}
    by_metabolite: Columns = {}
    for stage in stages:
        variables = groups[stage.place].variables if stage.place and stage.place in groups else {}
        for name, column in stage.columns.items():
            if name in variables and "metabolite" in variables[name].dims:
                by_metabolite[column] = variables[name].transpose("subject", "voxel", "metabolite").values[0]
            elif name in variables:
                by_voxel[column] = variables[name].values[0]
    columns = {name: by_voxel.pop(name) for name in _FIRST}
    for n in sorted(range(len(names)), key=lambda n: MAIN.index(names[n]) if names[n] in MAIN else len(MAIN)):
        columns |= {names[n] + ending: table[:, n] for ending, table in by_metabolite.items()}
    by_voxel |= {name: fit.variables[name].values[0] for name in _FRACTIONS if name in fit}
    return columns | {name: by_voxel[name] for name in _AFTER_METABOLITES if name in by_voxel} | by_voxel


def numbers_among(columns: Columns) -> Columns:
    return {name: values for name, values in columns.items() if values.dtype.kind not in "OUT"}


def csv_line(cells: Sequence[str]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(map(as_text, cells))
    return line.getvalue()[:-1]


def _cell(text: str) -> str:
    return csv_line([text]) if text else ""


def table_lines(fit: xr.Dataset, columns: Columns) -> Iterator[bytes]:
    """One scan's lines of results.csv under a header, some at a time. Columns of words come last."""
    numbers = {name: fit.variables[name].values[0] for name in "ijk"} | numbers_among(columns)
    words = {name: values for name, values in columns.items() if name not in numbers}
    endings = [""] * fit.sizes["voxel"]
    for texts in words.values():
        cells = {text: _cell(text) for text in set(texts)}
        endings = [f"{ending},{cells[text]}" for ending, text in zip(endings, texts, strict=True)]
    label, row = _cell(str(fit["subject"].values[0])), ",%.7g" * len(numbers)
    yield f"{csv_line(['subject', *numbers, *words])}\n".encode()
    for first in range(0, len(endings), _ROWS_AT_A_TIME):
        rows = slice(first, first + _ROWS_AT_A_TIME)
        values = np.stack([column[rows] for column in numbers.values()], axis=1).tolist()
        lines = [
            f"{label}{(row % tuple(cells)).replace('nan', '')}{ending}\n"
            for cells, ending in zip(values, endings[rows], strict=True)
        ]
        yield "".join(lines).encode()
