"""Give a cohort its anatomy: tissue fractions, and the place of each voxel in the template."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr

from mrsx.anatomy import libraries, voxels
from mrsx.anatomy.head import Head, check_overlap, examine, template_affine
from mrsx.anatomy.noise import noise_correlation
from mrsx.checks import whole_number
from mrsx.errors import InputError, collecting, input_error, warn
from mrsx.formats.volumes import Array
from mrsx.schema.anatomy import PLACES
from mrsx.schema.cohort import COHORT
from mrsx.schema.core import VOXEL, describe
from mrsx.study.images import located, report_coverage, tissue_fractions


@dataclass(frozen=True)
class Layout:
    """Where the voxels of one scan lie in the scanner."""

    label: str
    place: Array  # (voxel, 3); -1 for padding
    grid: Array
    affine: Array
    box: Array | None
    has_tissue: bool


def layouts(ds: xr.Dataset) -> list[Layout]:
    count = ds.sizes["subject"]
    boxes = ds["excited_box"].values if "excited_box" in ds.variables else [None] * count
    has_tissue = ds["wm"].notnull().any("voxel").values if "wm" in ds else [False] * count
    fields = map(str, ds["subject"].values), voxels.places(ds), voxels.grids(ds), voxels.affines(ds), boxes, has_tissue
    return [Layout(*each) for each in zip(*fields, strict=True)]


def on_voxels(head: Head, scan: Layout, psf: str | float | None) -> dict[str, Array]:
    """`template_affine`, and the fractions if the head was segmented and the scan has none."""
    located(scan.affine, scan.grid, head.source)
    inside = scan.place[:, 0] >= 0
    check_overlap(head, scan.affine, scan.place[inside], scan.box)
    found = {} if head.warp is None else {"template_affine": template_affine(head, scan.affine, scan.place)}
    if head.tissues is not None and not scan.has_tissue:
        maps = tissue_fractions(head.tissues.fractions, scan.affine, scan.grid, psf=psf)
        found |= {name: np.where(inside, image[tuple(scan.place.T)], np.nan) for name, image in maps.items()}
        report_coverage(scan.label, found["coverage"][inside])
    return found


@dataclass(frozen=True)
class _Task:
    """One head, and all scans of it."""

    t1: Any
    transform: Any
    scans: list[Layout]
    psf: str | float | None
    seed: int

    def run(self) -> tuple[dict[str, dict[str, Array] | InputError], list[str]]:
        found: dict[str, dict[str, Array] | InputError] = {}
        with collecting() as notes:
            try:
                segmented = not all(scan.has_tissue for scan in self.scans)
                head = examine(self.t1, self.transform, segmented=segmented, seed=self.seed)
            except InputError as error:
                return {scan.label: error for scan in self.scans}, notes
            for scan in self.scans:
                try:
                    found[scan.label] = on_voxels(head, scan, self.psf)
                except InputError as error:
                    found[scan.label] = error
        return found, notes


def _tasks(ds: xr.Dataset, t1: Any, transform: Any, psf: str | float | None, seed: int) -> list[_Task]:
    tasks: dict[Hashable, _Task] = {}
    images, transforms = voxels.one_for_each(ds, "t1", t1), voxels.one_for_each(ds, "transform", transform)
    for scan, image, own in zip(layouts(ds), images, transforms, strict=True):
        if image is not None and own is None and not libraries.is_installed():
            raise libraries.missing_extra("t1")
        if image is not None or own is not None:
            key = voxels.identity_of(image), voxels.identity_of(own)
            tasks.setdefault(key, _Task(image, own, [], psf, seed)).scans.append(scan)
    return list(tasks.values())


def _joined(ds: xr.Dataset, found: dict[str, dict[str, Array]]) -> xr.Dataset:
    labels, added = [str(label) for label in ds["subject"].values], {}
    for name in dict.fromkeys(name for own in found.values() for name in own):
        declared = (COHORT | PLACES)[name]
        blank = np.full(next(own[name].shape for own in found.values() if name in own), np.nan)
        values = xr.Variable(declared.dims, np.stack([found.get(label, {}).get(name, blank) for label in labels]))
        is_kept = name in ds and name != "template_affine"
        added[name] = ds.variables[name].fillna(values).transpose(*VOXEL) if is_kept else values
    if "fid" in ds and "noise_correlation" not in ds:
        added["noise_correlation"] = noise_correlation(ds).variable.compute()
    return describe(ds.assign(added), COHORT | PLACES)


def add_anatomy(ds: xr.Dataset, t1: Any = None, *, transform: Any = None, psf: Any = None, seed: int = 0) -> xr.Dataset:
    """Register each subject's T1 image to MNI152 and segment it. This computes now, on Dask's workers.

    A scan whose image fails, or lies elsewhere, is named in a warning, and the others go on.

    Parameters
    ----------
    ds : a cohort, or a result. Call this before `quantify`, which uses the fractions.
    t1 : a T1-weighted image, with or without the skull: one for all scans, a list in their order, or a mapping by
        subject. By default those with which the cohort was opened. It needs the extra `anatomy`.
    transform : likewise, a registration that you have already: a file of ANTs, FSL or SPM, or a 4 x 4 matrix from the
        scanner's mm to the template's. It needs no extra.
    psf : weights the fractions, as in `open_cohort`. By default that with which the cohort was opened.
    seed : of the points at which the registration compares the images; 0 by default.

    Returns
    -------
    `ds` with `template_affine`, which `to_template` needs and `fit` passes on, and with `gm`, `wm` and `csf` for the
    scans that had none.
    """
    ds = voxels.with_places(ds)
    tasks = _tasks(ds, t1, transform, voxels.psf_of(ds, psf), whole_number("seed", seed, 0))
    if not tasks:
        fix = "Give t1 or transform to add_anatomy or open_cohort, or run with --t1."
        raise input_error("Dataset", "no scan has a T1 image or a transform, and so a place in the template.", fix)
    outcomes: dict[str, Any] = {}
    for own, notes in dask.compute(*(dask.delayed(task.run, traverse=False)() for task in tasks)):
        outcomes |= own
        for note in notes:
            warn(note)
    if not (found := {label: own for label, own in outcomes.items() if isinstance(own, dict)}):
        raise next(iter(outcomes.values()))
    for label in map(str, ds["subject"].values):
        if label not in found:
            warn(f"{label} gets no anatomy. {outcomes.get(label, 'It has no T1 image and no transform.')}")
    return _joined(ds, found)


def with_template_affine(ds: xr.Dataset) -> xr.Dataset:
    """As it is, or with the anatomy of the files with which it was opened."""
    if "template_affine" in ds:
        return ds
    return ds.assign(template_affine=add_anatomy(ds).variables["template_affine"])
