"""Values of regions from voxels that mix them.

    value[voxel] = sum over regions of share[voxel, region] * value[region] + error[voxel]

The variance of a voxel's error is that of its fit, plus a scatter that all voxels share: no region is uniform.
Errors at a distance of (di, dj, dk) voxels have the correlation r_i ** di**2 * r_j ** dj**2 * r_k ** dk**2.
The scatter and the three r are estimated from the residuals by the method of moments, allowing for what the fit
absorbs. Voxels are weighted by their variance, and the correlation enters the standard errors.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]

_ROUNDS = 4
_REACH = 3  # voxels, beyond which errors count as independent
_MOST_CORRELATION = 0.8
_LEAST_PAIRS = 8
_LEAST_SPARE_VOXELS = 3
_DENSE_BELOW = 100_000  # cells of the table of shares; sparse products are slower for small ones
# A weak prior keeps regions that cannot be told apart from making all others undefined.
_PRIOR_OVER_MEAN = 0.5
_PRIOR_OVER_ERROR = 30.0
_GEOMETRIC_PRIOR = 0.01


class Neighbours:
    """The pairs of voxels that lie near each other along each axis."""

    def __init__(self, place: Array) -> None:
        self.place = place - place.min(axis=0)
        self.shape = tuple(self.place.max(axis=0) + 1)
        self.flat = np.ravel_multi_index(tuple(self.place.T), self.shape)
        self.adjacent = [self._adjacent(axis) for axis in range(3)]

    def _adjacent(self, axis: int) -> tuple[Array, Array]:
        index = np.full(self.shape, -1)
        index.flat[self.flat] = np.arange(len(self.flat))
        index = np.moveaxis(index, axis, 0)
        both = (index[:-1] >= 0) & (index[1:] >= 0)
        return index[:-1][both], index[1:][both]

    def correlate(self, columns: Any, correlation: Array) -> Any:
        """The voxels' correlation matrix times `columns` (voxel, region)."""
        size = int(np.prod(self.shape))
        if sparse.issparse(columns):
            spread = sparse.csr_array(
                (np.ones(len(self.flat)), (self.flat, np.arange(len(self.flat)))), (size, len(self.flat))
            )
            whole = spread @ columns
        else:
            whole = np.zeros((size, columns.shape[1]))
            whole[self.flat] = columns
        for axis in np.flatnonzero(correlation):
            lag = np.abs(np.subtract.outer(*[np.arange(self.shape[axis])] * 2))
            along = np.where(lag <= _REACH, correlation[axis] ** np.minimum(lag, _REACH) ** 2, 0)
            before, after = int(np.prod(self.shape[:axis])), int(np.prod(self.shape[axis + 1 :]))
            if sparse.issparse(whole):
                whole = (
                    sparse.kron(sparse.kron(sparse.eye_array(before), along), sparse.eye_array(after), "csr") @ whole
                )
            else:
                whole = (along @ whole.reshape(before, len(along), -1)).reshape(size, -1)
        return whole[self.flat]


def compact(shares: Any) -> Any:
    """The table of shares in the form that is quicker to work with."""
    return shares.toarray() if shares.shape[0] * shares.shape[1] < _DENSE_BELOW else sparse.csr_array(shares)


def _cross(left: Any, right: Any) -> Array:
    product = left.T @ right
    return product.toarray() if sparse.issparse(product) else product


def _scaled(shares: Any, rows: Array, columns: Array | None = None) -> Any:
    scaled = shares * rows[:, None] if columns is None else shares * rows[:, None] * columns
    return sparse.csr_array(scaled) if sparse.issparse(scaled) else scaled


def pure_voxels(shares: Any) -> Array:
    """(region): how many voxels wholly inside a region would measure it as well as these do."""
    information = _cross(shares, shares) + _GEOMETRIC_PRIOR * np.eye(shares.shape[1])
    return 1 / np.diag(np.linalg.inv(information))


