"""Averaging spectra across subjects, and comparing groups by it."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from mrsx.checks import whole_number
from mrsx.errors import input_error, warn
from mrsx.pipeline.option import Option, Options, at_least, values_of
from mrsx.pipeline.stage import CohortView, Request, ScanView, Stage
from mrsx.pipeline.stages.concentrations import SCALING
from mrsx.pipeline.stages.fit import basis_of, fit_keywords
from mrsx.pipeline.stages.regions import atlas_of, has_atlas
from mrsx.pipeline.stages.tissue import require_tissue

_TITLE = "Averaging across subjects"
_TISSUE_REGIONS = ("gm", "wm")
_PLAIN_REGIONS = (None, "all", *_TISSUE_REGIONS)
_SPACING = 10.0  # mm in the template; each voxel there costs up to a thousand fits


def _size(name: str, value: Any) -> int | bool:
    return value if isinstance(value, bool) or value == 0 else whole_number(name, value, 1)


def _region(name: str, value: Any) -> Any:
    """The plain regions in any letter case. Those of an atlas are left as they are spelt."""
    word = str(value).strip().lower()
    return word if word in _PLAIN_REGIONS else value


def _is_wanted(options: Options) -> bool:
    return bool(options["subset_average"] or options["group_by"])


def _check_places(request: Request) -> None:
    from mrsx.cohort.members import check_space

    if request.options["region"] in _TISSUE_REGIONS:
        require_tissue(request)
    if request.options["region"] not in _PLAIN_REGIONS and not has_atlas(request.options):
        cause = f"{request.options['region']!r:.60} is not known."
        raise input_error("region", cause, "Give one of all, gm, wm; or a label or a name, with --atlas.")
    if not (request.options["region"] or request.options["correspond"] or request.options["space"]):
        check_space(*(ds for _, ds in itertools.islice(request.opened(), 2)))


def _with_places(scan: ScanView, ds: xr.Dataset) -> xr.Dataset:
    from mrsx.pipeline.voxels import positions_in

    if "template_affine" not in scan.fit:
        return ds
    return ds.assign(template_affine=scan.fit.variables["template_affine"][:, positions_in(scan.layout, ds)])


def _one_spectrum_each(scan: ScanView) -> xr.Dataset | None:
    from mrsx.cohort.region_average import averaged, region_average

    region = scan.options["region"]
    if region in _TISSUE_REGIONS and "wm" not in scan.signals:
        warn("it has no tissue fractions, and so is left out of averaging across subjects.")
        return None
    if region not in _PLAIN_REGIONS:
        atlas, space = atlas_of(scan)
        return region_average(_with_places(scan, scan.signals), region, atlas=atlas, space=space)
    if region:
        return region_average(scan.signals, region)
    if not scan.options["space"] or scan.layout["grid"].max() == 1:
        return averaged(scan.signals)
    if "template_affine" not in scan.fit:
        warn("it has no place in the template, and so is left out of averaging across subjects.")
        return None
    return _with_places(scan, averaged(scan.signals))


def _spectra(cohort: CohortView) -> xr.Dataset:
    axes = {(header["points"], round(header["dwell"], 9)) for header in cohort.headers}
    if len(axes) > 1:
        fix = "Put them on one axis with `mrsx ingest --crop`, and run that store."
        raise input_error("cohort", "its scans differ in dwell time or length.", fix)
    if (ds := cohort.result("spectra")) is None:
        raise input_error("cohort", "no scan could be averaged.", "The notes say why.")
    present = ds["n_acquisitions"].values > 0
    ds = ds if present.all() else ds.isel(subject=np.flatnonzero(present))
    if "template_affine" not in ds:
        return ds
    from mrsx.anatomy.template import to_template

    return to_template(ds, spacing=cohort.options["spacing"] or _SPACING)


def _refit(method: Any, cohort: CohortView, ds: xr.Dataset, **keywords: Any) -> xr.Dataset:
    from mrsx.cohort.subset_average import warn_of_absent

    options = cohort.options
    scaling = values_of(SCALING, options)
    basis = basis_of(ds, options)
    if options["basis"] is not None and len({header["basis_hash"] for header in cohort.headers}) > 1:
        warn(f"The scans differ in basis. Their averages are fitted with {basis.attrs.get('source', 'the first')}.")
    result = method(
        ds,
        basis,
        seed=options["seed"],
        max_subsets=options["max_subsets"],
        correspond=options["correspond"],
        scale=scaling if scaling and "water" in ds else None,
        **keywords,
        **fit_keywords(options),
    )
    result = cohort.computed(result)
    warn_of_absent(result[["included"]])
    return result


def _average(cohort: CohortView) -> xr.Dataset:
    from mrsx.cohort.subset_average import subset_average

    size = cohort.options["subset_average"]
    return _refit(subset_average, cohort, _spectra(cohort), size=None if size is True else size)


def column_named(name: str, columns: Any) -> str:
    """A column may be typed as in the header of the user's table."""
    from mrsx.study.manifest import column_name

    return name if name in columns else column_name(name)


def _check_column(request: Request) -> None:
    name = column_named(request.options["group_by"], request.columns)
    if name not in request.columns:
        known = f"There are {', '.join(request.columns)}."
        fix = known if request.columns else "Add it to a manifest or to participants.tsv."
        raise input_error("group_by", f"the subjects have no column {name!r}.", fix)


def _compare(cohort: CohortView) -> xr.Dataset:
    from mrsx.cohort.groups import compare_groups

    ds = _spectra(cohort)
    quantity = "amplitude" if "water" in ds else "ratio"  # unscaled amplitudes would compare the receivers' gains
    column = column_named(cohort.options["group_by"], cohort.columns)
    return _refit(compare_groups, cohort, ds, by=column, quantity=quantity)


SPECTRA = Stage(
    name="spectra",
    title=_TITLE,
    over="signals",
    run=_one_spectrum_each,
    options=(
        Option(
            "region",
            str,
            None,
            "First average this region of each scan: all, gm, wm, or labels or names of the atlas joined by +.",
            check=_region,
        ),
    ),
    needs=("preprocess",),
    reads=("atlas", "template_atlas", "space", "spacing"),
    wanted=_is_wanted,
    check=_check_places,
    group=None,
)

SUBSET_AVERAGE = Stage(
    name="subset_average",
    title=_TITLE,
    over="cohort",
    run=_average,
    options=(
        Option(
            "subset_average",
            int,
            False,
            "Average subsets of P subjects (half of them).",
            metavar="[P]",
            bare=True,
            check=_size,
        ),
        Option("correspond", bool, False, "Voxels of equal index are the same anatomy."),
        Option("max_subsets", int, 1000, "Most subsets to fit.", metavar="N", check=at_least(2)),
    ),
    needs=("spectra", "concentrations"),
    reads=("seed",),
    wanted=lambda options: options["subset_average"],
)

COMPARE_GROUPS = Stage(
    name="compare_groups",
    title=_TITLE,
    over="cohort",
    run=_compare,
    options=(Option("group_by", str, None, "Compare the groups of this column.", metavar="COLUMN"),),
    needs=("spectra", "concentrations"),
    reads=("seed", "correspond", "max_subsets"),
    wanted=lambda options: options["group_by"],
    check=_check_column,
)
