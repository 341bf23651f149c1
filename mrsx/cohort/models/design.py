"""From a formula and the subjects' columns to the rows and columns of a regression."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from mrsx import limits
from mrsx.cohort.models.covariates import (
    Covariate,
    as_cells,
    check_spelling,
    find_column,
    read_covariate,
    transformed,
)
from mrsx.cohort.models.formula import Factor, Term, keys_of, name_of
from mrsx.errors import input_error, name_some, warn
from mrsx.kernels.jit import Array
from mrsx.kernels.regression import Problem, over

PARTICIPANT = "participant"


@dataclass(frozen=True)
class Design:
    """The scans that have every column, in the order of their participants, and the model's terms."""

    scans: Array  # their positions along subject
    labels: Array
    participants: Array  # of each scan
    covariates: Mapping[Factor, Covariate]
    terms: tuple[Term, ...]  # with the intercept; the tested one last
    within: bool = False  # scans are compared within participants. Otherwise each one's scans are averaged

    @property
    def first_rows(self) -> Array:
        return np.flatnonzero(np.append(True, self.participants[1:] != self.participants[:-1]))

    @property
    def scans_each(self) -> Array:
        return np.diff(self.first_rows, append=len(self.scans))

    @property
    def has_own_slopes(self) -> bool:
        """One column is tested within people who have three scans or more, so their own effects can differ."""
        return self.within and len(self.contrasts(self.terms[-1])) == 1 and bool(self.scans_each.max() > 2)

    @property
    def n_columns(self) -> int:
        return sum(len(self.contrasts(term)) for term in self.terms)

    @property
    def is_averaged(self) -> bool:
        return not self.within and len(self.first_rows) < len(self.scans)

    @property
    def by_place(self) -> list[str]:
        """The variables that differ between places, such as tissue fractions."""
        return sorted({each.variable for each in self.covariates.values() if each.values is None})

    def contrasts(self, term: Term) -> list[str]:
        """What each column of a term stands for."""
        each = [self.covariates[factor] for factor in term]
        names = [[f"{level} - {c.levels[0]}" for level in c.levels[1:]] if c.levels else [c.name] for c in each]
        return [" : ".join(parts) or "mean" for parts in itertools.product(*names)]

    def cells(self, factors: Sequence[Factor]) -> dict[str, Array]:
        """For each combination of the levels of those factors that have levels, the scans that are in it.

        A number with two values, such as 0 and 1, counts as having levels.
        """
        each = []
        for covariate in (self.covariates[factor] for factor in factors):
            if covariate.values is not None and (covariate.levels or len(np.unique(covariate.values)) == 2):
                codes = np.unique(covariate.values)
                names = covariate.levels or [f"{covariate.name} {code:g}" for code in codes]
                each.append([(name, covariate.values == code) for name, code in zip(names, codes, strict=True)])
        combinations = (zip(*parts, strict=True) for parts in itertools.product(*each) if parts)
        return {", ".join(names): np.all(masks, axis=0) for names, masks in combinations}

    def _factor_columns(self, factor: Factor, present: Array, by_place: Mapping[str, Array]) -> list[Array]:
        """Each is centred, so that a term's effect is that at the mean of any term that it interacts with."""
        own = self.covariates[factor]
        if own.values is None:
            values = np.where(present, transformed(by_place[own.variable], own.form), 0)
            return [(values - over(values.sum(axis=1), present.sum(axis=1))[:, None]) * present]
        columns = [own.values == n for n in range(1, len(own.levels))] if own.levels else [own.values]
        return [column - column.mean() for column in columns]

    def problem(self, values: Array, variances: Array, by_place: Mapping[str, Array]) -> Problem:
        """From arrays (place, scan), in which NaN is missing. Each participant's scans are averaged unless `within`."""
        present = np.isfinite(values)
        for own in self.covariates.values():
            if own.values is None:
                present = present & np.isfinite(transformed(by_place[own.variable], own.form))
        factors = {factor: self._factor_columns(factor, present, by_place) for factor in self.covariates}
        products = [parts for term in self.terms for parts in itertools.product(*(factors[f] for f in term))]
        columns = np.ones((len(values), len(products), len(self.scans)))
        for n, parts in enumerate(products):
            for part in parts:
                columns[:, n] *= part
        values, variances = np.where(present, values, 0), np.where(present, variances, 1)
        n_tested = len(self.contrasts(self.terms[-1]))
        whole = Problem(values, variances, present, columns, n_tested, self.first_rows, self.within)
        return _averaged(whole) if self.is_averaged else whole

    def of_scans(self, kept: Array) -> "Design":
        """With only some of its scans, and only the levels that those have."""
        covariates = {}
        for factor, own in self.covariates.items():
            values, levels = None if own.values is None else own.values[kept], own.levels
            if values is not None and levels:
                used, values = np.unique(values, return_inverse=True)
                levels = tuple(levels[int(n)] for n in used)
            covariates[factor] = replace(own, values=values, levels=levels)
        rows = {name: getattr(self, name)[kept] for name in ("scans", "labels", "participants")}
        return replace(self, covariates=covariates, **rows)


