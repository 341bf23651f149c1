"""Make a recorded signal fit to be transformed, and measure its noise.

A signal that stops before it has decayed ends in a step, as does one whose start a scanner has wrapped onto its end.
With zero-filling, that step becomes a ripple on every second bin, which falls off as slowly as 1/f. The ripple of
strong water then covers the metabolites and the empty bands alike. So every signal is tapered to its end, and the
model with it.
"""

from typing import NamedTuple

import numpy as np

from mrsx.kernels.fft import geometric, spectrum_of, times, turned
from mrsx.kernels.jit import Array, borrowing, compiled
from mrsx.kernels.references import by_reference

TAPERED = 0.2  # of the recorded points
ZERO = 3e-7  # of the largest point: what rounding leaves of zero-filling
_LEAST_POINTS = 16
_WILD_FIRST_POINT = 4.0  # times the largest of the next few
_SPIKE = 30.0  # times the power of the noise, and of the points around
_AROUND = (8, 24)  # points from a spike
_SPIKE_PASSES = 64
_TRIMMED = 5.0  # times the mean power. Bins above it hold a line.
_TRIMMED_MEAN = 0.9618  # of exponential values, as `_trimmed_mean` converges on it
_SIGNIFICANT = 3.5  # SDs


@by_reference
class Recording(NamedTuple):
    """How the scan was sampled. Bins are those of the plain transform, after padding to a length that it takes."""

    turn: Array  # twiddles of the plain transform
    double_turn: Array  # of the twice zero-filled one
    quiet: Array  # (bin): a smooth mask of where no strong signal lies
    response: Array  # (2, time): what that mask makes of a spike of 1 at the first point
    bands: Array  # (band, 2): the first bin and the length of each band for the noise
    early: int  # the points in which a brain's signal has mostly decayed
    noise: float  # SD of one channel per time point, if the user knows it; or else NaN


@borrowing
def recorded_points(fids: Array) -> int:
    """The length of signals (echo, time) without their zero-filling."""
    largest, used = 0.0, min(_LEAST_POINTS, fids.shape[1])
    for e in range(len(fids)):
        for t in range(1, fids.shape[1]):
            largest = max(largest, abs(fids[e, t].real) + abs(fids[e, t].imag))
    for e in range(len(fids)):
        for t in range(fids.shape[1] - 1, used - 1, -1):
            if abs(fids[e, t].real) + abs(fids[e, t].imag) > ZERO * largest:
                used = t + 1
                break
    return used


@borrowing
def fill_window(rise: float, top: float, fall: float, end: float, out: Array) -> None:
    """A window that rises smoothly from 0 to 1 between two places, and falls between two others."""
    for t in range(len(out)):
        up = min(max((t - rise) / (top - rise), 0.0), 1.0)
        down = min(max((end - t) / (end - fall), 0.0), 1.0)
        edge = min(up, down)
        out[t] = edge * edge * edge * (10 + edge * (6 * edge - 15))


@borrowing
def fill_taper(length: float, out: Array) -> None:
    fill_window(-2.0, -1.0, (1 - TAPERED) * length, length, out)


def taper_of(length: int) -> Array:
    """As `fill_taper`, for NumPy."""
    edge = np.minimum((length - np.arange(length)) / (TAPERED * length), 1.0)
    return edge**3 * (10 + edge * (6 * edge - 15))


@borrowing
def _trimmed_mean(power: Array) -> float:
    mean = np.inf
    for _ in range(8):
        total = count = 0.0
        for k in range(len(power)):
            kept = 1.0 if power[k] <= _TRIMMED * mean else 0.0
            total += kept * power[k]
            count += kept
        before, mean = mean, total / count
        if mean > 0.99 * before:
            break
    return mean / _TRIMMED_MEAN


@compiled
def _windowed_spectrum(signal: Array, window: Array, turn: Array) -> Array:
    windowed = np.empty(signal.shape)
    for t in range(len(window)):
        windowed[0, t], windowed[1, t] = signal[0, t] * window[t], signal[1, t] * window[t]
    return spectrum_of(windowed, turn)


@borrowing
def _stands_out(power: Array, t: int) -> bool:
    before = after = 0.0
    for gap in range(_AROUND[0], _AROUND[1]):
        before += power[(t - gap) % len(power)]
        after += power[(t + gap) % len(power)]
    # One side may hold another spike. Near the start, though, the signal falls fast enough to fool one side alone.
    around = max(before, after) if t < 2 * _AROUND[1] else min(before, after)
    return bool(power[t] * (_AROUND[1] - _AROUND[0]) > _SPIKE * around)


