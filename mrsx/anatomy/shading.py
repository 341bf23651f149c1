"""The slow change of brightness across a T1 image, which the coil brings."""

import numpy as np
from scipy import ndimage

from mrsx.anatomy.libraries import from_itk, to_itk
from mrsx.errors import input_error
from mrsx.formats.volumes import Array, Volume

_LEAST_VOXELS = 1000  # of 4 mm


def onto(values: Array, affine: Array, target: Volume) -> Array:
    """An image on the grid of another."""
    to_source = np.linalg.solve(affine, target.affine)
    shape = target.values.shape
    return ndimage.affine_transform(values, to_source, output_shape=shape, output="f4", order=1, mode="nearest")


def receive_field(head: Volume, brain: Array) -> Volume:
    """By N4, at every second voxel of an image of 2 mm."""
    import SimpleITK

    affine, values = head.affine @ np.diag([2.0, 2.0, 2.0, 1.0]), head.values[::2, ::2, ::2]
    inside = brain[::2, ::2, ::2] & (values > 0.3 * np.percentile(head.values[brain], 75) if brain.any() else False)
    if np.count_nonzero(inside) < _LEAST_VOXELS:
        raise input_error(head.path, "it shows hardly any of the brain.", "Give an image of the whole head.")
    image, n4 = to_itk(np.where(inside, values, 1), affine), SimpleITK.N4BiasFieldCorrectionImageFilter()
    n4.SetMaximumNumberOfIterations([40, 30, 20])
    n4.SetNumberOfThreads(1)
    n4.SetNumberOfWorkUnits(1)
    n4.Execute(image, to_itk(inside, affine))
    return Volume(head.path, np.exp(from_itk(n4.GetLogBiasFieldAsImage(image))), affine)


def evened(head: Volume, brain: Array) -> Array:
    field = receive_field(head, brain)
    return head.values / onto(field.values, field.affine, head)
