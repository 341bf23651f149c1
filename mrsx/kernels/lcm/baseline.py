"""The penalised spline baseline, and the choice of its stiffness."""

from typing import NamedTuple

import numpy as np

from mrsx.kernels.dense import backward, cholesky, copy, dot, forward, multiply
from mrsx.kernels.jit import Array, borrowing, compiled, unsigned
from mrsx.kernels.references import by_reference

KNOT_SPACING = 0.15  # ppm
_LINE = 2.05  # degrees of freedom of the stiffest baseline: all but a straight line
_CANDIDATES = 14
_FIRST_STIFFNESS = 0.3  # ppm: supple, so that fat and water cannot pull the first stage astray
# What the baseline may leave unsaved for the sake of stiffness, in variances of the residual.
LOSS = 90.0

# Fat that is out of phase and the foot of water bend the baseline near them. With one stiffness throughout, they
# would make it supple under glutamate too. So its bends count by these factors at these shifts in ppm.
_PLACES = (1.4, 1.8, 3.6, 3.9)
_BENDING = (0.12, 1.0, 1.0, 0.07)


@by_reference
class Spline(NamedTuple):
    """Cubic B-splines with a second-difference penalty, diagonalised (Demmler and Reinsch)."""

    roughness: Array  # (mode)
    width: float  # ppm
    log_penalty: Array  # a table of the penalty's weight against the degrees of freedom that it leaves
    freedom: Array
    candidates: Array  # the stiffnesses to choose from, the most supple last
    first_stiffness: float
    stiffness: float  # NaN to choose it for each spectrum


@borrowing
def _penalty(spline: Spline, stiffness: float) -> float:
    wanted, table, n = spline.width / stiffness, spline.freedom, 1
    while n < len(table) - 1 and table[n] < wanted:
        n += 1
    share = min(max((wanted - table[n - 1]) / (table[n] - table[n - 1]), 0.0), 1.0)
    return np.exp(spline.log_penalty[n - 1] + share * (spline.log_penalty[n] - spline.log_penalty[n - 1]))


@compiled
def smoother(spline: Spline, stiffness: float) -> Array:
    """The share of each mode that a baseline with one degree of freedom per `stiffness` ppm takes."""
    penalty, out = _penalty(spline, stiffness), np.empty(len(spline.roughness))
    for k in range(len(out)):
        out[k] = 1 / (1 + penalty * spline.roughness[k])
    return out


def make_spline(position: Array, stiffness: float | None, *, wanted: bool = True) -> tuple[Spline, Array]:
    """The baseline over bins at `position` (ppm), and its orthonormal modes (mode, bin): none if not wanted."""
    width = float(np.ptp(position))
    if not wanted:
        nothing = Spline(np.zeros(0), width, np.zeros(2), np.arange(2.0), np.ones(1), np.inf, np.inf)
        return nothing, np.zeros((0, len(position)))
    spans = int(np.clip(round(width / KNOT_SPACING), 1, max(1, len(position) // 6)))
    distance = np.abs((position - position.min()) / width * spans - np.arange(-1, spans + 2)[:, None])
    splines = np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3
    q, r = np.linalg.qr(splines.T)
    differences = np.diff(np.linalg.inv(r), 2, axis=0)
    knots = position.min() + width * np.arange(spans + 1) / spans
    differences *= np.exp(np.interp(knots, _PLACES, np.log(_BENDING)))[:, None]
    roughness, vectors = np.linalg.eigh(differences.T @ differences)
    roughness[:2] = 0
    roughness /= roughness[-1]
    log_penalty = np.linspace(30, -6, 361)
    freedom = (1 / (1 + np.exp(log_penalty)[:, None] * roughness)).sum(axis=1)
    candidates = width / np.geomspace(_LINE, max(_LINE, 0.8 * len(roughness)), _CANDIDATES)
    spline = Spline(roughness, width, log_penalty, freedom, candidates, _FIRST_STIFFNESS, float(stiffness or np.nan))
    return spline, np.ascontiguousarray((q @ vectors).T)


@compiled
def savings(inverse: Array, gradient: Array, overlap: Array, modes: Array, smooth: Array, spline: Spline) -> Array:
    """What each candidate saves in the sum of squares, when the other parameters follow it linearly.

    inverse : of the Fisher matrix with no baseline. gradient : with the baseline `smooth`.
    Echoes are taken one at a time, which is exact for one.
    """
    count, size, roughness = len(inverse), len(smooth), spline.roughness
    out, bare, newton = np.empty(len(spline.candidates)), np.empty(count), np.empty(count)
    copy(gradient, bare)
    for e in range(len(modes)):
        for k in range(size):
            for p in range(unsigned(count)):
                bare[p] -= overlap[e, k, p] * smooth[k] * modes[e, k]
    multiply(inverse, count, bare, newton)
    out.fill(dot(bare, newton, count))
    spread = np.empty(count)
    left, system, pull, solution = (np.empty((size, size)), np.empty((size, size)), np.empty(size), np.empty(size))
    for e in range(len(modes)):
        rows = overlap[e]
        for k in range(size):
            multiply(inverse, count, rows[k], spread)
            pull[k] = modes[e, k] + dot(rows[k], newton, count)
            for j in range(k + 1):
                left[k, j] = (j == k) - dot(rows[j], spread, count)
        for c in range(len(out)):
            penalty = _penalty(spline, spline.candidates[c])
            for k in range(size):
                for j in range(k + 1):
                    system[k, j] = left[k, j]
                system[k, k] += penalty * roughness[k] + 1e-9
                solution[k] = pull[k]
            cholesky(system, size, 1e-9)
            forward(system, size, solution)
            backward(system, size, solution)
            for k in range(size):
                out[c] += solution[k] * (pull[k] + penalty * roughness[k] * solution[k])
    return out


@borrowing
def choose_stiffness(spline: Spline, saved: Array, variance: float) -> float:
    """The stiffness at which the baseline saves `LOSS` variances less than the most supple one.

    The savings only fall as the baseline stiffens, so this choice cannot jump, as the best of two optima would.
    """
    candidates, wanted = spline.candidates, saved[-1] - LOSS * variance
    if not np.isnan(spline.stiffness):
        return spline.stiffness
    for c in range(len(saved) - 2, -1, -1):
        if saved[c] < wanted:
            share = (saved[c + 1] - wanted) / (saved[c + 1] - saved[c])
            return candidates[c + 1] * np.exp(share * np.log(candidates[c] / candidates[c + 1]))
    return candidates[0]
