"""A linear model across subjects at each voxel or region, in which each value counts by its error."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed
from scipy import special

from mrsx import limits
from mrsx.checks import positive, whole_number
from mrsx.cohort.models import cautions, soundness
from mrsx.cohort.models.blocks import Blocks, joined
from mrsx.cohort.models.corrections import false_discovery, permuted
from mrsx.cohort.models.design import Design, make_design
from mrsx.cohort.models.formula import name_of, parse_formula, term_to_test
from mrsx.cohort.models.measurements import Measurements, checked, measurements
from mrsx.cohort.models.place_tests import PlaceTests
from mrsx.cohort.models.subject_table import with_table
from mrsx.errors import input_error, warn
from mrsx.kernels.jit import Array
from mrsx.kernels.sign_flips import draw_signs
from mrsx.schema.models import CHECKS, GROUP_MODEL, PERMUTED, ModelStatus

_IN_UNIT = ("effect", "se", "ci_low", "ci_high", "mean", "between_sd")


def design_to_test(ds: xr.Dataset, formula: str, test: str | None, least: int) -> Design:
    """The design, or the reason why it cannot be tested. It reads only the subjects' columns."""
    terms = parse_formula(formula)
    design = make_design(ds, terms, term_to_test(terms, test))
    soundness.check_constants(design)
    design = soundness.with_stratum(design)
    soundness.check_testable(design, least)
    return design


def variance_groups(design: Design, variances: str | None) -> Array:
    """(group, row): the rows that share a variance between subjects."""
    cells = [np.ones(len(design.scans), bool)]
    if variances is not None:
        factors = [factor for factor in design.covariates if factor.key == (str(variances).lower(), "plain")]
        if not (cells := list(design.cells(factors).values())):
            raise input_error("variances", f"{variances!r} is no category of the model.", "Give one, such as group.")
    groups = np.array(cells)
    own = np.logical_or.reduceat(groups, design.first_rows, axis=1)
    if (own.sum(axis=0) > 1).any() or own.sum(axis=1).min() < 2:
        cause = f"{variances} differs between scans of one participant, or has a level with only one participant."
        raise input_error("variances", cause, "Give a column that sorts the participants into groups.")
    return groups if design.within else own


def _medians(measured: Measurements, name: str) -> Any:
    """(subject), delayed if the variable is lazy."""
    variable = measured.ds.variables[name]
    data = variable.data if variable.ndim == 1 else measured.by_place(name).data
    if not isinstance(data, dask.array.Array):
        return cautions.medians(np.asarray(data, float))
    rows = data.reshape(len(data), -1).astype(float).rechunk({1: -1})
    return rows.map_blocks(cautions.medians, drop_axis=1, dtype=float)


def _check_quality(design: Design, measures: Mapping[str, Array], by_place: Mapping[str, Array], tell: bool) -> Array:
    p = {name: cautions.quality_p(design, values, by_place) for name, values in measures.items()}
    for sentence in cautions.quality_cautions(name_of(design.terms[-1]), p) if tell else ():
        warn(sentence)
    return np.array(list(p.values()), float)


def _quality(measured: Measurements, design: Design, tell: bool) -> tuple[list[str], Delayed]:
    """The measures of quality that the results hold and the model does not, and the p of each."""
    ds, modelled = measured.ds, {own.variable for own in design.covariates.values()}
    names = [name for name in cautions.MEASURES if name in ds.variables and name not in modelled and design.terms[-1]]
    names = [name for name in names if set(ds[name].dims) - {measured.dim} == {"subject"}]
    measures, by_place = ({name: _medians(measured, name) for name in each} for each in (names, design.by_place))
    return names, delayed(_check_quality)(delayed(design, traverse=False), measures, by_place, tell)


def _whole_map(tests: PlaceTests, parts: Sequence[Any], metabolite: str | None, _: Array) -> dict[str, Any]:
    """One metabolite, which is named if it is to warn. It waits for the check of quality, so that this warns too."""
    found: dict[str, Any] = joined(parts)
    spread = np.nan, np.nan
    if len(tests.groups) == 1:
        spread = cautions.unequal_spread(tests.design, found["squares"].sum(axis=0), found["spare"].sum(axis=0))
    if metabolite is not None:
        term = name_of(tests.design.terms[-1])
        for sentence in cautions.spread_cautions(term, [metabolite], *np.array(spread)[:, None]):
            warn(sentence)
    return found | {"p_fdr": false_discovery(found["p"]), "spread_ratio": spread[0], "spread_p": spread[1]}


def cautions_of(model: xr.Dataset) -> list[str]:
    """What a computed result of `group_model` warns of."""
    record = json.loads(model.attrs["group_model"])
    quality = dict(zip(model["measure"].values, model["quality_p"].values, strict=True)) if "quality_p" in model else {}
    spread = model["metabolite"].values.tolist(), model["spread_ratio"].values, model["spread_p"].values
    sentences = cautions.quality_cautions(record["test"], quality) + cautions.spread_cautions(record["test"], *spread)
    if not (model["model_status"] == ModelStatus.OK).any():
        sentences.append("No place could be tested: too few subjects have a good value there. See model_status.")
    return sentences


