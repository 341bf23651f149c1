"""A part: the finished results of one scan in one file, which appears whole or not at all.

It is a zip archive of NumPy arrays and one JSON header. Nothing in it is pickled.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mrsx.formats.filenames import written
from mrsx.kernels.jit import Array

_HEADER = "header.json"


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def write_part(
    path: Path, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset], texts: Mapping[str, str]
) -> None:
    layout: dict[str, Any] = {}
    with written(path) as partial, open(partial, "wb") as file:
        with zipfile.ZipFile(file, "w") as archive:
            for group, ds in groups.items():
                variables = layout.setdefault(group, {"attrs": ds.attrs, "variables": {}})["variables"]
                for name, v in ds.variables.items():
                    text = v.dtype.kind in "OUT"
                    variables[name] = {"dims": v.dims, "shape": v.shape, "dtype": "O" if text else v.dtype.str}
                    variables[name] |= {"attrs": v.attrs, "coordinate": name in ds.coords}
                    archive.writestr(f"{group}/{name}", json.dumps(v.values.tolist()) if text else v.values.tobytes())
            for name, content in texts.items():
                archive.writestr(name, content, zipfile.ZIP_DEFLATED, 1)
            archive.writestr("layout.json", json.dumps(layout, default=_plain))
            archive.writestr(_HEADER, json.dumps(header, default=_plain))
        file.flush()
        os.fsync(file.fileno())


class Part(zipfile.ZipFile):
    """An open part."""

    def document(self, name: str = _HEADER) -> Any:
        return json.loads(self.read(name))

    def layout(self) -> dict[str, Any]:
        """By group: its attrs, and each variable's dims, shape, dtype and attrs."""
        return self.document("layout.json")

    def array(self, group: str, name: str, entry: Mapping[str, Any]) -> Array:
        if entry["dtype"] == "O":
            return np.array(self.document(f"{group}/{name}"), object)
        return np.frombuffer(self.read(f"{group}/{name}"), entry["dtype"]).reshape(entry["shape"])


def header_of(path: Path) -> dict[str, Any] | None:
    """None if there is no such part, or it is damaged."""
    try:
        with Part(path) as part:
            return part.document() if part.testzip() is None else None
    except (OSError, ValueError, KeyError, zipfile.BadZipFile, zlib.error):
        return None
