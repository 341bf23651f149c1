"""Transforms from a T1 image to MNI152, as ANTs, FSL and SPM write them."""

import gzip
import math
import re
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from mrsx import limits
from mrsx.errors import InputError, input_error
from mrsx.formats.volumes import DEFLATE_RATIO, MAX_IMAGE_VOXELS, Array, check_affine
from mrsx.kernels.warps import Field, Warp, fitted_affine, grid_points, transformed
from mrsx.text import first_bytes, read_text

_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # ITK's x and y run the other way
_FSL_TO_MNI = np.array([[-1.0, 0, 0, 90], [0, 1, 0, -126], [0, 0, 1, -72], [0, 0, 0, 1]])  # for FSL's MNI152
_ITK_MATRICES = ("AffineTransform", "MatrixOffsetTransformBase")
_FNIRT_COEFFICIENTS = (2007, 2008, 2009)
_MOST_TEXT = 2**16
_MOST_STEPS = 16
_INVERSE = re.compile(r"from-mni|^mni(152)?_?(to|2)_?[a-z]|inverse|^w?iy_", re.IGNORECASE)
_KNOWN = "Give a file of ANTs (.h5, .mat, Warp.nii.gz), FSL (.mat, a field) or SPM (y_), or a 4 x 4 matrix as text."


def _is_inverse(path: Path) -> bool:
    """Whether, by its name, it was made to bring images from the template to the subject."""
    return _INVERSE.search(path.name) is not None


def _itk_matrix(kind: str, parameters: Any, centre: Any, path: Path) -> Array:
    parameters, centre = np.ravel(parameters).astype(float), np.ravel(centre).astype(float)
    if not kind.startswith(_ITK_MATRICES) or (len(parameters), len(centre)) != (12, 3):
        raise input_error(path, f"it holds a {kind:.40}, which is no affine transform in 3D.", _KNOWN)
    matrix = np.eye(4)
    matrix[:3, :3] = parameters[:9].reshape(3, 3)
    matrix[:3, 3] = parameters[9:] + centre - matrix[:3, :3] @ centre
    return check_affine(_LPS @ matrix @ _LPS, path)


def _itk_shifts(vectors: Array, affine: Array) -> Field:
    """`vectors` are (x, y, z, 3)."""
    return Field(np.ascontiguousarray(np.moveaxis(vectors * [-1, -1, 1], -1, 0), np.float32), affine)


def _itk_field(parameters: Array, fixed: Array) -> Field:
    shape, origin, spacing, direction = fixed[:3].astype(int), fixed[3:6], fixed[6:9], fixed[9:].reshape(3, 3)
    affine = nib.affines.from_matvec(direction * spacing, origin)
    return _itk_shifts(parameters.reshape(*shape[::-1], 3).transpose(2, 1, 0, 3), _LPS @ affine)


def _read_hdf5(path: Path) -> Warp:
    import h5py

    steps: list[Array | Field] = []
    with h5py.File(path, "r") as file:
        numbers = sorted(file["TransformGroup"], key=int)
        limits.within(path, "transforms", len(numbers), _MOST_STEPS)
        for group in (file["TransformGroup"][number] for number in numbers):
            kind = group["TransformType"][0].decode()
            if kind.startswith("CompositeTransform"):
                continue
            prefix = "Transform" if "TransformParameters" in group else "Tranform"  # as older ITK spelt it
            stored = [group[prefix + name] for name in ("Parameters", "FixedParameters")]
            limits.within(path, "values", max(each.size for each in stored), MAX_IMAGE_VOXELS)
            parameters, fixed = (each[()] for each in stored)
            is_field = kind.startswith("DisplacementFieldTransform")
            steps.append(_itk_field(parameters, fixed) if is_field else _itk_matrix(kind, parameters, fixed, path))
    limits.within(path, "transforms", len(steps), _MOST_STEPS)
    return Warp(tuple(reversed(steps)), not _is_inverse(path))  # ITK applies the last one first


