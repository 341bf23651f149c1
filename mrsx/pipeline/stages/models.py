"""Group models and test-retest, over the voxels and the regions of all scans."""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mrsx.errors import InputError, collecting, input_error, warn
from mrsx.names import MAIN
from mrsx.pipeline.option import Names, Option, Options, at_least
from mrsx.pipeline.stage import CohortView, Request, Section, Stage
from mrsx.pipeline.stages import regions, template

FOLDER = "statistics"
_TITLE = "Group statistics"
_BOOTSTRAPS = ("bootstrap", "residual_bootstrap")
_TISSUES = ("all", "gm", "wm")
_FROM_THE_SCANS = ("gm", "wm", "csf", "snr", "fwhm", "misfit", "frequency", "repetition_time")
_NEEDS = ("quality", "concentrations", *_BOOTSTRAPS)
_READS = ("seed", "correspond", "region")

OPTIONS = (
    Option("model", str, None, 'A model of the subjects\' columns, such as "group + age".', metavar="FORMULA"),
    Option("test", str, None, "The term of the model to test.", metavar="TERM"),
    Option(
        "quantity", str, None, "What is modelled.  [default: ratio]", choices=("ratio", "concentration", "amplitude")
    ),
    Option("test_metabolites", Names, None, "Those to test.  [default: all, and in maps the main ones]"),
    Option("permutations", int, 1000, "For the corrected p.", metavar="N", check=at_least(0)),
    Option("variances", str, None, "Give each level of this column a variance of its own.", metavar="COLUMN"),
    Option("weighted", bool, True, "Count all values alike, whatever their errors.", flag="--no-weights"),
    Option("min_subjects", int, 3, "Fewest participants at each level of the term.", metavar="N", check=at_least(2)),
)


def keywords_of(options: Options) -> dict[str, Any]:
    """Those of `group_model`."""
    names = ("test", "quantity", "permutations", "variances", "weighted", "min_subjects", "seed")
    given = {name: options.get(name) for name in names} | {"metabolites": options.get("test_metabolites")}
    return {name: value for name, value in given.items() if value is not None}


def _has_regions(options: Options) -> bool:
    return regions.has_atlas(options) or options["region"] in _TISSUES


def _check_places(request: Request) -> None:
    from mrsx.cohort.members import check_space

    if not (request.options["space"] or request.options["correspond"] or _has_regions(request.options)):
        try:
            check_space(*(ds for _, ds in itertools.islice(request.opened(), 2)))
        except InputError:
            fix = (
                "Give T1 images and --space mni, or an --atlas, or --region all, gm or wm for each scan's mean. If "
                "equal indices are the same anatomy, give --correspond."
            )
            raise input_error("cohort", "the scans' voxels lie in different places.", fix) from None


def _columns(request: Request) -> xr.Dataset:
    """The subjects' columns, with a stand-in for each that the scans themselves will give."""
    later = {name: (("subject", "voxel"), np.ones((len(request.labels), 1))) for name in _FROM_THE_SCANS}
    own = {name: ("subject", values) for name, values in request.columns.items()}
    return xr.Dataset(later | own, {"subject": np.array(request.labels, object)})


def _check_model(request: Request) -> None:
    from mrsx.cohort.models.group_model import design_to_test, variance_groups

    options = request.options
    if not options["model"]:
        raise input_error("test", "there is no model to test it in.", 'Give one, as in --model "group + age".')
    with collecting():  # they come up again with the results
        design = design_to_test(_columns(request), options["model"], options["test"], options["min_subjects"])
    variance_groups(design, options["variances"])
    _check_places(request)


def _check_repeats(request: Request) -> None:
    from mrsx.cohort.models.retest import repeated_design

    repeated_design(_columns(request))
    _check_places(request)


def _selected(cohort: CohortView, extra: Sequence[str] = ()) -> xr.Dataset:
    """Of the fit, the quantity with its best errors, and what models and checks use beside it."""
    from mrsx.cohort.models.measurements import with_errors_of

    fit = with_errors_of(cohort.fit, [cohort.result(name) for name in _BOOTSTRAPS])
    quantity = cohort.options["quantity"] or ("ratio" if "ratio" in fit else "amplitude")
    if quantity not in fit:
        raise input_error("quantity", f"no scan has a {quantity}.", "Give water references, or another quantity.")
    prefix = "" if quantity == "amplitude" else f"{quantity}_"
    names = [quantity, f"{prefix}se", f"{prefix}crlb", "quality", "affine", "grid", *_FROM_THE_SCANS, *extra]
    return fit[[name for name in names if name in fit.variables]]


def _voxels(cohort: CohortView) -> xr.Dataset | None:
    """The values on voxels that correspond, in memory. None if only regions can be compared."""
    from mrsx.anatomy.template import to_template
    from mrsx.cohort.models.measurements import chosen_metabolites

    options = cohort.options
    fit = _selected(cohort, ("template_affine", "noise_correlation") if options["space"] else ())
    is_single = bool((fit["grid"] == 1).all())
    if not (is_single or options["space"] or options["correspond"]) and _has_regions(options):
        return None
    names = fit["metabolite"].values
    main = None if is_single else [name for name in MAIN if name in names] or None
    fit = cohort.computed(fit.isel(metabolite=chosen_metabolites(names, options["test_metabolites"] or main)))
    if is_single or not options["space"]:
        return fit
    if "template_affine" not in fit:
        raise input_error("space", "no scan has a place in the template.", "The notes say why.")
    with collecting():  # of scans without a place, which the template's stage names
        return to_template(fit, spacing=template.spacing_of(options))