def signal_shares(shares: Any, denominator: Array) -> Any:
    """The shares with which a quotient mixes: each region counts by how much of the denominator it gives.

    A voxel that is half thalamus and half ventricle has the thalamus's ratio to creatine.
    """
    known = np.isfinite(denominator)
    if not known.any() or not (typical := np.abs(denominator[known]).mean()) > 0:
        return shares
    part = shares[np.flatnonzero(known)]
    information = _cross(part, part) + _GEOMETRIC_PRIOR * np.eye(shares.shape[1])
    density = 1 + np.linalg.solve(information, part.T @ (denominator[known] / typical - 1))
    density = density.clip(0.01, None)
    return _scaled(shares, 1 / np.maximum(shares @ density, 0.01), density)


@dataclass(frozen=True)
class _Fit:
    """One weighted fit. `design` and `residual` are divided by each voxel's SD."""

    design: Any
    correlated: Any  # the correlation matrix times the design
    inverse: Array  # of the information, with the prior
    covariance: Array  # of the values, from the voxels' errors alone
    value: Array
    residual: Array

    def absorbed(self, first: Any, second: Any) -> float:
        """By how much the fit lowers the expected sum of residual[first] * residual[second]."""
        one, other = self.design[first], self.design[second]
        direct = _cross(one, self.correlated[second]) + _cross(other, self.correlated[first])
        return float((self.inverse * direct).sum() - (self.covariance * _cross(one, other)).sum())


def _fit(shares: Any, values: Array, sd: Array, prior: float, neighbours: Neighbours, correlation: Array) -> _Fit:
    design = _scaled(shares, 1 / sd)
    mean = np.average(values, weights=sd**-2)
    centred = (values - mean * (shares @ np.ones(shares.shape[1]))) / sd
    inverse = np.linalg.inv(_cross(design, design) + np.eye(shares.shape[1]) / prior**2)
    offset = inverse @ (design.T @ centred)
    correlated = neighbours.correlate(design, correlation)
    covariance = inverse @ _cross(design, correlated) @ inverse
    return _Fit(design, correlated, inverse, covariance, mean + offset, centred - design @ offset)


def _scatter(fit: _Fit, variance: Array, scatter: float, spare: float) -> float:
    """The common variance that would bring the residuals to their expected size: one Newton step on 1 / chi2."""
    squares = fit.residual**2
    slope = (squares / (variance + scatter)).sum()
    return max(scatter + (squares.sum() / spare - 1) * squares.sum() / slope, 0.0) if slope > 0 else 0.0


def _correlation(fit: _Fit, neighbours: Neighbours, spare: float, expected: Array) -> Array:
    found, size = expected.astype(float), (fit.residual**2).sum() / spare
    for axis, (first, second) in enumerate(neighbours.adjacent):
        if len(first) >= _LEAST_PAIRS and size > 1e-6:
            seen = fit.residual[first] @ fit.residual[second] / size
            found[axis] = (seen + fit.absorbed(first, second)) / len(first)
    return found.clip(0, np.maximum(expected, _MOST_CORRELATION))


def unmix(shares: Any, values: Array, errors: Array, neighbours: Neighbours, expected: Array) -> tuple[Array, Array]:
    """The value and the standard error of each region.

    shares : (voxel, region). values, errors : (voxel), finite; the errors above 0.
    expected : (3), the correlation of neighbours that is used where there are too few to estimate it.
    """
    variance, scatter, correlation = errors**2, 0.0, expected.astype(float)
    everyone = slice(None)
    for remaining in range(_ROUNDS, -1, -1):
        sd = np.sqrt(variance + scatter)
        prior = max(_PRIOR_OVER_MEAN * np.abs(values).mean(), _PRIOR_OVER_ERROR * float(np.median(sd)))
        prior = min(prior, 1e4 * float(sd.min()))  # keeps the information well conditioned
        fit = _fit(shares, values, sd, prior, neighbours, correlation)
        if not remaining or (spare := len(values) - fit.absorbed(everyone, everyone)) < _LEAST_SPARE_VOXELS:
            break
        scatter = _scatter(fit, variance, scatter, spare)
        correlation = _correlation(fit, neighbours, spare, expected)
    from_prior = (fit.inverse**2).sum(axis=1) / prior**2
    return fit.value, np.sqrt(np.diag(fit.covariance).clip(0) + from_prior)
