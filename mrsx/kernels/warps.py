"""Mappings between a scanner's coordinates and a template's. Points are (point, 3), in mm: right, forwards and up."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Array = NDArray[Any]

_TOLERANCE = 0.02  # mm
_MOST_STEPS = 40
_LONGEST_STEP = 10.0  # mm
_ACCEPTED = 1.0  # mm; a field that folds has no exact inverse there


def transformed(matrix: Array, points: Array) -> Array:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def grid_points(affine: Array, shape: tuple[int, ...]) -> Array:
    """The centres of all voxels of a grid, with the last index running fastest."""
    return transformed(affine, np.indices(shape).reshape(3, -1).T)


def sample(values: Array, affine: Array, points: Array, *, order: int = 1, mode: str = "constant") -> Array:
    """An image at the points: linearly, or for `order` 0 by the nearest voxel."""
    indices = transformed(np.linalg.inv(affine), np.nan_to_num(points, nan=1e6)).T
    return ndimage.map_coordinates(values, indices, np.float32 if order else None, order=order, mode=mode)


def fitted_affine(sources: Array, targets: Array) -> Array:
    """The matrix that takes the sources nearest to the targets."""
    solution = np.linalg.lstsq(np.column_stack([sources, np.ones(len(sources))]), targets, rcond=None)[0]
    return np.vstack([solution.T, [0, 0, 0, 1]])


@dataclass(frozen=True)
class Field:
    """Moves each point by `shifts` (3, x, y, z), which go on unchanged beyond the edges of their grid."""

    shifts: Array
    affine: Array

    def __call__(self, points: Array) -> Array:
        return points + np.column_stack([sample(shift, self.affine, points, mode="nearest") for shift in self.shifts])


@dataclass(frozen=True)
class Warp:
    """Matrices and fields that are applied in turn, to points of the template or else to those of the scanner."""

    steps: tuple[Array | Field, ...]
    from_template: bool

    def _forwards(self, points: Array) -> Array:
        for step in self.steps:
            points = step(points) if isinstance(step, Field) else transformed(step, points)
        return points

    def _backwards(self, targets: Array) -> Array:
        """By Newton's method, from the inverse of the nearest matrix. NaN where there is no inverse."""
        probes = grid_points(np.diag([30.0, 30.0, 30.0, 1.0]), (5, 5, 5)) - 60
        points = transformed(np.linalg.inv(fitted_affine(probes, self._forwards(probes))), targets)
        active = np.arange(len(points))
        for _ in range(_MOST_STEPS):
            reached = self._forwards(points[active])
            off = np.abs(targets[active] - reached).max(axis=1) > _TOLERANCE
            active, reached = active[off], reached[off]
            if not len(active):
                return points
            slopes = np.stack([self._forwards(points[active] + step) - reached for step in np.eye(3)], axis=-1)
            normal = slopes.mT @ slopes + 1e-3 * np.eye(3)
            steps = np.linalg.solve(normal, slopes.mT @ (targets[active] - reached)[..., None])[..., 0]
            points[active] += steps.clip(-_LONGEST_STEP, _LONGEST_STEP)
        points[active[np.abs(targets[active] - self._forwards(points[active])).max(axis=1) > _ACCEPTED]] = np.nan
        return points

    def to_scanner(self, points: Array) -> Array:
        return self._forwards(points) if self.from_template else self._backwards(points)

    def to_template(self, points: Array) -> Array:
        return self._backwards(points) if self.from_template else self._forwards(points)


def local_affines(warp: Warp, affine: Array, place: Array) -> Array:
    """(voxel, 4, 4): for each of the voxels `place` (voxel, 3), the matrix from indices near it to the template."""
    faces = place[:, None, None] + np.array([-0.5, 0.5])[:, None, None] * np.eye(3)
    moved = warp.to_template(transformed(affine, faces.reshape(-1, 3))).reshape(faces.shape)
    local = np.tile(np.eye(4), (len(place), 1, 1))
    local[:, :3, :3] = (moved[:, 1] - moved[:, 0]).mT
    local[:, :3, 3] = moved.mean(axis=(1, 2)) - np.einsum("vab,vb->va", local[:, :3, :3], place)
    local[np.isnan(local).any(axis=(1, 2))] = np.nan
    return local
