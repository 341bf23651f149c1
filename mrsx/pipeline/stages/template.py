"""Each scan's maps in MNI152, and their mean over the cohort."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from mrsx.errors import input_error, name_some, warn
from mrsx.names import MAIN
from mrsx.pipeline.option import Option, Options
from mrsx.pipeline.stage import ROOT, CohortView, Request, ScanView, Section, Stage
from mrsx.pipeline.stages.anatomy import ANATOMY, NOISE, PLACEMENT, TITLE, has_anatomy

if TYPE_CHECKING:
    from mrsx.formats.volumes import Volume

_METHODS = ("bootstrap", "residual_bootstrap", "er_arsos", "model_error", "error_budget")
_QUANTITIES = ("ratio", "concentration", "amplitude")
_MOST_OUTSIDE = 0.25  # of the good voxels
_SCANS_AT_A_TIME = 64
_GRID = ("x", "y", "z")
_T1_GRID = ("t1_x", "t1_y", "t1_z")


def _spacing(name: str, value: Any) -> float:
    from mrsx.anatomy.mni import check_spacing

    return check_spacing(name, value)


def spacing_of(options: Options) -> float:
    from mrsx.anatomy.mni import SPACING

    return options["spacing"] or SPACING


def _check(request: Request) -> None:
    from mrsx.anatomy import libraries

    if not has_anatomy(request.options):
        raise input_error("space", "no scan has a T1 image or a transform.", "Give them with --t1 or --transform.")
    if not request.options["transform"] and not libraries.is_installed():
        raise libraries.missing_extra(request.options["t1"])


def _main_values(scan: ScanView) -> xr.Dataset | None:
    """What the cohort's mean is made of: the main metabolites at the template's voxels that good ones reach."""
    from mrsx.anatomy.template import to_template

    fit, head = scan.fit, scan.result(ANATOMY.name)
    if "template_affine" not in fit or head is None:
        return None
    names = [str(name) for name in fit["metabolite"].values]
    kept = [name for name in (*_QUANTITIES, "quality", "template_affine") if name in fit]
    main = fit[kept].assign_coords({name: fit[name] for name in ("affine", "grid")})
    main = main.sel(metabolite=[name for name in MAIN if name in names] or names[:5])
    moved = to_template(main, spacing=spacing_of(scan.options))
    moved = moved.isel(voxel=np.flatnonzero(moved["quality"].values[0]) if moved["quality"].any() else [0])
    flat = np.ravel_multi_index([moved[name].values for name in "ijk"], moved["grid"].values[0])
    found = {
        name: (("subject", "target", "metabolite"), moved[name].values.astype("f4"))
        for name in _QUANTITIES
        if name in moved
    }
    result = xr.Dataset(found, {"metabolite": moved["metabolite"].values}, {"fit": fit.attrs["fit"]})
    result["place"] = ("subject", "target"), flat.astype(np.int32)
    return (
        result.assign(t1=head["t1_in_template"].variable.set_dims(("subject", "point")))
        if "t1_in_template" in head
        else result
    )


def _columns(scan: ScanView) -> dict[str, np.ndarray]:
    from mrsx.pipeline.columns import columns_of, numbers_among
    from mrsx.pipeline.stages.concentrations import in_mm
    from mrsx.pipeline.table import STAGES, upstream

    groups = {ROOT: scan.fit}
    for name in _METHODS:
        if (result := scan.result(name)) is not None:
            groups[name] = in_mm(result, STAGES[name].in_mm, scan.result("concentrations"))
    return numbers_among(columns_of([STAGES[name] for name in upstream(MAPS.name)], groups))


def _write_maps(scan: ScanView, folder: Path) -> None:
    """The columns that are treated alike go to the template as one variable."""
    from mrsx.anatomy.template import is_error, to_template
    from mrsx.formats.export import write_maps

    fit, kinds = scan.fit, dict[str, dict[str, np.ndarray]]()
    for name, values in _columns(scan).items():
        kind = "code" if values.dtype.kind != "f" else "se" if is_error(name) else "value"
        kinds.setdefault(kind, {})[name] = values.astype(np.int32 if kind == "code" else np.float32)
    stacked = {
        kind: (("subject", "voxel", f"{kind}_column"), np.stack(list(own.values()), axis=1)[None])
        for kind, own in kinds.items()
    }
    places = fit[[name for name in ("quality", "template_affine", "noise_correlation") if name in fit]]
    places = places.assign_coords({name: fit[name] for name in ("affine", "grid")})
    moved = to_template(places.assign(stacked), spacing=spacing_of(scan.options)).isel(subject=0)
    good = moved["quality"].values[:, None]
    maps = [
        pair
        for kind, own in kinds.items()
        for pair in zip(own, np.where(good, moved[kind].values, np.nan).T, strict=True)
    ]
    write_maps(moved, maps, folder / "maps" / scan.name / "mni")


def _notes(scan: ScanView) -> Iterator[str]:
    from mrsx.anatomy.mni import near_brain
    from mrsx.anatomy.template import Lookup
    from mrsx.anatomy.voxels import places

    fit = scan.fit
    good = fit["quality"].values[0]
    centres = Lookup(fit["template_affine"].values[0, good], places(fit)[0, good]).centres if good.any() else []
    if len(centres) and (share := 1 - near_brain(np.array(centres)).mean()) > _MOST_OUTSIDE:
        yield f"{share:.0%} of its good voxels lie outside the brain. Check that the T1 image is of the same session."


def _sums(cohort: CohortView, scans: xr.Dataset, quantity: str, size: int) -> tuple[np.ndarray, np.ndarray, Any]:
    """Over the scans: the sum and the count (voxel, metabolite), and the sum of the T1 images."""
    total, count = np.zeros((2, size, scans.sizes["metabolite"]))
    t1 = np.zeros(scans.sizes.get("point", 0))
    wanted = scans[[name for name in (quantity, "place", "t1") if name in scans]]
    for first in range(0, scans.sizes["subject"], _SCANS_AT_A_TIME):
        some = cohort.computed(wanted.isel(subject=slice(first, first + _SCANS_AT_A_TIME)))
        place = some["place"].values.ravel()
        for m, values in enumerate(some[quantity].values.reshape(len(place), -1).T):
            known = np.isfinite(values)
            total[:, m] += np.bincount(place[known], values[known], size)
            count[:, m] += np.bincount(place[known], minlength=size)
        t1 += some["t1"].values.sum(axis=0, dtype=float) if "t1" in some else 0
    return total, count, t1


def _axes(dims: tuple[str, ...], spacing: float) -> dict[str, Any]:
    from mrsx.anatomy.mni import template_grid

    affine, shape = template_grid(spacing)
    return {dim: (dim, affine[n, 3] + spacing * np.arange(shape[n]), {"units": "mm"}) for n, dim in enumerate(dims)}


def _mean(cohort: CohortView) -> xr.Dataset:
    from mrsx.anatomy.record import MEAN_T1_SPACING

    if (scans := cohort.result(MAPS.name)) is None:
        raise input_error("space", "no scan has a place in the template.", "The notes say why.")
    if absent := [header["label"] for header in cohort.headers if MAPS.name not in header["parts"]]:
        warn(f"{name_some(absent)}: left out of the template, having no usable T1 image or transform.")
    quantity = next(name for name in _QUANTITIES if name in scans)
    result = xr.Dataset(
        coords=_axes(_GRID, spacing_of(cohort.options)), attrs={"quantity": quantity, "fit": scans.attrs["fit"]}
    )
    shape = tuple(result.sizes[dim] for dim in _GRID)
    total, count, t1 = _sums(cohort, scans, quantity, int(np.prod(shape)))
    mean = (total / np.where(count > 0, count, np.nan)).reshape(*shape, -1).astype(np.float32)
    result["mean"] = (*_GRID, "main_metabolite"), mean, {"long_name": f"mean {quantity} over the scans"}
    counted = count.max(axis=1).reshape(shape).astype(np.int32)
    result["n_subjects"] = _GRID, counted, {"long_name": "scans with a voxel of good quality there"}
    if t1.any():
        result = result.assign_coords(_axes(_T1_GRID, MEAN_T1_SPACING))
        image = (t1 / t1.max()).reshape([result.sizes[dim] for dim in _T1_GRID]).astype(np.float32)
        result["t1"] = _T1_GRID, image, {"long_name": "mean of the registered T1 images"}
    return result.assign_coords(main_metabolite=scans["metabolite"].values)


def _volume(image: xr.DataArray) -> Volume:
    from mrsx.formats.volumes import Volume

    axes = [image[dim].values for dim in image.dims]
    affine = np.diag([*(axis[1] - axis[0] for axis in axes), 1.0])
    affine[:3, 3] = [axis[0] for axis in axes]
    return Volume(Path(), image.values, affine)


def _own(cohort: CohortView) -> xr.Dataset:
    result = cohort.result(TEMPLATE.name)
    assert result is not None
    return result


def background(cohort: CohortView) -> Volume | None:
    """The mean of the cohort's registered T1 images, to draw maps on."""
    result = cohort.result(TEMPLATE.name)
    return _volume(result["t1"]) if result is not None and "t1" in result else None


