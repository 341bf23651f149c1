"""The Jacobian, the Fisher information that it gives, and the Cramér-Rao bounds. None of this needs data."""

from typing import NamedTuple

import numpy as np

from mrsx.kernels.dense import dot, invert, multiply, products
from mrsx.kernels.fft import fold, times, transform
from mrsx.kernels.jit import Array, compiled, integer, truth, unsigned
from mrsx.kernels.lanes import lanes_of
from mrsx.kernels.lcm.model import GAUSS, LORENTZ, PHASE, PHASE_SLOPE, SHARED, Model, Work
from mrsx.kernels.lcm.signals import one_signal

BATCH = 16  # columns transformed together: one vector of singles, and few enough to stay in cache
RIDGE = 1e-11
# A variance that the ridge alone holds back belongs to something that cannot be estimated.
_RIDGE_SHARE = 0.05


class Curvature(NamedTuple):
    """J'J and the baseline's modes of J, which give the information at any stiffness; then scratch space."""

    gram: Array  # (parameter, parameter), lower triangle
    overlap: Array  # (echo, parameter, mode)
    jacobian: Array  # (parameter, bin) of the last echo, weighted; single precision from here on
    spline: Array
    turn: Array
    x: Array
    y: Array


def curvature_space(model: Model) -> Curvature:
    echoes, _, _, points = model.basis.shape
    modes, bins = model.spline.shape
    rows, padded = -(-len(model.lower) // BATCH) * BATCH, -(-modes // 4) * 4
    spline = np.zeros((padded, bins), np.float32)
    spline[:modes] = model.spline
    return Curvature(
        np.zeros((rows, rows)),
        np.zeros((echoes, rows, padded)),
        np.zeros((rows, bins), np.float32),
        spline,
        model.turn.astype(np.float32),
        *np.zeros((2, 2, points * BATCH), np.float32),
    )


@compiled
def _pack(signal: Array, factors: Array, scale: float, turns: bool, lane: int, packed: Array) -> None:
    """Put scale * factors * signal, times i if it `turns`, in one lane of the next batch of transforms."""
    real, sign = (unsigned(1), -scale) if turns else (unsigned(0), scale)
    for t in range(unsigned(len(factors))):
        at = t * unsigned(BATCH) + unsigned(lane)
        packed[0, at] = sign * factors[t] * signal[real, t]
        packed[1, at] = scale * factors[t] * signal[unsigned(1) - real, t]


@compiled
def _column(model: Model, work: Work, x: Array, e: int, p: int, powers: Array, lane: int, packed: Array) -> None:
    """The derivative of one echo's signal by parameter `p`."""
    _, size, _, points = model.basis.shape
    source, under, factors, scale, turns = work.bare[e], work.envelope[e], powers[0], 1.0, False
    if p >= model.first_shape:
        under, factors, turns = work.carrier[e], model.shapes[e, p - model.first_shape], (p - model.first_shape) % 2 > 0
    elif size <= p < size + SHARED:
        kind = p - size
        under = work.voigt[e] if kind >= LORENTZ else under
        factors = powers[max(kind - PHASE_SLOPE, 0)]
        turns = kind != LORENTZ and kind != GAUSS
    else:
        m, source = p if p < size else (p - SHARED) % size, work.b
        own = x[size + SHARED : model.first_shape]
        one_signal(model.basis[e], model.reach[m], model.tau[e], model.elapsed[e], own, m, source)
        if p >= size:
            kind = (p - SHARED) // size  # 1 is the shift, 2 the damping and 3 the rate
            factors, scale, turns = powers[kind if kind < 3 else 5], x[m], kind == 1
    times(source, under, points, work.a)
    _pack(work.a, factors, scale, turns, lane, packed)


@compiled
def _powers(tau: Array, elapsed: Array, out: Array) -> None:
    """What the derivatives by amplitude, shift, Lorentzian, Gaussian, skew and rate multiply a signal by."""
    for t in range(len(tau)):
        u = tau[t]
        out[0, t], out[1, t], out[2, t] = 1.0, u, -abs(u)
        out[3, t], out[4, t], out[5, t] = -u * u, u * u * u, -elapsed[t]


@compiled
def differentiate(model: Model, weight: Array, work: Work, x: Array, count: int, exact: bool, out: Curvature) -> None:
    """Fill `out` for the first `count` parameters. `work` must be that of `evaluate` at `x`.

    Sums in single precision serve for a step. A bound needs them `exact`, to tell what cannot be estimated.
    """
    echoes, size, _, points = model.basis.shape
    position, packed, jacobian = model.position, out.x, out.jacobian
    bins, batch, offset, modes = len(position), integer(BATCH), unsigned(model.offset), len(model.spline)
    columns, wanted, powers = np.empty(count, np.int64), 0, np.empty((6, points))
    for p in range(count):
        # The slope's column is the phase's, times the position. A signal that is absent has no shift or decay.
        if p == size + PHASE_SLOPE or (size + SHARED <= p < model.first_shape and x[(p - SHARED) % size] == 0):
            jacobian[p].fill(0.0)
        else:
            columns[wanted] = p
            wanted += 1
    out.gram.fill(0.0)
    out.overlap.fill(0.0)
    for e in range(echoes):
        scale = np.float32(weight[e])
        _powers(model.tau[e], model.elapsed[e], powers)
        for first in range(0, wanted, BATCH):
            lanes = min(BATCH, wanted - first)
            if lanes < BATCH:
                packed.fill(0.0)
            for lane in range(lanes):
                _column(model, work, x, e, columns[first + lane], powers, lane, packed)
            fold(packed, out.y, out.turn, lanes_of(packed))
            spectra = transform(out.y, packed, batch, out.turn)
            for lane in range(unsigned(lanes)):
                row = unsigned(columns[unsigned(first) + lane])
                for j in range(unsigned(bins)):
                    part, at = (offset + j) & unsigned(1), ((offset + j) >> unsigned(1)) * unsigned(BATCH)
                    jacobian[row, j] = scale * spectra[part, at + lane]
        if count > size + PHASE_SLOPE:
            for j in range(bins):
                jacobian[size + PHASE_SLOPE, j] = jacobian[size + PHASE, j] * position[j]
        if exact:
            products(jacobian, count, jacobian, count, truth(True), np.float64(0), out.gram)
            products(jacobian, count, out.spline, modes, truth(False), np.float64(0), out.overlap[e])
        else:
            products(jacobian, count, jacobian, count, truth(True), np.float32(0), out.gram)
            products(jacobian, count, out.spline, modes, truth(False), np.float32(0), out.overlap[e])


@compiled
def information(gram: Array, overlap: Array, smooth: Array, ratios: Array, diagonal: Array) -> Array:
    """The Fisher matrix of the first len(diagonal) parameters, with the baseline eliminated and priors added."""
    count, modes = len(diagonal), len(smooth)
    out, taken = np.empty((count, count)), np.empty((modes, count))
    for i in range(count):
        for j in range(unsigned(i + 1)):
            out[i, j] = gram[i, j]
        out[i, i] += diagonal[i]
    for e in range(len(overlap)):
        for k in range(modes):
            for i in range(count):
                taken[k, i] = overlap[e, i, k]
        for i in range(count):
            for k in range(modes):
                share = smooth[k] * taken[k, i]
                for j in range(unsigned(i + 1)):
                    out[i, j] -= share * taken[k, j]
    for row in range(len(ratios)):
        for i in range(ratios.shape[1]):
            for j in range(i + 1):
                out[i, j] += ratios[row, i] * ratios[row, j]
    for i in range(count):
        for j in range(i):
            out[j, i] = out[i, j]
    return out


@compiled
def covariance(fisher: Array, free: Array, ridge: float) -> Array:
    """The inverse over the `free` parameters. The rows of the others, and of those with no information, are 0."""
    scale = np.zeros(len(fisher))
    for i in range(len(fisher)):
        if free[i] and fisher[i, i] > 0:
            scale[i] = 1.0 / np.sqrt(fisher[i, i])
    return invert(fisher, scale, ridge)


@compiled
def bounds(fisher: Array, inverse: Array, free: Array, resting: Array, weights: Array) -> Array:
    """The bound, as an SD, of each row of weights @ parameters; infinite for what cannot be estimated.

    `inverse` leaves out the `resting` parameters, which sit at zero. A row is bounded with those of them
    restored that it counts with a positive weight, if it has no other such parameter.
    """
    count = len(fisher)
    out, spread, column = np.empty(len(weights)), np.empty(count), np.empty(count)
    for r in range(len(weights)):
        row, moving, blind, restored = weights[r], False, False, 0.0
        spread.fill(0.0)
        for p in range(len(row)):
            if row[p] != 0 and free[p] and not resting[p]:
                moving, blind = moving or row[p] > 0, blind or not inverse[p, p] > 0
                for q in range(unsigned(count)):
                    spread[q] += row[p] * inverse[p, q]
        variance, held_back = dot(row, spread, len(row)), 0.0
        for q in range(count):
            held_back += RIDGE * fisher[q, q] * spread[q] ** 2
        for p in range(len(row)):
            if row[p] > 0 and resting[p] and not moving:
                multiply(inverse, count, fisher[p], column)
                left = fisher[p, p] - dot(fisher[p], column, count)
                blind = blind or not left > RIDGE / _RIDGE_SHARE * fisher[p, p]
                restored = max(restored, row[p] ** 2 / left)
        out[r] = np.inf if blind or held_back > _RIDGE_SHARE * variance else np.sqrt(variance + restored)
    return out
