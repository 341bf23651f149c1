"""LCModel's .csv and .table results."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mrsx.errors import input_error
from mrsx.formats.sheets import read_sheet
from mrsx.formats.volumes import Array
from mrsx.names import canonical
from mrsx.text import as_number, read_text

_UNDETERMINED = 999
_NUMBER = r"[-+]?\d*[.,]\d+(?:E[-+]\d\d)?"
# The ratio and the name touch where LCModel marks a name with + or -.
_LINE = re.compile(rf"\s*+({_NUMBER})\s*+(\d+)%\s*+({_NUMBER}|\*+)\s*+(\S+)", re.IGNORECASE)
_VOXEL = re.compile(r"_?sl(?P<slice>\d{0,3})_(?P<row>[1-9]\d{0,2})-(?P<column>[1-9]\d{0,2})$", re.IGNORECASE)


@dataclass(frozen=True)
class Fitted:
    """Another fitter's results for one scan. Arrays are (voxel, metabolite), and `place` is (voxel, 3)."""

    names: list[str]
    amplitude: Array
    crlb: Array
    place: Array
    per_voxel: dict[str, Array] = field(default_factory=dict)


def _bounds(amplitude: Array, percent: Array) -> Array:
    """%SD is a whole number, so 0 means below a half. 999 says nothing of the bound."""
    return np.where(percent >= _UNDETERMINED, np.nan, np.abs(amplitude) * np.maximum(percent, 0.25) / 100)


def _unique(names: list[str], path: Path) -> list[str]:
    labels = [canonical(name) for name in names]
    if not labels or len(set(labels)) < len(labels):
        raise input_error(path, "it names no metabolite, or one twice.", "Give the file as LCModel wrote it.")
    return labels


def read_csv(path: Path) -> Fitted:
    header, rows = read_sheet(path, lambda cells: {"row", "col"} <= {cell.lower() for cell in cells}, "Row and Col")
    at = {"".join(cell.lower().split()): n for n, cell in enumerate(header)}
    sds = {n: at[key] for n, cell in enumerate(header) if (key := "".join(cell.lower().split()) + "%sd") in at}
    columns = list(sds)
    table = np.array([[as_number(cell) for cell in cells] for _, cells in rows]).reshape(-1, len(header))
    place = table[:, [at["col"], at["row"]]] - 1
    broken = [
        number
        for (number, cells), index in zip(rows, place, strict=True)
        if not cells[-1] or not all(0 <= n < 4096 for n in index)
    ]
    if broken or not rows:
        cause = f"row {broken[0]} is cut short, or has no Row and Col." if broken else "it has no rows."
        raise input_error(path, cause, "Copy it again.")
    if len(np.unique(place, axis=0)) < len(place):
        raise input_error(
            path, "it lists a voxel twice, as when several fits are joined.", "Give one file for each scan."
        )
    amplitude, percent = table[:, columns], table[:, list(sds.values())]
    place = np.pad(place.astype(int), [(0, 0), (0, 1)])
    return Fitted(_unique([header[n] for n in columns], path), amplitude, _bounds(amplitude, percent), place)


def read_table(path: Path) -> Fitted:
    """One voxel. Its place comes from a name such as x_sl1_5-7.table, which LCModel gives as row, column."""
    text = read_text(path)
    stated = re.search(r"(\d{1,4}) lines in following concentration table", text, re.IGNORECASE)
    if not stated:
        raise input_error(path, "it holds no LCModel concentration table.", "Give a .csv, .table or .coord file.")
    lines = [line for line in text[stated.end() :].split("\n") if line.strip()][2 : int(stated[1]) + 1]
    found = [match for line in lines if (match := _LINE.match(line[:200]))]
    if len(found) != int(stated[1]) - 1:
        raise input_error(path, "its concentration table is cut short or damaged.", "Copy it again.")
    amplitude, percent = (np.array([[as_number(match[n]) for match in found]]) for n in (1, 2))
    names = ["-CrCH2" if match[4].lower().endswith("crch2") else match[4].lstrip("+-") for match in found]
    place = np.zeros((1, 3), int)
    if at := _VOXEL.search(path.stem):
        place[0] = int(at["column"]) - 1, int(at["row"]) - 1, max(int(at["slice"] or 1) - 1, 0)
    snr = re.search(r"S/N\s*=\s*(\d{1,6})", text, re.IGNORECASE)
    per_voxel = {"snr": np.array([2.0 * int(snr[1])])} if snr else {}
    return Fitted(_unique(names, path), amplitude, _bounds(amplitude, percent), place, per_voxel)


def scan_of_table(path: Path) -> str | None:
    """The part of a table's name that the voxels of one grid share. None if the name gives no voxel."""
    return path.stem[: at.start()] if (at := _VOXEL.search(path.stem)) else None


def join_voxels(parts: list[Fitted], source: object) -> Fitted:
    """LCModel leaves some signals out of some voxels. Those are NaN there."""
    place = np.concatenate([part.place for part in parts])
    if len(np.unique(place, axis=0)) < len(place):
        raise input_error(source, "two of its tables are named for the same voxel.", "Keep one of them.")
    names = list(dict.fromkeys(name for part in parts for name in part.names))
    amplitude, crlb = np.full((2, len(parts), len(names)), np.nan)
    for row, part in enumerate(parts):
        columns = [names.index(name) for name in part.names]
        amplitude[row, columns], crlb[row, columns] = part.amplitude[0], part.crlb[0]
    shared = set.intersection(*(set(part.per_voxel) for part in parts))
    per_voxel = {name: np.concatenate([part.per_voxel[name] for part in parts]) for name in shared}
    return Fitted(names, amplitude, crlb, place, per_voxel)
