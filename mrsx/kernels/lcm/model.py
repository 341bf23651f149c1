"""The model, its cost and the gradient of that cost.

With tau the time since the echo top, each echo's signal is

    taper * exp(i phase + i shift tau)
        * (exp(-lorentz |tau| - gauss tau^2 + i skew tau^3) + sum over k of c_k shape_k(tau))
        * sum over m of amplitude_m basis_m(tau) exp(i shift_m tau - damping_m |tau| - rate_m elapsed)

The real part of its twice zero-filled spectrum is compared with that of the data, which the phase's slope has turned.
The spline baseline is not a parameter: for a given stiffness it is a linear smoother of the residual.
"""

from typing import NamedTuple

import numpy as np

from mrsx.kernels.dense import dot, multiply
from mrsx.kernels.fft import fold, geometric, times, transform, turned, unfold
from mrsx.kernels.jit import Array, borrowing, compiled, integer, unsigned
from mrsx.kernels.lanes import aligned, load, store
from mrsx.kernels.lcm.signals import add_signal_gradients, shape_signals, voigt_envelope
from mrsx.kernels.references import by_reference

# The parameters are the amplitudes, then these, then a shift, a damping and perhaps a rate for each signal. The
# coefficients of the free lineshape come last. A fit that has no use for them has a shorter vector.
PHASE, PHASE_SLOPE, SHIFT, LORENTZ, GAUSS, SKEW = range(6)
SHARED = 6


@by_reference
class Model(NamedTuple):
    """What all spectra of a scan share. Complex values have an axis of two: real, imaginary."""

    basis: Array  # (echo, signal, 2, time), single, limited to a band of 2 * time bins round the window
    reach: Array  # (signal): the points after which nothing is left of each, in sixteens
    tau: Array  # (echo, time), s
    elapsed: Array  # (echo, time), s: how long T2 has acted beyond what the linewidth accounts for
    shapes: Array  # (echo, shape, time) of the free lineshape. Even ones are real, and odd ones imaginary.
    first_shape: int  # the place of their coefficients among the parameters
    turn: Array  # twiddles
    offset: int  # the window's first bin within the band
    position: Array  # (bin), ppm from the middle of the window
    spline: Array  # (mode, bin), orthonormal modes of the baseline
    lower: Array  # (parameter), bounds
    stride: Array  # (parameter): the longest step. Phase and shift are periodic, and a leap loses the peaks.
    mean: Array  # (parameter), of the Gaussian priors


@by_reference
class Problem(NamedTuple):
    """One spectrum, in units of the noise SD."""

    data: Array  # (echo, 2, bin)
    background: Array  # (echo, bin): a smooth part of the data that was set aside, and that the slope does not turn
    weight: Array  # (echo): one over each echo's relative noise
    taper: Array  # (time): what the data were multiplied by, so that they end smoothly
    smooth: Array  # (mode): the share of each mode of the residual that the baseline takes
    ratios: Array  # (prior, signal): soft constraints, ratios @ amplitudes = 0 +- 1
    tails: Array  # (prior): each is Gaussian near 0, and pulls no harder once its miss squared passes 1 / tail
    precision: Array  # (parameter): of the Gaussian priors


@by_reference
class Work(NamedTuple):
    """Scratch space. After `evaluate` it describes the model at the parameters given."""

    signals: Array  # (echo, signal, 2, time), single: each with its own shift and decay, and an amplitude of 1
    pull: Array  # (4, time), single
    bare: Array  # (echo, 2, time): the sum of the signals, before the envelope
    voigt: Array  # (echo, 2, time): the envelope without the free lineshape
    carrier: Array  # (echo, 2, time): the taper, the phase and the shift alone
    envelope: Array  # (echo, 2, time)
    echoed: Array  # (echo, 2, time): the residual, taken back to the time domain
    phased: Array  # (echo, 2, bin)
    fitted: Array  # (echo, bin), without the baseline
    residual: Array  # (echo, bin), weighted, the baseline removed
    modes: Array  # (echo, mode) of the weighted residual, before the baseline is removed
    gradient: Array  # (parameter)
    a: Array
    b: Array


