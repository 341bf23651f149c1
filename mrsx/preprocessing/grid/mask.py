"""Which voxels are brain, which are scalp, and which hold nothing. No metabolite's value is judged, only presence."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.spatial

from mrsx.kernels.jit import Array
from mrsx.preprocessing.grid.survey import Survey

_FAINT = 0.2  # of the typical signal
_FAINT_IN_BOX = 0.1
_ABOVE_NOISE = 2.5  # times its RMS: noise alone seldom gives a taller singlet
_LEAST_TISSUE = 0.25
_SCALP_OVER_SINGLET = 5.0
_SCALP_OVER_BRAIN = 4.0
_SCALP_OF_STRONGEST = 0.25
_SMALLEST_PART = 0.2  # of the largest connected part of the brain


class Regions(NamedTuple):
    """Each is (voxel), bool."""

    signal: Array  # shows metabolites or water, and is no scalp
    brain: Array  # that, and all that it surrounds
    scalp: Array
    no_tissue: Array  # by the fractions


def typical(values: Array) -> float:
    """The median of those values that are not far below it, however many voxels are air."""
    if not len(values):
        return 0.0
    level = float(np.sort(values)[-1 - min(len(values) // 20, 20)])
    for _ in range(8):
        level = float(np.median(values[values >= 0.3 * level]))
    return level


def _present(sizes: Array, among: Array, faint: Array | float, noise: float = 0.0) -> Array:
    """Where the noise is about as large as the signal, all count as present."""
    level = typical(sizes[among])
    floor = _ABOVE_NOISE * noise if level > 2 * _ABOVE_NOISE * noise else 0.0
    return (sizes > faint * level) & (sizes > floor)


def _hull(plane: Array) -> Array:
    """The convex hull of the True cells of a plane."""
    points = np.argwhere(plane)
    if len(points) < 3 or np.linalg.matrix_rank(points - points[0]) < 2:
        return plane
    faces = scipy.spatial.ConvexHull(points).equations
    cells = np.indices(plane.shape).reshape(2, -1).T
    return (cells @ faces[:, :2].T + faces[:, 2] < 1e-6).all(axis=1).reshape(plane.shape)


def _surrounded(image: Array) -> Array:
    """Slice by slice, all that the large parts of a mask surround: ventricles, and lesions with no signal."""
    parts, _ = scipy.ndimage.label(image)
    sizes = np.bincount(parts.ravel())[1:]
    large = np.isin(parts, 1 + np.flatnonzero(sizes >= _SMALLEST_PART * sizes.max(initial=0)))
    across = 2 - int(np.argmin(image.shape[::-1]))
    return np.stack([_hull(plane) for plane in np.moveaxis(large, across, 0)], axis=across)


def _fatty(survey: Survey) -> Array:
    """Voxels with far more lipid than the brain, and not far less than the fattest."""
    lipid = survey.lipid
    strongest = np.sort(lipid)[-1 - min(len(lipid) // 100, 20)]
    lean = (lipid < _SCALP_OF_STRONGEST * strongest) | (lipid < _SCALP_OVER_SINGLET * survey.broad_singlet)
    brain = lean & _present(survey.singlet, lean, 0.5, survey.peak_noise)
    if not brain.any():
        return np.zeros(len(lipid), bool)
    least = max(_SCALP_OVER_SINGLET * survey.unit(brain), _SCALP_OVER_BRAIN * np.quantile(lipid[brain], 0.25))
    return ~lean & (lipid > least)


def _scalp(survey: Survey, fatty: Array, brain: Array, tissue: Array) -> Array:
    """The fatty parts that lie mostly outside the brain. The others are lesions."""
    parts, count = scipy.ndimage.label(survey.on_grid(fatty), np.ones((3, 3, 3)))
    inside = survey.on_grid(brain | (tissue > 0.75))
    share_inside = np.bincount(parts.ravel(), inside.ravel(), count + 1) / np.bincount(parts.ravel()).clip(1)
    return fatty & (share_inside[survey.of_voxels(parts)] < 0.5)


def find_regions(survey: Survey, water: Array, tissue: Array, in_box: Array) -> Regions:
    """`water` and `tissue` (gm + wm + csf) are NaN where unknown. `in_box` is True inside a box that is recorded."""
    faint = np.where(in_box, _FAINT_IN_BOX, _FAINT)
    no_tissue = tissue < _LEAST_TISSUE

    def regions_without(excluded: Array) -> tuple[Array, Array]:
        if np.nan_to_num(water).any():
            signal = _present(np.nan_to_num(water), ~excluded, faint)
        else:
            signal = _present(survey.singlet, ~excluded, faint, survey.peak_noise)
        signal &= ~excluded
        return signal, survey.of_voxels(_surrounded(survey.on_grid(signal & ~no_tissue)))

    fatty = _fatty(survey)
    scalp = _scalp(survey, fatty, regions_without(fatty)[1], tissue) if fatty.any() else fatty
    signal, brain = regions_without(scalp)
    brain = (brain | fatty) & ~scalp
    return Regions(signal & brain, brain, scalp, ~brain & no_tissue)
