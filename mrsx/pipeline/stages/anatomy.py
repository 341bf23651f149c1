"""The T1 image of a scan: its registration, its segmentation, and the pictures by which to judge them."""

import importlib.util
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mrsx.errors import input_error
from mrsx.pipeline.option import File, Option, Options
from mrsx.pipeline.stage import ROOT, CohortView, Request, ScanView, Section, Stage

TITLE = "Anatomy, regions and the template"
_FRACTIONS = ("gm", "wm", "csf", "coverage")
_ON_VOXELS = (*_FRACTIONS, "template_affine")
_HAS_EXTRA = all(importlib.util.find_spec(name) for name in ("SimpleITK", "nilearn"))


def existing_file(name: str, value: Any) -> Any:
    if not isinstance(value, str | os.PathLike) or not Path(value).expanduser().is_file():
        raise input_error(f"{value!s:.200}", f"there is no such file for {name}.", "Check the path.")
    return Path(value).expanduser().absolute()


def check_files(names: tuple[str, ...], request: Request) -> None:
    """A file that a lone scan lacks is a typing error. In a cohort, it is missed only by its own scan."""
    for name in names:
        if len(request.labels) == 1 and isinstance(request.options[name], str | os.PathLike):
            existing_file(name, request.options[name])


def has_anatomy(options: Options) -> bool:
    return bool(options["anatomy"] and (options["t1"] or options["transform"]))


def _examine(scan: ScanView) -> xr.Dataset:
    from mrsx.anatomy.head import examine
    from mrsx.anatomy.placing import layouts, on_voxels
    from mrsx.anatomy.record import record_of
    from mrsx.anatomy.voxels import psf_of
    from mrsx.schema.anatomy import PLACES
    from mrsx.schema.cohort import COHORT
    from mrsx.schema.core import describe

    (layout,), declared = layouts(scan.layout), COHORT | PLACES
    t1, transform = scan.options["t1"], scan.options["transform"]
    head = examine(t1, transform, segmented=not layout.has_tissue, seed=0, optional=True)
    found = on_voxels(head, layout, psf_of(scan.layout, None))
    placed = describe(
        xr.Dataset({name: (declared[name].dims, values[None]) for name, values in found.items()}), declared
    )
    return record_of(head, layout, scan.tissue_source).assign(placed.data_vars)


def _own(scan: ScanView) -> xr.Dataset:
    result = scan.result(ANATOMY.name)
    assert result is not None
    return result


def _write(scan: ScanView, folder: Path) -> None:
    for name, content in _own(scan).data_vars.items():
        if str(name).startswith("file_"):
            path = folder / "anatomy" / scan.name / f"{str(name).removeprefix('file_')}.nii.gz"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.values.tobytes())


def _summary(scan: ScanView) -> dict[str, Any]:
    return {name: _own(scan)[name].item() for name in ("likeness", "agreement", "is_registered", "is_segmented")}


def _picture(scan: ScanView) -> list[Section]:
    from mrsx.anatomy.placing import layouts
    from mrsx.report.plots.anatomy import head_views

    result, (layout,) = _own(scan), layouts(scan.layout)
    if "t1" not in result:
        return []
    text = "Three planes through the middle of the scan, with the subject's left on the left."
    if np.isfinite(likeness := result["likeness"].item()):
        text += f" The registered image has a likeness of {likeness:.2f} to the template."
    return [
        Section("The scan on its T1 image", text, figure=head_views(result, layout.affine, layout.grid, layout.box))
    ]


def _methods(cohort: CohortView) -> str:
    summaries = cohort.summaries(ANATOMY.name).values()
    registered, segmented = (sum(each[name] for each in summaries) for name in ("is_registered", "is_segmented"))
    sentences = []
    if registered:
        sentences.append(
            f"For {registered} scan{'s' * (registered > 1)}, the T1 image was registered to the symmetric ICBM 2009a "
            "template (Fonov et al., NeuroImage 2011) by affine and B-spline transforms with elastix "
            "(Klein et al., IEEE Trans Med Imaging 2010)."
        )
    if segmented:
        sentences.append(
            f"For {segmented} scan{'s' * (segmented > 1)}, the T1 image was corrected with N4 (Tustison et al., IEEE "
            "Trans Med Imaging 2010) and divided into grey matter, white matter and CSF by k-means, with mixed voxels "
            "shared by their intensity."
        )
    return " ".join(sentences)


