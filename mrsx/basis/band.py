"""Match a basis to a scan's dwell time, length and field, over only the band that the fit needs."""

from dataclasses import dataclass

import numpy as np

from mrsx.basis.macromolecules import CREATINE_CH2, broad_signal
from mrsx.basis.reference import Signals
from mrsx.errors import input_error
from mrsx.kernels.fft import supported_length
from mrsx.kernels.jit import Array
from mrsx.names import is_metabolite

MARGIN = 0.4  # ppm on each side of the window, for the tails of lines that lie outside it
FIELD_TOLERANCE = 0.05
SAME_TIME = 2e-4  # s, between echo times that count as equal
_USABLE = 0.96  # of the bandwidth. A spectrum that was cut to its band has a step there, which no baseline follows.
_LEAST_BINS = 16


@dataclass(frozen=True)
class Axes:
    """How a scan was sampled. Each echo is a distinct pair of echo time and start; an unknown time is -1."""

    dwell: float
    points: int
    frequency: float
    centre: float
    echo_time: tuple[float, ...] = (-1.0,)
    start: tuple[float, ...] = (0.0,)

    @property
    def hertz_per_bin(self) -> float:
        return 1 / (2 * self.points * self.dwell)

    def bins(self, low: float, high: float, share: float = _USABLE) -> range:
        """The bins of the twice zero-filled spectrum from `high` to `low` ppm, within `share` of the band."""
        first, last = ((self.centre - ppm) * self.frequency / self.hertz_per_bin for ppm in (high, low))
        edge = int(share * self.points)
        return range(max(int(np.ceil(first)), -edge), min(int(np.floor(last)), edge) + 1)

    def ppm(self, bins: Array) -> Array:
        return self.centre - bins * self.hertz_per_bin / self.frequency


def window_bins(axes: Axes, window: tuple[float, float]) -> range:
    if len(bins := axes.bins(*window)) < _LEAST_BINS:
        low, high = axes.ppm(np.array([axes.points, -axes.points]))
        cause = f"{window[0]:g} to {window[1]:g} ppm holds too little of the spectrum ({low:.2f} to {high:.2f} ppm)."
        raise input_error("window", cause, "Check the dwell time, frequency and centre, or move the window.")
    return bins


