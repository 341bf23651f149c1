"""What a test would give with no effect: the residuals of the model without the term, with their signs flipped.

This is the scheme of Freedman and Lane for independent, symmetric errors. A residual stays with its subject, and so
with that subject's covariates, variance and missing places. A participant has one sign for all scans and places,
which keeps their correlation.
"""

from dataclasses import replace

import numpy as np

from mrsx.kernels.jit import Array
from mrsx.kernels.random_effects import between_variance, weights_of
from mrsx.kernels.regression import Problem, combine, over, solve


def draw_signs(participants: int, count: int, seed: int) -> Array:
    """(participant, flip), of 1 and -1."""
    return np.random.default_rng(seed).choice(np.array([-1, 1], np.int8), (count, participants)).T


def evidence(f: Array, n_tested: int, dof: Array) -> Array:
    """F on the scale of chi-squared, by Bartlett's correction, so that places with few and many subjects compare.

    >>> float(evidence(np.array(2.228**2), 1, np.array(10.0)).round(1))  # both at p = 0.05
    3.8
    """
    return (dof + n_tested / 2 - 1) * np.log1p(f * (n_tested / dof))


class Flipper:
    """The test of the data as they are, in `observed`, and with any signs.

    Both use the weights of the model without the term. Those depend on the residuals' sizes and hardly on their
    signs, so they favour no flip. The weights of the full model would favour the data as they are.
    """

    def __init__(self, problem: Problem) -> None:
        self.n_tested = n_tested = problem.n_tested
        without = replace(problem, columns=problem.columns[:, :-n_tested])
        between = between_variance(without, np.ones((1, problem.values.shape[1]), bool))
        fit = solve(problem, weights_of(problem, between))
        tested = fit.basis[:, -n_tested:]
        residuals = fit.residuals + combine(tested, fit.coefficients[:, -n_tested:])
        self.dof = fit.spare.sum(axis=1, keepdims=True)
        self.observed = self._test(fit.coefficients[:, -n_tested:, None], np.vecdot(fit.weights * residuals, residuals))
        # The fit draws a precise value towards itself, which leaves its residual too small.
        spare = fit.spare + fit.weights * (tested**2).sum(axis=1)
        residuals = over(residuals, np.sqrt(np.where(spare > 1e-9, spare, 0)))
        self.parts = problem.by_participant(fit.basis * (fit.weights * residuals)[:, None])
        self.total = np.vecdot(fit.weights * residuals, residuals)

    def _test(self, coefficients: Array, total: Array) -> Array:
        squares, total = coefficients**2, total[:, None]
        left = np.maximum(total - squares.sum(axis=1), 1e-14 * total)
        f = over(squares[:, -self.n_tested :].mean(axis=1) * self.dof, left)
        size = evidence(f, self.n_tested, self.dof)
        return np.copysign(size, coefficients[:, -1]) if self.n_tested == 1 else size

    def __call__(self, signs: Array) -> Array:
        """(place, flip): the `evidence`. If one column is tested, it has the sign of the effect."""
        places, columns, participants = self.parts.shape
        coefficients = self.parts.reshape(-1, participants) @ signs.astype(float)
        return self._test(coefficients.reshape(places, columns, signs.shape[1]), self.total)