def _regions(cohort: CohortView) -> xr.Dataset | None:
    from mrsx.cohort.models.tissue_means import tissue_means

    if not regions.has_atlas(cohort.options):
        return cohort.computed(tissue_means(_selected(cohort), cohort.options["region"]))
    if (found := cohort.result(regions.REGIONS.name)) is None:
        return None
    quantity = cohort.options["quantity"] or found.attrs["quantity"]
    if (found := regions.of_quantity(found, quantity)) is None:
        warn(f"The regions have no {quantity}, and so are not tested.")
    return found if found is None else cohort.computed(found)


def _for_the_store(cohort: CohortView, result: xr.Dataset) -> xr.Dataset:
    """A group must agree with the root in each dim that they share."""
    counts = {name: 0 for name, own in result.data_vars.items() if own.dtype.kind in "iu"}
    result = result.reindex(metabolite=cohort.fit["metabolite"].values, fill_value=counts)
    if result.sizes.get("voxel", 1) > 1 or cohort.fit.sizes["voxel"] > 1:
        result = result.rename_dims({"voxel": "place"} if "voxel" in result.dims else {})
    return result.drop_vars([name for name in ("affine", "grid") if name in result.coords]).assign_attrs(
        {name: json.dumps(result[name].values.tolist()) for name in ("affine", "grid") if name in result.coords}
    )


def from_the_store(result: xr.Dataset) -> xr.Dataset:
    """As the method gave it."""
    dims = {"affine": ("row", "column"), "grid": ("axis",)}
    result = result.assign_coords(
        {n: (d, np.array(json.loads(result.attrs[n]))) for n, d in dims.items() if n in result.attrs}
    )
    result = result.rename_dims({"place": "voxel"} if "place" in result.dims else {})
    return result.isel(metabolite=result["model_status"].values.any(axis=0))


def _model(cohort: CohortView, results: xr.Dataset | None, formula: str) -> xr.Dataset | None:
    from mrsx.cohort.models.peaks import model_with_peaks

    if results is None:
        return None
    options = cohort.options
    return _for_the_store(
        cohort, model_with_peaks(results, formula, correspond=options["correspond"], **keywords_of(options))
    )


def _region_model(cohort: CohortView) -> xr.Dataset | None:
    from mrsx.cohort.models.formula import name_of, parse_formula, term_to_test, text_of

    results, formula = _regions(cohort), cohort.options["model"]
    if results is None:
        return None
    terms, absent = parse_formula(formula), [name for name in _FROM_THE_SCANS if name not in results.variables]
    if dropped := [term for term in terms if any(factor.column.lower() in absent for factor in term)]:
        if term_to_test(terms, cohort.options["test"]) in dropped:
            warn("The regions are not tested, because they have no value of the tested term.")
            return None
        warn(f"The model of the regions leaves out {', '.join(map(name_of, dropped))}, which only voxels have.")
        formula = text_of([term for term in terms if term not in dropped])
    return _model(cohort, results, formula)


def _retest(cohort: CohortView) -> xr.Dataset | None:
    """Of the regions if there are any, and otherwise of the voxels."""
    from mrsx.cohort.models.retest import retest

    options = cohort.options
    if (results := _regions(cohort) if _has_regions(options) else _voxels(cohort)) is None:
        return None
    found = retest(
        results, quantity=options["quantity"], metabolites=options["test_metabolites"], correspond=options["correspond"]
    )
    return _for_the_store(cohort, found)


def _own(name: str, cohort: CohortView) -> xr.Dataset:
    result = cohort.result(name)
    assert result is not None
    return from_the_store(result)


def _write(name: str, cohort: CohortView, folder: Path) -> None:
    from mrsx.pipeline.model_outputs import write_files

    write_files(_own(name, cohort), folder / FOLDER)


def _sections(name: str, cohort: CohortView) -> list[Section]:
    from mrsx.pipeline.model_outputs import model_sections, retest_sections

    result = _own(name, cohort)
    return retest_sections(result) if name == "retest" else model_sections(result, template.background(cohort))


def _methods(name: str, cohort: CohortView) -> str:
    from mrsx.report.model_methods import model_methods, retest_methods

    result = _own(name, cohort)
    if name == "retest":
        return retest_methods(result)
    return model_methods(result, brief=name == "region_model" and cohort.result("group_model") is not None)


def _stage(name: str, run: Callable[[CohortView], xr.Dataset | None], **declared: Any) -> Stage:
    outputs: dict[str, Any] = {"write": _write, "sections": _sections, "methods": _methods}
    outputs = {key: partial(function, name) for key, function in outputs.items()}
    needs = (*_NEEDS, regions.REGIONS.name, template.TEMPLATE.name)
    return Stage(name=name, title=_TITLE, over="cohort", run=run, needs=needs, **outputs, **declared)


GROUP_MODEL = _stage(
    "group_model",
    lambda cohort: _model(cohort, _voxels(cohort), cohort.options["model"]),
    options=OPTIONS,
    reads=_READS,
    wanted=lambda options: options["model"] or options["test"],
    check=_check_model,
)

REGION_MODEL = _stage(
    "region_model",
    _region_model,
    follows=(GROUP_MODEL.name,),
    reads=(*_READS, *(option.name for option in OPTIONS)),
    wanted=lambda options: options["model"] and _has_regions(options),
)

RETEST = _stage(
    "retest",
    _retest,
    options=(Option("retest", bool, False, "Check the error bars against repeated scans of each participant."),),
    reads=(*_READS, "quantity", "test_metabolites"),
    wanted=lambda options: options["retest"],
    check=_check_repeats,
)
