"""The model, its cost and the gradient of that cost.

With tau the time since the echo top, each echo's signal is

    exp(i shift tau - lorentz |tau| - gauss tau^2 + i skew tau^3)
        * sum over m of amplitude_m basis_m(tau) exp(i shift_m tau - damping_m |tau| - rate_m elapsed)

The real part of its twice zero-filled spectrum is compared with that of the phased data. The spline baseline is
not a parameter: for a given stiffness it is a linear smoother of the residual.
"""

from typing import NamedTuple

import numpy as np

from mrsx.kernels.dense import dot
from mrsx.kernels.fft import fold, geometric, transform, unfold
from mrsx.kernels.jit import Array, compiled, integer, unsigned
from mrsx.kernels.lanes import lanes_of, load, store, width

# The parameters are the amplitudes, then these, then a shift, a damping and perhaps a rate for each signal.
PHASE, PHASE_SLOPE, SHIFT, LORENTZ, GAUSS, SKEW = range(6)
SHARED = 6
_DECAYED = 1e-14  # of the envelope's square. Stopping there saves time, and keeps clear of subnormal numbers.


class Model(NamedTuple):
    """What all spectra of a scan share. Complex values have an axis of two: real, imaginary."""

    basis: Array  # (echo, signal, 2, time), limited to a band of 2 * time bins round the window
    tau: Array  # (echo, time), s
    elapsed: Array  # (echo, time), s: how long T2 has acted beyond what the linewidth accounts for
    turn: Array  # twiddles
    offset: int  # the window's first bin within the band
    position: Array  # (bin), ppm from the middle of the window
    spline: Array  # (mode, bin), orthonormal modes of the baseline
    lower: Array  # (parameter), bounds
    mean: Array  # (parameter), of the Gaussian priors


class Problem(NamedTuple):
    """One spectrum, in units of the noise SD."""

    data: Array  # (echo, 2, bin)
    weight: Array  # (echo): one over each echo's relative noise
    smooth: Array  # (mode): the share of each mode of the residual that the baseline takes
    ratios: Array  # (prior, signal): soft constraints, ratios @ amplitudes = 0 +- 1
    precision: Array  # (parameter): of the Gaussian priors


class Work(NamedTuple):
    """Scratch space. After `evaluate` it describes the model at the parameters given."""

    signals: Array  # (echo, signal, 2, time), before amplitudes and the envelope
    envelope: Array  # (echo, 2, time)
    total: Array  # (echo, 2, time)
    phased: Array  # (echo, 2, bin)
    fitted: Array  # (echo, bin), without the baseline
    residual: Array  # (echo, bin), weighted, the baseline removed
    modes: Array  # (echo, mode) of the weighted residual, before the baseline is removed
    a: Array
    b: Array
    c: Array


def workspace(model: Model) -> Work:
    echoes, _, _, points = model.basis.shape
    modes, bins = model.spline.shape
    shapes = [model.basis.shape, *[(echoes, 2, points)] * 2, (echoes, 2, bins), *[(echoes, bins)] * 2]
    return Work(*(np.zeros(shape) for shape in (*shapes, (echoes, modes), *[(2, points)] * 3)))


@compiled
def _turned(decay: float, angle: float) -> complex:
    size = np.exp(-decay)
    return complex(size * np.cos(angle), size * np.sin(angle))


@compiled
def envelope_of(tau: Array, shift: float, lorentz: float, gauss: float, skew: float, out: Array) -> int:
    """The shared envelope, by forward differences of its exponent. Returns the points to use, in eights."""
    h, points = tau[1] - tau[0], len(tau)
    value = first = second = complex(0.0)
    third = _turned(0.0, 6 * skew * h**3)
    count = points
    for t in range(points):
        if t == 0 or tau[t - 1] < 0 <= tau[t]:
            u, side = tau[t], 1.0 if tau[t] >= 0 else -1.0
            value = _turned(lorentz * abs(u) + gauss * u * u, shift * u + skew * u**3)
            decay = side * lorentz * h + gauss * h * (2 * u + h)
            first = _turned(decay, shift * h + skew * h * (3 * u * u + 3 * u * h + h * h))
            second = _turned(2 * gauss * h * h, 6 * skew * h * h * (u + h))
        if t % 8 == 0 and tau[t] > 0 and value.real**2 + value.imag**2 < _DECAYED:
            count = t
            break
        out[0, t], out[1, t] = value.real, value.imag
        value, first, second = value * first, first * second, second * third
    for t in range(count, points):
        out[0, t] = out[1, t] = 0.0
    return count


@compiled
def times(a: Array, b: Array, count: int, out: Array) -> None:
    like = lanes_of(out)
    for t in range(0, count - count % width(like), width(like)):
        p, q, r, s = load(a, 0, t, like), load(a, 1, t, like), load(b, 0, t, like), load(b, 1, t, like)
        store(out, 0, t, p * r - q * s)
        store(out, 1, t, p * s + q * r)
    for t in range(count - count % width(like), count):
        re, im = a[0, t] * b[0, t] - a[1, t] * b[1, t], a[0, t] * b[1, t] + a[1, t] * b[0, t]
        out[0, t], out[1, t] = re, im


