"""Input files that lie in an object store. The readers need a disk, so they are copied to one for the run."""

import os
import posixpath
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mrsx.errors import input_error
from mrsx.pipeline.folder import OWN
from mrsx.pipeline.option import File
from mrsx.pipeline.table import OPTIONS
from mrsx.study.store import check_bucket, file_system, is_in_bucket

_TABLES = (".csv", ".tsv", ".xlsx")


def _stem(key: str) -> str:
    return posixpath.splitext(key.removesuffix(".gz"))[0]


def _below(system: Any, key: str) -> dict[str, int]:
    """The size of each object, but for those of stores and of earlier runs."""
    sizes = {name: entry["size"] for name, entry in system.find(key, detail=True).items() if not name.endswith("/")}
    outputs = tuple({f"{name.partition(f'/{OWN}/')[0]}/" for name in sizes if f"/{OWN}/" in name})
    return {name: size for name, size in sizes.items() if not name.startswith(outputs) and ".zarr/" not in name}


def _needed(system: Any, key: str) -> dict[str, int]:
    """A folder whole, a manifest with its folder, and a file with those of its name, such as its sidecar."""
    if system.isdir(key):
        return _below(system, key)
    if key.lower().endswith(_TABLES) and system.exists(key):
        return _below(system, posixpath.dirname(key))
    sizes: dict[str, int] = {}
    named = system.glob(key) if set(key) & set("*?") else [key]
    stems = set(map(_stem, named))
    for folder in filter(system.isdir, set(map(posixpath.dirname, named))):
        files = [entry for entry in system.ls(folder, detail=True) if entry["type"] == "file"]
        sizes |= {entry["name"]: entry["size"] for entry in files if _stem(entry["name"]) in stems}
    return sizes


class _Copies:
    def __init__(self, stack: ExitStack, parent: str | None) -> None:
        self._stack, self._parent = stack, parent
        self._folder: Path | None = None

    @property
    def folder(self) -> Path:
        if self._folder is None:
            scratch = tempfile.TemporaryDirectory(prefix=".mrsx-input-", dir=self._parent)
            self._folder = Path(self._stack.enter_context(scratch))
        return self._folder

    def _copy(self, url: str) -> str:
        check_bucket(url)
        system, key = file_system(url), url.partition("://")[2].rstrip("/")
        if system.exists(f"{key}/zarr.json") or system.exists(f"{key}/.zgroup"):
            return url
        if not (sizes := _needed(system, key)):
            raise input_error(url, "there is nothing there.", "Check the address.")
        if odd := [name for name in (key, *sizes) if {"", ".."} & set(name.split("/"))]:
            raise input_error(url, f"the name {odd[0]!r:.100} cannot be that of a file.", "Rename that object.")
        new = [name for name in sizes if not (self.folder / name).exists()]
        if (size := sum(sizes[name] for name in new)) > shutil.disk_usage(self.folder).free:
            cause = f"its {size / 1e9:.1f} GB do not fit into {self.folder.parent}."
            raise input_error(url, cause, "Make room, or give a store from `mrsx ingest`, which is read in place.")
        for name in new:
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            system.get_file(name, str(self.folder / name))
        return str(self.folder / key)

    def of(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(self.of, value))
        return self._copy(value) if is_in_bucket(value) else value


@contextmanager
def fetched(source: Any, options: Mapping[str, Any], *, is_shared: bool) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The source and the options, with a path in the place of each URL of files. A Zarr store stays where it is.

    The copies lie among the temporary files or, if other machines need them, in the working directory.
    """
    with ExitStack() as stack:
        copies = _Copies(stack, os.getcwd() if is_shared else None)
        files = {name: copies.of(value) for name, value in options.items() if OPTIONS[name].type is File}
        yield copies.of(source), dict(options) | files
