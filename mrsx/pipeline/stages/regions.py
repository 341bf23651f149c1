"""The value of each region of an atlas."""

from __future__ import annotations

import json
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from mrsx.errors import input_error, name_some, warn
from mrsx.names import MAIN
from mrsx.pipeline.option import File, Option, Options
from mrsx.pipeline.stage import CohortView, ScanView, Section, Stage
from mrsx.pipeline.stages.anatomy import ANATOMY, NOISE, PLACEMENT, TITLE, check_files, existing_file
from mrsx.schema.anatomy import RegionStatus

if TYPE_CHECKING:
    from mrsx.anatomy.atlas import Atlas

TABLE = "regions.csv"
_LEAST_IN_BRAIN = 0.85
_MEASURED = ("value", "se")
_FURTHER = "concentration"  # beside the ratio, for the scans that have it


def has_atlas(options: Options) -> bool:
    return bool(options["template_atlas"] or (options["anatomy"] and options["atlas"]))


def _check_space(atlas: Atlas, head: xr.Dataset | None) -> None:
    from mrsx.anatomy.atlas import warn_if_template
    from mrsx.anatomy.mni import near_brain
    from mrsx.formats.images import looks_like_template
    from mrsx.kernels.warps import transformed

    fix = "Give an atlas in MNI152 with --template-atlas, and one of this subject and session with --atlas."
    if head is None or "t1" not in head:
        warn_if_template(atlas)
    elif looks_like_template(atlas.volume) and not head["t1_is_template"]:
        raise input_error(atlas.volume.path, "it lies in a template's space, and the T1 image does not.", fix)
    if head is not None and "matrix" in head:
        share = near_brain(transformed(head["matrix"].values, atlas.sample())).mean()
        if share < _LEAST_IN_BRAIN:
            raise input_error(atlas.volume.path, f"only {share:.0%} of its regions lie in this subject's brain.", fix)


def atlas_of(scan: ScanView) -> tuple[Atlas, str]:
    """The scan's atlas, and its space."""
    from mrsx.anatomy.atlas import read_atlas

    if source := scan.options["template_atlas"]:
        if scan.options["atlas"]:
            warn("the regions are those of --template-atlas, and not of its own atlas.")
        if "template_affine" not in scan.fit:
            raise input_error(scan.label, "it has no place in the template.", "It needs a T1 image or a transform.")
        return read_atlas(source, in_template=True), "mni"
    if not scan.options["atlas"]:
        raise input_error(scan.label, "it has no atlas.", "Give one with --atlas or --template-atlas.")
    atlas = read_atlas(scan.options["atlas"])
    _check_space(atlas, scan.result(ANATOMY.name))
    return atlas, "scan"


def _with_best_errors(scan: ScanView) -> xr.Dataset:
    fit, resampled = scan.fit, scan.result("bootstrap")
    if resampled is None:
        return fit
    errors = {name: resampled.variables[name] for name in ("se", "ratio_se") if name in resampled}
    if "mm_per_amplitude" in fit:
        errors["concentration_se"] = errors["se"] * fit.variables["mm_per_amplitude"]
    return fit.assign(errors)


def _unmix(scan: ScanView) -> xr.Dataset:
    from mrsx.anatomy.regions import region_values
    from mrsx.errors import collecting

    (atlas, space), fit = atlas_of(scan), _with_best_errors(scan)
    with collecting():  # of small regions, which the notes tell of once
        result = region_values(fit, atlas, quantity="ratio" if "ratio" in fit else "amplitude", space=space)
        if _FURTHER in fit:
            scaled = region_values(fit, atlas, quantity=_FURTHER, space=space)
            kept = (*_MEASURED, "n_voxels", "coverage", "region_status")
            result = result.assign({f"{_FURTHER}_{name}": scaled.variables[name] for name in kept})
    return result


def of_quantity(regions: xr.Dataset, quantity: str) -> xr.Dataset | None:
    """A run's group `regions` as `region_values` gives it for one quantity. None if it lacks that."""
    further = {str(name): str(name).partition("_")[2] for name in regions if str(name).startswith(f"{_FURTHER}_")}
    if quantity == regions.attrs["quantity"]:
        return regions.drop_vars(list(further))
    if quantity != _FURTHER or not further:
        return None
    record = json.loads(regions.attrs["region_values"])
    record |= {"quantity": quantity, "error": f"{_FURTHER}_{record['error'].rpartition('_')[2]}"}
    renamed = regions.drop_vars(list(further.values())).rename(further)
    return renamed.assign_attrs(quantity=quantity, region_values=json.dumps(record))


def _each_quantity(regions: xr.Dataset) -> Iterator[xr.Dataset]:
    for quantity in (regions.attrs["quantity"], _FURTHER):
        if (one := of_quantity(regions, quantity)) is not None:
            yield one


