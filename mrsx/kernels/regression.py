"""Weighted least squares at many places at once, each with its own weights, missing rows and columns.

Arrays are (place, row), and sets of columns are (place, column, row). A row that is missing has the weight 0 and
finite values. The rows of one participant are consecutive.
"""

from dataclasses import dataclass, replace

import numpy as np

from mrsx.kernels.jit import Array

ALIASED = 1e-10  # the share of a column's sum of squares that must be its own


def over(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is not above 0."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


@dataclass(frozen=True)
class Problem:
    """values = columns . coefficients + error, at each place."""

    values: Array
    variances: Array  # of each value's measurement
    present: Array
    columns: Array  # the tested ones come last
    n_tested: int
    first_rows: Array  # (participant)
    within: bool = False  # each participant has a mean of its own, beside the columns

    def at(self, places: Array) -> "Problem":
        own = {name: getattr(self, name)[places] for name in ("values", "variances", "present", "columns")}
        return replace(self, **own)

    def by_participant(self, rows: Array) -> Array:
        """Sums along the last axis."""
        return rows if len(self.first_rows) == rows.shape[-1] else np.add.reduceat(rows, self.first_rows, axis=-1)

    def to_rows(self, participants: Array) -> Array:
        return np.repeat(participants, np.diff(self.first_rows, append=self.values.shape[-1]), axis=-1)


@dataclass(frozen=True)
class Solution:
    """A fit. Rows of weight 0 have their residuals and their basis too, which predicts them."""

    weights: Array
    basis: Array  # the columns, made orthonormal under the weights in their order; 0 if aliased
    kept: Array  # (place, column): not aliased with those before it
    coefficients: Array  # (place, column), of the basis
    residuals: Array
    leverage: Array

    @property
    def squares(self) -> Array:
        """(place, row): the weighted squared residuals."""
        return self.weights * self.residuals**2

    @property
    def spare(self) -> Array:
        """(place, row): each row's share of the residual degrees of freedom."""
        return np.where(self.weights > 0, 1 - self.leverage, 0).clip(0)


def _along(basis: Array, weighted: Array) -> Array:
    return (basis @ weighted[:, :, None])[:, :, 0]


def combine(basis: Array, coefficients: Array) -> Array:
    return (coefficients[:, None] @ basis)[:, 0]


def solve(problem: Problem, weights: Array) -> Solution:
    """By Gram-Schmidt, so that a column which is aliased at one place is left out there alone."""
    shares = np.zeros_like(weights)
    if problem.within:
        shares = over(weights, problem.to_rows(problem.by_participant(weights)))

    def centred(rows: Array) -> Array:
        return rows - problem.to_rows(problem.by_participant(shares * rows)) if problem.within else rows

    basis, kept = np.zeros(problem.columns.shape), np.zeros(problem.columns.shape[:2], bool)
    for n in range(problem.columns.shape[1]):
        whole = problem.columns[:, n]
        own = centred(whole)
        if n:
            own = own - combine(basis[:, :n], _along(basis[:, :n], weights * own))
        size = np.vecdot(weights * own, own)
        kept[:, n] = size > ALIASED * np.vecdot(weights * whole, whole)
        basis[:, n] = own * over(kept[:, n], np.sqrt(size))[:, None]
    values = centred(problem.values)
    coefficients = _along(basis, weights * values)
    leverage = shares + weights * np.einsum("pcr,pcr->pr", basis, basis)
    return Solution(weights, basis, kept, coefficients, values - combine(basis, coefficients), leverage)
