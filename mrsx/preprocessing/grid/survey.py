"""Each voxel's mean spectrum on one coarse ppm axis, and the heights of its lipid and its singlets.

Time is counted in periods of 1 ppm, so every window here looks the same at any field.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal

from mrsx.kernels.jit import Array
from mrsx.kernels.water import is_signal
from mrsx.schema.sampling import Sampling

STEP = 0.02  # ppm
PPM = -0.6 + STEP * np.arange(250)
SINGLETS = np.array([2.01, 3.03, 3.21])  # NAA, creatine, choline
_TIME = np.arange(len(PPM)) / (len(PPM) * STEP)
# A sine bell keeps narrow lines, and takes away lipid, macromolecules and the tail of water.
_NARROW = np.where(_TIME < 20, np.sin(np.pi * _TIME / 20) ** 2, 0)
# This keeps broad lines too, and takes away only what is flat over about 1 ppm.
_BROAD = (1 - np.exp(-((_TIME / 0.5) ** 2))) * np.exp(-np.pi * 0.04 * _TIME)
_FURTHEST_SCAN = 0.46  # ppm that a whole scan may be off
_FURTHEST_VOXEL = 0.16  # and each voxel from there: less than from creatine to choline
_NAA_OVER_SINGLET = 8.0  # the narrow window keeps about a quarter of a line's height
_AT_ONCE = 64  # voxels


def _first_echo(sampling: Sampling, used: Array) -> tuple[Array, int]:
    """The transients in use at the shortest echo time, and the points before their echo top."""
    pairs, echo = sampling.echoes()
    first = echo[used].min(initial=len(pairs) - 1)
    return np.flatnonzero(used & (echo == first)), round(max(0.0, -pairs[first, 1]) / sampling.dwell)


def _in_band(sampling: Sampling) -> Array:
    return np.abs(PPM - sampling.centre) * sampling.frequency < 0.5 / sampling.dwell


def _duration(sampling: Sampling, points: int) -> int:
    return min(points, int(1 / (STEP * sampling.frequency * sampling.dwell)))


def coarse_spectra(_: None, fid: Array, sampling: Sampling, used: Array) -> dict[str, Array]:
    """(voxel, bin) from (voxel, acquisition, time). NaN where a voxel has no finite transient."""
    rows, top = _first_echo(sampling, used)
    top = min(top, fid.shape[-1] // 2)
    count = _duration(sampling, fid.shape[-1] - top)
    band = (sampling.centre - PPM[[0, -1]]) * sampling.frequency
    transform = scipy.signal.ZoomFFT(count, band, len(PPM), fs=1 / sampling.dwell, endpoint=True)
    out = np.full((len(fid), len(PPM)), np.nan, complex)
    for first in range(0, len(fid), _AT_ONCE):
        transients = fid[first : first + _AT_ONCE, rows, top : top + count]
        finite = np.asarray(np.isfinite(transients).all(axis=2))
        sound = finite & transients.any(axis=2)
        means = np.where(sound[..., None], transients, 0).sum(axis=1, dtype=complex)
        means /= np.maximum(sound.sum(axis=1, keepdims=True), 1)
        spectra = (transform(means) - means[:, :1] / 2) * _in_band(sampling)
        out[first : first + _AT_ONCE] = np.where(finite.any(axis=1, keepdims=True), spectra, np.nan)
    return {"spectrum": out}


def water_sizes(_: None, water: Array) -> dict[str, Array]:
    """The early magnitude of each voxel's reference; 0 for noise, and NaN where there is none."""
    sizes = [np.abs(signal[1:9]).mean() * is_signal(signal) for signal in water]
    return {"water": np.array(sizes)}


def as_signals(spectra: Array, sampling: Sampling, points: int) -> Array:
    """(row, time): the signals that have these coarse spectra, and that decay soonest. The inverse of the above."""
    count, inside = _duration(sampling, points), _in_band(sampling) & (PPM < 4.1)
    time = np.arange(count) * sampling.dwell * sampling.frequency
    transform = np.exp(-2j * np.pi * (sampling.centre - PPM[inside, None]) * time)
    transform[:, 0] /= 2
    weighted = transform.conj().T * np.exp(-time / 6)[:, None]
    gram = transform @ weighted
    gram += 1e-4 * gram[0, 0].real * np.eye(len(gram))
    signals = (weighted @ scipy.linalg.solve(gram, spectra[:, inside].T, assume_a="pos")).T
    return np.pad(signals, [(0, 0), (0, points - count)])


def _windowed(spectra: Array, window: Array, shift: Array | None = None) -> Array:
    """With `shift` (voxel), in ppm, taken out."""
    out = np.empty_like(spectra)
    for first in range(0, len(spectra), _AT_ONCE):
        rows = slice(first, first + _AT_ONCE)
        turn = 1 if shift is None else np.exp(2j * np.pi * shift[rows, None] * _TIME)
        out[rows] = scipy.fft.ifft(scipy.fft.fft(spectra[rows]) * window * turn)
    return out


def broad(spectra: Array) -> Array:
    return _windowed(spectra, _BROAD)


def bin_of(ppm: Array | float) -> Array:
    return np.rint((np.asarray(ppm) - PPM[0]) / STEP).astype(int)


