"""Register a T1 image, with or without its skull, to MNI152. elastix does the work.

The template is the fixed image, and only its brain and a thin rim round it are compared, so the scalp and the neck
never count. Mutual information and a stiff spline keep a lesion from pulling its surroundings.
"""

import itertools
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation

from mrsx.anatomy.libraries import template, to_itk
from mrsx.anatomy.shading import evened
from mrsx.errors import input_error
from mrsx.formats.volumes import Array, Volume
from mrsx.kernels.warps import Field, Warp, grid_points, sample, transformed

LEAST_LIKENESS = 0.5
_LONGEST_SIDE = 512.0  # mm
_SEARCH_STEP = 3  # voxels of the template
_PITCHES = (-45, -30, -15, 0, 15, 30, 45)  # degrees by which the chin may be raised or lowered
_SIZES = (0.86, 0.95)  # of a head, over the template's
_MOST_STARTS = 5
_GOOD_START = 0.5
_SPLINE_SPACING = 20.0  # mm
_STIFFNESS = 100.0  # the weight of the spline's bending energy
_CUBE = 24  # voxels of the template
_LEAST_IN_CUBE = 400
_ELASTIX = threading.Lock()  # it keeps its log in globals
_NOT_A_T1 = "Give a T1-weighted image of the whole brain with a correct header, or your own transform."


