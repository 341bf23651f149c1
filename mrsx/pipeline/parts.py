"""A part: finished results in one file, which appears whole or not at all.

It is a zip archive of NumPy arrays, texts and one JSON header. Nothing in it is pickled.
"""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from mrsx.pipeline.folder import Folder

_HEADER, _LAYOUT = "header.json", "layout.json"
_DAMAGED = (FileNotFoundError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def as_json(value: Any) -> str:
    return json.dumps(value, default=_plain)


def write_part(
    folder: Folder,
    place: str,
    header: Mapping[str, Any],
    groups: Mapping[str, xr.Dataset],
    contents: Mapping[str, str | bytes | Iterator[bytes]] | None = None,
) -> None:
    """`contents` are further members of the archive, by name. A large one can come in pieces."""
    layout: dict[str, Any] = {}
    with folder.writing(place) as file, zipfile.ZipFile(file, "w") as archive:
        for group, ds in groups.items():
            entries = {}
            for name, variable in ds.variables.items():
                is_text = variable.dtype.kind in "OUT"
                entries[name] = {
                    "dims": variable.dims,
                    "shape": variable.shape,
                    "dtype": "O" if is_text else variable.dtype.str,
                    "attrs": variable.attrs,
                    "coordinate": name in ds.coords,
                }
                values = variable.values
                archive.writestr(f"{group}/{name}", as_json(values.ravel().tolist()) if is_text else values.tobytes())
            layout[group] = {"attrs": ds.attrs, "variables": entries}
        for name, content in (contents or {}).items():
            if isinstance(content, str | bytes):
                archive.writestr(name, content)
                continue
            with archive.open(name, "w", force_zip64=True) as member:
                member.writelines(content)
        archive.writestr(_LAYOUT, as_json(layout))
        archive.writestr(_HEADER, as_json(header))


class Part(zipfile.ZipFile):
    """An open part."""

    def document(self, name: str = _HEADER) -> Any:
        return json.loads(self.read(name))

    def layout(self) -> dict[str, Any]:
        """By group: its attrs, and each variable's dims, shape, dtype and attrs."""
        return self.document(_LAYOUT)

    def array(self, group: str, name: str, entry: Mapping[str, Any]) -> np.ndarray:
        if entry["dtype"] == "O":
            return np.array(self.document(f"{group}/{name}"), object).reshape(entry["shape"])
        return np.frombuffer(bytearray(self.read(f"{group}/{name}")), entry["dtype"]).reshape(entry["shape"])

    def dataset(self, group: str) -> xr.Dataset | None:
        if (layout := self.layout().get(group)) is None:
            return None
        data: dict[str, xr.Variable] = {}
        coords: dict[str, xr.Variable] = {}
        for name, entry in layout["variables"].items():
            variable = xr.Variable(entry["dims"], self.array(group, name, entry), entry["attrs"], fastpath=True)
            (coords if entry["coordinate"] else data)[name] = variable
        return xr.Dataset(data, coords, layout["attrs"])

    def below(self, prefix: str) -> dict[str, bytes]:
        """The members whose names start so, by the rest of their names."""
        return {name.removeprefix(prefix): self.read(name) for name in self.namelist() if name.startswith(prefix)}


@contextmanager
def open_part(folder: Folder, place: str) -> Iterator[Part]:
    with folder.reading(place) as file, Part(file) as part:
        yield part


def header_of(folder: Folder, place: str) -> dict[str, Any] | None:
    """None if there is no such part, or any of it is damaged."""
    try:
        with open_part(folder, place) as part:
            return part.document() if part.testzip() is None else None
    except _DAMAGED:
        return None
