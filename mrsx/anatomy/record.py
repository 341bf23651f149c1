"""What a run keeps of a head for its pictures and files. It holds slices and the brain, and never the whole head."""

from typing import Any

import numpy as np
import xarray as xr

from mrsx.anatomy import libraries, mni, views
from mrsx.anatomy.head import Head
from mrsx.anatomy.placing import Layout
from mrsx.formats.export import image_bytes
from mrsx.formats.transforms import positions_bytes
from mrsx.formats.volumes import Array, Volume
from mrsx.kernels.warps import Warp, fitted_affine, grid_points, sample, transformed
from mrsx.study.images import tissue_at

MEAN_T1_SPACING = 3.0  # mm
_FIELD_SPACING = 4.0
_PLANE = ("plane", "plane_row", "plane_column")


def nearest_matrix(warp: Warp) -> Array:
    """From the scanner to the template."""
    points = grid_points(*mni.template_grid(24.0))
    points = points[mni.near_brain(points)]
    sources = warp.to_scanner(points)
    known = np.isfinite(sources).all(axis=1)
    return fitted_affine(sources[known], points[known])


def _levels(shares: Array) -> tuple[tuple[str, ...], Array]:
    return _PLANE, (255 * shares.clip(0, 1)).astype(np.uint8).reshape(3, views.PLANE_SIZE, -1)


def _planes(head: Head, t1: Volume, matrix: Array | None, scan: Layout, tissue: Any) -> dict[str, Any]:
    """`tissue` is the user's images and their labels, or None."""
    has_box = scan.box is not None and np.isfinite(scan.box).all()
    # Just off the centre, or a plane could lie in the very face between two voxels.
    through = np.array(scan.box)[:3, 3] + 0.01 if has_box else transformed(scan.affine, (scan.grid - 1) / 2 + 0.01)
    middle = through if matrix is None else transformed(np.linalg.inv(matrix), mni.CENTRE)
    planes = views.plane_points(middle, through)
    points = planes.reshape(-1, 3)
    found: dict[str, Any] = {"middle": ("axis", middle), "through": ("axis", through)}
    found["t1"] = _PLANE, views.greys(views.without_face(t1, matrix, points)).reshape(planes.shape[:3])
    images, labels = (head.tissues.fractions, None) if head.tissues else tissue or (None, None)
    if images is not None:
        gm, wm, csf = tissue_at(images, labels, points).T
        found |= {"own_wm": _levels(wm), "own_brain": _levels(gm + wm + csf)}
    if head.warp is not None and libraries.is_installed():
        fixed, moved = libraries.template(), views.smoothly(head.warp.to_template, planes)
        found["template_wm"] = _levels(sample(fixed.wm, fixed.affine, moved.reshape(-1, 3)))
    return found


def _in_template(image: Volume, warp: Warp) -> Array:
    affine, shape = mni.template_grid(MEAN_T1_SPACING)
    points = grid_points(affine, shape)
    inside, values = mni.near_brain(points), np.zeros(len(points), np.float32)
    values[inside] = sample(image.values, image.affine, warp.to_scanner(points[inside]))
    return views.greys(values)


def _files(head: Head) -> dict[str, bytes]:
    """What mrsx worked out itself, in the forms that it takes back as tissue and as transform."""
    files: dict[str, bytes] = {}
    if head.tissues is not None:
        labels, affine = head.tissues.labels(), head.tissues.fractions[0].affine
        files |= {"segmentation": image_bytes(labels, affine), "brain_mask": image_bytes(labels.clip(0, 1), affine)}
    if head.warp is not None and head.is_registered:
        affine, shape = mni.template_grid(_FIELD_SPACING)
        files["y_t1"] = positions_bytes(head.warp.to_scanner(grid_points(affine, shape)).reshape(*shape, 3), affine)
    return files


def record_of(head: Head, scan: Layout, tissue: Any) -> xr.Dataset:
    """A file is a variable `file_NAME` of bytes."""
    found: dict[str, Any] = {}
    matrix = None if head.warp is None else nearest_matrix(head.warp)
    if matrix is not None:
        found["matrix"] = ("row", "column"), matrix
    if head.t1 is not None and head.image is not None:
        found |= _planes(head, head.t1, matrix, scan, tissue)
        if scan.grid.max() > 1:
            slices, edges = views.backdrop(head.t1, matrix, scan.affine, scan.grid)
            found |= {"backdrop": (("slice", "pixel_row", "pixel_column"), slices), "backdrop_edges": ("edge", edges)}
        if head.warp is not None:
            found["t1_in_template"] = "point", _in_template(head.image, head.warp)
    for name, content in _files(head).items():
        found[f"file_{name}"] = f"byte_of_{name}", np.frombuffer(content, np.uint8)
    facts = {"likeness": head.likeness, "agreement": head.tissues.agreement if head.tissues else np.nan}
    facts |= {"is_registered": head.is_registered, "is_segmented": head.tissues is not None}
    return xr.Dataset(found | facts | {"t1_is_template": head.in_template})