@compiled
def _remove_spikes(recording: Recording, used: int, signal: Array) -> None:
    """A spike has all frequencies, so it stands out in the part of the signal that lies in the quiet bands."""
    points, response = len(recording.quiet), recording.response
    power, spiked = np.empty(points), np.empty(points)
    power.fill(1.0)
    spiked.fill(0.0)
    # A second forward transform gives that part back, reversed in time and `points` times as large.
    quiet = _windowed_spectrum(_windowed_spectrum(signal, power, recording.turn), recording.quiet, recording.turn)
    level = 0.0
    for attempt in range(_SPIKE_PASSES):
        for t in range(points):
            at = points - t if t else 0
            power[t] = quiet[0, at] ** 2 + quiet[1, at] ** 2
        level = level if attempt else _trimmed_mean(power[:used])
        worst, height = 0, _SPIKE / 2 * level
        # The start is a step, which looks like a spike. A real one there makes a slow wave, which the baseline takes.
        for t in range(_AROUND[0], used - _AROUND[1]):
            # The neighbours of a spike are suspect too: it may be several points wide.
            if power[t] > height and (spiked[t] or (power[t] > _SPIKE * level and _stands_out(power, t))):
                worst, height = t, power[t]
        if not worst:
            return
        spiked[worst - 3 : worst + 4].fill(1.0)
        re, im = quiet[0, points - worst] / response[0, 0], quiet[1, points - worst] / response[0, 0]
        signal[0, worst] -= re / points
        signal[1, worst] -= im / points
        for at in range(points):
            gap = (at + worst) % points
            quiet[0, at] -= re * response[0, gap] - im * response[1, gap]
            quiet[1, at] -= re * response[1, gap] + im * response[0, gap]


@borrowing
def clean(recording: Recording, fid: Array, used: int, taper: Array, out: Array) -> None:
    """Pad and taper a signal into `out` (2, time), and mend a wild first point and spikes."""
    out.fill(0.0)
    for t in range(used):
        out[0, t], out[1, t] = fid[t].real * taper[t], fid[t].imag * taper[t]
    following = 0.0
    for t in range(1, min(8, used)):
        following = max(following, out[0, t] ** 2 + out[1, t] ** 2)
    if out[0, 0] ** 2 + out[1, 0] ** 2 > _WILD_FIRST_POINT**2 * following:
        out[0, 0], out[1, 0] = out[0, 1], out[1, 1]
    if recording.response[0, 0] > 0:
        _remove_spikes(recording, used, out)


@compiled
def _variance(recording: Recording, signal: Array, taper: Array, window: Array) -> tuple[float, float]:
    """Of one channel per time point under a window, from the noise bands; and the square of its relative error."""
    points, bands = len(taper), recording.bands
    spectrum, power = _windowed_spectrum(signal, window, recording.turn), np.empty(points)
    squares = fourths = 0.0
    for t in range(points):
        squares += (window[t] * taper[t]) ** 2
        fourths += (window[t] * taper[t]) ** 4
    level, bins = np.inf, 0
    for band in range(len(bands)):
        first, count = bands[band, 0], bands[band, 1]
        for j in range(count):
            at = first + j + (points if first + j < 0 else 0)
            power[j] = spectrum[0, at] ** 2 + spectrum[1, at] ** 2
        own = _trimmed_mean(power[:count])
        # A band that reads much higher than the other holds an artefact.
        if own < level / 3:
            level, bins = own, count
        elif own < 3 * level:
            level, bins = (level * bins + own * count) / (bins + count), bins + count
    return level / (2 * squares), points * fourths / (bins * squares**2)


@compiled
def noise_variance(recording: Recording, signal: Array, used: int, taper: Array) -> tuple[float, float]:
    """Of one channel per time point of a `clean` signal: while the metabolites last, and on average.

    The two differ if the signal was apodised. Its noise then dies away, and the average says too little.
    """
    window = np.empty(len(taper))
    fill_window(0.12 * used, 0.22 * used, 0.35 * used, 0.45 * used, window)
    first, first_error = _variance(recording, signal, taper, window)
    fill_window(0.45 * used, 0.55 * used, 1.0 * used, 2.0 * used, window)
    last, last_error = _variance(recording, signal, taper, window)
    fall = np.log(first / last)
    apodised = fall > _SIGNIFICANT * np.sqrt(first_error + last_error)
    # Without its first points a signal has no broad lines, whose tails would reach the bands.
    fill_window(0.0, (0.02 if apodised else 0.12) * used, 1.0 * used, 2.0 * used, window)
    mean = _variance(recording, signal, taper, window)[0]
    if not apodised:
        return mean, mean
    early = min(1.0 * recording.early, 0.3 * used)
    fill_window(0.0, 0.25 * early, 0.5 * early, early, window)
    start = _variance(recording, signal, taper, window)[0] * np.exp(min(fall / used * 0.5 * early, 1.0))
    return max(start, mean), mean


@compiled
def zero_filled_spectrum(signal: Array, fraction: float, double_turn: Array) -> Array:
    """(2, bin), with the first point halved, and moved down by a `fraction` of a bin. Its real part is white."""
    points = signal.shape[1]
    padded = np.empty((2, 2 * points))
    padded.fill(0.0)
    geometric(padded, turned(0.0, 0.0), turned(0.0, -np.pi * fraction / points), points)
    times(padded, signal, points, padded)
    padded[0, 0] /= 2
    padded[1, 0] /= 2
    return spectrum_of(padded, double_turn)