def _means(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """By name. A ratio of the reference to itself shows nothing."""
    quantity, reference = result.attrs["quantity"], json.loads(result.attrs["fit"])["reference"]
    names = [str(name) for name in result["main_metabolite"].values if (name, quantity) != (reference, "ratio")]
    return {name: result["mean"].sel(main_metabolite=name) for name in names}


def _write_means(cohort: CohortView, folder: Path) -> None:
    from mrsx.formats.export import write_image
    from mrsx.formats.filenames import safe_names

    result = _own(cohort)
    images = {f"{name}_{result.attrs['quantity']}_mean": image for name, image in _means(result).items()}
    images |= {name: result[name] for name in ("n_subjects", "t1") if name in result}
    for name, volume in zip(safe_names(list(images)), map(_volume, images.values()), strict=True):
        write_image(folder / "template" / f"{name}.nii.gz", volume.values, volume.affine, space="mni")


def _sections(cohort: CohortView) -> list[Section]:
    from mrsx.report.plots.anatomy import axial_rows, template_background

    result = _own(cohort)
    count, most = result["n_subjects"], int(result["n_subjects"].max())
    rows: list[dict[str, Any]] = [
        {"volume": _volume(image.where(count >= most / 2)), "label": f"{name} ({result.attrs['quantity']})"}
        for name, image in _means(result).items()
    ]
    counted = {"volume": _volume(count.where(count > 0)), "label": "number of scans", "colours": "magma"}
    rows.append(counted | {"limits": (0, max(most, 1)), "whole_numbers": True})
    text = (
        "The mean over the scans, where at least half as many have a good voxel as anywhere, and their number. It lies "
        "on the mean of the registered T1 images, which is sharp if they agree. The files are in template/."
    )
    return [Section("The cohort in MNI152", text, figure=axial_rows(rows, template_background(background(cohort))))]


def _methods(cohort: CohortView) -> str:
    return (
        f"Maps were resampled to MNI152 at {spacing_of(cohort.options):g} mm, by linear interpolation between the "
        "voxels of good quality."
    )


MAPS = Stage(
    name="template_maps",
    title=TITLE,
    over="scan",
    run=_main_values,
    options=(
        Option("space", str, None, "Also give the maps in this space, and average voxels there.", choices=("mni",)),
        Option(
            "spacing",
            float,
            None,
            "Of the grid in that space.  [default: 4, and 10 for averaging spectra]",
            metavar="MM",
            check=_spacing,
        ),
    ),
    needs=(PLACEMENT.name, NOISE.name, "quality", "concentrations"),
    follows=_METHODS,
    wanted=lambda options: options["space"],
    check=_check,
    group=None,
    notes=_notes,
    write=_write_maps,
)

TEMPLATE = Stage(
    name="template",
    title=TITLE,
    over="cohort",
    run=_mean,
    needs=(MAPS.name,),
    wanted=lambda options: options["space"],
    write=_write_means,
    sections=_sections,
    methods=_methods,
)
