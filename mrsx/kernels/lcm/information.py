"""The Fisher information that a Jacobian gives, and the Cramér-Rao bounds. None of this needs data."""

import numpy as np

from mrsx.kernels.dense import add_products, dot, invert, multiply, padded, zeros
from mrsx.kernels.jit import Array, compiled, truth, unsigned

RIDGE = 1e-11
# A variance that the ridge alone holds back belongs to something that cannot be estimated.
_RIDGE_SHARE = 0.05


@compiled
def information(gram: Array, overlap: Array, smooth: Array, ratios: Array, diagonal: Array) -> Array:
    """The Fisher matrix of the first len(diagonal) parameters, with the baseline eliminated and priors added."""
    count, modes, size, length = len(diagonal), len(smooth), ratios.shape[1], padded(len(diagonal))
    added, rows, out = zeros(length, length), zeros(max(modes, len(ratios)), length), np.empty((count, count))
    for row in range(len(ratios)):
        for m in range(size):
            rows[row, m] = ratios[row, m]
    add_products(rows, size, rows, size, len(ratios), truth(True), added)
    for e in range(len(overlap)):
        for k in range(unsigned(modes)):
            for i in range(unsigned(count)):
                rows[k, i] = -smooth[k] * overlap[e, k, i]
        add_products(rows, count, overlap[e], count, modes, truth(True), added)
    for i in range(unsigned(count)):
        for j in range(i + unsigned(1)):
            out[i, j] = out[j, i] = gram[i, j] + added[i, j]
        out[i, i] += diagonal[i]
    return out


@compiled
def covariance(fisher: Array, free: Array, ridge: float) -> Array:
    """The inverse over the `free` parameters. The rows of the others, and of those with no information, are 0."""
    scale = np.empty(len(fisher))
    for i in range(len(fisher)):
        scale[i] = 1.0 / np.sqrt(fisher[i, i]) if free[i] and fisher[i, i] > 0 else 0.0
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
