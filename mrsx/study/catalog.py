"""Named cohorts in a YAML file that has the layout of an Intake catalog. Nothing in it is ever run."""

import glob
import inspect
import json
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mrsx.errors import InputError, input_error
from mrsx.simulate.cohort import simulate_cohort
from mrsx.study.cohort import open_cohort
from mrsx.study.store import is_url
from mrsx.text import PathLike, as_number, read_yaml

FILE_NAME = "data_catalog.yaml"
_DRIVERS = {"mrsx.simulate_cohort": simulate_cohort, "mrsx.open_cohort": open_cohort, "zarr": open_cohort}
_PATHS = ("source", "water", "ecc", "mask", "tissue", "path", "spin_systems", "constants")
_FOLDER = re.compile(r"\{\{\s*CATALOG_DIR\s*\}\}[/\\]?")
_WORDS = {"true": True, "yes": True, "false": False, "no": False, "null": None, "~": None, "": None}


def _typed(value: Any, folder: Path | None) -> Any:
    """Numbers and truth values from text, or paths if `folder` is given."""
    if isinstance(value, list):
        return [_typed(item, folder) for item in value]
    if isinstance(value, dict):
        return {key: _typed(item, folder) for key, item in value.items()}
    if value.lower() in _WORDS:
        return _WORDS[value.lower()]
    if np.isfinite(number := as_number(value)) and not (folder and os.path.exists(folder / value)):
        return int(number) if re.fullmatch(r"[+-]?\d+", value) else number
    if folder is None or is_url(value):
        return value
    return str(folder / os.path.expanduser(_FOLDER.sub("", value).replace("\\", "/")))


@dataclass(frozen=True)
class Entry:
    """`args` go to the driver. `basis` holds a `path`, or a `sequence` and its settings. `options` go to `run`."""

    name: str
    description: str
    source: str
    driver: str
    args: dict[str, Any]
    basis: dict[str, Any]
    options: dict[str, Any]

    def open(self) -> xr.Dataset:
        ds = _DRIVERS[self.driver](**self.args)  # type: ignore[operator]
        notes = {"description": self.description, "source": self.source, "catalog_basis": json.dumps(self.basis)}
        return ds.assign_attrs({key: text for key, text in notes.items() if text not in ("", "{}")})


class Catalog(Mapping[str, xr.Dataset]):
    """``catalog[name]`` opens a cohort, lazily; ``catalog.entry(name)`` describes it."""

    def __init__(self, path: Path, sources: dict[str, Any]) -> None:
        self._path, self._sources = path, sources

    def _section(self, where: str, value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise input_error(where, f"{value!r:.60} is not a mapping.", "Write it as name: value lines.")
        named = {"source" if key.lower() == "urlpath" else key.lower(): item for key, item in value.items()}
        return {key: _typed(item, self._path.parent if key in _PATHS else None) for key, item in named.items()}

    def entry(self, name: str) -> Entry:
        if name not in self._sources:
            raise _NoEntry(f"{self._path}: it has no entry {name!r}. It has: {', '.join(self)}.")
        where, written = f"{self._path}, entry {name}", self._sources[name]
        if not isinstance(written, dict) or str(written.get("driver")) not in _DRIVERS:
            raise input_error(where, "its driver is missing or not known.", f"Give one of {', '.join(_DRIVERS)}.")
        notes, driver = written.get("metadata") or {}, written["driver"]
        notes = notes if isinstance(notes, dict) else {}
        args, basis = self._section(where, written.get("args") or {}), notes.get("basis") or {}
        try:
            inspect.signature(_DRIVERS[driver]).bind(**args)  # type: ignore[arg-type]
        except TypeError as error:
            raise input_error(where, f"its args do not suit {driver} ({error}).", "Correct them.") from None
        basis = self._section(where, {"path": basis} if isinstance(basis, str) else basis)
        texts = str(written.get("description", "")).strip(), str(notes.get("source", "")).strip()
        return Entry(name, *texts, driver, args, basis, self._section(where, notes.get("options") or {}))

    def __getitem__(self, name: str) -> xr.Dataset:
        return self.entry(name).open()

    def __contains__(self, name: object) -> bool:
        return name in self._sources

    def __iter__(self) -> Iterator[str]:
        return iter(self._sources)

    def __len__(self) -> int:
        return len(self._sources)

    def __repr__(self) -> str:
        described = {n: e.get("description", "") if isinstance(e, dict) else "" for n, e in self._sources.items()}
        return "\n".join(f"{name}: {str(text).strip()}" for name, text in described.items())


class _NoEntry(InputError, KeyError):
    __str__ = ValueError.__str__


def shipped_catalog() -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / FILE_NAME if (package / FILE_NAME).exists() else package.parent / FILE_NAME


def open_catalog(path: PathLike | None = None) -> Catalog:
    """Open a catalog; by default the one that comes with mrsx, whose entries are simulated.

    Parameters
    ----------
    path : a YAML file in the layout of an Intake catalog.

    Returns
    -------
    A mapping from each entry's name to its cohort, which is opened lazily when it is asked for.

    Examples
    --------
    >>> open_catalog()["demo"].sizes["subject"]
    8
    """
    file = shipped_catalog() if path is None else Path(os.path.abspath(os.path.expanduser(path)))
    document = read_yaml(file)
    if not isinstance(document, dict) or not isinstance(sources := document.get("sources"), dict):
        raise input_error(file, "it has no mapping named sources.", "List the cohorts under sources:.")
    return Catalog(file, sources)


def entry_named(text: str) -> Entry | None:
    """The entry that a command line names, as ``catalog.yaml:name`` or by its name alone; None for anything else."""
    if os.path.exists(text) and text.lower().endswith((".yaml", ".yml")):
        raise input_error(
            text, "it is a catalog.", f"Name an entry, as {text}:NAME. It has {', '.join(open_catalog(text))}."
        )
    if match := re.fullmatch(r"(.+\.ya?ml)(?::+|#)(.+)", text, re.IGNORECASE):
        return None if os.path.exists(text) else open_catalog(match[1]).entry(match[2])
    # A folder of results, such as that of `mrsx demo`, does not hide the entry of its name.
    if (
        is_url(text)
        or (glob.glob(text) and not os.path.isdir(os.path.join(text, ".mrsx")))
        or not re.fullmatch(r"[\w-]+", text)
    ):
        return None
    catalogs = (open_catalog(file) for file in (Path(FILE_NAME), shipped_catalog()) if file.is_file())
    return next((catalog.entry(text) for catalog in catalogs if text in catalog), None)
