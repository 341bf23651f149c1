"""The output folder: where things lie, who may write there, and what is done already."""

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mrsx.errors import input_error, name_some
from mrsx.formats.filenames import written

STORE, TABLE, SUMMARY, REPORT = "results.zarr", "results.csv", "summary.csv", "report.html"
_WHOLE = (STORE, TABLE, SUMMARY, REPORT)
_FIX = "Give another folder, or --overwrite to replace what differs."


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def own(self) -> Path:
        return self.path / ".mrsx"

    def part(self, name: str) -> Path:
        return self.own / "parts" / f"{name}.zip"

    def maps(self, name: str) -> Path:
        return self.path / "maps" / name

    def page(self, name: str) -> Path:
        return self.path / "report" / f"{name}.html"

    def names(self) -> list[str]:
        """Of the parts that are there."""
        return sorted(path.stem for path in (self.own / "parts").glob("*.zip") if not path.name.startswith("."))

    def recall(self, what: str) -> Any:
        try:
            return json.loads((self.own / f"{what}.json").read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return None

    def remember(self, what: str, value: Any) -> None:
        with written(self.own / f"{what}.json") as partial:
            partial.write_text(json.dumps(value), encoding="utf-8")

    def is_complete(self, digest: str) -> bool:
        return (self.recall("complete") or {}).get("digest") == digest and all((self.path / n).exists() for n in _WHOLE)

    def forget(self, names: Sequence[str]) -> None:
        """Drop these scans' results, and the cohort's files, which would no longer agree with the rest."""
        whole = [self.own / "complete.json", *(self.path / name for name in _WHOLE)] if names else []
        for path in (*whole, *(place(name) for name in names for place in (self.maps, self.page, self.part))):
            _remove(path)

    def refuse(self, cause: str, names: Sequence[str] = ()) -> None:
        raise input_error(self.path, f"{cause}{f' ({name_some(names)})' if names else ''}.", _FIX)

    @contextmanager
    def claimed(self, overwrite: bool) -> Iterator[None]:
        """Hold the folder against other runs. The system lets go of the lock however this process ends."""
        if self.path.exists() and not self.path.is_dir():
            raise input_error(self.path, "it is a file.", "Give a folder for the output.")
        foreign = [
            name for name in (*_WHOLE, "maps", "report") if (self.path / name).exists() and not self.own.exists()
        ]
        if foreign and not overwrite:
            self.refuse("it holds results that this run cannot continue", foreign)
        self.own.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.own / "lock").acquire(blocking=False)
        except Timeout:
            raise input_error(
                self.path, "another run is writing to it.", "Wait for that run, or give another folder."
            ) from None
        with lock:
            for pattern in (".partial-*", ".mrsx/.partial-*", ".mrsx/parts/.partial-*", "report/.partial-*"):
                for leftover in self.path.glob(pattern):
                    _remove(leftover)
            yield


def output_folder(output: Any) -> Folder:
    if "://" in str(output):
        raise input_error(
            output, "a run cannot write to a URL.", "Give a folder that all workers share, and copy it afterwards."
        )
    return Folder(Path(os.path.abspath(os.path.expanduser(output))))
