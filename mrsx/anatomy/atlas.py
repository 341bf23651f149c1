"""Label images, and the share of each of their regions in each voxel of a scan."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import sparse
from scipy.spatial import KDTree

from mrsx import limits
from mrsx.anatomy.mni import near_brain
from mrsx.errors import input_error, warn
from mrsx.formats.images import looks_like_template, read_quietly, read_template_image
from mrsx.formats.label_names import names_beside
from mrsx.formats.volumes import Array, Volume
from mrsx.kernels.label_shares import label_shares
from mrsx.study.images import SUBVOXELS, located, psf_weights

_MOST_CELLS = 48  # along one edge of a voxel
_MOST_CELLS_IN_SCAN = 3e7
_BLOCK = 2**21  # shares that are held at once
_NEGLIGIBLE = 1e-4
_LEAST_IN_BRAIN = 0.9
_SAMPLED = 20_000


@dataclass(frozen=True)
class Atlas:
    """`volume` holds 0 outside all regions, and n + 1 for the region `labels[n]`."""

    volume: Volume
    labels: Array
    sizes: Array  # (region), mm³
    names: dict[int, str]
    in_template: bool

    def sample(self) -> Array:
        """(point, 3): mm; evenly spread over all regions."""
        inside = np.flatnonzero(self.volume.values)
        inside = inside[:: max(len(inside) // _SAMPLED, 1)]
        return apply_affine(self.volume.affine, np.column_stack(np.unravel_index(inside, self.volume.values.shape)))


def _numbered(volume: Volume) -> tuple[Array, Array, Array]:
    """The image counted from 0, its labels above 0, and the voxels of each."""
    values = np.nan_to_num(volume.values, posinf=0) if volume.values.dtype.kind == "f" else volume.values
    inside = values > 0
    labels, counts = np.unique(values[inside], return_counts=True)
    if not len(labels):
        raise input_error(volume.path, "it has no label above 0.", "Give an image with a whole number in each region.")
    if np.abs(labels - np.rint(labels)).max() > 1e-3 or len(np.unique(np.rint(labels))) < len(labels):
        fix = "Give a label image. Threshold a probability map, and resample labels by the nearest neighbour."
        raise input_error(volume.path, "its values are not whole numbers.", fix)
    limits.within(volume.path, "regions", len(labels), limits.REGIONS)
    numbers = np.zeros(values.shape, np.int16)
    numbers[inside] = np.searchsorted(labels, values[inside]) + 1
    return numbers, np.rint(labels).astype(np.int64), counts


def read_atlas(source: Any, *, in_template: bool = False) -> Atlas:
    """A label image in the space of a scan, or in that of MNI152."""
    volume = read_template_image(source) if in_template else read_quietly(source)
    numbers, labels, counts = _numbered(volume)
    sizes = counts * abs(np.linalg.det(volume.affine[:3, :3]))
    atlas = Atlas(Volume(volume.path, numbers, volume.affine), labels, sizes, names_beside(volume.path), in_template)
    if in_template and (share := near_brain(atlas.sample()).mean()) < _LEAST_IN_BRAIN:
        cause = f"only {share:.0%} of its regions' volume lies in the brain of MNI152, so it is in another space."
        raise input_error(volume.path, cause, "Give an atlas in the scan's own space as atlas (--atlas).")
    return atlas


def warn_if_template(atlas: Atlas) -> None:
    if not atlas.in_template and looks_like_template(atlas.volume):
        warn(
            f"{atlas.volume.path}: it seems to lie in a template's space, but is laid over the scans as it is. "
            "Unless they lie in that space too, give it with space='mni' (--template-atlas)."
        )


@dataclass(frozen=True)
class Geometry:
    """Where the voxels of one scan lie in the space of an atlas."""

    place: Array  # (voxel, 3): i, j and k
    grid: tuple[int, ...]
    affine: Array  # (4, 4), or (voxel, 4, 4) if the space is warped

    def boxes(self, indices: Array) -> tuple[Array, Array]:
        """The centres (box, 3) and the edges (box, 3, 3), in mm, of voxels at any indices."""
        if self.affine.ndim == 2:
            return apply_affine(self.affine, indices), np.broadcast_to(self.affine[:3, :3], (len(indices), 3, 3))
        nearest = self.affine[KDTree(self.place).query(indices)[1]]
        return np.einsum("vab,vb->va", nearest[:, :3, :3], indices) + nearest[:, :3, 3], nearest[:, :3, :3]

    def volumes(self) -> Array:
        """(voxel): mm³."""
        return np.broadcast_to(np.abs(np.linalg.det(self.affine[..., :3, :3])), len(self.place))


def scan_geometry(place: Array, grid: Any, affine: Array, source: Path) -> Geometry:
    return Geometry(place, *located(affine, grid, source)[::-1])


def _in_boxes(atlas: Atlas, centres: Array, edges: Array) -> Any:
    """Sparse (box, region)."""
    inverse = np.linalg.inv(atlas.volume.affine)
    centres, edges = apply_affine(inverse, centres), inverse[:3, :3] @ edges
    typical = np.median(np.abs(edges), axis=0)
    most = np.clip(np.cbrt(_MOST_CELLS_IN_SCAN / len(centres)), 2, _MOST_CELLS)
    cells = np.ceil(np.linalg.norm(typical, axis=0) - 0.01).clip(2, most).astype(np.int64)
    width = np.linalg.norm(typical / cells, axis=1).clip(1e-6, 1)
    count, blocks = len(atlas.labels) + 1, []
    for first in range(0, len(centres), step := _BLOCK // count):
        part = slice(first, first + step)
        shares = np.zeros((len(centres[part]), count))
        boxes = np.ascontiguousarray(centres[part]), np.ascontiguousarray(edges[part])
        label_shares(atlas.volume.values, *boxes, cells, width, shares)
        blocks.append(sparse.csr_array(np.where(shares > _NEGLIGIBLE, shares, 0)[:, 1:]))
    return sparse.vstack(blocks, "csr")


def box_shares(atlas: Atlas, geometry: Geometry) -> Any:
    """Sparse (voxel, region): the share of each nominal voxel that each region fills."""
    return _in_boxes(atlas, *geometry.boxes(geometry.place))


def psf_shares(atlas: Atlas, geometry: Geometry, responses: Sequence[Any]) -> Any:
    """Sparse (voxel, region): the share of each voxel's signal that comes from each region.

    responses : the point-spread function along i, j and k; None for the nominal voxel.
    """
    split = np.array([SUBVOXELS if n > 1 and psf else 1 for n, psf in zip(geometry.grid, responses, strict=True)])
    shape = tuple(split * geometry.grid)
    slabs = []
    for first in range(0, total := int(np.prod(shape)), _BLOCK // 8):
        indices = np.column_stack(np.unravel_index(np.arange(first, min(first + _BLOCK // 8, total)), shape))
        centres, edges = geometry.boxes((indices + 0.5) / split - 0.5)
        slabs.append(_in_boxes(atlas, centres, edges / split))
    fine, columns = sparse.vstack(slabs, "csc"), []
    for region in range(len(atlas.labels)):
        image = fine[:, [region]].toarray().reshape(shape)
        for axis in np.flatnonzero(split > 1).tolist():
            image = np.moveaxis(
                np.tensordot(psf_weights(responses[axis], geometry.grid[axis]), image, (1, axis)), 0, axis
            )
        shares = image[tuple(geometry.place.T)]
        columns.append(sparse.csc_array(np.where(np.abs(shares) > _NEGLIGIBLE, shares, 0)[:, None]))
    return sparse.hstack(columns, "csr")
