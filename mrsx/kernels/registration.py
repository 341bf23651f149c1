"""Spectral registration (Near et al., Magn Reson Med 2015, 73:44), guarded against aligning noise.

Three guards keep noise from being turned into signal. A transient is never part of its own reference. Unless
the transients are strong, they are moved only as far as the evidence of the whole scan supports. And weak ones
are corrected for a steady drift alone, in which no one transient's noise has a say.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft
import scipy.special

from mrsx.kernels.jit import Array

_SECONDS = 0.25
_DECAY = 0.25  # s
_RISE = 0.008  # s: without the first moments, the tails of water and fat stay out of the band
_STEP = 0.5  # Hz
_PASSES = 4
# Signal energy of one transient, in noise variances: an SNR of about 1.5 and of about 10 in the brain at 3 T.
WEAK, STRONG = 12.0, 500.0
_SPREADS = np.array([0.2, 0.6, 1.2, 2.5, 5.0, 10.0])  # Hz; the first stands for none
_STEADINESS = np.array([np.inf, 100.0, 20.0, 4.0, 0.5])  # von Mises concentration of the phase
_PRICE = 3.5  # log evidence that each further freedom must bring


@dataclass(frozen=True)
class Band:
    """Transients (transient, time), weighted and limited to a band, with their noise variance (time)."""

    signals: Array
    time: Array
    variance: Array


def cut_band(fid: Array, dwell: float, low: float, high: float, start: float = 0.0) -> Band:
    """`low` and `high` are in Hz. A signal that starts before the echo top is taken from the top on."""
    top = min(int(max(0.0, -start) / dwell), fid.shape[-1] // 2)
    points = min(fid.shape[-1] - top, max(16, int(_SECONDS / dwell)))
    length = scipy.fft.next_fast_len(points + points // 4)

    def weight(time: Array) -> Array:
        return np.exp(-time / _DECAY) * -np.expm1(-((time / _RISE) ** 2)) * (time < points * dwell)

    def bins(count: int) -> Array:
        first, last = (int(np.clip(edge * dwell, -0.5, 0.5) * count) for edge in (low, high))
        return np.arange(first, last) if last - first >= 8 else np.arange(-(count // 2), count // 2)

    kept = bins(length)
    spectra = scipy.fft.fft(fid[:, top : top + points] * weight(np.arange(points) * dwell), length)
    signals, time = scipy.fft.ifft(spectra[:, kept]), np.arange(len(kept)) * length * dwell / len(kept)
    tail = fid[:, -max(8, fid.shape[-1] // 4) :].astype(complex)
    power = np.abs(scipy.fft.fft(tail)[:, bins(tail.shape[-1])]) ** 2
    per_point = max(np.median(power) / np.log(4) / tail.shape[-1], 1e-12 * np.abs(fid).max() ** 2.0, 1e-300)
    unit = np.sqrt(per_point * length / len(kept))
    return Band(signals / unit, time + top * dwell + start, weight(time) ** 2)


def trial_shifts(most: float) -> Array:
    count = int(np.ceil(most / _STEP))
    return np.arange(-count, count + 1) * _STEP


def unturn(angle: Array) -> Array:
    """exp(-i angle) in single precision, where NumPy's sine is ten times quicker."""
    angle, out = angle.astype(np.float32), np.empty(angle.shape, np.complex64)
    out.real, out.imag = np.cos(angle), -np.sin(angle)
    return out


def _aligned(band: Band, hertz: Array, phase: Array) -> Array:
    return band.signals * unturn(2 * np.pi * hertz[:, None] * band.time + phase[:, None])


def _others(aligned: Array) -> Array:
    return (aligned.sum(axis=0) - aligned) / (len(aligned) - 1)


def matches(band: Band, hertz: Array, phase: Array, trials: Array) -> Array:
    """(transient, trial): each transient's product with the mean of the others, as aligned so far."""
    waves = unturn(2 * np.pi * band.time[:, None] * trials)
    return (band.signals * _others(_aligned(band, hertz, phase)).conj()) @ waves


def _at(curves: Array, trials: Array, hertz: Array) -> Array:
    place = np.clip((hertz - trials[0]) / _STEP, 0, len(trials) - 1.001)
    rows, left = np.arange(len(curves)), place.astype(int)
    return curves[rows, left] + (place - left) * (curves[rows, left + 1] - curves[rows, left])


def best_match(curves: Array, trials: Array) -> tuple[Array, Array]:
    """The shift and phase at the top of each curve."""
    size, rows = np.abs(curves), np.arange(len(curves))
    top = size[:, 1:-1].argmax(axis=1) + 1
    left, middle, right = (size[rows, top + n] for n in (-1, 0, 1))
    bend = 2 * middle - left - right
    hertz = trials[top] + _STEP * np.clip((right - left) / np.where(bend > 0, 2 * bend, np.inf), -1, 1)
    return hertz, np.angle(_at(curves, trials, hertz))


def centred(hertz: Array, phase: Array) -> tuple[Array, Array]:
    """Leave the mean frequency and phase where they were."""
    turned = np.exp(1j * phase)
    return hertz - hertz.mean(), np.angle(turned * np.exp(-1j * np.angle(turned.sum())))


