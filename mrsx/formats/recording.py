"""What every signal reader returns: the facts of a header, and a way to get the values later."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mrsx.schema.cohort import WATER_PPM

Signals = NDArray[np.complex64]
Indices = NDArray[np.intp]


class Values(Protocol):
    """A picklable handle on the signals of one file."""

    def read(self, voxels: Indices, run: slice) -> Signals:
        """(voxel, coil, acquisition, time) of ``voxels[run]``. `voxels` are flat C-order indices in the grid.

        They are all that will be asked for, so that a large file can be unpacked once for every run.
        """


@dataclass(frozen=True)
class InMemory:
    """Values of a text file, which has to be parsed whole to learn its length."""

    signals: Signals

    def read(self, voxels: Indices, run: slice) -> Signals:
        return self.signals[voxels[run]]


@dataclass(frozen=True)
class Recording:
    """One file of signals. Times are in seconds and NaN where unknown; none has been checked yet."""

    source: str
    values: Values
    points: int
    grid: tuple[int, int, int] = (1, 1, 1)
    coils: int = 1
    transients: int = 1
    cycle_length: int = 1
    dwell: float = np.nan
    frequency: float = np.nan
    centre: float = WATER_PPM
    nucleus: str = "1H"
    sequence: str = ""
    affine: NDArray[np.float64] | None = None
    excited_box: NDArray[np.float64] | None = None
    repetition_time: float = np.nan
    mixing_time: float = np.nan
    flip_angle: float = np.nan  # degrees
    inversion_time: float = np.nan
    receive_gain: float = np.nan  # in the scanner's own unit
    suppressed: bool | None = None  # what the header says of its water
    processing: tuple[str, ...] = ()  # what the header says was done to it, in lower case
    may_start_early: str = ""  # why sampling may start before the echo top, by a time that is not recorded
    stated_scale: Mapping[str, float] | None = None  # those of TRAMP and VOLUME that an LCModel file gives
    gain: float = 1.0  # what its values are still to be multiplied by
    # One value, or one for each transient.
    echo_time: NDArray[np.float64] = field(default_factory=lambda: np.full(1, np.nan))
    acquisition_start: NDArray[np.float64] = field(default_factory=lambda: np.zeros(1))

    @property
    def voxel_bytes(self) -> int:
        return 8 * self.coils * self.transients * self.points


def stamp_of(path: str) -> tuple[int, int]:
    """The size of a file and its time of change, so that a changed file is another task for Dask."""
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


def narrow(values: NDArray[np.complexfloating]) -> Signals:
    """Cast to complex64. What does not fit becomes infinite, and the fit flags that voxel."""
    with np.errstate(over="ignore", invalid="ignore"):
        return values.astype(np.complex64, copy=False)


class BasisSignal(NamedTuple):
    """One signal of a basis, as its file has it. Seconds and MHz; NaN where unknown."""

    name: str
    signal: NDArray[np.complex128]
    dwell: float
    frequency: float
    echo_time: float = np.nan
    centre: float = WATER_PPM
