"""A slice through the whole head: brain, scalp and air, made on a fine grid and cut to the voxels in k-space.

Lengths are in voxels from the middle of the grid, unless they are marked as mm.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft

from mrsx.basis.brain import CONCENTRATIONS, MACROMOLECULES, typical_t2
from mrsx.basis.macromolecules import broad_signal
from mrsx.basis.positions import main_ppm
from mrsx.basis.relaxation import PURE_WATER, TISSUES, constants_for
from mrsx.errors import input_error
from mrsx.kernels.jit import Array
from mrsx.names import reported
from mrsx.schema.cohort import WATER_PPM
from mrsx.schema.grid import BOX_PPM
from mrsx.simulate.anatomy import slice_fractions
from mrsx.simulate.scan import Scan

VOXEL_MM = 10.0
_FINE = 4
_PSFS = ("sinc", "hamming", "box")
_HEAD, _SCALP = 20, 21  # streams of randomness, after those of `Scan`
_BRAIN_RADII = (0.70, 0.76)  # of the grid's half widths
_SCALP_RING = (1.10, 1.22)  # of the brain's radius
# ppm and protons of a triglyceride (after Ren et al., J Lipid Res 2008, 49:2055), rounded.
_FAT = ((0.90, 9), (1.30, 58), (1.59, 6), (2.04, 9), (2.25, 6), (2.77, 2), (4.2, 4), (5.31, 6))
_FAT_WIDTH = 0.12  # ppm
_IN_LESION = {"NAA": 0.2, "NAAG": 0.2, "Cr": 0.6, "PCr": 0.6, "GPC": 2.0, "PCh": 2.5, "Glu": 0.5, "Lac": 16.0}
_NARROW = 0.012  # ppm of each line's width that it has when the box is applied


@dataclass(frozen=True)
class Head:
    """The arguments of `simulate_cohort` that describe a whole slice."""

    scalp: float
    psf: str
    box: tuple[float, float] | None  # mm
    displacement: tuple[float, float]  # mm/ppm
    rim_shift: float  # Hz
    lesion: float | None


def _pair(name: str, value: Any, unit: str) -> tuple[float, float]:
    try:
        first, second = (float(number) for number in value)
    except (TypeError, ValueError):
        first = second = np.nan
    if not np.isfinite([first, second]).all() or (name == "box" and min(first, second) <= 0):
        raise input_error(name, f"{value!r} is not usable.", f"Give {unit} along i and j.")
    return first, second


def head_of(scalp: Any, psf: Any, box: Any, displacement: Any, rim_shift: Any, lesion: Any) -> Head | None:
    """None if no argument asks for a whole slice."""
    if all(value is None for value in (scalp, psf, box, displacement, rim_shift, lesion)):
        return None
    if (psf or "sinc") not in _PSFS:
        raise input_error("psf", f"{psf!r} is not known.", f"Give one of {', '.join(_PSFS)}.")
    if displacement is not None and box is None:
        raise input_error("displacement", "there is no box to displace.", "Give box too.")
    for name, value in (("scalp", scalp), ("rim_shift", rim_shift), ("lesion", lesion)):
        if not isinstance(value, int | float | np.number | None) or not 0 <= (value or 0) < 1e4:
            raise input_error(name, f"{value!r} is not usable.", "Give a number from 0 to 10,000.")
    return Head(
        scalp=float(scalp or 0),
        psf=psf or "sinc",
        box=None if box is None else _pair("box", box, "mm"),
        displacement=(0.0, 0.0) if displacement is None else _pair("displacement", displacement, "mm/ppm"),
        rim_shift=float(rim_shift or 0),
        lesion=None if lesion is None or lesion is False else float(lesion),
    )


def _places(voxels: int) -> Array:
    """Of the fine cells along one axis."""
    return (np.arange(voxels * _FINE) + 0.5) / _FINE - voxels / 2


def _response(psf: str, voxels: int) -> Array:
    """(voxel, cell): each voxel's response along one axis."""
    distance = _places(voxels) - (np.arange(voxels)[:, None] + 0.5 - voxels / 2)
    if psf == "box":
        return (np.abs(distance) < 0.5) / _FINE
    k = (np.arange(voxels) - voxels // 2) / voxels
    window = 0.54 + 0.46 * np.cos(2 * np.pi * k) if psf == "hamming" else np.ones(voxels)
    return np.cos(2 * np.pi * distance[..., None] * k) @ window / (voxels * _FINE)


@dataclass(frozen=True)
class WholeSlice(Scan):
    head: Head

    def _to_voxels(self, fine: Array) -> Array:
        """(voxel, ...) from (cell along i, cell along j, ...)."""
        for axis, voxels in enumerate(self.settings.grid):
            weights = _response(self.head.psf, voxels).astype(fine.real.dtype)
            fine = np.moveaxis(np.tensordot(weights, fine, (1, axis)), 0, axis)
        return fine.reshape(-1, *fine.shape[2:])

    @cached_property
    def _plane(self) -> tuple[Array, Array]:
        """The cells' places, in radii of the brain."""
        x, y = (_places(n) / (n / 2 * radius) for n, radius in zip(self.settings.grid, _BRAIN_RADII, strict=True))
        return np.broadcast_arrays(x[:, None], y)  # type: ignore[return-value]

    def _tissue(self) -> Array:
        """(cell, cell, tissue): the brain of the plain simulator, rounded to an ellipse."""
        x, y = self._plane
        square = slice_fractions((96, 96), self.rng(_HEAD))
        stretch = np.hypot(x, y) / np.maximum((x**4 + y**4) ** 0.25, 1e-9)
        i, j = (((place * stretch + 1) * 48).astype(int).clip(0, 95) for place in (x, y))
        return square[i, j] * (np.hypot(x, y) < 1)[..., None]

    def _lesion(self) -> Array:
        x, y = self._plane
        return (np.hypot(x - 0.42, y + 0.25) < 0.24) * float(self.head.lesion is not None)

    def _ring(self) -> Array:
        radius = np.hypot(*self._plane)
        return ((radius > _SCALP_RING[0]) & (radius < _SCALP_RING[1])) * float(self.head.scalp > 0)

    def _field(self) -> Array:
        """Hz by which each cell's lines lie towards higher ppm. It reaches `rim_shift` in the scalp."""
        x, y = self._plane
        turn = self.rng(_HEAD).uniform(0, 2 * np.pi)
        radius = np.minimum(np.hypot(x, y) / _SCALP_RING[1], 1)
        return self.head.rim_shift * radius**2 * np.cos(2 * np.arctan2(y, x) + turn)

    def _fine_content(self) -> Array:
        """(cell, cell, signal): mM."""
        pure = np.array([CONCENTRATIONS.get(name, (1.0, 1.0)) for name in self.names]).T
        person, local = self._biology()
        content = self._tissue()[..., :2] @ pure * person * local.repeat(_FINE, 0).repeat(_FINE, 1)
        change = np.array([_IN_LESION.get(name, 1.0) for name in self.names])
        return content * (1 + self._lesion()[..., None] * (change - 1))

    def _inside_box(self, ppm: Array, axis: int) -> Array:
        """(cell, ppm): the share of each cell along one axis that is excited."""
        places = _places(self.settings.grid[axis])[:, None]
        if self.head.box is None:
            return np.ones((len(places), len(ppm)))
        centre = self.head.displacement[axis] / VOXEL_MM * (ppm - BOX_PPM)
        return (0.5 + _FINE * (self.head.box[axis] / VOXEL_MM / 2 - np.abs(places - centre))).clip(0, 1)

    def _excited(self, ppm: Array) -> Array:
        return self._inside_box(ppm, 0)[:, None] * self._inside_box(ppm, 1)

    def _through_box(self, signals: Array) -> Array:
        """Scale each resonance of (cell, cell, time) by its own share. The lines must be narrow, and have decayed."""
        if not any(self.head.displacement):
            return signals * self._excited(np.full(1, BOX_PPM)).astype(np.float32)
        s = self.settings
        ppm = WATER_PPM - np.fft.fftfreq(2 * s.points, s.dwell) / s.frequency
        along_i, along_j = (self._inside_box(ppm, axis).astype(np.float32) for axis in (0, 1))
        rows = [
            scipy.fft.ifft(scipy.fft.fft(row, len(ppm)) * along_j * own)
            for row, own in zip(signals, along_i, strict=True)
        ]
        return np.stack([row[:, : s.points] for row in rows])

    def _fat(self, tau: Array, height: float) -> Array:
        """(2, time): fat with a CH2 peak of that height, and a change of its composition and width."""
        ppm, protons = np.array(_FAT).T[..., None]
        decay = np.pi * _FAT_WIDTH * self.settings.frequency * np.abs(tau)
        lines = protons * np.exp(2j * np.pi * (WATER_PPM - ppm) * self.settings.frequency * tau)
        lines *= np.exp(-0.5 * decay - (0.695 * decay) ** 2 / (4 * np.log(2)))
        fat = lines.sum(axis=0)
        change = 0.1 * lines[[3, 5, 7]].sum(axis=0) - 0.1 * decay * fat
        return np.stack([fat, change]) * height / self._height(fat, tau)

    def _seen_in_voxels(self, fine: Array, tau: Array) -> Array:
        """Give each cell its field, and each voxel the lineshape and phase of the plain simulator."""
        turn = np.exp((-2j * np.pi * self._field()[..., None] * tau).astype(np.complex64))
        return self._to_voxels(fine * turn) * self._envelope(tau, nominal=True) * np.exp(0.5j)

    def _clean(self, basis: Array, echo_time: float, tau: Array, height: float) -> Array:
        s, head = self.settings, self.head
        x, y = self._plane
        angle = np.arctan2(y, x) + self.rng(_SCALP).uniform(0, 2 * np.pi)
        thickness = head.scalp * self._ring() * (1 + 0.25 * np.sin(3 * angle))
        tissue = self._tissue()[..., :2].sum(axis=-1)
        broad = sum(k * broad_signal(n, tau, s.frequency, WATER_PPM) for n, k in MACROMOLECULES.items())
        amounts = [
            self._fine_content() * self._seen(echo_time),
            s.macromolecules * np.exp(-echo_time / typical_t2("MM", s.frequency)) * tissue[..., None],
            np.stack([thickness + (head.lesion or 0) * self._lesion(), thickness * np.cos(5 * angle)], axis=-1),
        ]
        narrow = np.exp(-np.pi * _NARROW * s.frequency * np.abs(tau))
        shapes = np.vstack([basis, broad, self._fat(tau, height)]) * narrow
        fine = np.concatenate(amounts, axis=-1).astype(np.float32) @ shapes.astype(np.complex64)
        clean = self._seen_in_voxels(self._through_box(fine), tau) / narrow
        if s.residual_water or s.lipid:
            inside = self._to_voxels(tissue * self._excited(np.full(1, BOX_PPM))[..., 0])
            clean = clean + inside[:, None] * self._nuisance(tau, height) * self._envelope(tau, nominal=True)
        return clean

    def _clean_water(self, tau: Array) -> Array:
        """It is recorded on its own resonance, so its box is the recorded one."""
        s = self.settings
        content = constants_for(s.frequency)["water_content"]
        shares = [content[name] * self._visible(name, min(s.echo_time)) for name in TISSUES]
        amount = 2 * PURE_WATER * (self._tissue() @ shares + 0.15 * self._ring())
        return self._seen_in_voxels(amount[..., None] * self._excited(np.full(1, BOX_PPM)), tau)

    def truth(self) -> dict[str, Array]:
        """As the voxels would see the head if all of it were excited."""
        echoes = set(self.settings.echo_time)
        content, fractions = self._to_voxels(self._fine_content()), self._to_voxels(self._tissue())
        tissue = fractions[:, :2].sum(axis=1, keepdims=True)
        fractions = fractions.clip(0, None)
        return {
            "amplitude": content * self._seen(min(echoes) if len(echoes) == 1 else 0.0),
            "concentration": content / np.where(tissue > 0.05, tissue, np.nan),
            "tissue": fractions / np.maximum(fractions.sum(axis=1, keepdims=True), 1),
        }

    def further_truth(self) -> dict[str, Array]:
        def means(fine: Array) -> Array:
            return fine.reshape(self.settings.grid[0], _FINE, -1, _FINE).mean(axis=(1, 3)).ravel()

        ppm = np.array([main_ppm(name) for name in reported(self.names)])
        return {
            "true_brain": means(np.hypot(*self._plane) < 1),
            "true_scalp": means(self._ring()),
            "true_lesion": means(self._lesion()),
            "true_field_offset": means(self._field()),
            "true_excited_share": self._to_voxels(self._excited(ppm)),
        }
