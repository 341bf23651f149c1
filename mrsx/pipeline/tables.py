"""The cohort's CSV files, from the rows that each scan's part holds. No table is ever in memory whole."""

import csv
import io
import shutil
from collections.abc import Iterator, Mapping, Sequence
from typing import IO

import numpy as np
import pandas as pd

from mrsx.pipeline.columns import csv_line
from mrsx.pipeline.folder import SUMMARY, Folder
from mrsx.pipeline.parts import open_part
from mrsx.study.tables import csv_text


def _opened(folder: Folder, places: Sequence[str], name: str) -> Iterator[tuple[int, IO[bytes]]]:
    for n, place in enumerate(places):
        with open_part(folder, place) as part:
            if name in part.NameToInfo:
                with part.open(name) as member:
                    yield n, member


def members(folder: Folder, places: Sequence[str], name: str) -> Iterator[tuple[int, bytes]]:
    """A member of each part that has it, with the part's number."""
    return ((n, member.read()) for n, member in _opened(folder, places, name))


def _copy_rows(member: IO[bytes], columns: list[str], file: IO[bytes]) -> None:
    """From a table with other columns."""
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    for row in csv.DictReader(io.TextIOWrapper(member, "utf-8", newline="")):
        writer.writerow(row)
        file.write(text.getvalue().encode())
        text.seek(0)
        text.truncate()


def write_table(folder: Folder, places: Sequence[str], name: str) -> None:
    """Under the union of the scans' columns."""
    headers = [member.readline().decode() for _, member in _opened(folder, places, f"tables/{name}")]
    longest_first = sorted(dict.fromkeys(headers), key=len, reverse=True)
    columns = list(dict.fromkeys(column for header in csv.reader(longest_first) for column in header))
    whole_header = f"{csv_line(columns)}\n"
    with folder.writing(name, durable=False) as file:
        file.write(whole_header.encode())
        for header, (_, member) in zip(headers, _opened(folder, places, f"tables/{name}"), strict=True):
            if header == whole_header:
                member.readline()
                shutil.copyfileobj(member, file, 2**22)
            else:
                _copy_rows(member, columns, file)


def write_summary(folder: Folder, places: Sequence[str], coordinates: Mapping[str, np.ndarray]) -> None:
    """Each scan's rows, after its label and the user's columns."""
    leads = []
    for cells in csv.reader(io.StringIO(csv_text(pd.DataFrame(coordinates)), newline="")):
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow([*cells, ""])
        leads.append(line.getvalue()[:-1].encode())
    with folder.writing(SUMMARY, durable=False) as file:
        for n, text in members(folder, places, f"tables/{SUMMARY}"):
            header, *lines = text.splitlines(keepends=True)
            if n == 0:
                file.write(leads[0] + header)
            file.write(b"".join(leads[n + 1] + line for line in lines))