def band_bins(axes: Axes, window: range) -> Array:
    margin = int(MARGIN * axes.frequency / axes.hertz_per_bin) + 8
    count = 2 * supported_length((len(window) + 2 * margin + 1) // 2)
    return window.start - (count - len(window)) // 2 + np.arange(count)


def echo_rows(basis: Signals, axes: Axes) -> list[int]:
    """The row of the basis for each echo. Refuses a basis that is for another field or other echoes."""
    if abs(basis.frequency / axes.frequency - 1) > FIELD_TOLERANCE:
        cause = f"it was made for {basis.frequency:.2f} MHz, and the scan is at {axes.frequency:.2f} MHz."
        raise input_error(basis.source, cause, "Use a basis for this field, or simulate one with `mrsx basis`.")
    if len(basis.values) == 1 and (len(axes.echo_time) == 1 or basis.kind == "peaks"):
        return [0] * len(axes.echo_time)
    rows = []
    for echo_time, start in zip(axes.echo_time, axes.start, strict=True):
        same = np.flatnonzero(np.abs(np.array(basis.echo_time) - echo_time) < SAME_TIME)
        if not len(same):
            cause = (
                f"it has no signals for an echo time of {echo_time * 1e3:g} ms."
                if echo_time >= 0
                else "it has several echo times, and the scan records none."
            )
            raise input_error(
                basis.source, cause, "Simulate a basis at the scan's echo times, with `basis_for` or --sequence."
            )
        rows.append(int(same[np.nan_to_num(np.abs(np.array(basis.start)[same] - start)).argmin()]))
    return rows


def _delayed(basis: Signals, row: int, start: float) -> Array:
    """The signals from `start` on. A basis that does not record its start shares the scan's, or else shows 0."""
    values, delay = basis.values[row], start - basis.start[row]
    if np.isnan(delay) and start > 0 and basis.starts_at_top(start):
        delay = start
    if not abs(delay) > 1e-7:
        return values
    if delay < 0:
        cause = f"it starts {basis.start[row] * 1e3:g} ms after the echo top, and the scan {start * 1e3:g} ms."
        raise input_error(basis.source, cause, "Simulate it with the scan's acquisition_start.")
    points = values.shape[-1]
    ramp = np.exp(2j * np.pi * np.fft.fftfreq(2 * points, basis.dwell) * delay)
    # Mirroring the signal about its start leaves no step there for the interpolation to ring on.
    whole = np.concatenate([values, 0 * values[:, :1], values[:, :0:-1].conj()], axis=-1)
    return np.fft.ifft(np.fft.fft(whole) * ramp)[:, : max(2, points - int(np.ceil(delay / basis.dwell)))]


def _chirp(values: Array, first: float, step: float, count: int) -> Array:
    """The spectrum at `count` frequencies from `first` on, in cycles per point (Bluestein's method)."""
    points = values.shape[-1]
    t, k, length = np.arange(points), np.arange(1 - points, count), supported_length(points + count)
    chirp = np.exp(1j * np.pi * step * k**2)
    turned = values * np.exp(-1j * np.pi * (2 * first * t + step * t**2))
    turned[..., 0] /= 2
    spread = np.fft.ifft(np.fft.fft(turned, length) * np.fft.fft(chirp, length))
    return spread[..., points - 1 : points - 1 + count] * chirp[points - 1 :].conj()


def band_spectra(basis: Signals, row: int, added: list[str], axes: Axes, start: float, bins: Array) -> Array:
    """(signal, bin): real spectra of the referenced basis, and of the `added` broad signals, on the scan's bins."""
    ppm, stretch, singlet = axes.ppm(bins), axes.frequency / basis.frequency, basis.singlet
    values = _delayed(basis, row, start)[:, : round(axes.points * axes.dwell * stretch / basis.dwell)]
    cycles = (basis.centre - ppm - singlet.offset) * basis.frequency * basis.dwell
    spectra = _chirp(values * np.exp(-1j * singlet.phase), cycles[0], cycles[1] - cycles[0], len(bins)).real
    if not np.isclose(basis.dwell, axes.dwell):
        spectra *= np.abs(cycles) <= 0.5
    spectra *= basis.dwell / axes.dwell / stretch
    if basis.kind == "file":  # LCModel's bases often carry a marker at 0 ppm, which no scan has
        spectra[[is_metabolite(name) for name in basis.names]] *= 1 - np.exp(-((ppm / 0.15) ** 4))
    if broad := [name for name in added if name != CREATINE_CH2]:
        tau, cycles = start + np.arange(axes.points) * axes.dwell, bins / (2 * axes.points)
        signals = np.stack([broad_signal(name, tau, axes.frequency, axes.centre) for name in broad])
        extra = _chirp(signals, cycles[0], cycles[1] - cycles[0], len(bins)).real
        spectra = np.concatenate([spectra, extra * np.nan_to_num(singlet.per_proton, nan=1.0)])
    if CREATINE_CH2 in added:
        creatine = spectra[[n for n, name in enumerate(basis.names) if name in ("Cr", "PCr", "tCr")]].mean(axis=0)
        spectra = np.vstack([spectra, -creatine * np.exp(-(((ppm - 3.92) / 0.4) ** 4))])
    return spectra


def band_signals(spectra: Array, margin: int) -> Array:
    """The signals (..., time) whose twice zero-filled spectra have these real parts, tapered at the band's ends."""
    count = spectra.shape[-1]
    edge = np.minimum(np.arange(count), np.arange(count)[::-1]) / (0.4 * margin)
    signals = 2 * np.fft.ifft(spectra * np.sin(np.pi / 2 * np.minimum(edge, 1)) ** 2)[..., : count // 2]
    signals[..., 0] /= 2
    return signals