@compiled
def _combine(
    basis: Array, tau: Array, elapsed: Array, x: Array, count: int, signals: Array, total: Array, z: Array
) -> None:
    """Give each signal its own shift and decay, and add them up."""
    size, h, like = len(basis), tau[1] - tau[0], lanes_of(z)
    early = 0
    while early < count and tau[early] < 0:
        early += 1
    for t in range(total.shape[1]):
        total[0, t] = total[1, t] = 0.0
    for m in range(size):
        amplitude, shift, damping = x[m], x[size + SHARED + m], x[2 * size + SHARED + m]
        rate = x[3 * size + SHARED + m] if len(x) > 3 * size + SHARED else 0.0
        first = _turned(damping * tau[0] + rate * elapsed[-1], shift * tau[0])
        geometric(z, first, _turned(damping * h, shift * h), count)
        if early:
            first = _turned(rate * elapsed[0] - damping * tau[0], shift * tau[0])
            geometric(z, first, _turned((2 * rate - damping) * h, shift * h), early)
        for t in range(0, count, width(like)):
            a, b = load(basis, 2 * m, t, like), load(basis, 2 * m + 1, t, like)
            c, d = load(z, 0, t, like), load(z, 1, t, like)
            re, im = a * c - b * d, a * d + b * c
            store(signals, 2 * m, t, re)
            store(signals, 2 * m + 1, t, im)
            store(total, 0, t, load(total, 0, t, like) + amplitude * re)
            store(total, 1, t, load(total, 1, t, like) + amplitude * im)


@compiled
def _add_gradient(
    signals: Array, tau: Array, elapsed: Array, x: Array, count: int, back: Array, gradient: Array
) -> None:
    """`back` is the residual, taken back to the time domain and multiplied by the envelope."""
    size = len(signals)
    for m in range(size):
        plain = turning = decaying = relaxing = 0.0
        for t in range(unsigned(count)):
            re = signals[m, 0, t] * back[0, t] - signals[m, 1, t] * back[1, t]
            im = signals[m, 0, t] * back[1, t] + signals[m, 1, t] * back[0, t]
            plain += re
            turning += tau[t] * im
            decaying += abs(tau[t]) * re
            relaxing += elapsed[t] * re
        gradient[m] -= plain
        gradient[size + SHARED + m] += x[m] * turning
        gradient[2 * size + SHARED + m] += x[m] * decaying
        gradient[size + SHIFT] += x[m] * turning
        gradient[size + LORENTZ] += x[m] * decaying
        if len(x) > 3 * size + SHARED:
            gradient[3 * size + SHARED + m] += x[m] * relaxing


@compiled
def _remove_baseline(residual: Array, spline: Array, smooth: Array, modes: Array) -> float:
    """Returns the sum of squares that is left, the baseline's penalty included."""
    bins = len(residual)
    squares = dot(residual, residual, bins)
    for k in range(len(spline)):
        along = 0.0
        for j in range(unsigned(bins)):
            along += spline[k, j] * residual[j]
        modes[k] = along
        taken = smooth[k] * along
        squares -= taken * along
        for j in range(unsigned(bins)):
            residual[j] -= taken * spline[k, j]
    return squares


@compiled
def _prior(mean: Array, precision: Array, ratios: Array, x: Array, gradient: Array) -> float:
    squares = 0.0
    for p in range(len(x)):
        gradient[p] = precision[p] * (x[p] - mean[p])
        squares += gradient[p] * (x[p] - mean[p])
    for row in range(len(ratios)):
        miss = dot(ratios[row], x, ratios.shape[1])
        squares += miss * miss
        for m in range(ratios.shape[1]):
            gradient[m] += miss * ratios[row, m]
    return squares


@compiled
def evaluate(model: Model, problem: Problem, work: Work, x: Array, gradient: Array) -> float:
    """Half the penalised sum of squares at `x`. The gradient costs one more transform, of the residual."""
    echoes, size, _, points = model.basis.shape
    position, turn, offset, a, b, c = model.position, model.turn, model.offset, work.a, work.b, work.c
    bins, one = len(position), integer(1)
    squares = _prior(model.mean, problem.precision, problem.ratios, x, gradient)
    slope = x[size + PHASE_SLOPE]
    first = _turned(0.0, -x[size + PHASE] - slope * position[0])
    step = _turned(0.0, slope * (position[0] - position[1]))
    for e in range(echoes):
        tau, envelope, total, signals = model.tau[e], work.envelope[e], work.total[e], work.signals[e]
        phased, fitted, residual, data = work.phased[e], work.fitted[e], work.residual[e], problem.data[e]
        weight, elapsed = problem.weight[e], model.elapsed[e]
        count = envelope_of(tau, x[size + SHIFT], x[size + LORENTZ], x[size + GAUSS], x[size + SKEW], envelope)
        _combine(model.basis[e], tau, elapsed, x, count, signals, total, a)
        times(total, envelope, count, total)
        fold(total, a, turn, 0.0)
        spectrum = transform(a, b, one, turn)
        geometric(phased, first, step, bins)
        times(phased, data, bins, phased)
        for j in range(unsigned(bins)):
            k = unsigned(offset) + j
            fitted[j] = spectrum[k & unsigned(1), k >> unsigned(1)]
            residual[j] = weight * (phased[0, j] - fitted[j])
        squares += _remove_baseline(residual, model.spline, problem.smooth, work.modes[e])

        for t in range(points):
            a[0, t] = a[1, t] = 0.0
        along = across = 0.0
        for j in range(unsigned(bins)):
            k, value = unsigned(offset) + j, weight * residual[j]
            a[k & unsigned(1), k >> unsigned(1)] = value
            along += value * phased[1, j]
            across += value * phased[1, j] * position[j]
        gradient[size + PHASE] += along
        gradient[size + PHASE_SLOPE] += across
        unfold(transform(a, b, one, turn), c, turn)
        along = across = 0.0
        for t in range(unsigned(count)):
            along += tau[t] ** 2 * (total[0, t] * c[0, t] - total[1, t] * c[1, t])
            across += tau[t] ** 3 * (total[0, t] * c[1, t] + total[1, t] * c[0, t])
        gradient[size + GAUSS] += along
        gradient[size + SKEW] += across
        times(c, envelope, count, a)
        _add_gradient(signals, tau, elapsed, x, count, a, gradient)
    return squares / 2
