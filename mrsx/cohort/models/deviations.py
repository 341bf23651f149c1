"""Single patients against a group of controls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import delayed
from scipy import special

from mrsx.checks import whole_number
from mrsx.cohort.models import soundness
from mrsx.cohort.models.blocks import Block, Blocks, joined
from mrsx.cohort.models.corrections import false_discovery, holm
from mrsx.cohort.models.covariates import as_cells, check_spelling, find_column
from mrsx.cohort.models.design import Design, make_design, participants_of
from mrsx.cohort.models.formula import parse_formula
from mrsx.cohort.models.measurements import checked, measurements
from mrsx.cohort.models.place_tests import two_sided
from mrsx.cohort.models.subject_table import with_table
from mrsx.errors import input_error, name_some, warn
from mrsx.kernels import random_effects
from mrsx.kernels.jit import Array
from mrsx.kernels.regression import ALIASED, Problem, over, solve
from mrsx.schema.core import as_text
from mrsx.schema.models import DEVIATIONS, ModelStatus


def _unpredictable(problem: Problem, weights: Array) -> Array:
    """(place, row): the rows of weight 0 that differ in a way in which the others do not, as by their site."""
    fit, out = solve(problem, weights), np.zeros(weights.shape, bool)
    for n in np.flatnonzero(~fit.kept.all(axis=0)):
        column = problem.columns[:, n]
        left = solve(replace(problem, values=column), weights).residuals
        out |= left**2 > ALIASED * np.vecdot(column, column)[:, None]
    return out


@dataclass(frozen=True)
class _Comparison:
    design: Design
    patients: Array  # their rows
    least: int

    def __call__(self, block: Block) -> dict[str, Array]:
        whole = self.design.problem(block.values, block.variances, block.by_place)
        is_control = ~np.isin(np.arange(whole.values.shape[1]), self.patients)
        problem, everyone = replace(whole, present=whole.present & is_control), is_control[None]
        between = random_effects.between_variance(problem, everyone)
        fit = solve(problem, random_effects.weights_of(problem, between))
        dof = fit.spare.sum(axis=1, keepdims=True)
        scale = over(fit.squares.sum(axis=1, keepdims=True), dof)
        # The controls' scatter shows the variance of a value as precise as theirs. Any further error is known.
        typical = over(np.vecdot(fit.weights, whole.variances), fit.weights.sum(axis=1))[:, None]
        common = between[:, :1] + (fit.basis**2).sum(axis=1)
        variance = scale * (common + np.minimum(whole.variances, typical)) + np.maximum(whole.variances - typical, 0)
        own_dof = np.maximum(dof * over(variance, scale * (common + typical)) ** 2, soundness.LEAST_DOF)
        se = np.sqrt(variance)

        controls = problem.present.sum(axis=1)
        plain = solve(problem, problem.present.astype(float))
        status = np.full(whole.values.shape, ModelStatus.OK)
        status[plain.squares.sum(axis=1) <= 1e-20 * (whole.values**2).sum(axis=1)] = ModelStatus.NO_SCATTER
        status[_unpredictable(problem, plain.weights)] = ModelStatus.CONFOUNDED
        status[((controls < self.least)[:, None] | (dof < soundness.LEAST_DOF - 0.5)) | ~whole.present] = (
            ModelStatus.TOO_FEW
        )
        t = over(fit.residuals, se)
        found = {"deviation": fit.residuals, "expected": whole.values - fit.residuals, "se": se, "t": t}
        found = {
            name: np.where(status == ModelStatus.OK, each, np.nan)[:, self.patients] for name, each in found.items()
        }
        found["p"] = two_sided(found["t"], own_dof[:, self.patients])
        found["z"] = np.copysign(special.ndtri(np.maximum(found["p"] / 2, 1e-300)), found["t"])
        return found | {"n_controls": controls, "model_status": status[:, self.patients]}


def _corrected(parts: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
    found = joined(parts)
    methods = {"p_corrected": holm, "p_fdr": false_discovery}
    return found | {name: np.stack([method(p) for p in found["p"].T], axis=1) for name, method in methods.items()}


def _selected(ds: xr.Dataset, name: str, given: Any) -> Array:
    """(subject): from labels, or from {column: value}."""
    labels = [str(label) for label in ds["subject"].values]
    chosen = np.ones(len(labels), bool)
    for column, wanted in (given if isinstance(given, Mapping) else {"subject": given}).items():
        present = [str(n) for n, variable in ds.variables.items() if variable.dims == ("subject",)]
        cells = as_cells(ds[find_column(column, present)].values)
        if column != "subject":
            check_spelling(column, cells, labels)
        wanted = as_cells(np.atleast_1d(np.asarray(wanted, object)))
        if unknown := [value for value in wanted if value not in cells]:
            raise input_error(
                name, f"there is no {column} {name_some(unknown)}.", f"There are {name_some(dict.fromkeys(cells))}."
            )
        chosen &= np.isin(cells, wanted)
    if not chosen.any():
        raise input_error(name, "it selects no scan.", "Give labels, or a column's value as in {'group': 'control'}.")
    return chosen


def _warn_of_range(design: Design, is_patient: Array) -> None:
    for own in design.covariates.values():
        if own.values is not None:
            theirs = own.values[~is_patient]
            outside = (
                ~np.isin(own.values, theirs)
                if own.levels
                else (own.values < theirs.min()) | (own.values > theirs.max())
            )
            if outside.any():
                result = "there is no result" if own.levels else "the expected values are extrapolated"
                warn(f"{name_some(design.labels[outside])}: {own.name} lies outside that of the controls, so {result}.")


def deviation_map(
    results: xr.Dataset,
    patients: Any,
    formula: str = "1",
    *,
    controls: Any = None,
    quantity: str | None = None,
    correspond: bool = False,
    metabolites: str | Sequence[str] | None = None,
    error: str | None = None,
    min_controls: int = 5,
    table: Any = None,
) -> xr.Dataset:
    """How far each patient lies from the controls, at each voxel or region. Lazy if the results are.

    The model is fitted to the controls alone. A deviation is judged against the variance between controls, the
    patient's own error, and the uncertainty of the fitted model. With equal errors this is the test of Crawford and
    Garthwaite.

    Parameters
    ----------
    results : as for `group_model`, with patients and controls together.
    patients : a subject's label, a list of them, or a column's value, as in ``{"group": "patient"}``.
    formula : the covariates, such as "age + sex + gm". By default none.
    controls : in the same forms. By default all other people. Each control gives one scan, the first by its label.
    quantity, correspond, metabolites, error, table : as for `group_model`.
    min_controls : the fewest controls that a place needs; 5 by default.

    Returns
    -------
    `deviation`, `expected`, `se`, `t`, `z`, `p`, `p_corrected`, `p_fdr` and `model_status` (subject, voxel or region,
    metabolite), for the patients. The corrections are over the places of one patient and metabolite.
    """
    least, ds = whole_number("min_controls", min_controls, 3), with_table(checked(results), table)
    is_patient, people, labels = _selected(ds, "patients", patients), participants_of(ds), ds["subject"].values
    is_control = ~np.isin(people, people[is_patient])
    is_control &= True if controls is None else _selected(ds, "controls", controls)
    by_label = sorted(np.flatnonzero(is_control), key=lambda n: str(labels[n]))
    first = np.array(by_label, int)[np.unique(as_text(people[by_label]), return_index=True)[1]]
    if later := sorted(set(by_label) - set(first)):
        warn(f"{name_some(labels[later])}: left out, because each control counts with one scan, as a patient does.")
    ds = ds.isel(subject=np.union1d(np.flatnonzero(is_patient), first))
    ds = ds.drop_vars([name for name in ds.variables if str(name).lower() == "participant"])
    measured = measurements(ds, quantity, error=error, metabolites=metabolites, correspond=correspond)
    terms = parse_formula(formula)
    design = make_design(ds, terms, terms[-1] if terms else ())
    if design.within:
        raise input_error("model", "participant cannot be a covariate here.", "Take it out.")
    own = np.isin(design.labels, [str(label) for label in labels[is_patient]])
    if not own.any():
        raise input_error("patients", "none has all columns of the model.", "Fill them in, or use fewer.")
    soundness.check_enough(design, least, ~own, "controls")
    soundness.check_constants(design.of_scans(~own))
    _warn_of_range(design, own)
    rows = np.flatnonzero(own)[np.argsort(design.scans[own])]
    blocks = Blocks(measured, design.scans, design.by_place, design.n_columns)
    maps = [delayed(_corrected)(parts) for parts in blocks.map(_Comparison(design, rows, least))]
    variables = blocks.gathered(maps, DEVIATIONS, {"subject": len(rows)})
    result = xr.Dataset(variables, {"subject": ds["subject"].values[design.scans[rows]]})
    record = {"formula": formula, "controls": int((~own).sum()), "min_controls": least}
    return blocks.labelled(result, DEVIATIONS, ("deviation", "expected", "se"), "deviation_map", **record)
