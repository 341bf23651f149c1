"""Slices for pictures: which way round a grid is drawn, and what of the head lies behind it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mrsx.anatomy import mni
from mrsx.formats.volumes import Array, Volume
from mrsx.kernels.warps import sample, transformed

_ENDS = ("LR", "PA", "IS")  # of the scanner's axes
_UNLOCALISED_MM = 1000
_PIXEL = 1.0  # mm
_MOST_PIXELS = 320  # along one side
_MARGIN = 1.17  # the head, over the brain. It leaves out the nose and the mouth.


@dataclass(frozen=True)
class Orientation:
    """How a grid's slices are drawn: the subject's left on the left, and the front or the top of the head up."""

    across: int  # the axis of the grid that runs along the picture
    up: int
    through: int
    signs: tuple[int, int]  # -1 where that axis runs to the left, or down
    sizes: tuple[float, float]  # mm
    sides: str  # the letters at the left, right, bottom and top; empty if the scan has no position

    def edges(self, place: Array) -> Array:
        """The left, right, bottom and top of a picture that holds the voxels `place` (voxel, 3), as indices."""
        ends = np.stack([place.min(axis=0) - 0.5, place.max(axis=0) + 0.5], axis=1)
        return np.concatenate([ends[self.across, :: self.signs[0]], ends[self.up, :: self.signs[1]]])


def orientation_of(affine: Array, grid: Array) -> Orientation:
    """
    >>> orientation_of(np.diag([-10.0, 10, 15, 1]), np.array([8, 8, 1]))
    Orientation(across=0, up=1, through=2, signs=(-1, 1), sizes=(10.0, 10.0), sides='LRPA')
    """
    through = 2 if grid[2] == 1 or min(grid) > 1 else int(np.argmin(grid))
    plane, edges = [axis for axis in range(3) if axis != through], np.nan_to_num(affine[:3, :3])
    sizes = np.linalg.norm(edges, axis=0)
    if not np.linalg.det(edges) or sizes.min() >= _UNLOCALISED_MM or np.array_equal(affine, np.eye(4)):
        return Orientation(plane[0], plane[1], through, (1, 1), (1.0, 1.0), "")
    normal = np.abs(np.cross(*edges[:, plane].T)).argmax()
    first, second = (axis for axis in range(3) if axis != normal)
    cosines = np.abs(edges / sizes)
    is_turned = (
        cosines[first, plane[1]] + cosines[second, plane[0]] > cosines[first, plane[0]] + cosines[second, plane[1]]
    )
    across, up = plane[::-1] if is_turned else plane
    signs = (1 if edges[first, across] > 0 else -1, 1 if edges[second, up] > 0 else -1)
    return Orientation(
        across, up, through, signs, (float(sizes[across]), float(sizes[up])), _ENDS[first] + _ENDS[second]
    )


def greys(values: Array) -> Array:
    """In 256 levels."""
    bright = np.percentile(values[values > 0], 99.5) if (values > 0).any() else 1.0
    return (255 * np.clip(values / bright, 0, 1)).astype(np.uint8)


def without_face(t1: Volume, to_template: Array | None, points: Array) -> Array:
    """The image at points of the scanner; 0 far from the brain, if the matrix to the template is known."""
    values = sample(t1.values, t1.affine, points)
    return values if to_template is None else values * mni.near_brain(transformed(to_template, points), _MARGIN)


def backdrop(t1: Volume, to_template: Array | None, affine: Array, grid: Array) -> tuple[Array, Array]:
    """The T1 image in the middle of each slice of a grid, as (slice, row, column) with the top row first.

    Also its edges (left, right, bottom, top), as indices of the grid.
    """
    view = orientation_of(affine, grid)
    head = transformed(t1.affine, 4 * np.argwhere(greys(t1.values[::4, ::4, ::4]) > 40))
    head = head if to_template is None else head[mni.near_brain(transformed(to_template, head), _MARGIN)]
    indices = transformed(np.linalg.inv(affine), head)
    indices = indices[np.abs(indices[:, view.through] - (grid[view.through] - 1) / 2) <= grid[view.through] / 2 + 0.5]
    edges, centres = [], []
    for axis, sign, size in zip((view.across, view.up), view.signs, view.sizes, strict=True):
        low = min(indices[:, axis].min(initial=0) - 10 / size, -0.5)
        high = max(indices[:, axis].max(initial=0) + 10 / size, grid[axis] - 0.5)
        count = int(min((high - low) * size / _PIXEL, _MOST_PIXELS)) + 1
        edges += [low, high][::sign]
        centres.append((low + (np.arange(count) + 0.5) * (high - low) / count)[::sign])
    places = np.zeros((len(centres[1]), len(centres[0]), 3))
    places[..., view.across], places[..., view.up] = centres[0], centres[1][::-1, None]
    slices = []
    for number in range(grid[view.through]):
        places[..., view.through] = number
        slices.append(without_face(t1, to_template, transformed(affine, places.reshape(-1, 3))))
    return greys(np.reshape(slices, (-1, *places.shape[:2]))), np.array(edges)


PLANES = ((0, 1, 2), (0, 2, 1), (1, 2, 0))  # axial, coronal and sagittal: the axes across, up and through
PLANE_SIZE = 224  # pixels of 1 mm


def plane_points(middle: Array, through: Array) -> Array:
    """(plane, row, column, 3): three planes that cross at `through`, each centred on `middle`. Row 0 is lowest."""
    steps = np.arange(PLANE_SIZE) - (PLANE_SIZE - 1) / 2
    points = np.zeros((3, PLANE_SIZE, PLANE_SIZE, 3))
    for plane, (across, up, normal) in zip(points, PLANES, strict=True):
        plane[..., across], plane[..., up] = middle[across] + steps, middle[up] + steps[:, None]
        plane[..., normal] = through[normal]
    return points


def smoothly(mapping: Callable[[Array], Array], points: Array) -> Array:
    """A slow and smooth function of `plane_points`, worked out at every fourth."""
    coarse = ndimage.zoom(points, (1, 0.25, 0.25, 1), order=1)
    return ndimage.zoom(
        np.nan_to_num(mapping(coarse.reshape(-1, 3)), nan=1e3).reshape(coarse.shape), (1, 4, 4, 1), order=1
    )