def _matches(narrow: Array, shifts: Array) -> Array:
    """(voxel, shift): the sum of the three singlets, if they lay that far off."""
    return narrow[:, bin_of(SINGLETS[:, None] + shifts)].sum(axis=1)


def _steps(reach: float) -> Array:
    count = round(reach / STEP)
    return STEP * np.arange(-count, count + 1)


@dataclass(frozen=True)
class Survey:
    """All voxels of one scan."""

    spectra: Array  # (voxel, bin), zero where there is no signal
    places: Array  # (voxel, 3)
    grid: tuple[int, ...]

    def on_grid(self, values: Array, fill: float = 0) -> Array:
        out = np.full((*self.grid, *values.shape[1:]), fill, values.dtype)
        out[tuple(self.places.T)] = values
        return out

    def of_voxels(self, image: Array) -> Array:
        return image[tuple(self.places.T)]

    @cached_property
    def _narrow(self) -> Array:
        return np.abs(_windowed(self.spectra, _NARROW))

    @cached_property
    def scan_shift(self) -> float:
        """ppm by which most voxels are off. Each voxel has one vote, and one full of lipid a small one."""
        shifts, narrow = _steps(_FURTHEST_SCAN), self._narrow
        peaks = narrow[:, bin_of(SINGLETS[:, None] + shifts)]
        tallest = narrow[:, bin_of(0.8) : bin_of(3.7)].max(axis=1, keepdims=True) + 1e-30
        # NAA with either of the others: no single line, and no lipid, can pass for that.
        votes = (peaks[:, 0] / tallest) * ((peaks[:, 1] + peaks[:, 2]) / tallest)
        return float(shifts[(votes**2).sum(axis=0).argmax()])

    @cached_property
    def shift(self) -> Array:
        """(voxel): ppm by which its singlets are off."""
        shifts = self.scan_shift + _steps(_FURTHEST_VOXEL)
        match = _matches(self._narrow, shifts)
        best = match.argmax(axis=1).clip(1, len(shifts) - 2)
        before, at, after = (match[np.arange(len(match)), best + step] for step in (-1, 0, 1))
        vertex = (after - before) / np.maximum(2 * (2 * at - before - after), 1e-30)
        return shifts[best] + STEP * vertex.clip(-1, 1)

    @cached_property
    def peaks(self) -> Array:
        """(voxel, singlet), complex, through the narrow window."""
        fine = (SINGLETS - PPM[bin_of(SINGLETS)]).mean()
        return _windowed(self.spectra, _NARROW, self.shift + fine)[:, bin_of(SINGLETS)]

    @cached_property
    def singlet(self) -> Array:
        """(voxel): creatine or choline, whichever is taller. Lipid has no line there, and a tumour keeps one."""
        return np.abs(self.peaks[:, 1:]).max(axis=1)

    @cached_property
    def peak_noise(self) -> float:
        """RMS of the noise in `peaks`, from where the spectra hold nothing."""
        empty = self._narrow[:, : bin_of(0.2)]
        live = self.spectra[:, : bin_of(0.2)] != 0
        if not live.any():
            empty, live = self._narrow, self.spectra != 0
        return float(np.median(empty[live]) / np.sqrt(np.log(2))) if live.any() else 0.0

    @property
    def noise(self) -> float:
        """RMS of the noise in a bin."""
        return self.peak_noise / float(np.sqrt(np.mean(_NARROW**2)))

    def band(self, low: float, high: float) -> slice:
        """The bins between two chemical shifts, where this scan has them."""
        return slice(max(0, int(bin_of(low + self.scan_shift))), int(bin_of(high + self.scan_shift)) + 1)

    @cached_property
    def broad(self) -> Array:
        return broad(self.spectra)

    @cached_property
    def lipid(self) -> Array:
        """(voxel): the height of its lipid, through the broad window."""
        return np.abs(self.broad[:, self.band(0.8, 1.65)]).max(axis=1)

    def lipid_of(self, spectra: Array) -> Array:
        """The same for other spectra (voxel, bin)."""
        return np.abs(broad(spectra)[:, self.band(0.8, 1.65)]).max(axis=1)

    @cached_property
    def broad_singlet(self) -> Array:
        """(voxel): creatine or choline, on the scale of `lipid`."""
        return np.abs(np.take_along_axis(self.broad, bin_of(SINGLETS[1:] + self.shift[:, None]), axis=1)).max(axis=1)

    def unit(self, brain: Array) -> float:
        """The brain's typical `broad_singlet`."""
        return float(np.median(self.broad_singlet[brain])) if brain.any() else np.nan

    def tallest(self, brain: Array) -> float:
        """About the height in `spectra` of the brain's NAA, judged by the singlets that lipid does not hide."""
        return _NAA_OVER_SINGLET * float(np.median(self.singlet[brain]))

    def aligned(self, voxels: Array) -> Array:
        """The spectra of some voxels with their shifts taken out."""
        return shifted(self.spectra[voxels], -self.shift[voxels])


def shifted(spectra: Array, ppm: Array) -> Array:
    """(voxel, bin), each moved up by its `ppm`, in whole bins."""
    bins = (np.arange(len(PPM)) - np.rint(ppm / STEP).astype(int)[:, None]).clip(0, len(PPM) - 1)
    return np.take_along_axis(np.broadcast_to(spectra, bins.shape), bins, axis=1)
