"""The space of MNI152, as far as it is needed without the template's images."""

import numpy as np

from mrsx.checks import positive
from mrsx.errors import input_error
from mrsx.formats.volumes import Array

SPACING = 4.0  # mm
_LOWEST = np.array([-90.0, -126.0, -72.0])
_HIGHEST = np.array([90.0, 90.0, 108.0])
# A rounded box that holds the template's brain, with some 5 mm to spare.
CENTRE = np.array([0.0, -17.0, 6.0])
_RADII = np.array([79.0, 97.0, 86.0])
_ROUNDNESS = 2.5


def check_spacing(name: str, value: object) -> float:
    spacing = positive(name, value, "mm", 50)
    if spacing < 1:
        raise input_error(name, f"{spacing:g} mm is finer than the template.", "Give 1 to 50 mm.")
    return spacing


def template_grid(spacing: float) -> tuple[Array, tuple[int, ...]]:
    """The affine and the shape of a grid that runs right, forwards and up, with a voxel at the origin.

    >>> template_grid(4.0)[1]
    (45, 54, 46)
    """
    first, last = np.ceil(_LOWEST / spacing), np.floor(_HIGHEST / spacing)
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = first * spacing
    return affine, tuple(int(n) for n in last - first + 1)


def near_brain(points: Array, scale: float = 1.0) -> Array:
    """True for the points (..., 3), in mm, that could lie in the template's brain, or in one `scale` times as wide."""
    return (np.abs((points - CENTRE) / (scale * _RADII)) ** _ROUNDNESS).sum(axis=-1) <= 1
