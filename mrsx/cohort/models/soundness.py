"""Whether a design can answer its question, judged before any value is read."""

from dataclasses import replace

import numpy as np

from mrsx.cohort.models.design import Design
from mrsx.cohort.models.formula import Term, keys_of, name_of
from mrsx.errors import input_error, name_some, warn
from mrsx.kernels.jit import Array
from mrsx.kernels.regression import Problem, Solution, solve

LEAST_DOF = 2
_MOSTLY_EXPLAINED = 0.9


def _trial(design: Design, rows: Array | None = None) -> tuple[Problem, Solution]:
    """The design with every value present. What differs between places is stood in for by arbitrary numbers."""
    draws = np.random.default_rng(0)
    ones = np.ones((1, len(design.scans)))
    values = ones if rows is None else np.where(rows, ones, np.nan)
    problem = design.problem(values, ones, {name: draws.uniform(1, 2, ones.shape) for name in design.by_place})
    return problem, solve(problem, problem.present.astype(float))


def _information(design: Design) -> Array:
    """(tested column): the sum of squares that the other columns leave it."""
    problem, fit = _trial(design)
    tested = slice(-problem.n_tested, None)
    return np.vecdot(fit.basis[0, tested], problem.columns[0, tested]) ** 2


def check_constants(design: Design) -> None:
    for own in design.covariates.values():
        if own.values is not None and np.ptp(own.values) == 0:
            value = own.levels[0] if own.levels else f"{own.values[0]:g}"
            cause = f"it is constant: every subject that counts has {value!r:.40}."
            raise input_error(f"column {own.name}", cause, "Take it out of the model.")


def with_stratum(design: Design) -> Design:
    """Compare within participants if that is where most of the tested term's variation lies."""
    name, scans = name_of(design.terms[-1]), design.scans_each
    if design.within and scans.max() == 1:
        cause = "it compares within participants, and nobody has two scans."
        raise input_error("model", cause, "Name each scan's person in a column participant, or take that term out.")
    if scans.max() == 1 or not design.terms[-1]:
        return design
    within = _information(replace(design, within=True))
    by_place = any(design.covariates[factor].values is None for factor in design.terms[-1])
    if not design.within and not by_place and within.all():
        design = replace(design, within=bool(within.sum() >= _information(design).sum()))
    if design.within and (scans == 1).any():
        single = design.participants[design.first_rows[scans == 1]]
        warn(f"{name_some(single)}: left out of the comparison within participants, having one scan.")
        return design.of_scans(~np.isin(design.participants, single))
    if not design.within and within.any():
        warn(
            f"{name} is tested between participants, on the mean of each one's scans. To test how the values "
            "change with it within a person, add + participant to the model."
        )
    return design


def _culprits(design: Design) -> list[Term]:
    """The other terms that the tested one cannot be told from."""
    tested, before = design.terms[-1], _information(design).min()
    others = [term for term in design.terms[:-1] if term and not keys_of(term) & keys_of(tested)]

    def without(term: Term) -> Design:
        return replace(design, terms=tuple(other for other in design.terms if not keys_of(term) <= keys_of(other)))

    return [term for term in others if _information(without(term)).min() > 2 * before] or others


def check_enough(design: Design, least: int, rows: Array | None = None, who: str = "participants") -> None:
    """`rows` marks the scans that count, if not all do."""
    problem, fit = _trial(design, rows)
    people, columns = int((problem.by_participant(problem.present) > 0).sum()), problem.columns.shape[1]
    spare = round(fit.spare.sum()) if design.within else people - min(columns, int(fit.kept.sum()) + LEAST_DOF)
    if people < least or (fit.spare.sum() < LEAST_DOF - 0.5 and spare < LEAST_DOF):
        cause = f"{people} {who} are too few for a model of {columns} columns."
        fix = f"It needs at least {max(least, columns + LEAST_DOF)}. Add subjects, or use fewer terms."
        raise input_error("model", cause, fix)


def check_testable(design: Design, least: int) -> None:
    tested, name = design.terms[-1], name_of(design.terms[-1])
    cells = design.cells(tested)
    for level, scans in cells.items():
        if (count := len(set(design.participants[scans]))) < least:
            cause = f"{level!r:.60} has too few participants: {count}, and {least} are needed."
            fix = "Check its spelling, leave those subjects out, or lower min_subjects."
            raise input_error(f"term {name}", cause, fix)
    check_enough(design, least)
    own = _information(design)
    alone = _information(replace(design, terms=tuple(t for t in design.terms if keys_of(t) <= keys_of(tested))))
    if not own.all():
        others = "participant" if design.within and not alone.all() else name_some(map(name_of, _culprits(design)))
        cause = f"it is confounded with {others or 'its own parts'}: no data could tell their effects apart."
        raise input_error(f"term {name}", cause, "Take that out of the model, or add subjects in whom they differ.")
    if (explained := 1 - (own / alone).min()) > _MOSTLY_EXPLAINED:
        others = name_some(map(name_of, _culprits(design)))
        warn(f"{name} is nearly confounded with {others}, which explains {explained:.0%} of it. The test is weak.")
    if tested and (wider := [term for term in design.terms if keys_of(tested) < keys_of(term)]):
        warn(f"The model has {name_of(wider[0])}, so the effect of {name} is its average over the subjects.")
    squared = {(factor.key[0], "plain") for factor in design.covariates if factor.form == "square"}
    if len(tested) == 1 and tested[0].key in squared:
        warn(f"The model has the square of {name}, so the effect of {name} is its slope where it is 0.")
