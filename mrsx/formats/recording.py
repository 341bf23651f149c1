"""What every signal reader returns: the facts of a header, and a way to get the values later."""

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
    # One value, or one for each transient.
    echo_time: NDArray[np.float64] = field(default_factory=lambda: np.full(1, np.nan))
    acquisition_start: NDArray[np.float64] = field(default_factory=lambda: np.zeros(1))

    @property
    def voxel_bytes(self) -> int:
        return 8 * self.coils * self.transients * self.points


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
