"""From a solution to what is reported, in the user's units."""

from typing import Any, NamedTuple

import numpy as np

from mrsx.kernels.dense import dot
from mrsx.kernels.fft import times
from mrsx.kernels.jit import Array, borrowing, compiled
from mrsx.kernels.lcm.information import RIDGE, bounds, covariance
from mrsx.kernels.lcm.lineshape import Lineshape, line_peak
from mrsx.kernels.lcm.model import GAUSS, LORENTZ, PHASE, PHASE_SLOPE, SHARED, SHIFT, SKEW, Model, Work, real_spectrum
from mrsx.kernels.lcm.plan import Labels, Window
from mrsx.kernels.lcm.signals import shape_signals
from mrsx.kernels.lcm.state import Findings

# Noise alone lets the metabolites explain a chi-square of about this much, and this much more for each.
_NOISE_EVIDENCE = (25.0, 2.5)

# The rows of a table of estimates, each with a value for every label.
ESTIMATES = ("amplitude", "crlb", "ratio", "ratio_crlb", "t2", "t2_crlb")
AMPLITUDE, CRLB, RATIO, RATIO_CRLB, T2, T2_CRLB = range(6)
MEASURES = np.dtype(
    [
        *((name, "f8") for name in ("snr", "fwhm", "shift", "phase", "delay", "noise", "misfit", "unexplained")),
        ("weak", "?"),
    ],
    align=True,
)
Measures = Any


class Line(NamedTuple):
    shift: float  # ppm
    phase: float  # rad; not wrapped, so that refits can be compared
    fwhm: float  # Hz


@borrowing
def line_of(window: Window, shape: Lineshape, metabolites: Array, found: Findings, x: Array, first_shape: int) -> Line:
    """The signals' own shifts and dampings count by the square of their size."""
    size, total, shift, damping = len(metabolites), 1e-300, 0.0, 0.0
    for m in range(size):
        share = x[m] ** 2 * metabolites[m]
        total += share
        shift += share * x[size + SHARED + m]
        damping += share * x[2 * size + SHARED + m]
    shared = x[size:]
    hertz = found.lag * window.hertz_per_bin + (shared[SHIFT] + shift / total) / (2 * np.pi)
    centre, fwhm = line_peak(shape, shared[LORENTZ], shared[GAUSS], shared[SKEW], damping / total, x[first_shape:])
    hertz += centre if len(x) > first_shape else 0.0
    return Line(-hertz / window.frequency, found.angle + shared[PHASE], fwhm)


@compiled
def moving_covariance(fisher: Array, free: Array, x: Array, size: int) -> tuple[Array, Array]:
    """The covariance without the amplitudes that rest at zero, and a mask of those."""
    resting, moving = np.empty(len(fisher), np.bool_), np.empty(len(fisher), np.bool_)
    for p in range(len(fisher)):
        resting[p] = p < size and x[p] == 0
        moving[p] = free[p] and not resting[p]
    return covariance(fisher, moving, RIDGE), resting


@compiled
def estimate(labels: Labels, free: Array, first_shape: int, noise: float, x: Array, fisher: Array, out: Array) -> None:
    """Fill a table (`ESTIMATES`, label). The T2 of a label is that of its signals' rates, weighted by amplitude."""
    weights, reference = labels.weights, labels.reference
    (count, size), relaxing = weights.shape, first_shape > 3 * weights.shape[1] + SHARED
    inverse, resting = moving_covariance(fisher, free, x, size)
    for r in range(count):
        out[AMPLITUDE, r] = dot(weights[r], x, size) * noise
    denominator = out[AMPLITUDE, reference] if reference >= 0 and out[AMPLITUDE, reference] > 0 else np.nan
    rows = np.empty((count * (3 if relaxing else 2), first_shape if relaxing else size))
    rows.fill(0.0)
    for r in range(count):
        amplitude = out[AMPLITUDE, r]
        out[RATIO, r] = 1.0 if amplitude == denominator else amplitude / denominator  # which fast division can miss
        for m in range(size):
            rows[r, m] = weights[r, m]
            rows[count + r, m] = weights[r, m] - out[RATIO, r] * weights[reference, m] if denominator > 0 else 0.0
            if relaxing and amplitude > 0:
                rows[2 * count + r, first_shape - size + m] = weights[r, m] * x[m] * noise / amplitude
    sd = bounds(fisher, inverse, free, resting, rows)
    for r in range(count):
        out[CRLB, r] = sd[r] * noise
        out[RATIO_CRLB, r] = sd[count + r] * noise / denominator
        if relaxing and out[AMPLITUDE, r] > 0:
            rate = dot(rows[2 * count + r], x, first_shape)
            out[T2, r] = 1 / rate
            out[T2_CRLB, r] = sd[2 * count + r] / rate**2 if rate else np.inf


@borrowing
def _explained(fisher: Array, amplitudes: Array) -> float:
    total = 0.0
    for m in range(len(amplitudes)):
        total += amplitudes[m] * dot(fisher[m], amplitudes, len(amplitudes))
    return total


@compiled
def measure(
    model: Model,
    work: Work,
    window: Window,
    shape: Lineshape,
    metabolites: Array,
    weight: Array,
    found: Findings,
    x: Array,
    fisher: Array,
    out: Measures,
) -> None:
    """Fill a record of `MEASURES`. `work` must be at `x`, as it is straight after a fit."""
    echoes, size, _, points = model.basis.shape
    amplitudes, peaks, squares, tallest, evidence = (
        np.empty(size),
        np.empty(len(model.position)),
        0.0,
        0.0,
        _NOISE_EVIDENCE[0],
    )
    for m in range(size):
        amplitudes[m] = x[m] * metabolites[m]
        evidence += _NOISE_EVIDENCE[1] * metabolites[m]
    for e in range(echoes):
        own = x[size + SHARED : model.first_shape]
        shape_signals(
            model.basis[e], model.reach, model.tau[e], model.elapsed[e], own, amplitudes, work.signals[e], work.a
        )
        times(work.a, work.envelope[e], points, work.a)
        real_spectrum(work.a, model.turn, model.offset, work.b, peaks)
        squares += dot(work.residual[e], work.residual[e], len(peaks))
        for j in range(len(peaks)):
            tallest = max(tallest, abs(peaks[j]) * weight[e])
    line = line_of(window, shape, metabolites, found, x, model.first_shape)
    expected = work.residual.size * found.scatter**2
    out.shift, out.fwhm = line.shift, line.fwhm
    out.phase = (line.phase + np.pi) % (2 * np.pi) - np.pi
    out.delay = -(found.slope + x[size + PHASE_SLOPE]) / (2 * np.pi * window.frequency)
    out.noise = found.noise / np.sqrt(found.points)
    out.snr = tallest * np.sqrt(found.points / found.used)
    out.misfit = np.sqrt(squares / expected)
    out.unexplained = np.sqrt(max(squares - expected, 0.0) / max(_explained(fisher, x[:size]), 1e-300))
    # Whether the metabolites explain no more than noise, or what the model lacks, would let them.
    out.weak = not _explained(fisher, amplitudes) > evidence * max(1.0, squares / expected)
