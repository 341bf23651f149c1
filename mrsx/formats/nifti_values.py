"""The values of a NIfTI-MRS file, read in bounded memory.

On disk the voxels vary fastest, so one voxel's signal is spread over the whole file. A file that is read in
several runs of voxels is therefore turned once, by each process, into a nameless temporary file.
"""

import gzip
import math
import tempfile
import threading
import zlib
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from mrsx.errors import input_error
from mrsx.formats.recording import Indices, Signals, narrow
from mrsx.text import reading

SLAB_BYTES = 2**23
_KEPT_FILES = 8
_turned: OrderedDict[Any, "_Turned"] = OrderedDict()
_lock = threading.Lock()


@contextmanager
def stream(path: str) -> Iterator[Any]:
    """The bytes of a .nii or .nii.gz file, whatever it is called."""
    with reading(path), open(path, "rb") as raw:
        zipped = raw.read(2) == b"\x1f\x8b"
        raw.seek(0)
        try:
            yield gzip.GzipFile(fileobj=raw) if zipped else raw
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            cause = f"it is truncated or damaged ({error})."
            raise input_error(path, cause, "Copy or convert it again.") from None


class _Turned:
    """Slabs of rows, each stored voxel by voxel."""

    def __init__(self) -> None:
        self.lock, self.rows = threading.Lock(), list[int]()
        self.file: IO[bytes] | None = None

    def read(self, slabs: Iterator[Signals], voxels: int, run: range) -> Signals:
        with self.lock:
            if self.file is None:
                file, self.rows = tempfile.TemporaryFile(), []  # noqa: SIM115  (closed when it is dropped)
                for slab in slabs:
                    file.write(np.ascontiguousarray(slab.T).data)
                    self.rows.append(len(slab))
                self.file = file
            out, done = np.empty((len(run), sum(self.rows)), np.complex64), 0
            for rows in self.rows:
                self.file.seek(8 * (done * voxels + run.start * rows))
                part = np.frombuffer(self.file.read(8 * rows * len(run)), np.complex64)
                out[:, done : done + rows] = part.reshape(len(run), rows)
                done += rows
        return out


@dataclass(frozen=True)
class NiftiValues:
    path: str
    stamp: tuple[int, int]
    offset: int
    dtype: str
    slope: float
    shape: tuple[int, ...]  # x, y, z, time, and dims 5 to 7
    order: tuple[int, ...]  # dims 5 to 7, counted from 0: the coils', then the transients' from slow to fast
    coils: int

    def _slabs(self, voxels: Indices) -> Iterator[Signals]:
        """(row, voxel), where a row is one time point of one coil and transient."""
        grid, rows = self.shape[:3], math.prod(self.shape[3:])
        stored = np.ravel_multi_index(np.unravel_index(voxels, grid), grid, order="F")
        row_bytes = math.prod(grid) * np.dtype(self.dtype).itemsize
        step = max(1, SLAB_BYTES // row_bytes)
        with stream(self.path) as file:
            file.seek(self.offset)
            for first in range(0, rows, step):
                count = min(step, rows - first)
                if len(raw := file.read(count * row_bytes)) < count * row_bytes:
                    raise EOFError("it ends before its last value")
                slab = narrow(np.frombuffer(raw, self.dtype).reshape(count, -1).take(stored, axis=1))
                yield slab if self.slope == 1 else slab * np.float32(self.slope)
            file.read(1)  # reaching the end makes gzip verify its checksum

    def read(self, voxels: Indices, run: slice) -> Signals:
        wanted = range(len(voxels))[run]
        if len(wanted) == len(voxels):
            rows = np.concatenate(list(self._slabs(voxels))).T
        else:
            with _lock:
                turned = _turned.setdefault(key := (self, hash(voxels.tobytes())), _Turned())
                _turned.move_to_end(key)
                while len(_turned) > _KEPT_FILES:
                    _turned.popitem(last=False)
            rows = turned.read(self._slabs(voxels), len(voxels), wanted)
        split = rows.reshape(len(wanted), *self.shape[:2:-1]).transpose(0, *(3 - n for n in self.order), 4)
        return np.ascontiguousarray(split).reshape(len(wanted), self.coils, -1, self.shape[3])