def _read_itk_binary(path: Path) -> Array:
    from scipy.io import loadmat

    limits.within(path, "bytes", path.stat().st_size, _MOST_TEXT)
    content = {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
    centre = content.pop("fixed")
    ((kind, parameters),) = content.items()
    return _itk_matrix(kind, parameters, centre, path)


def _read_itk_text(text: str, path: Path) -> Warp:
    found = re.findall(r"Transform:\s*(\S+)\s+Parameters:(.*)\s+FixedParameters:(.*)", text)
    limits.within(path, "transforms", len(found), _MOST_STEPS)
    steps = [_itk_matrix(kind, numbers.split(), centre.split(), path) for kind, numbers, centre in found]
    return Warp(tuple(reversed(steps)), not _is_inverse(path))


def _plain_matrix(text: str, path: Path) -> Array:
    rows = [line.partition("#")[0].strip() for line in text.splitlines()]
    decimal_comma = all(len(re.split(r"[;\s]+", row.strip(";"))) == 4 for row in rows if row.strip(",;"))
    cells = [re.split(r"[;\s]+" if decimal_comma else r"[,;\s]+", row.strip(",;")) for row in rows]
    numbers = [[cell.strip(",").replace(",", ".") for cell in row] for row in cells if any(row)]
    try:
        matrix = np.array(numbers, float)
    except ValueError:
        matrix = np.zeros(0)
    matrix = np.vstack([matrix, [0, 0, 0, 1]]) if matrix.shape == (3, 4) else matrix
    if matrix.shape != (4, 4) or not np.allclose(matrix[3], [0, 0, 0, 1]):
        raise input_error(path, "it is not four rows of four numbers that end in 0 0 0 1.", _KNOWN)
    return check_affine(matrix, path)


def _fsl_to_scanner(image: Any) -> Array:
    """FSL counts in mm from an image's corner, and along its first axis from right to left."""
    scaled = np.diag([*image.header.get_zooms()[:3], 1.0])
    if np.linalg.det(image.affine) > 0:
        scaled[0] = -scaled[0, 0], 0, 0, scaled[0, 0] * (image.shape[0] - 1)
    return image.affine @ np.linalg.inv(scaled)


def _fsl_source(path: Path, t1: Path | None) -> Array:
    """From FSL's coordinates in the image that was registered to the scanner's. fsl_anat registers a cropped copy."""
    cropped = [path.with_name(f"T1_biascorr{ending}") for ending in (".nii.gz", ".nii")]
    if (source := next((file for file in cropped if file.is_file()), t1)) is None:
        raise input_error(path, "a transform of FSL's means nothing without its image.", "Give that with t1 (--t1).")
    image: Any = nib.load(source)
    to_scanner = _fsl_to_scanner(image)
    has_qform = isinstance(image, nib.Nifti1Pair) and image.header["qform_code"]
    return image.get_qform() @ np.linalg.solve(image.affine, to_scanner) if has_qform else to_scanner


def positions_as_steps(positions: Array, affine: Array) -> tuple[Field, Array]:
    """Where each voxel goes (x, y, z, 3), as a field and then a matrix, which carries it beyond the grid."""
    sources, targets = grid_points(affine, positions.shape[:3]), positions.reshape(-1, 3)
    known = np.isfinite(targets).all(axis=1)
    matrix = fitted_affine(sources[known][::7], targets[known][::7])
    shifts = np.nan_to_num(transformed(np.linalg.inv(matrix), targets) - sources)
    return Field(np.ascontiguousarray(shifts.T, np.float32).reshape(3, *positions.shape[:3]), affine), matrix


def _read_fnirt(image: Any, vectors: Array, path: Path, t1: Path | None) -> Warp:
    if _is_inverse(path):
        raise input_error(path, "it leads from the template to the subject.", "Give the field from T1 to MNI152.")
    own = grid_points(np.linalg.solve(_fsl_to_scanner(image), image.affine), vectors.shape[:3])
    vectors = vectors.reshape(-1, 3)
    is_absolute = vectors.std(axis=0).sum() > (vectors - own).std(axis=0).sum()
    positions = transformed(_fsl_source(path, t1), vectors if is_absolute else vectors + own)
    return Warp(positions_as_steps(positions.reshape(*image.shape[:3], 3), image.affine), True)


def _read_field(path: Path, t1: Path | None) -> Warp:
    image: Any = nib.load(path)
    if image.header["intent_code"] in _FNIRT_COEFFICIENTS:
        raise input_error(path, "it holds FNIRT's coefficients.", "Make a field of them: fnirtfileutils --withaff.")
    if image.shape[3:] not in ((3,), (1, 3)):
        raise input_error(path, f"its shape {image.shape} is not that of a field of vectors.", _KNOWN)
    most = min(MAX_IMAGE_VOXELS, DEFLATE_RATIO * path.stat().st_size)
    limits.within(path, "values", math.prod(int(n) for n in image.shape), most)
    vectors, affine = image.get_fdata(dtype=np.float32).reshape(*image.shape[:3], 3), check_affine(image.affine, path)
    if len(image.shape) == 4:
        return _read_fnirt(image, vectors, path, t1)
    # SPM stores positions, which spread as widely as the grid does. ANTs stores shifts.
    spread = np.nanstd(vectors.reshape(-1, 3)[::7], axis=0).sum()
    if spread > grid_points(affine, vectors.shape[:3])[::7].std(axis=0).sum() / 2:
        return Warp(positions_as_steps(vectors, affine), not _is_inverse(path))
    field = _itk_shifts(np.nan_to_num(vectors), affine)
    linear = path.with_name(re.sub(r"1(Inverse)?Warp\.nii(\.gz)?$", "0GenericAffine.mat", path.name))
    if linear == path:
        return Warp((field,), not _is_inverse(path))
    if not linear.is_file():
        raise input_error(path, f"it is half of a transform, and {linear.name} is not beside it.", "Put it there.")
    matrix = _read_itk_binary(linear)
    return Warp((np.linalg.inv(matrix), field), False) if _is_inverse(path) else Warp((field, matrix), True)


def _read(path: Path, t1: Path | None) -> Warp:
    start = first_bytes(path)
    if path.name.lower().endswith((".nii", ".nii.gz")):
        return _read_field(path, t1)
    if start.startswith(b"\x89HDF"):
        return _read_hdf5(path)
    if any(name.encode() in start[:64] for name in _ITK_MATRICES) and b"\0" in start:
        field = path.with_name(path.name.replace("0GenericAffine.mat", "1Warp.nii.gz"))
        has_field = field != path and field.is_file()
        return _read_field(field, t1) if has_field else Warp((_read_itk_binary(path),), not _is_inverse(path))
    text = read_text(path, limit=_MOST_TEXT)
    if "Insight Transform File" in text:
        return _read_itk_text(text, path)
    matrix = _plain_matrix(text, path)
    matrix = np.linalg.inv(matrix) if _is_inverse(path) else matrix
    if path.suffix.lower() == ".mat":
        matrix = _FSL_TO_MNI @ matrix @ np.linalg.inv(_fsl_source(path, t1))
    return Warp((matrix,), False)


def read_transform(path: Path, t1: Path | None = None) -> Warp:
    """A transform that brings a T1 image to MNI152. FSL's count in that image's voxels, and so need `t1`."""
    try:
        return _read(path, t1)
    except InputError:
        raise
    except Exception as error:  # h5py, SciPy and nibabel each have their own ways to fail on a damaged file
        raise input_error(path, f"it cannot be read as a transform ({error!s:.100}).", _KNOWN) from None


def positions_bytes(positions: Array, affine: Array) -> bytes:
    """As SPM's y_ files: where each voxel of a grid in the template lies in the scanner (x, y, z, 3)."""
    image = nib.Nifti1Image(positions[:, :, :, None].astype(np.float32), affine)
    image.header.set_intent("vector")
    image.header.set_xyzt_units("mm")
    image.set_sform(affine, "mni")
    return gzip.compress(image.to_bytes(), 1, mtime=0)
