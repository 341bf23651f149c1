"""The cohort's CSV files, from the rows that each scan's part holds. One scan at a time is in memory."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from mrsx.pipeline.columns import csv_line
from mrsx.pipeline.folder import SUMMARY, Folder
from mrsx.pipeline.parts import open_part
from mrsx.study.tables import csv_text


def members(folder: Folder, places: Sequence[str], name: str, most: int = -1) -> Iterator[tuple[int, bytes]]:
    """A member of each part that has it, or its first line if `most` bytes are given, with the part's number."""
    for n, place in enumerate(places):
        with open_part(folder, place) as part:
            if name in part.NameToInfo:
                with part.open(name) as file:
                    yield n, file.read() if most < 0 else file.readline(most)


def write_table(folder: Folder, places: Sequence[str], name: str) -> None:
    """Under the union of the scans' columns."""
    headers = dict.fromkeys(line.decode() for _, line in members(folder, places, f"tables/{name}", 2**24))
    longest_first = sorted(headers, key=len, reverse=True)
    columns = list(dict.fromkeys(column for header in csv.reader(longest_first) for column in header))
    with folder.writing(name, durable=False) as file:
        file.write(f"{csv_line(columns)}\n".encode())
        for _, text in members(folder, places, f"tables/{name}"):
            if len(headers) == 1:
                file.write(text.partition(b"\n")[2])
                continue
            rows = io.StringIO()
            reader = csv.DictReader(io.StringIO(text.decode(), newline=""))
            csv.DictWriter(rows, columns, lineterminator="\n").writerows(reader)
            file.write(rows.getvalue().encode())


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