def _strength(band: Band, hertz: Array, phase: Array) -> tuple[float, float]:
    """What turns a match into a log-likelihood, and the signal energy of one transient in noise variances."""
    aligned = _aligned(band, hertz, phase)
    reference = _others(aligned)
    signal = max(float((aligned * reference.conj()).real.sum()), 0.0)
    gain = signal / float((band.variance * np.abs(reference) ** 2).sum())
    return gain, gain * signal / len(aligned)


def _start(band: Band, trials: Array) -> tuple[Array, Array]:
    """No change, unless strong transients have cancelled in their mean. Then they are matched with one of them."""
    count, noise = len(band.signals), 2 * band.variance.sum()
    energy = (np.abs(band.signals) ** 2).sum(axis=1) - noise
    if np.median(energy) > noise / 2 and (np.abs(band.signals.mean(axis=0)) ** 2).sum() < 0.2 * np.median(energy):
        middling = band.signals[np.argsort(energy)[count // 2]]
        return best_match((band.signals * middling.conj()) @ unturn(2 * np.pi * band.time[:, None] * trials), trials)
    return np.zeros(count), np.zeros(count)


def _log_bessel(x: Array) -> Array:
    return x + np.log(scipy.special.i0e(x))


@lru_cache(maxsize=16)
def _prior(count: int, most: float, end: float, spreads: int) -> Array:
    """(spread, transient, trial): Gaussian, about a steady drift from -`end` to `end`."""
    distance = trial_shifts(most) - end * np.linspace(-1, 1, count)[:, None]
    prior = np.exp(np.maximum(-0.5 * (distance / _SPREADS[:spreads, None, None]) ** 2, -200))
    return prior / prior.sum(axis=-1, keepdims=True)


def _posterior(log_likelihood: Array, trials: Array, prior: Array) -> tuple[Array, Array]:
    """For each spread of the prior: the log evidence, and each transient's mean shift."""
    top = log_likelihood.max(axis=1, keepdims=True)
    likelihood = np.exp(np.maximum(log_likelihood - top, -200))
    total, moment = (np.einsum("stf,tf->st", prior, likelihood), np.einsum("stf,tf->st", prior, likelihood * trials))
    return np.log(total).sum(axis=-1) + top.sum(), moment / total


def _line(log_likelihood: Array, trials: Array) -> float:
    """The end of the steady drift that best explains the scan."""
    count, rows = len(log_likelihood), np.arange(len(log_likelihood))
    lines = trials[:, None] * np.linspace(-1, 1, count)
    return trials[log_likelihood[rows, np.rint((lines - trials[0]) / _STEP).astype(int)].sum(axis=1).argmax()]


def _weigh(curves: Array, trials: Array, weak: bool) -> tuple[Array, Array]:
    """Shifts and phases under the simplest account of the scan that the evidence allows (empirical Bayes).

    The accounts are: no drift or a steady one; each with scatter in frequency, in phase, in both or in neither.
    """
    count, accounts = len(curves), []
    spreads = 1 if weak else len(_SPREADS)
    for steadiness in _STEADINESS[: 1 if weak else None]:
        fixed = np.isinf(steadiness)
        log_likelihood = curves.real if fixed else _log_bessel(np.abs(curves + steadiness)) - _log_bessel(steadiness)
        for drifts, end in enumerate((0.0, _line(log_likelihood, trials))):
            centre, prior = end * np.linspace(-1, 1, count), _prior(count, trials[-1], end, spreads)
            for n, (evidence, mean) in enumerate(zip(*_posterior(log_likelihood, trials, prior), strict=True)):
                price = _PRICE * (drifts + (n > 0) + (not fixed))
                accounts.append((evidence - price, mean if n else centre, steadiness))
    _, hertz, steadiness = max(accounts, key=lambda account: account[0])
    return hertz, np.zeros(count) if np.isinf(steadiness) else np.angle(_at(curves, trials, hertz) + steadiness)


def register(band: Band, trials: Array, *, guard: bool = True) -> tuple[Array, Array]:
    """The shift (Hz) and phase (rad) of each transient."""
    hertz, phase = _start(band, trials)
    for _ in range(_PASSES):
        curves, (gain, energy) = matches(band, hertz, phase, trials), _strength(band, hertz, phase)
        before = hertz, phase
        if guard and energy < STRONG:
            hertz, phase = _weigh(gain * curves, trials, energy < WEAK)
        else:
            # With very few transients each would just swap places with the others, so go part of the way.
            found, share = best_match(curves, trials), 1 - 1 / len(hertz)
            hertz = hertz + share * (found[0] - hertz)
            phase = phase + share * np.angle(np.exp(1j * (found[1] - phase)))
        if np.abs(hertz - before[0]).max() < 0.1 and np.abs(phase - before[1]).max() < 0.03:
            break
    return centred(hertz, phase)


def distances(band: Band) -> Array:
    """Each transient's squared distance from their median, over the median of those distances."""
    middle = np.median(band.signals.real, axis=0) + 1j * np.median(band.signals.imag, axis=0)
    squares = (np.abs(band.signals - middle) ** 2).sum(axis=1)
    return squares / max(np.median(squares), 0.1 * band.variance.sum())