def workspace(model: Model) -> Work:
    echoes, _, _, points = model.basis.shape
    modes, bins = model.spline.shape
    signals, pull = np.zeros_like(model.basis), np.zeros((4, points), np.float32)
    in_time = [(echoes, 2, points)] * 5
    in_frequency = [(echoes, 2, bins), (echoes, bins), (echoes, bins), (echoes, modes)]
    shapes = [*in_time, *in_frequency, model.lower.shape, (2, points), (2, points)]
    return Work(*map(aligned, (signals, pull, *map(np.zeros, shapes))))


@borrowing
def real_spectrum(signal: Array, turn: Array, offset: int, spare: Array, out: Array) -> None:
    """The window's bins of the real part of the twice zero-filled spectrum. Overwrites `signal`."""
    fold(signal, spare, turn, 0.0)
    spectrum = signal if transform(spare, signal, integer(1), turn) else spare
    for j in range(unsigned(len(out))):
        k = unsigned(offset) + j
        out[j] = spectrum[k & unsigned(1), k >> unsigned(1)]


@borrowing
def _scale(signal: Array, factors: Array, out: Array) -> None:
    for t in range(unsigned(len(factors))):
        out[0, t] = signal[0, t] * factors[t]
        out[1, t] = signal[1, t] * factors[t]


@borrowing
def _add_shapes(shapes: Array, coefficients: Array, carrier: Array, spare: Array, envelope: Array) -> None:
    points = unsigned(shapes.shape[1])
    spare.fill(0.0)
    for k in range(unsigned(len(coefficients))):
        part, coefficient = k & unsigned(1), coefficients[k]
        for t in range(points):
            spare[part, t] += coefficient * shapes[k, t]
    times(spare, carrier, shapes.shape[1], spare)
    for t in range(points):
        envelope[0, t] += spare[0, t]
        envelope[1, t] += spare[1, t]


@borrowing
def _remove_baseline(residual: Array, spline: Array, smooth: Array, modes: Array) -> float:
    """Returns the sum of squares that is left, the baseline's penalty included."""
    bins, count = len(residual), len(spline)
    squares = dot(residual, residual, bins)
    multiply(spline, count, residual, modes)
    for k in range(count):
        squares -= smooth[k] * modes[k] * modes[k]
    for first in range(0, count - 3, 4):
        a, b = smooth[first] * modes[first], smooth[first + 1] * modes[first + 1]
        c, d = smooth[first + 2] * modes[first + 2], smooth[first + 3] * modes[first + 3]
        for j in range(bins):
            taken = a * load(spline, first, j, 0) + b * load(spline, first + 1, j, 0)
            taken += c * load(spline, first + 2, j, 0) + d * load(spline, first + 3, j, 0)
            store(residual, 0, j, load(residual, 0, j, 0) - taken)
    for k in range(count - count % 4, count):
        taken = smooth[k] * modes[k]
        for j in range(unsigned(bins)):
            residual[j] -= taken * spline[k, j]
    return squares


@compiled
def linear_ratios(problem: Problem, x: Array) -> Array:
    """The Gaussian constraints that pull at `x` as the problem's own do."""
    out: Array = np.empty(problem.ratios.shape)
    for row in range(len(out)):
        miss = dot(problem.ratios[row], x, out.shape[1])
        factor = 1 / np.sqrt(np.sqrt(1 + problem.tails[row] * miss * miss))
        for m in range(out.shape[1]):
            out[row, m] = factor * problem.ratios[row, m]
    return out


@borrowing
def _prior(mean: Array, problem: Problem, x: Array, gradient: Array) -> float:
    precision, ratios, squares = problem.precision, problem.ratios, 0.0
    for p in range(unsigned(len(x))):
        gradient[p] = precision[p] * (x[p] - mean[p])
        squares += gradient[p] * (x[p] - mean[p])
    for row in range(len(ratios)):
        miss = dot(ratios[row], x, ratios.shape[1])
        root = np.sqrt(1 + problem.tails[row] * miss * miss)
        squares += 2 * miss * miss / (1 + root)  # the pseudo-Huber loss
        for m in range(unsigned(ratios.shape[1])):
            gradient[m] += miss / root * ratios[row, m]
    return squares


