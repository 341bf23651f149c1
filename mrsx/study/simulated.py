"""Write simulated heads as the files of a study."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import xarray as xr

from mrsx.formats.export import write_image, write_nifti_mrs
from mrsx.formats.transforms import positions_bytes
from mrsx.formats.volumes import Array
from mrsx.kernels.warps import grid_points, transformed
from mrsx.simulate.heads import pose_of, warp_of
from mrsx.simulate.phantom import REGIONS, Pose, anatomy_at
from mrsx.study.tables import csv_text, users_columns

_FIELD_OF_VIEW = np.array([176.0, 212.0, 180.0])  # mm
_HEAD_CENTRE = np.array([0.0, -17.0, 8.0])
_NOISE = 0.02


def _grid(centre: Array, spacing: float, *, flipped: bool = False) -> tuple[Array, tuple[int, ...]]:
    shape = (_FIELD_OF_VIEW // spacing).astype(int)
    edges = np.diag([-spacing if flipped else spacing, spacing, spacing])
    return nib.affines.from_matvec(edges, np.round(centre - edges @ (shape - 1) / 2)), tuple(shape)


def _write_atlas(path: Path, labels: Array, affine: Array) -> None:
    write_image(path, labels, affine)
    rows = "".join(f"{label}\t{name}\n" for label, name in REGIONS.items())
    path.with_name(path.name.replace(".nii.gz", ".tsv")).write_text("index\tname\n" + rows)


def _write_anatomy(folder: Path, pose: Pose, spacing: float, flipped: bool, rng: np.random.Generator) -> None:
    affine, shape = _grid(transformed(np.linalg.inv(pose.matrix), _HEAD_CENTRE), spacing, flipped=flipped)
    anatomy = anatomy_at(pose.to_template(grid_points(affine, shape)).reshape(*shape, 3))
    t1 = anatomy.t1()
    noisy = np.abs(t1 + _NOISE * rng.standard_normal(shape, np.float32)) * (t1 > 0.01)
    write_image(folder / "t1.nii.gz", (200 * noisy).clip(0, 255).astype(np.uint8), affine)
    write_image(folder / "tissue.nii.gz", anatomy.tissue_labels(), affine)
    _write_atlas(folder / "atlas.nii.gz", anatomy.regions(), affine)
    affine, shape = _grid(_HEAD_CENTRE, 8.0)
    positions = warp_of(pose).to_scanner(grid_points(affine, shape))
    (folder / "y_t1.nii.gz").write_bytes(positions_bytes(positions.reshape(*shape, 3), affine))


def write_heads(ds: xr.Dataset, folder: Path, *, spacing: float = 2.5) -> Path:
    """Write a cohort from `simulate_heads`, with images of `spacing` mm, and return its manifest.

    Each subject's folder has the spectra, a T1 image, tissue labels, an atlas and a transform. The cohort's own
    coordinates, such as group, are columns. `atlas_mni.nii.gz` holds the same regions in the template's space.
    """
    seed, rows = json.loads(ds.attrs["simulate_cohort"])["seed"], []
    for n, label in enumerate(map(str, ds["subject"].values)):
        (folder / label).mkdir(parents=True)
        number = int(label.removeprefix("sub-")) - 1
        signals = write_nifti_mrs(ds.isel(subject=[n]), folder / label / "mrsi.nii.gz")
        is_flipped = bool(np.linalg.det(ds["affine"].values[n]) < 0)
        rng = np.random.default_rng([seed, number])
        _write_anatomy(folder / label, pose_of(seed, number), spacing, is_flipped, rng)
        files = dict(zip(("file", "water"), (path.name for path in signals), strict=False))
        files |= {name: f"{name}.nii.gz" for name in ("t1", "tissue", "atlas")} | {"transform": "y_t1.nii.gz"}
        own = {name: ds[name].values[n] for name in users_columns(ds)}
        rows.append({"subject": label} | {column: f"{label}/{name}" for column, name in files.items()} | own)
    affine, shape = _grid(_HEAD_CENTRE, 2.0)
    _write_atlas(folder / "atlas_mni.nii.gz", anatomy_at(grid_points(affine, shape)).regions().reshape(shape), affine)
    (folder / "study.csv").write_text(csv_text(pd.DataFrame(rows)))
    return folder / "study.csv"
