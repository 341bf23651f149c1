"""The group model at the places of one block."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mrsx.cohort.models.blocks import Block, placed
from mrsx.cohort.models.corrections import Flipped, flip_block
from mrsx.cohort.models.design import Design
from mrsx.cohort.models.soundness import LEAST_DOF
from mrsx.kernels import random_effects
from mrsx.kernels.jit import Array
from mrsx.kernels.regression import Problem, over, solve
from mrsx.kernels.sign_flips import Flipper
from mrsx.schema.models import ModelStatus

_ROUNDING = 1e-20  # of the values' sum of squares


def two_sided(t: Array, dof: Array) -> Array:
    return 2 * special.stdtr(dof, -np.abs(t))


@dataclass(frozen=True)
class PlaceTests:
    design: Design
    least: int
    groups: Array  # (group, row): the rows that share a variance between subjects

    def _problem(self, block: Block) -> tuple[Problem, Array, Array]:
        """The problem at every place, each place's status, and its participants."""
        design = self.design
        problem = design.problem(block.values, block.variances, block.by_place)
        if design.within:
            repeated = problem.to_rows(problem.by_participant(problem.present.astype(int)) > 1)
            problem = replace(problem, present=problem.present & repeated)

        def participants(rows: Array) -> Array:
            return (problem.by_participant((problem.present & rows).astype(int)) > 0).sum(axis=1)

        cells = list(design.cells(design.terms[-1]).values())
        if design.is_averaged:
            cells = [np.logical_or.reduceat(scans, design.first_rows) for scans in cells]
        fewest = np.min([participants(rows) for rows in (problem.present, *cells)], axis=0)
        fit = solve(problem, problem.present.astype(float))
        spare = fit.spare @ self.groups.T
        status = np.full(len(fewest), ModelStatus.OK)
        status[fit.squares.sum(axis=1) <= _ROUNDING * (problem.values**2).sum(axis=1)] = ModelStatus.NO_SCATTER
        status[~fit.kept[:, -problem.n_tested :].all(axis=1)] = ModelStatus.CONFOUNDED
        too_few = (fewest < self.least) | (spare.sum(axis=1) < LEAST_DOF - 0.5) | (spare.min(axis=1) < 0.5)
        status[too_few] = ModelStatus.TOO_FEW
        return problem, status, participants(problem.present)

    def __call__(self, block: Block) -> dict[str, Array]:
        """The variables of the result, and for `unequal_spread` the sums (1, row) of `squares` and `spare`."""
        problem, status, participants = self._problem(block)
        tested = np.flatnonzero(status == ModelStatus.OK)
        problem = problem.at(tested)
        between = random_effects.between_variance(problem, self.groups)
        fit = random_effects.scaled_solution(problem, between, self.groups)
        test = random_effects.column_test(problem, fit, between, self.groups)
        if self.design.has_own_slopes:
            test = random_effects.by_participants(problem, fit, test)
        t, reach = over(test.effect, test.se), special.stdtrit(test.dof, 0.975) * test.se
        found = {
            "effect": test.effect,
            "se": test.se,
            "ci_low": test.effect - reach,
            "ci_high": test.effect + reach,
            "t": t,
            "p_contrast": two_sided(t, test.dof),
            "f": test.f,
            "dof": test.f_dof,
            "p": special.fdtrc(problem.n_tested, test.f_dof, test.f),
            "mean": np.vecdot(fit.weights, problem.values) / fit.weights.sum(axis=1),
            "between_sd": np.sqrt(np.vecdot(between, problem.present) / problem.present.sum(axis=1)),
        }
        sums = {"squares": fit.squares.sum(axis=0)[None], "spare": fit.spare.sum(axis=0)[None]}
        return placed(found, tested, len(status)) | sums | {"n_subjects": participants, "model_status": status}

    def flipped(self, signs: Array, threshold: float, block: Block) -> Flipped:
        problem, status, _ = self._problem(block)
        tested = np.flatnonzero(status == ModelStatus.OK)
        return flip_block(Flipper(problem.at(tested)), tested, len(status), signs, threshold)