def upright(volume: Volume, spacing: float = 2.0) -> Volume:
    """The part of an image that is not empty, on cubic voxels along the scanner's axes."""
    filled = [np.flatnonzero(volume.values.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    corners = transformed(volume.affine, np.array(list(itertools.product(*(along[[0, -1]] for along in filled)))))
    low, high = corners.min(axis=0) - 2 * spacing, corners.max(axis=0) + 2 * spacing
    if (high - low).max() > _LONGEST_SIDE:
        cause = f"it is {(high - low).max():.0f} mm across, which no head is."
        raise input_error(volume.path, cause, "Check the voxel size and its unit in the header.")
    affine = from_matvec(spacing * np.eye(3), np.floor(low / spacing) * spacing)
    sizes = np.linalg.norm(volume.affine[:3, :3], axis=0)
    smooth = ndimage.gaussian_filter(volume.values, 0.4 * np.sqrt(((spacing / sizes) ** 2 - 1).clip(0)), output="f4")
    shape = tuple(np.ceil((high - low) / spacing).astype(int) + 1)
    values = ndimage.affine_transform(smooth, np.linalg.solve(volume.affine, affine), output_shape=shape, order=1)
    return Volume(volume.path, values, affine)


def _compared(rim: int) -> Array:
    return ndimage.binary_dilation(template().brain, iterations=rim)


def _starts(head: Volume) -> list[Array]:
    """Guesses of the matrix from the template to the scanner, the best first.

    For each tilt and size, the template's brain is slid over the whole image, to where the two correlate best.
    """
    fixed, coarse = template(), (slice(None, None, _SEARCH_STEP),) * 3
    inside = _compared(2)[coarse]
    pattern = ndimage.gaussian_filter(fixed.t1, 1.0)[coarse]
    pattern = (pattern - pattern[inside].mean()) / pattern[inside].std() * inside / inside.sum()
    smooth, found = ndimage.gaussian_filter(head.values, 1.0), []
    extent = transformed(head.affine, np.array(list(itertools.product(*((0, n) for n in head.values.shape)))))
    for pitch, size in itertools.product(_PITCHES, _SIZES):
        turn = from_matvec(size * Rotation.from_euler("x", pitch, degrees=True).as_matrix())
        corners, step = transformed(np.linalg.inv(turn), extent), _SEARCH_STEP * fixed.affine[0, 0]
        grid = from_matvec(step * np.eye(3), corners.min(axis=0))
        shape = tuple(np.ceil(np.ptp(corners, axis=0) / step).astype(int))
        image = ndimage.affine_transform(smooth, np.linalg.solve(head.affine, turn @ grid), output_shape=shape, order=1)
        pairs = (image, pattern), (image, inside / inside.sum()), (image**2, inside / inside.sum())
        product, mean, square = (signal.correlate(a, b.astype(np.float32), "same", "fft") for a, b in pairs)
        variance = square - mean**2
        match = product / np.sqrt(np.maximum(variance, 0.05 * variance.max() + 1e-12))
        first = np.array(np.unravel_index(match.argmax(), shape)) - np.array(pattern.shape) // 2
        found.append((match.max(), turn @ from_matvec(np.eye(3), transformed(grid, first) - fixed.affine[:3, 3])))
    return [start for _, start in sorted(found, key=lambda pair: -pair[0])]


def _parameters(kind: str, shrink: Sequence[int], steps: int, seed: int) -> Any:
    import SimpleITK

    settings: dict[str, Any] = {
        "FixedImagePyramidSchedule": np.repeat(shrink, 3),
        "MovingImagePyramidSchedule": np.repeat(shrink, 3),
        "MaximumNumberOfIterations": [steps],
        "NumberOfSpatialSamples": [2000],
        "ImageSampler": ["RandomSparseMask"],
        "AutomaticTransformInitialization": ["false"],
        "ASGDParameterEstimationMethod": ["DisplacementDistribution"],
        "ErodeMask": ["false"],
        "RandomSeed": [seed % 2**31 + 1],
        "ResampleInterpolator": ["FinalLinearInterpolator"],
    }
    if kind == "bspline":
        settings["Metric"] = ["AdvancedMattesMutualInformation", "TransformBendingEnergyPenalty"]
        settings["Metric1Weight"] = [_STIFFNESS]
    parameters = SimpleITK.GetDefaultParameterMap(kind, len(shrink), _SPLINE_SPACING)
    for name, values in settings.items():
        parameters[name] = [str(value) for value in values]
    return parameters


def _elastix(moving: Array, affine: Array, maps: list[Any], rim: int) -> Any:
    """The parameters of each transform. Applied in turn, they lead from the template to the image."""
    import SimpleITK

    fixed, elastix = template(), SimpleITK.ElastixImageFilter()
    elastix.SetFixedImage(to_itk(fixed.t1, fixed.affine))
    elastix.SetFixedMask(to_itk(_compared(rim), fixed.affine))
    elastix.SetMovingImage(to_itk(moving, affine))
    elastix.SetParameterMap(maps)
    elastix.SetNumberOfThreads(1)  # sums over several threads would round differently from one machine to the next
    elastix.LogToConsoleOff()
    elastix.SetOutputDirectory("")  # or it writes into the current folder
    with _ELASTIX:
        elastix.Execute()
    return elastix.GetTransformParameterMaps()


def _matrix(found: Any) -> Array:
    """Of one of elastix's rigid or affine transforms."""
    numbers, centre = (np.array(found[name], float) for name in ("TransformParameters", "CenterOfRotationPoint"))
    is_rigid = len(numbers) == 6
    linear = Rotation.from_euler("ZXY", numbers[[2, 0, 1]]).as_matrix() if is_rigid else numbers[:9].reshape(3, 3)
    return from_matvec(linear, numbers[-3:] + centre - linear @ centre)


def _field(found: Any) -> Field:
    """Of one of elastix's B-spline transforms, at every second voxel of the template."""
    size, spacing, origin = (np.array(found[name], float) for name in ("GridSize", "GridSpacing", "GridOrigin"))
    coefficients = np.array(found["TransformParameters"], float).reshape(3, *size[::-1].astype(int))
    affine, shape = template().affine @ np.diag([2.0, 2.0, 2.0, 1.0]), template().t1[::2, ::2, ::2].shape
    knots = ((grid_points(affine, shape) - origin) / spacing).T
    shifts = [ndimage.map_coordinates(c.T, knots, np.float32, mode="nearest", prefilter=False) for c in coefficients]
    return Field(np.reshape(shifts, (3, *shape)), affine)


def likeness(head: Volume, warp: Warp) -> float:
    """The correlation of the warped image with the template: its median over cubes of the brain, 48 mm wide.

    So neither slow shading nor a lesion counts. Nor does the brain's surface, which even a wrong warp matches.
    """
    fixed = template()
    indices = 2 * np.argwhere(ndimage.binary_erosion(fixed.brain[::2, ::2, ::2]))
    warped = sample(head.values, head.affine, warp.to_scanner(transformed(fixed.affine, indices)))
    cubes, expected = np.ravel_multi_index(tuple(indices.T // _CUBE), fixed.t1.shape), fixed.t1[tuple(indices.T)]
    found = []
    for cube in np.unique(cubes):
        if np.count_nonzero(inside := cubes == cube) >= _LEAST_IN_CUBE:
            found.append(np.corrcoef(warped[inside], expected[inside])[0, 1] if np.ptp(warped[inside]) else 0.0)
    return float(np.median(found))


def _is_head_shaped(matrix: Array) -> bool:
    stretches = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    return bool(stretches.min() > 0.55 and stretches.max() < 1.3 and stretches.max() < 1.5 * stretches.min())


def _linear(head: Volume, seed: int) -> Array | None:
    """The matrix from the template to the scanner."""
    maps = [_parameters("rigid", (4, 2), 150, seed), _parameters("affine", (2, 1), 200, seed)]
    best, found = 0.0, None
    for start in _starts(head)[:_MOST_STARTS]:
        try:
            rigid, affine = _elastix(head.values, np.linalg.solve(start, head.affine), maps, rim=2)
        except RuntimeError:  # the template slid off the image
            continue
        matrix = start @ _matrix(affine) @ _matrix(rigid)
        if _is_head_shaped(matrix) and (score := likeness(head, Warp((matrix,), True))) > best:
            best, found = score, matrix
        if best > _GOOD_START:
            break
    return found


def register(head: Volume, seed: int) -> tuple[Warp, float]:
    """The warp of an `upright` image, and its `likeness`. A failure is an `InputError`."""
    if (matrix := _linear(head, seed)) is None:
        raise input_error(head.path, "its registration to MNI152 failed: no brain was found in it.", _NOT_A_T1)
    fixed = template()
    to_head = np.linalg.solve(head.affine, matrix @ fixed.affine)
    aligned = ndimage.affine_transform(head.values, to_head, output_shape=fixed.t1.shape, order=1)
    aligned = evened(Volume(head.path, aligned, fixed.affine), ndimage.binary_erosion(fixed.brain))
    try:
        (spline,) = _elastix(aligned, fixed.affine, [_parameters("bspline", (2, 1), 200, seed)], rim=1)
    except RuntimeError:
        raise input_error(head.path, "its registration to MNI152 failed in elastix.", _NOT_A_T1) from None
    warp = Warp((_field(spline), matrix), True)
    if (score := likeness(head, warp)) < LEAST_LIKENESS:
        cause = f"its registration to MNI152 failed: its likeness is {score:.2f}, and {LEAST_LIKENESS} is needed."
        raise input_error(head.path, cause, _NOT_A_T1)
    return warp, score