@borrowing
def _add_voigt_gradient(pulled: Array, tau: Array, count: int, shared: Array) -> None:
    lorentz = gauss = skew = 0.0
    for t in range(unsigned(count)):
        lorentz += abs(tau[t]) * pulled[0, t]
        gauss += tau[t] * tau[t] * pulled[0, t]
        skew += tau[t] * tau[t] * tau[t] * pulled[1, t]
    shared[LORENTZ] += lorentz
    shared[GAUSS] += gauss
    shared[SKEW] += skew


@borrowing
def evaluate(model: Model, problem: Problem, work: Work, x: Array) -> float:
    """Half the penalised sum of squares at `x`. Its gradient costs one more transform, and is left in `work`."""
    echoes, size, _, points = model.basis.shape
    position, turn, a, b, gradient = model.position, model.turn, work.a, work.b, work.gradient
    shared, own, coefficients = x[size:], x[size + SHARED : model.first_shape], x[model.first_shape :]
    by_own, pull = gradient[size + SHARED : model.first_shape], work.pull
    bins = len(position)
    squares = _prior(model.mean, problem, x, gradient)
    first_turn = turned(0.0, -shared[PHASE_SLOPE] * position[0])
    next_turn = turned(0.0, shared[PHASE_SLOPE] * (position[0] - position[1]))
    for e in range(echoes):
        tau, elapsed, basis, shapes = model.tau[e], model.elapsed[e], model.basis[e], model.shapes[e]
        bare, voigt, carrier, envelope = work.bare[e], work.voigt[e], work.carrier[e], work.envelope[e]
        phased, fitted, residual, echoed = work.phased[e], work.fitted[e], work.residual[e], work.echoed[e]
        weight, background = problem.weight[e], problem.background[e]

        count = voigt_envelope(
            tau, shared[PHASE], shared[SHIFT], shared[LORENTZ], shared[GAUSS], shared[SKEW], envelope
        )
        _scale(envelope, problem.taper, voigt)
        _scale(envelope, problem.taper, envelope)
        if len(coefficients):
            count = points
            geometric(
                carrier,
                turned(0.0, shared[PHASE] + shared[SHIFT] * tau[0]),
                turned(0.0, shared[SHIFT] * (tau[1] - tau[0])),
                count,
            )
            _scale(carrier, problem.taper, carrier)
            _add_shapes(shapes, coefficients, carrier, a, envelope)
        shape_signals(basis, model.reach, tau, elapsed, own, x, work.signals[e], bare)
        times(bare, envelope, points, a)
        real_spectrum(a, turn, model.offset, b, fitted)
        geometric(phased, first_turn, next_turn, bins)
        times(phased, problem.data[e], bins, phased)
        for j in range(unsigned(bins)):
            residual[j] = weight * (phased[0, j] + background[j] - fitted[j])
        squares += _remove_baseline(residual, model.spline, problem.smooth, work.modes[e])

        a.fill(0.0)
        slope = 0.0
        for j in range(unsigned(bins)):
            slope += residual[j] * phased[1, j] * position[j]
        for j in range(unsigned(bins)):
            k = unsigned(model.offset) + j
            a[k & unsigned(1), k >> unsigned(1)] = weight * residual[j]
        gradient[size + PHASE_SLOPE] += weight * slope
        unfold(b if transform(a, b, integer(1), turn) else a, echoed, turn)
        times(echoed, bare, count, b)
        times(b, voigt, count, a)
        _add_voigt_gradient(a, tau, count, gradient[size:])
        if len(coefficients):
            times(b, carrier, count, a)
            for k in range(len(coefficients)):
                gradient[model.first_shape + k] += (1.0 if k % 2 else -1.0) * dot(shapes[k], a[k % 2], count)
        times(b, envelope, count, a)
        phase = 0.0
        for t in range(unsigned(count)):
            phase += a[1, t]
        gradient[size + PHASE] += phase
        times(echoed, envelope, count, a)
        for t in range(unsigned(count)):
            pull[0, t], pull[1, t] = a[0, t], a[1, t]
        for t in range(unsigned(count)):
            pull[2, t], pull[3, t] = tau[t], elapsed[t]
        gradient[size + SHIFT] += add_signal_gradients(work.signals[e], model.reach, count, x, pull, gradient, by_own)
    return squares / 2