def _averaged(problem: Problem) -> Problem:
    counts = problem.by_participant(problem.present.astype(float))
    shares = over(problem.present, problem.to_rows(counts))
    columns = problem.by_participant(problem.columns * shares[:, None])
    # What averages to nothing, such as the visit in a balanced design, must not be left as its rounding errors.
    columns[np.abs(columns) < 1e-12 * np.abs(problem.columns).max(axis=2, keepdims=True)] = 0
    return Problem(
        values=problem.by_participant(problem.values * shares),
        variances=np.where(counts > 0, problem.by_participant(problem.variances * shares**2), 1),
        present=counts > 0,
        columns=columns,
        n_tested=problem.n_tested,
        first_rows=np.arange(counts.shape[1]),
    )


def participants_of(ds: xr.Dataset) -> Array:
    """(subject): the person of each scan. A scan that names none is a person of its own."""
    labels = [str(label) for label in ds["subject"].values]
    named = [str(name) for name in ds.variables if str(name).lower() == PARTICIPANT and ds[name].dims == ("subject",)]
    if not named:
        return np.array(labels, object)
    cells = [cell or label for cell, label in zip(as_cells(ds[named[0]].values), labels, strict=True)]
    check_spelling(PARTICIPANT, cells, labels)
    return np.array(cells, object)


def _covariate(ds: xr.Dataset, factor: Factor, labels: list[str]) -> Covariate:
    usable = [{"subject"}, {"subject", "voxel"}, {"subject", "region"}]
    present = [
        str(name) for name, v in ds.variables.items() if set(v.dims) in usable and name not in ("subject", *"ijk")
    ]
    present.sort(key=lambda name: ds[name].ndim)
    variable = find_column(factor.column, present)
    if ds[variable].ndim == 1:
        return read_covariate(factor, variable, np.asarray(ds[variable].values), labels)
    if factor.form == "category" or ds[variable].dtype.kind not in "iuf":
        raise input_error("model", f"{variable} differs between places, so it must be a number.", "Leave out C().")
    return Covariate(str(factor), None, (), variable, factor.form)


def make_design(ds: xr.Dataset, terms: list[Term], tested: Term) -> Design:
    """`participant` as a term asks for a comparison within participants."""
    labels, participants = [str(label) for label in ds["subject"].values], participants_of(ds)
    naming = [term for term in terms if (PARTICIPANT, "plain") in keys_of(term)]
    if any(len(term) > 1 or term == tested for term in naming):
        cause = "participant can be neither tested nor part of a product."
        raise input_error("model", cause, "For how much people differ, see retest.")
    others = [term for term in [(), *terms] if term != tested and term not in naming]
    factors = dict.fromkeys(factor for term in (*others, tested) for factor in term)
    covariates = {factor: _covariate(ds, factor, labels) for factor in factors}
    known = np.ones(len(labels), bool)
    for own in covariates.values():
        if own.values is not None and (absent := np.isnan(own.values)).any():
            if absent.all():
                raise input_error(f"column {own.name}", "it is empty.", "Fill it in, or take it out of the model.")
            warn(f"{name_some(np.array(labels)[absent])}: left out of the model, having no {own.name}.")
            known &= ~absent
    if not known.any():
        raise input_error("model", "no subject has all of its columns.", "Fill them in, or use fewer.")
    everyone = np.arange(len(labels))
    whole = Design(everyone, np.array(labels, object), participants, covariates, (*others, tested), bool(naming))
    design = whole.of_scans(np.array(sorted(everyone[known], key=lambda n: (participants[n], labels[n]))))
    for term in design.terms:
        sizes = [max(len(design.covariates[factor].levels) - 1, 1) for factor in term]
        limits.within(f"term {name_of(term)}", "columns", int(np.prod(sizes, dtype=float)), limits.MODEL_COLUMNS)
    limits.within("model", "columns", design.n_columns, limits.MODEL_COLUMNS)
    return design