def group_model(
    results: xr.Dataset,
    formula: str,
    *,
    test: str | None = None,
    quantity: str | None = None,
    permutations: int = 1000,
    seed: int = 0,
    correspond: bool = False,
    metabolites: str | Sequence[str] | None = None,
    weighted: bool = True,
    error: str | None = None,
    variances: str | None = None,
    cluster_threshold: float = 0.01,
    min_subjects: int = 3,
    table: Any = None,
) -> xr.Dataset:
    """Test one term of a linear model at each voxel or region. Lazy if the results are.

    Each value is weighted by its own error plus a variance between subjects that is estimated at that place. Scans
    that share a `participant` are compared within that person if the term varies there, and are otherwise averaged.

    Parameters
    ----------
    results : values and their errors by subject, from `fit`, `bootstrap`, `read_results`, `to_template` or
        `region_values`. Voxels that fail `quality` do not count.
    formula : such as "group + age + gm" or "group * visit", over the subjects' coordinates and any variable by
        subject and voxel. C(site) makes categories of numbers, C(visit, "pre") sets the baseline, and log(x) and
        I(x**2) are known. It runs no code.
    test : the term to test, such as "group" or "group:visit"; "1" for the mean. By default the only term.
    quantity : "ratio" by default, or "concentration", "molality" or "amplitude". Regions have the one that they hold.
    permutations : for the corrected p; 1000 by default. With 0 there is only the false discovery rate.
    seed : of the permutations; 0 by default.
    correspond : True says that equal (i, j, k) are the same anatomy. By default the affines must agree.
    metabolites : those to test; by default all.
    weighted : False counts all values alike, which is ordinary least squares. True by default.
    error : the variable that holds the errors, as SDs. By default the bootstrap's, and otherwise the bounds.
    variances : a category of the model, whose levels each get their own variance between subjects, as in Welch's
        test. By default they share one.
    cluster_threshold : the uncorrected p below which voxels form clusters; 0.01 by default.
    min_subjects : the fewest participants that each level of the term needs at a place; 3 by default.
    table : further columns, as a DataFrame or a spreadsheet's path, matched by its column subject. By default none.

    Returns
    -------
    `effect`, `se`, `t`, `p`, `p_corrected`, `p_fdr`, `n_subjects` and `model_status` (voxel or region, metabolite),
    and for voxels `p_cluster`. Each correction is over the places of one metabolite. The effect is a level less the
    first in sorted order, or a slope; `attrs["contrast"]` says which, and `attrs["error"]` names the errors used.
    A term with three levels or more gives `effect`, `se` and `t` the dim contrast, and `p` is that of its `f`.

    >>> import mrsx
    >>> ds = mrsx.simulate_cohort(subjects=8, grid=(2, 2), transients=1)
    >>> model = ds.mrsx.fit(mrsx.basis_for(ds)).mrsx.group_model("group", metabolites="tNAA")
    >>> model.attrs["contrast"], model.attrs["error"], model.p_corrected.dims
    ('patient - control', 'ratio_crlb', ('voxel', 'metabolite'))
    """
    limits.within("permutations", "draws", whole_number("permutations", permutations, 0), limits.PERMUTATIONS, 0)
    seed, least = whole_number("seed", seed, 0), whole_number("min_subjects", min_subjects, 2)
    positive("cluster_threshold", cluster_threshold, "a p-value", 0.1001)
    ds = with_table(checked(results), table)
    measured = measurements(
        ds, quantity, error=error, metabolites=metabolites, correspond=correspond, weighted=weighted
    )
    design = design_to_test(ds, formula, test, least)
    tests = PlaceTests(design, least, variance_groups(design, variances))
    contrasts = design.contrasts(design.terms[-1])
    blocks = Blocks(measured, design.scans, design.by_place, design.n_columns)

    measures, quality = _quality(measured, design, blocks.is_lazy)
    names, shared = measured.coords["metabolite"].values, delayed(tests, traverse=False)
    maps = [
        delayed(_whole_map)(shared, parts, name if blocks.is_lazy else None, quality)
        for name, parts in zip(names, blocks.map(tests), strict=True)
    ]
    several = {"contrast": len(contrasts)} if len(contrasts) > 1 else {}
    declared = {name: v for name, v in GROUP_MODEL.items() if several or name not in ("f", "p_contrast")}
    variables = blocks.gathered(maps, declared | {name: CHECKS[name] for name in ("spread_ratio", "spread_p")}, several)
    if permutations:
        places = measured.places if measured.values.shape[1] > 1 else None
        threshold = np.inf if places is None else float(special.chdtri(len(contrasts), cluster_threshold))
        flipped = blocks.map(partial(tests.flipped, draw_signs(len(design.first_rows), permutations, seed), threshold))
        found = [
            delayed(permuted)(parts, own["p"], places, threshold) for parts, own in zip(flipped, maps, strict=True)
        ]
        wanted = {name: v for name, v in PERMUTED.items() if places is not None or "cluster" not in name}
        variables |= blocks.gathered(found, wanted, {})
    result = xr.Dataset(variables, {"contrast": np.array(contrasts, object)} if several else {})
    if measures:
        result["quality_p"] = "measure", dask.array.from_delayed(quality, (len(measures),), float)
        result = result.assign_coords(measure=np.array(measures, object))

    record = {
        "formula": formula,
        "test": name_of(design.terms[-1]),
        "scans": len(design.scans),
        "participants": len(design.first_rows),
        "repeats": "within" if design.within else "averaged" if design.is_averaged else "none",
        "sandwich": design.has_own_slopes,
        "variances": variances,
        "permutations": int(permutations),
        "seed": seed,
        "cluster_threshold": cluster_threshold,
        "min_subjects": least,
    }
    result = blocks.labelled(result, GROUP_MODEL | PERMUTED | CHECKS, _IN_UNIT, "group_model", **record)
    for sentence in () if blocks.is_lazy else cautions_of(result):
        warn(sentence)
    return result.assign_attrs(contrast="; ".join(contrasts))
