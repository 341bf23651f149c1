"""A manifest: a table with a row for each scan."""

import os
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from mrsx.checks import start_time
from mrsx.errors import input_error, warn
from mrsx.formats.sheets import read_sheet
from mrsx.study.pairing import Found
from mrsx.text import as_number

SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls")
_FILES = ("file", "water", "ecc", "mask", "tissue", "gm", "wm", "csf")
# These name files only if their cells look like paths: t1 could as well be a score at a first visit.
_FILES_OR_VALUES = ("basis", "t1", "atlas", "transform")
_NOTHING = ("", "n/a", "na", "none", "-")
# Columns that would carry who a patient is into every table and report.
_IDENTIFYING = re.compile(
    r"(patient_?(name|id)|(first|last|sur|full|family|given)_?name|name|mrn|dob|.*birth_?(date|day)|date_of_birth)"
)


def column_name(cell: str) -> str:
    return re.sub(r"\s+", "_", cell.lower())


def is_identifying(column: str) -> bool:
    return _IDENTIFYING.fullmatch(column) is not None


def _as_stored(path: Path) -> Path:
    """The path with the letter case that it has on disk, which Windows and macOS never ask for."""
    if os.path.exists(path) or path.parent == path or len(path.parts) > 64:
        return path
    parent = _as_stored(path.parent)
    same = [name for name in os.listdir(parent) if name.lower() == path.name.lower()] if os.path.isdir(parent) else []
    return parent / (same[0] if len(same) == 1 else path.name)


def _locate(cell: str, folder: Path) -> Path:
    """Relative to the manifest. A path from another computer is looked for below the manifest's folder."""
    written = cell.strip('"')
    if os.path.exists(literal := folder / os.path.expanduser(written)):
        return Path(os.path.abspath(literal))
    windows = PureWindowsPath(written)
    if not windows.drive:
        return _as_stored(Path(os.path.abspath(folder / windows.as_posix())))
    # Never by the file's name alone if it had a folder: that could be another subject's file.
    tails = (folder.joinpath(*windows.parts[n:]) for n in range(1, max(2, len(windows.parts) - 1)))
    beside = [folder / windows.name] if windows.parent.name.lower() == folder.name.lower() else []
    return next((path for path in map(_as_stored, (*tails, *beside)) if os.path.exists(path)), literal)


def _tissue(row: dict[str, str], folder: Path, where: str) -> tuple[Path | float, ...] | None:
    cells = [row.pop(name, "") for name in ("gm", "wm", "csf")]
    if not any(cells):
        return None
    if not all(cells):
        raise input_error(where, "it gives only some of gm, wm and csf.", "Give all three, or none.")
    numbers = tuple(as_number(cell.rstrip("% ")) for cell in cells)
    return numbers if np.isfinite(numbers).all() else tuple(_locate(cell, folder) for cell in cells)


def _columns(header: list[str], path: Path) -> list[str]:
    names = [column_name(cell) for cell in header]
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise input_error(path, f"it has two columns named {twice[0]}.", "Rename or remove one.")
    if "subject" not in names:
        warn(f"{path}: it has no column named subject, so the scans take their labels from their files.")
    if private := [name for name in names if is_identifying(name)]:
        warn(f"{path}: {', '.join(private)} could identify a person, and is left out. Rename the column to keep it.")
    return ["" if name in private else name for name in names]


def _file_columns(names: list[str], rows: list[tuple[int, list[str]]], path: Path) -> list[str]:
    columns = list(_FILES)
    for name in (name for name in _FILES_OR_VALUES if name in names):
        cells = {row[names.index(name)] for _, row in rows}
        cells = {cell for cell in cells if cell.lower() not in _NOTHING}
        looks_like_path = any(re.search(r"[/\\]|\.[A-Za-z]\w*\"?$", cell) for cell in cells)
        if not cells or looks_like_path or any(os.path.exists(_locate(cell, path.parent)) for cell in cells):
            columns.append(name)
        else:
            warn(f"{path}: its column {name} names no files, so it is kept as a plain column, and gives no {name}.")
    return columns


def _acquisition_start(cell: str, where: str) -> Found:
    if cell.lower() in _NOTHING:
        return {}
    number = as_number(cell)
    return {"acquisition_start": start_time(f"{where}, acquisition_start", cell if np.isnan(number) else number)}


def read_manifest(path: Path) -> list[Found]:
    def is_header(cells: list[str]) -> bool:
        return "file" in map(column_name, cells)

    header, rows = read_sheet(path, is_header, "the column file")
    names, found, seen = _columns(header, path), [], dict[str, int]()
    file_columns = _file_columns(names, rows, path)
    for number, cells in rows:
        where, row = (f"{path}, row {number}", {name: cell for name, cell in zip(names, cells, strict=True) if name})
        row |= {name: "" for name in file_columns if row.get(name, "x").lower() in _NOTHING}
        if (subject := row.pop("subject", None)) == "" or not row["file"]:
            if not row["file"]:
                warn(f"{where}: it names no file, and is left out.")
                continue
            raise input_error(where, "it names no subject.", "Give each scan a label.")
        if subject and seen.setdefault(subject, number) != number:
            cause = f"the subject {subject} is in row {seen[subject]} too."
            raise input_error(
                where, cause, "Give each scan its own label, and name the person in a column participant."
            )
        tissue = _tissue(row, path.parent, where)
        entry: Found = {name: _locate(cell, path.parent) for name in file_columns if (cell := row.pop(name, ""))}
        entry |= _acquisition_start(row.pop("acquisition_start", ""), where)
        found.append(entry | ({"tissue": tissue} if tissue else {}) | {"subject": subject, "columns": row})
    if not found:
        raise input_error(path, "it lists no scans.", "Add a row for each below the header.")
    return found
