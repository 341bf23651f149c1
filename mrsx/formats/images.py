"""Anatomical images: NIfTI, FreeSurfer's MGZ, or a nibabel image in memory."""

import math
import os
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from mrsx import limits
from mrsx.errors import InputError, collecting, input_error
from mrsx.formats.volumes import DEFLATE_RATIO, MAX_IMAGE_VOXELS, Volume, check_affine, read_volume

_TEMPLATE_CODES = (3, 4, 5)
_IN_MEMORY = Path("the image")
# Shapes and voxel sizes in which FSL, SPM, MRIcron and TemplateFlow give MNI152.
_TEMPLATE_GRIDS = {
    *(((182, 218, 182), 1.0), ((181, 217, 181), 1.0), ((193, 229, 193), 1.0), ((197, 233, 189), 1.0)),
    *(((157, 189, 136), 1.0), ((157, 189, 156), 1.0), ((121, 145, 121), 1.5), ((113, 137, 113), 1.5)),
    *(((91, 109, 91), 2.0), ((97, 115, 97), 2.0), ((99, 117, 95), 2.0), ((79, 95, 79), 2.0)),
}


def is_image(source: Any) -> bool:
    """Whether `source` is one image, and not several."""
    return isinstance(source, str | os.PathLike | Volume | nib.spatialimages.SpatialImage)


def is_freesurfer(path: Any) -> bool:
    return isinstance(path, str | os.PathLike) and Path(path).suffix.lower() in (".mgz", ".mgh")


def _from_nibabel(image: Any, path: Path) -> Volume:
    if math.prod(image.shape[3:]) != 1:
        raise input_error(path, f"it has the shape {image.shape}, not one volume.", "Give one 3D image.")
    values = np.asanyarray(image.dataobj).reshape((*image.shape, 1, 1)[:3])
    native = values.astype(values.dtype.newbyteorder("="), copy=False)
    return Volume(path, native, check_affine(image.affine, path))


def _read_freesurfer(path: Path) -> Volume:
    if not path.is_file():
        raise input_error(path, "there is no such file.", "Check the path.")
    try:
        image: Any = nib.load(path)
        size = limits.within(path, "voxels", math.prod(int(n) for n in image.shape), MAX_IMAGE_VOXELS)
        if size > path.stat().st_size * DEFLATE_RATIO:
            raise input_error(path, "its header claims more than the file holds.", "Copy it again.")
        return _from_nibabel(image, path)
    except InputError:
        raise
    except Exception as error:  # nibabel's reader lets through whatever a damaged file causes
        raise input_error(path, f"it cannot be read as a FreeSurfer image ({error}).", "Copy it again.") from None


def read_image(source: Any) -> Volume:
    """An image in the scanner's coordinates."""
    if isinstance(source, Volume):
        return source
    if isinstance(source, nib.spatialimages.SpatialImage):
        return _from_nibabel(source, Path(source.get_filename() or _IN_MEMORY))
    if not isinstance(source, str | os.PathLike):
        raise input_error("image", f"{source!r:.60} is not an image.", "Give the path of a NIfTI or MGZ file.")
    path = Path(source).expanduser()
    return _read_freesurfer(path) if is_freesurfer(path) else read_volume(path)


def read_quietly(source: Any) -> Volume:
    """As `read_image`, for a caller that judges for itself whether the image lies in the right space."""
    with collecting():
        return read_image(source)


def _nifti_header(volume: Volume) -> Any:
    if is_freesurfer(volume.path) or not volume.path.is_file():
        return None
    return nib.load(volume.path).header


def read_template_image(source: Any) -> Volume:
    """An image in a template's space, for which the sform counts before the qform."""
    volume = read_quietly(source)
    header = _nifti_header(volume) if isinstance(source, str | os.PathLike) else None
    if header is None or not header["sform_code"]:
        return volume
    return Volume(volume.path, volume.values, check_affine(header.get_sform(), volume.path))


def looks_like_template(volume: Volume) -> bool:
    """Whether its header says that it lies in a template's space, or it has the grid of a well-known one."""
    header = _nifti_header(volume)
    if header is not None and (header["qform_code"] or header["sform_code"]) in _TEMPLATE_CODES:
        return True
    edges = np.abs(volume.affine[:3, :3])
    size = round(float(edges[0, 0]), 3)
    return (volume.values.shape, size) in _TEMPLATE_GRIDS and np.allclose(edges, size * np.eye(3), atol=1e-3)
