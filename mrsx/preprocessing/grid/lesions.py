"""Lipid that arises inside the brain, as in a necrotic tumour. Its spectrum is the scalp's, but not its place."""

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.spatial

from mrsx.kernels.jit import Array
from mrsx.preprocessing.grid.survey import Survey

_LEAST_HILL = 0.6  # of the brain's creatine
_HILL_OF_HEIGHT = 0.25
_FOOT = 0.1  # of a hill's height
_DEEP = 3.0  # voxels from the scalp
_RINGING_REACH = 4.0  # voxels over which ringing keeps its size
_MOST_NEIGHBOURS = 1500


def _without_ringing(image: Array) -> Array:
    """Ringing changes sign from each voxel to the next, so this smoothing cancels it."""
    for axis in np.flatnonzero(np.array(image.shape[:3]) >= 5):
        image = scipy.ndimage.convolve1d(image, [0.25, 0.5, 0.25], axis=axis, mode="nearest")
    return image


def _hills(height: Array, outside: Array) -> Array:
    """How far each cell rises above the highest pass by which it can be reached from `outside`."""
    reached = np.where(outside, height, 0)
    while True:
        further = np.minimum(scipy.ndimage.maximum_filter(reached, 3, mode="nearest"), height)
        if np.array_equal(further, reached):
            return height - reached
        reached = further


def own_lipid(survey: Survey, brain: Array, scalp: Array, unit: float) -> Array:
    """(voxel): True in the hills of lipid that are left when the scalp's ringing is smoothed away."""
    lipid = survey.on_grid(survey.broad[:, survey.band(1.1, 1.5)]) / unit
    height = np.abs(_without_ringing(lipid)).max(axis=-1)
    # Only what keeps its phase from voxel to voxel is more than ringing.
    steady = height > 0.6 * _without_ringing(np.abs(lipid).max(axis=-1))
    hills = _hills(height, ~survey.on_grid(brain))
    tops = steady & (hills > _LEAST_HILL) & (hills > _HILL_OF_HEIGHT * height)
    parts, count = scipy.ndimage.label(hills > _LEAST_HILL / 4)
    own = np.zeros(survey.grid, bool)
    for part in np.unique(parts[tops]):
        own |= (parts == part) & (hills > _FOOT * hills[parts == part].max())
    if scalp.any():  # a lesion that reaches the scalp makes no hill
        deep = scipy.ndimage.distance_transform_edt(~survey.on_grid(scalp)) >= _DEEP
        own |= scipy.ndimage.binary_dilation(deep & steady & (height > 3)) & steady
    return survey.of_voxels(own) & brain


def _ringing_covariance(first: Array, second: Array) -> Array:
    """Ringing runs along the lines of the grid, with a sign that alternates."""
    apart = first[:, None] - second
    along = (1 - 2 * (apart % 2)) * np.exp(-0.5 * (apart / _RINGING_REACH) ** 2)
    on_one_line = (apart != 0).sum(axis=-1, keepdims=True) == (apart != 0)
    return (along * on_one_line).sum(axis=-1)


def leak_from_neighbours(places: Array, amounts: Array, known: Array, wanted: Array) -> Array:
    """(wanted voxel, signal): the scalp's share, by kriging from the voxels round about. Zero if they do not ring."""
    distance = scipy.spatial.KDTree(places[wanted]).query(places[known])[0]
    nearest = np.argsort(distance, kind="stable")[: min(_MOST_NEIGHBOURS, (distance <= 3).sum())]
    around, values = places[known][nearest], amounts[known][nearest]
    none = np.zeros((wanted.sum(), amounts.shape[1]), complex)
    if len(around) < 8:
        return none
    inverse = scipy.linalg.inv(_ringing_covariance(around, around) + 0.3 * np.eye(len(around)))
    weights = inverse @ values
    missed = weights / np.diag(inverse)[:, None]  # by predicting each from the others
    if np.median(np.linalg.norm(missed, axis=1)) > 0.8 * np.median(np.linalg.norm(values, axis=1)):
        return none
    blocks = np.array_split(places[wanted], -(-wanted.sum() // 512))
    return np.concatenate([_ringing_covariance(block, around) @ weights for block in blocks])