def _own(view: ScanView | CohortView) -> xr.Dataset:
    if (result := view.result(REGIONS.name)) is None:
        raise input_error("atlas", "no scan has values of its regions.", "The notes say why.")
    return result


def _tables(scan: ScanView) -> dict[str, pd.DataFrame]:
    parts, words = [], np.array([status.name.lower() for status in RegionStatus])
    for one in _each_quantity(_own(scan)):
        regions, metabolites = one.sizes["region"], one.sizes["metabolite"]
        columns = {"subject": scan.label, "region": one["region"].values.repeat(metabolites)}
        columns |= {"metabolite": np.tile(one["metabolite"].values, regions), "quantity": one.attrs["quantity"]}
        columns |= {name: one[name].values.ravel() for name in (*_MEASURED, "n_voxels", "coverage")}
        columns |= {"region_name": one["region_name"].values.repeat(metabolites)}
        parts.append(pd.DataFrame(columns | {"status": words[one["region_status"].values.ravel()]}))
    return {TABLE: pd.concat(parts)}


def _notes(scan: ScanView) -> list[str]:
    if (_own(scan)["region_status"] == RegionStatus.TOO_SMALL).any():
        return [
            "some regions are too small to be told apart from their neighbours, or too little of them lies in good "
            f"voxels. They have no value, and the status too_small in {TABLE}."
        ]
    return []


def _shown(regions: xr.Dataset) -> xr.Dataset:
    """The main metabolites, but not the reference."""
    reference = json.loads(regions.attrs.get("fit", "{}")).get("reference")
    names = [str(name) for name in regions["metabolite"].values if name != reference]
    return regions.sel(metabolite=[name for name in MAIN if name in names] or names[:5])


def _cells(regions: xr.Dataset, middle: np.ndarray, spread: np.ndarray) -> pd.DataFrame:
    """(region, metabolite) as text."""
    cells = np.vectorize(lambda a, b: f"{a:#.3g} ± {b:.2g}" if np.isfinite(b) else f"{a:#.3g}", otypes=[object])
    text = np.where(np.isfinite(middle), cells(middle, spread), "–")
    return pd.DataFrame(text, pd.Index(regions["region_name"].values, name="region"), regions["metabolite"].values)


def _scan_section(scan: ScanView) -> list[Section]:
    one = _shown(_own(scan)).isel(subject=0)
    table = _cells(one, one["value"].values, one["se"].values)
    table.insert(0, "covered", [f"{share:.0%}" for share in one["coverage"].values.max(axis=1)])
    small = one["region_status"].values == RegionStatus.TOO_SMALL
    if small.any():
        table["finding"] = np.where(small.all(axis=1), "too small", "")
    text = (
        f"Each region's {one.attrs['quantity']} ± its standard error. Regions that no good voxel reaches are left out."
    )
    return [Section("Regions", text, table[one["coverage"].values.max(axis=1) > 0])]


def _cohort_section(cohort: CohortView) -> list[Section]:
    regions = _shown(_own(cohort))
    values = cohort.computed(regions[["value"]])["value"].transpose("subject", "region", "metabolite").values
    each = pd.DataFrame(values.reshape(len(values), -1))
    table = _cells(
        regions, *(statistic.to_numpy().reshape(values.shape[1:]) for statistic in (each.mean(), each.std()))
    )
    table.insert(0, "scans", np.isfinite(values).any(axis=2).sum(axis=0))
    if absent := [header["label"] for header in cohort.headers if REGIONS.name not in header["parts"]]:
        warn(f"{name_some(absent)}: not in {TABLE}, having no usable atlas.")
    text = f"Mean ± SD of the {regions.attrs['quantity']} over the scans. {TABLE} has each scan's values and errors."
    return [Section("Regions", text, table[table["scans"] > 0])]


def _methods(cohort: CohortView) -> str:
    return (
        "The values of regions were unmixed from the voxels of good quality by weighted least squares on each region's "
        "share of each voxel, with standard errors that allow for the scatter and the correlation of the voxels."
    )


REGIONS = Stage(
    name="regions",
    title=TITLE,
    over="scan",
    run=_unmix,
    options=(
        Option(
            "atlas",
            File,
            None,
            f"Label image in the scan's space, for {TABLE}: one, or one for each scan.",
            repeats=True,
            per_scan=True,
        ),
        Option("template_atlas", File, None, f"Label image in MNI152, for {TABLE}.", check=existing_file),
    ),
    needs=(PLACEMENT.name, NOISE.name, "quality", "concentrations"),
    follows=("bootstrap",),
    reads=("anatomy",),
    wanted=has_atlas,
    implies=lambda options: {"space": "mni"} if options["template_atlas"] else {},
    check=partial(check_files, ("atlas",)),
    notes=_notes,
    tables=_tables,
    sections=_scan_section,
    methods=_methods,
)

REGION_MEANS = Stage(
    name="region_means", title=TITLE, over="cohort", needs=(REGIONS.name,), wanted=has_atlas, sections=_cohort_section
)
