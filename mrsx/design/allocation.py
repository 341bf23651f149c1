"""Share scans among echo times. Information adds over scans, so the variance is convex in the shares."""

from dataclasses import dataclass

import numpy as np

from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.information import RIDGE, bounds, covariance

GAP = 1e-3  # of the variance, at which the search stops
_MOST_STEPS = 20_000


@dataclass(frozen=True)
class Criterion:
    """The sum of the variances of `targets` @ parameters, for any numbers of scans."""

    scan: Array  # (echo, parameter, parameter)
    prior: Array
    free: Array
    targets: Array  # (target, parameter)

    def _inverted(self, scans: Array) -> tuple[Array, Array]:
        used = np.flatnonzero(scans)
        fisher = self.prior + np.tensordot(scans[used].astype(float), self.scan[used], 1)
        return fisher, covariance(fisher, self.free, RIDGE)

    def bounds(self, scans: Array, rows: Array) -> Array:
        return bounds(*self._inverted(scans), self.free, np.zeros(len(self.free), bool), rows)

    def __call__(self, scans: Array) -> float:
        """The root of that sum; infinite if a target cannot be estimated."""
        return float(np.linalg.norm(self.bounds(scans, self.targets)))

    def gains(self, scans: Array) -> tuple[float, Array]:
        """The variance, and how much one more scan at each echo time would lower it, to first order."""
        spread = self.targets @ self._inverted(scans)[1]
        return float((spread * self.targets).sum()), self.scan.reshape(len(self.scan), -1) @ (spread.T @ spread).ravel()


def best_shares(criterion: Criterion, total: int) -> tuple[Array, float]:
    """The best fractional numbers of scans, and a bound that no design on this grid can beat.

    The steps are multiplicative (Silvey, Titterington and Torsney 1978). The bound is the equivalence theorem's:
    a convex function lies above its tangent, and the tangent is lowest with all scans at the best echo time.
    """
    scans, least = np.full(len(criterion.scan), total / len(criterion.scan)), 0.0
    if not np.isfinite(criterion(scans)):
        return scans, np.inf
    for _ in range(_MOST_STEPS):
        variance, gains = criterion.gains(scans)
        least = max(least, variance - (total * gains.max() - gains @ scans))
        if least >= (1 - GAP) * variance:
            break
        scans = np.maximum(scans * np.sqrt(np.maximum(gains, 0) / gains.max()), 1e-12)
        scans *= total / scans.sum()
    return scans, float(np.sqrt(least))


def rounded(shares: Array, total: int) -> Array:
    """By largest remainders."""
    scans = np.floor(shares).astype(int)
    scans[np.argsort(scans - shares, kind="stable")[: total - scans.sum()]] += 1
    return scans


def exchanged(criterion: Criterion, scans: Array) -> Array:
    """Move one scan at a time while that lowers the bound."""
    best, moves = criterion(scans), np.eye(len(scans), dtype=int)
    while True:
        trials = [scans - moves[old] + new for old in np.flatnonzero(scans) for new in moves]
        values = [criterion(trial) for trial in trials]
        if not min(values) < best * (1 - 1e-7):
            return scans
        best, scans = min(values), trials[int(np.argmin(values))]
