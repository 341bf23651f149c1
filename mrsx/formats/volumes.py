"""Real-valued NIfTI images, and their means over the voxels of a spectroscopic grid."""

import itertools
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from numpy.typing import ArrayLike, NDArray

from mrsx.errors import InputError, input_error, warn

Array = NDArray[Any]

MAX_IMAGE_VOXELS = 2**28
DEFLATE_RATIO = 1040  # gzip cannot shrink anything further
MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # by NIfTI's code for metres and microns
_TEMPLATE_CODES = (3, 4, 5)
_MOST_CELLS = 64
_MOST_CELLS_IN_GRID = 3e7
_BROKEN = (OSError, EOFError, ValueError, OverflowError, zlib.error, ImageFileError, HeaderDataError)


@dataclass(frozen=True)
class Volume:
    """`values` (x, y, z), and `affine` from their indices to scanner mm."""

    path: Path
    values: Array
    affine: Array


def check_affine(affine: ArrayLike, source: object) -> Array:
    matrix = np.asarray(affine, float)
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or abs(np.linalg.det(matrix[:3, :3])) < 1e-9:
        cause = "its affine is missing, holds NaN or gives the voxels no size."
        raise input_error(source, cause, "Convert it to NIfTI again, keeping the scanner's geometry.")
    return matrix


def _affine(header: Any, path: Path) -> Array:
    """The qform is the scanner's geometry. The sform may be another space, so it is only the fallback."""
    form = "qform" if header["qform_code"] else "sform"
    if not header[f"{form}_code"]:
        cause = "it has no position in space (qform_code and sform_code are both 0)."
        raise input_error(path, cause, "Save it with the affine of the image that it was made from.")
    if header[f"{form}_code"] in _TEMPLATE_CODES:
        warn(f"{path}: it is marked as lying in a template's space; it must share the space of the spectra.")
    affine = check_affine(getattr(header, f"get_{form}")(), path)
    affine[:3] *= MM_PER_UNIT.get(int(header["xyzt_units"]) % 8, 1.0)
    return affine


def _check_header(image: Any, path: Path) -> None:
    if not isinstance(image, nib.Nifti1Pair):
        raise input_error(path, "it is not a NIfTI image.", "Convert it to .nii or .nii.gz.")
    dtype, size = image.get_data_dtype(), math.prod(int(n) for n in image.shape)
    if dtype.kind not in "uif" or math.prod(image.shape[3:]) != 1:
        cause = f"it holds {dtype.name} values of shape {image.shape}, not one real-valued volume."
        raise input_error(path, cause, "Give one 3D image to a file.")
    if min(image.shape) < 1 or size > MAX_IMAGE_VOXELS:
        cause = f"its shape {image.shape} is outside the limit of 1 to {MAX_IMAGE_VOXELS:,} voxels."
        raise input_error(path, cause, "Crop it, or convert it again.")
    stored = Path(image.file_map["image"].filename or path)
    if size * dtype.itemsize > stored.stat().st_size * (DEFLATE_RATIO if stored.suffix.lower() == ".gz" else 1):
        raise input_error(path, "its header claims more than the file holds.", "Copy it again.")


def read_volume(source: str | Path) -> Volume:
    path = Path(source)
    if not path.is_file():
        raise input_error(path, "there is no such file.", "Check the path.")
    try:
        image: Any = nib.load(path, mmap=False)
        _check_header(image, path)
        affine = _affine(image.header, path)
        return Volume(path, np.asanyarray(image.dataobj).reshape((*image.shape, 1, 1)[:3]), affine)
    except InputError:
        raise
    except _BROKEN as error:
        cause = f"it cannot be read as a NIfTI image ({error})."
        raise input_error(path, cause, "Check that it is complete, and ends in .nii or .nii.gz.") from None


def _corners(transform: Array, grid: Sequence[int]) -> Array:
    return nib.affines.apply_affine(transform, list(itertools.product(*((-0.5, n - 0.5) for n in grid))))


def same_grid(volume: Volume, affine: Array, grid: Sequence[int]) -> bool:
    """Whether the image has the grid's voxels, in any order of storage."""
    corners = _corners(np.linalg.solve(volume.affine, affine), grid)
    own = _corners(np.eye(4), volume.values.shape)
    nearest = np.abs(corners[:, None] - own).max(axis=2).min(axis=1)
    return volume.values.size == math.prod(grid) and bool(nearest.max() < 0.05)


def box_means(volume: Volume, channels: Callable[[Array], Array], affine: Array, grid: Sequence[int]) -> Array:
    """(i, j, k, channel + 1): the image's mean over each voxel, zero beyond its edges, and then the coverage.

    `channels` turns the part of the image that the grid touches into (x, y, z, channel).
    """
    from mrsx.kernels.overlap import box_integrals

    transform = np.linalg.solve(volume.affine, affine)
    corners, shape = _corners(transform, grid), volume.values.shape
    low = np.clip(np.floor(corners.min(axis=0)) - 1, 0, shape).astype(int)
    high = np.clip(np.ceil(corners.max(axis=0)) + 2, 0, shape).astype(int)
    part = channels(volume.values[tuple(map(slice, low, high))])
    transform[:3, 3] -= low
    most = np.clip(np.cbrt(_MOST_CELLS_IN_GRID / math.prod(grid)), 2, _MOST_CELLS)
    cells = np.ceil(np.linalg.norm(transform[:3, :3], axis=0) - 0.01).clip(4, None).clip(None, most).astype(int)
    # A turned cell is replaced by a box with the same variance along each of the image's axes.
    width = np.linalg.norm(transform[:3, :3] / cells, axis=1).clip(1e-6, 1)
    image = np.ascontiguousarray(part, np.float32)
    return box_integrals(image, np.ascontiguousarray(transform), np.array(grid, int), cells, width)