def _placed(scan: ScanView) -> xr.Dataset | None:
    result = scan.result(ANATOMY.name)
    names = [] if result is None else [name for name in _ON_VOXELS if name in result]
    return result[names] if result is not None and names else None


def _with_fractions(scan: ScanView, signals: xr.Dataset) -> xr.Dataset:
    from mrsx.pipeline.voxels import positions_in

    result = scan.result(PLACEMENT.name)
    assert result is not None
    positions = positions_in(scan.layout, signals)
    return signals.assign({name: result.variables[name][:, positions] for name in _FRACTIONS if name in result})


def _noise(scan: ScanView) -> xr.Dataset | None:
    from mrsx.anatomy.noise import noise_correlation
    from mrsx.schema.anatomy import PLACES
    from mrsx.schema.core import describe

    if scan.signals.sizes["voxel"] == 1:
        return None
    return describe(noise_correlation(scan.signals).to_dataset(), PLACES)


def _ranking(cohort: CohortView) -> list[Section]:
    found = cohort.summaries(ANATOMY.name)
    labels = [header["label"] for header in cohort.headers]
    measures = {"likeness": "registration", "agreement": "segmentation"}
    table = pd.DataFrame([found.get(label, {}) for label in labels], pd.Index(labels, name="scan"), list(measures))
    table = table.astype(float).rename(columns=measures).dropna(axis=1, how="all")
    if table.empty and len(found) == len(labels):
        return []
    if len(found) < len(labels):
        table["finding"] = ["" if label in found else "no anatomy: see the notes" for label in labels]
    table = table.iloc[np.argsort(table.select_dtypes(float).min(axis=1).fillna(-1).to_numpy(), kind="stable")]
    text = (
        "The worst come first; look at their pages. Registration is the correlation of the warped T1 image with the "
        "template, and segmentation that of its white matter with the template's. Healthy adults give about 0.7 to 0.8."
    )
    return [Section("How well the anatomy went", text, table)]


ANATOMY = Stage(
    name="anatomy",
    title=TITLE,
    over="scan",
    run=_examine,
    options=(
        Option(
            "t1",
            File,
            None,
            "T1 image, with or without the skull, to segment and register: one, or one for each scan.",
            repeats=True,
            per_scan=True,
        ),
        Option(
            "transform",
            File,
            None,
            "Your own registration of it to MNI152, from ANTs, FSL or SPM; likewise.",
            repeats=True,
            per_scan=True,
        ),
        Option("anatomy", bool, True, "Use no T1 image, transform or atlas that a manifest or BIDS has."),
    ),
    wanted=has_anatomy,
    check=partial(check_files, ("t1", "transform")),
    version=2 + 100 * _HAS_EXTRA,  # installing the extra brings a new result
    group=None,
    summary=_summary,
    write=_write,
    sections=_picture,
    methods=_methods,
)

PLACEMENT = Stage(
    name="placement",
    title=TITLE,
    over="scan",
    run=_placed,
    needs=(ANATOMY.name,),
    wanted=has_anatomy,
    changes=_with_fractions,
    group=ROOT,
)

NOISE = Stage(
    name="noise_correlation",
    title=TITLE,
    over="signals",
    run=_noise,
    wanted=lambda options: options["space"] or (options["anatomy"] and options["atlas"]),
    group=ROOT,
)

RANKING = Stage(
    name="anatomy_ranking", title=TITLE, over="cohort", needs=(ANATOMY.name,), wanted=has_anatomy, sections=_ranking
)
