"""What a stage gives beside its result. It is made once, and saved in the stage's part."""

import base64
import json
import tempfile
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from mrsx.errors import warn
from mrsx.pipeline.folder import Folder, files_below
from mrsx.pipeline.parts import as_json, open_part, write_part
from mrsx.pipeline.stage import Section, Stage
from mrsx.study.tables import csv_text

RESULT = "result"
_drawing = threading.Lock()  # matplotlib is not safe among threads


@dataclass
class Saved:
    """All that one stage left."""

    result: xr.Dataset | None = None
    notes: list[str] = field(default_factory=list)
    gave: bool = False  # a result, or outputs
    summary: Any = None
    tables: dict[str, str] = field(default_factory=dict)  # CSV text, by file name
    files: dict[str, bytes] = field(default_factory=dict)  # by place
    sections: list[dict[str, Any]] = field(default_factory=list)

    def save(self, folder: Folder, place: str) -> None:
        header = {"notes": self.notes, "gave": self.gave, "summary": self.summary, "sections": self.sections}
        contents: dict[str, str | bytes] = {f"tables/{name}": text for name, text in self.tables.items()}
        contents |= {f"files/{name}": content for name, content in self.files.items()}
        write_part(folder, place, header, {} if self.result is None else {RESULT: self.result}, contents)


def load_saved(folder: Folder, place: str) -> Saved:
    with open_part(folder, place) as part:
        tables = {name: text.decode() for name, text in part.below("tables/").items()}
        return Saved(part.dataset(RESULT), tables=tables, files=part.below("files/"), **part.document())


def _as_record(section: Section) -> dict[str, Any]:
    from mrsx.report.pages import png

    table = None
    if (frame := section.table) is not None:
        table = {
            "name": str(frame.index.name or ""),
            "index": [str(label) for label in frame.index],
            "columns": [str(label) for label in frame.columns],
            "rows": frame.astype(object).where(frame.notna(), None).to_numpy().tolist(),
        }
    image = None if section.figure is None else base64.b64encode(png(section.figure)).decode()
    return json.loads(as_json({"title": section.title, "text": section.text, "table": table, "image": image}))


def shown_section(record: dict[str, Any]) -> dict[str, Any]:
    """A saved section as the report's templates take it."""
    if (table := record["table"]) is None:
        return record
    index = pd.Index(table["index"], name=table["name"])
    return record | {"table": pd.DataFrame(table["rows"], index, table["columns"], dtype=object)}


def add_outputs(stage: Stage, view: Any, saved: Saved) -> None:
    """Call what the stage declares for its result."""
    if stage.notes:
        for note in stage.notes(view):
            warn(note)
    if stage.summary:
        saved.summary = json.loads(as_json(stage.summary(view)))
    if stage.tables:
        saved.tables = {name: csv_text(table) for name, table in stage.tables(view).items()}
    if stage.write:
        with tempfile.TemporaryDirectory() as scratch:
            stage.write(view, Path(scratch))
            saved.files = files_below(Path(scratch))
    if stage.sections:
        with _drawing:
            saved.sections = [_as_record(section) for section in stage.sections(view)]
    saved.gave = True
