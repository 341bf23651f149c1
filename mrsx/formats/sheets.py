"""Tables as people save them: CSV, TSV or xlsx, with any separator, a title above the header, and empty rows."""

import csv
import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mrsx import limits
from mrsx.errors import InputError, input_error
from mrsx.text import first_bytes, read_text

Row = tuple[int, list[str]]
_SEPARATORS = ",;\t|"
_TITLE_ROWS = 50


def _text(cell: Any) -> str:
    """A cell as the sheet shows it: 7 with the format 000 is 007."""
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool) and float(value).is_integer():
        return f"{int(value):0{len(cell.number_format) if re.fullmatch('0+', cell.number_format or '') else 1}d}"
    return "" if value is None else str(value)


def _workbook(path: Path) -> Iterator[Iterator[list[str]]]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        limits.within(path, "bytes when unpacked", sum(i.file_size for i in archive.infolist()), limits.TEXT_BYTES)
    for sheet in openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True):
        sheet.reset_dimensions()
        yield ([_text(cell) for cell in row[: limits.TABLE_COLUMNS + 1]] for row in sheet.iter_rows())


def _readings(path: Path) -> Iterator[Iterator[list[str]]]:
    start = first_bytes(path, 4)
    if start == b"\xd0\xcf\x11\xe0":
        raise input_error(path, "it is an old or password-protected Excel file.", "Save it as .xlsx or .csv.")
    if start[:2] == b"PK" and zipfile.is_zipfile(path):
        yield from _workbook(path)
        return
    text = read_text(path)
    for separator in _SEPARATORS:
        yield csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")


def _filled(rows: Iterator[list[str]], path: Path) -> Iterator[Row]:
    for number, row in enumerate(rows, 1):
        limits.within(path, "rows", number, limits.TABLE_ROWS)
        cells = [cell.strip().strip("\u200b\ufeff") for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if limits.within(path, "columns", len(cells), limits.TABLE_COLUMNS, least=0):
            yield number, cells


def read_sheet(path: Path, is_header: Callable[[list[str]], bool], needs: str) -> tuple[list[str], list[Row]]:
    """The first row that `is_header` accepts, and the numbered rows below it, each as long as the header."""
    try:
        for reading in _readings(path):
            rows = _filled(reading, path)
            if header := next((c for _, c in itertools.islice(rows, _TITLE_ROWS) if is_header(c)), None):
                body = list(rows)
                break
        else:
            raise input_error(path, f"no row names {needs}.", "Add a header row that does.")
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise input_error(path, f"it cannot be read as a table ({error}).", "Save it again.") from None
    for number, cells in body:
        if len(cells) > len(header) or any("\n" in cell and len(cell) > 200 for cell in cells):
            cause = f"row {number} has more cells than the header, or a quote that is never closed."
            raise input_error(path, cause, "Name every column, and quote cells that hold the separator.")
    return header, [(number, cells + [""] * (len(header) - len(cells))) for number, cells in body]
