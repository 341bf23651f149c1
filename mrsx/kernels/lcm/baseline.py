"""The penalised spline baseline, and the choice of its stiffness."""

from dataclasses import dataclass

import numpy as np

from mrsx.kernels.dense import backward, cholesky, dot, forward, multiply
from mrsx.kernels.jit import Array, compiled

KNOT_SPACING = 0.15  # ppm
_LINE = 2.05  # degrees of freedom of the stiffest baseline: all but a straight line
_CANDIDATES = 14
# What one more degree of freedom must save, in variances of the residual.
PRICE = 30.0
# Candidates within about this much of the best are blended, so that the choice never jumps.
_BLEND = 8.0


@dataclass(frozen=True)
class Spline:
    """Cubic B-splines with a second-difference penalty, diagonalised (Demmler and Reinsch)."""

    modes: Array  # (mode, bin), orthonormal
    roughness: Array  # (mode)
    width: float  # ppm
    log_penalty: Array  # a table of the penalty's weight against the degrees of freedom that it leaves
    freedom: Array

    def penalty(self, stiffness: float | Array) -> Array:
        return np.exp(np.interp(self.width / stiffness, self.freedom, self.log_penalty))

    def smoother(self, stiffness: float) -> Array:
        """The share of each mode that a baseline with one degree of freedom per `stiffness` ppm takes."""
        return 1 / (1 + self.penalty(stiffness) * self.roughness)

    def candidates(self) -> Array:
        return self.width / np.geomspace(_LINE, max(_LINE, 0.8 * len(self.modes)), _CANDIDATES)


def make_spline(position: Array, *, wanted: bool = True) -> Spline:
    """The baseline over bins at `position` (ppm). One that is not wanted has no modes."""
    width = float(np.ptp(position))
    if not wanted:
        return Spline(np.zeros((0, len(position))), np.zeros(0), width, np.zeros(2), np.arange(2.0))
    spans = int(np.clip(round(width / KNOT_SPACING), 1, max(1, len(position) // 6)))
    distance = np.abs((position - position.min()) / width * spans - np.arange(-1, spans + 2)[:, None])
    splines = np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3
    q, r = np.linalg.qr(splines.T)
    differences = np.diff(np.linalg.inv(r), 2, axis=0)
    roughness, vectors = np.linalg.eigh(differences.T @ differences)
    roughness[:2] = 0
    roughness /= roughness[-1]
    log_penalty = np.linspace(22, -6, 281)
    freedom = (1 / (1 + np.exp(log_penalty)[:, None] * roughness)).sum(axis=1)
    return Spline(np.ascontiguousarray((q @ vectors).T), roughness, width, log_penalty, freedom)


@compiled
def savings(inverse: Array, gradient: Array, overlap: Array, modes: Array, smooth: Array, penalties: Array) -> Array:
    """What each baseline saves in the sum of squares, when the other parameters follow it linearly.

    inverse : of the Fisher matrix with no baseline. gradient : with the baseline `smooth`.
    penalties : (candidate, mode). Echoes are taken one at a time, which is exact for one.
    """
    count, size = len(inverse), penalties.shape[1]
    out, bare, newton = np.zeros(len(penalties)), gradient.copy(), np.empty(count)
    for e in range(len(modes)):
        for p in range(count):
            for k in range(size):
                bare[p] -= overlap[e, p, k] * smooth[k] * modes[e, k]
    multiply(inverse, count, bare, newton)
    out.fill(dot(bare, newton, count))
    rows, spread = np.empty((size, count)), np.empty(count)
    left, system, pull, solution = (np.empty((size, size)), np.empty((size, size)), np.empty(size), np.empty(size))
    for e in range(len(modes)):
        for k in range(size):
            for p in range(count):
                rows[k, p] = overlap[e, p, k]
            multiply(inverse, count, rows[k], spread)
            pull[k] = modes[e, k] + dot(rows[k], newton, count)
            for j in range(k + 1):
                left[k, j] = (j == k) - dot(rows[j], spread, count)
        for c in range(len(penalties)):
            for k in range(size):
                for j in range(k + 1):
                    system[k, j] = left[k, j]
                system[k, k] += penalties[c, k] + 1e-9
                solution[k] = pull[k]
            cholesky(system, size, 1e-9)
            forward(system, size, solution)
            backward(system, size, solution)
            for k in range(size):
                out[c] += solution[k] * (pull[k] + penalties[c, k] * solution[k])
    return out


def choose(candidates: Array, freedom: Array, saved: Array, variance: float) -> float:
    """The stiffness whose savings best repay its degrees of freedom."""
    loss = PRICE * freedom - saved / variance
    weights = np.exp((loss.min() - loss) / _BLEND)
    return float(np.exp(weights @ np.log(candidates) / weights.sum()))
