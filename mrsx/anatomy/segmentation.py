"""The brain and its tissues in a T1 image that is registered to MNI152."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from mrsx.anatomy.libraries import template
from mrsx.anatomy.shading import onto, receive_field
from mrsx.errors import input_error
from mrsx.formats.volumes import Array, Volume
from mrsx.kernels.warps import Field, Warp, grid_points, sample

_COARSE = 3  # voxels of the upright image, between the points at which the warp is inverted
_STRIPPED_BELOW = 1.5  # the volume that is not empty, over the brain's
_IN_BRAIN = 0.35
_SMOOTHING = 0.5  # mm
_ROUNDS = 100
_BINS = 512


@dataclass(frozen=True)
class Tissues:
    """`fractions` are (gm, wm, csf) in 255ths, on the T1 image's own grid. They are all 0 outside the brain."""

    fractions: tuple[Volume, Volume, Volume]
    agreement: float  # the correlation of its white matter with the template's

    def labels(self) -> Array:
        """1 CSF, 2 GM and 3 WM."""
        gm, wm, csf = (volume.values for volume in self.fractions)
        labels = np.where(gm >= csf, np.uint8(2), np.uint8(1))
        labels[wm > gm] = 3
        return labels * ((gm > 0) | (wm > 0) | (csf > 0))


def _template_points(head: Volume, warp: Warp) -> Array:
    """Where each voxel of the upright image lies in the template."""
    affine = head.affine @ np.diag([_COARSE, _COARSE, _COARSE, 1.0])
    shape = tuple(np.array(head.values.shape) // _COARSE + 2)
    coarse = grid_points(affine, shape)
    shifts = np.nan_to_num(warp.to_template(coarse) - coarse, nan=1e3)
    return Field(shifts.T.reshape(3, *shape), affine)(grid_points(head.affine, head.values.shape))


def _class_means(values: Array) -> Array:
    """The intensities of CSF, GM and WM, by k-means. The brightest voxels are vessels and fat, and are left out."""
    counts, edges = np.histogram(values, _BINS, (0, np.percentile(values, 99.5)))
    centres, means = (edges[1:] + edges[:-1]) / 2, np.percentile(values, [5, 45, 85])
    for _ in range(_ROUNDS):
        classes = np.searchsorted((means[1:] + means[:-1]) / 2, centres)
        means = np.bincount(classes, counts * centres, 3) / np.maximum(np.bincount(classes, counts, 3), 1)
    return means


def _cropped(t1: Volume, brain: Volume) -> tuple[Volume, tuple[slice, ...]]:
    """The part of the T1 image that holds the brain."""
    points = np.argwhere(brain.values)[::5] @ np.linalg.solve(t1.affine, brain.affine)[:3, :3].T
    points += np.linalg.solve(t1.affine, brain.affine)[:3, 3]
    margin = 12 / np.linalg.norm(t1.affine[:3, :3], axis=0)
    low, high = ((end).clip(0, t1.values.shape).astype(int) for end in (points.min(0) - margin, points.max(0) + margin))
    part = tuple(map(slice, low, high))
    return Volume(t1.path, t1.values[part], t1.affine @ from_matvec(np.eye(3), low)), part


def _brain_mask(t1: Volume, head: Volume, likely: Array) -> Array:
    """The template's brain; or, in an image whose skull is gone already, what was left."""
    if np.count_nonzero(head.values) < _STRIPPED_BELOW * np.count_nonzero(likely > _IN_BRAIN):
        return ndimage.binary_fill_holes(t1.values > 0)
    return onto(likely, head.affine, t1) > _IN_BRAIN


def segment(t1: Volume, head: Volume, warp: Warp) -> Tissues:
    """`head` is `t1` made upright. A voxel between two classes' intensities is a mixture of those two."""
    fixed, points = template(), _template_points(head, warp)
    likely = sample(ndimage.gaussian_filter(fixed.brain.astype(np.float32), 0.7), fixed.affine, points)
    likely = likely.reshape(head.values.shape)
    part, where = _cropped(t1, Volume(head.path, likely > _IN_BRAIN, head.affine))
    brain, field = _brain_mask(part, head, likely), receive_field(head, likely > 0.5)
    smooth = ndimage.gaussian_filter(part.values, _SMOOTHING / np.linalg.norm(part.affine[:3, :3], axis=0), output="f4")
    values = smooth[brain] / onto(field.values, field.affine, part)[brain]
    means = _class_means(values)
    if not (np.diff(means) > 0.02 * means[2]).all():
        raise input_error(t1.path, "it has no contrast between grey and white matter.", "Give a T1-weighted image.")
    # A quarter of each gap counts as pure, or noise alone would make white matter partly grey.
    knots = np.interp([0.2, 0.8, 1.2, 1.8], [0, 1, 2], means)
    csf, wm = np.interp(values, knots[:2], [255, 0]).round(), np.interp(values, knots[2:], [0, 255]).round()
    volumes = []
    for fraction in (255 - csf - wm, wm, csf):
        whole = np.zeros(t1.values.shape, np.uint8)
        whole[where][brain] = fraction
        volumes.append(Volume(t1.path, whole, t1.affine))
    inside = (likely > 0.5).ravel()
    own = onto(volumes[1].values, t1.affine, head).ravel()[inside]
    agreement = np.corrcoef(own, sample(fixed.wm, fixed.affine, points[inside]))[0, 1]
    return Tissues((volumes[0], volumes[1], volumes[2]), float(agreement))
