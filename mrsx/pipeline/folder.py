"""The output folder, on a disk or in an object store: where things lie, and how they are read and written.

A place is a path below the folder, with forward slashes.
"""

import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NoReturn

from mrsx.errors import input_error, name_some

STORE, TABLE, SUMMARY, REPORT = "results.zarr", "results.csv", "summary.csv", "report.html"
SETTINGS = "settings.yaml"
COHORT_FILES = (STORE, TABLE, SUMMARY, REPORT)
OWN = ".mrsx"  # what a run keeps for the next one
SCANS = f"{OWN}/scans"
PARTIAL = ".partial-"
_FIX = "Give another folder, or --overwrite to replace what differs."


def parts_place(name: str) -> str:
    """The folder of a scan's parts, one for each stage."""
    return f"{SCANS}/{name}"


def published_place(name: str) -> str:
    """The part that gathers a scan's results. It is written last, and so marks the scan as finished."""
    return f"{SCANS}/{name}/published.zip"


def work_place(name: str) -> str:
    """What a scan needs only until it is finished: its unpacked signals, and the results of blocks of voxels."""
    return f"{SCANS}/{name}/work"


def maps_place(name: str) -> str:
    return f"maps/{name}"


def page_place(name: str) -> str:
    return f"report/{name}.html"


@dataclass(frozen=True)
class Folder:
    """On a disk. `root` is an absolute path."""

    root: str

    def address(self, place: str = "") -> str:
        """The path or URL of a place."""
        return os.path.join(self.root, place) if place else self.root

    def exists(self, place: str) -> bool:
        return os.path.lexists(self.address(place))

    def listing(self, place: str) -> list[str]:
        """The names in a folder; none if it is not there."""
        try:
            return os.listdir(self.address(place))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def reading(self, place: str) -> IO[bytes]:
        return open(self.address(place), "rb")

    @contextmanager
    def writing(self, place: str, *, durable: bool = True) -> Iterator[IO[bytes]]:
        """A file that appears whole or not at all. If `durable`, it is on the disk before it appears."""
        path = Path(self.address(place))
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:12]}")
        try:
            with open(partial, "wb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    @contextmanager
    def on_disk(self, place: str) -> Iterator[Path]:
        """A folder on this machine, for code that writes files by their paths. They end up at `place`."""
        yield Path(self.address(place))

    def remove(self, place: str) -> None:
        path = Path(self.address(place))
        if path.is_dir() and not path.is_symlink():
            # A network file system keeps a stand-in for a file that is still open somewhere.
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)

    def write(self, place: str, content: str | bytes) -> None:
        with self.writing(place, durable=False) as file:
            file.write(content.encode() if isinstance(content, str) else content)

    def recall(self, what: str) -> Any:
        """A record of the last run; None if there is none."""
        try:
            with self.reading(f"{OWN}/{what}.json") as file:
                return json.load(file)
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return None

    def remember(self, what: str, value: Any) -> None:
        with self.writing(f"{OWN}/{what}.json") as file:
            file.write(json.dumps(value).encode())

    def refuse(self, cause: str, names: Sequence[str] = ()) -> NoReturn:
        listed = f" ({name_some(names)})" if names else ""
        raise input_error(self.root, f"{cause}{listed}.", _FIX)


class Bucket(Folder):
    """In an object store, where each object appears whole by itself. `root` is a URL that fsspec knows."""

    @property
    def _system(self) -> Any:
        from mrsx.study.store import file_system

        return file_system(self.root)

    def address(self, place: str = "") -> str:
        return f"{self.root}/{place}" if place else self.root

    def exists(self, place: str) -> bool:
        return self._system.exists(self.address(place))

    def listing(self, place: str) -> list[str]:
        try:
            paths = self._system.ls(self.address(place), detail=False)
        except FileNotFoundError:
            return []
        return [path.rstrip("/").rpartition("/")[2] for path in paths]

    def reading(self, place: str) -> IO[bytes]:
        return self._system.open(self.address(place), "rb", block_size=2**22, cache_type="blockcache")

    @contextmanager
    def writing(self, place: str, *, durable: bool = True) -> Iterator[IO[bytes]]:
        with tempfile.TemporaryDirectory() as scratch:
            with open(path := os.path.join(scratch, "object"), "wb") as file:
                yield file
            self._system.put_file(path, self.address(place))

    @contextmanager
    def on_disk(self, place: str) -> Iterator[Path]:
        with tempfile.TemporaryDirectory() as scratch:
            yield Path(scratch)
            files = files_below(Path(scratch))
            self._system.pipe({self.address(f"{place}/{name}"): content for name, content in files.items()})

    def remove(self, place: str) -> None:
        with suppress(FileNotFoundError):
            self._system.rm(self.address(place), recursive=True)


def files_below(path: Path) -> dict[str, bytes]:
    """The content of each file, by its place."""
    return {file.relative_to(path).as_posix(): file.read_bytes() for file in sorted(path.rglob("*")) if file.is_file()}


def output_folder(output: Any) -> Folder:
    text = os.fspath(output).removeprefix("file://")
    if "://" in text:
        from mrsx.study.store import check_bucket

        check_bucket(text)
        return Bucket(text.rstrip("/"))
    folder = Folder(os.path.abspath(os.path.expanduser(text)))
    if os.path.exists(folder.root) and not os.path.isdir(folder.root):
        raise input_error(folder.root, "it is a file.", "Give a folder for the output.")
    return folder
