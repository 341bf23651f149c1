"""All that is found out about one head, from its T1 image, a transform, or both."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrsx.anatomy import libraries, mni
from mrsx.anatomy.registration import likeness, register, upright
from mrsx.anatomy.segmentation import Tissues, segment
from mrsx.errors import input_error, warn
from mrsx.formats.images import looks_like_template, read_quietly
from mrsx.formats.transforms import read_transform
from mrsx.formats.volumes import Array, Volume, check_affine
from mrsx.kernels.warps import Warp, local_affines, sample, transformed

_LEAST_VOXELS = 16  # along each axis of a T1 image
_COARSEST = 8.0  # mm
_LEAST_GIVEN_LIKENESS = 0.2  # a user's transform may be only linear
_DOUBTFUL_LIKENESS = 0.4  # a good linear one gives 0.6, and one that is 10 mm off 0.2 to 0.3
_LEAST_OF_GRID = 0.05
_LEAST_OF_BOX = 0.5
_LEAST_COVERED = 0.5
_OTHER_SESSION = "Give the image and the transform of this subject and session, in the scanner's coordinates."


@dataclass(frozen=True)
class Head:
    source: object  # for messages
    warp: Warp | None
    t1: Volume | None = None
    image: Volume | None = None  # the T1 image, upright at 2 mm
    in_template: bool = False  # the T1 image seems to lie in a template's space
    is_registered: bool = False  # by mrsx
    likeness: float = np.nan  # of the warped image to the template
    tissues: Tissues | None = None


def _read_t1(source: Any) -> Volume:
    t1 = read_quietly(source)
    values = np.nan_to_num(t1.values, posinf=0, neginf=0).clip(0, None)
    sizes = np.linalg.norm(t1.affine[:3, :3], axis=0)
    if min(values.shape) < _LEAST_VOXELS or sizes.max() > _COARSEST:
        cause = f"it has {values.shape} voxels of up to {sizes.max():.3g} mm, which is no image of a whole head."
        raise input_error(t1.path, cause, "Give the 3D T1-weighted image.")
    if len(np.unique(values[::3, ::3, ::3])) < 8:
        cause = "it has hardly any different values: it is empty, a mask or a label image."
        raise input_error(t1.path, cause, "Give the T1-weighted image, and labels with tissue (--tissue).")
    return Volume(t1.path, values, t1.affine)


def _given_warp(transform: Any, t1: Volume | None) -> Warp:
    if isinstance(transform, str | os.PathLike):
        return read_transform(Path(transform).expanduser(), t1.path if t1 else None)
    return Warp((check_affine(transform, "transform"),), from_template=False)


def _name_of(transform: Any) -> object:
    return transform if isinstance(transform, str | os.PathLike) else "transform"


def _judged(image: Volume, warp: Warp, transform: Any) -> float:
    score, source = likeness(image, warp), _name_of(transform)
    if score < _LEAST_GIVEN_LIKENESS:
        cause = f"it does not bring {image.path.name} to MNI152: the likeness is {score:.2f}."
        raise input_error(source, cause, "Check its subject and its direction, or leave it out.")
    if score < _DOUBTFUL_LIKENESS:
        warn(
            f"{source}: it fits {image.path.name} poorly to MNI152, with a likeness of {score:.2f}. "
            "Look at the outlines on the scan's page."
        )
    return score


def examine(t1: Any, transform: Any, *, segmented: bool, seed: int, optional: bool = False) -> Head:
    """Register the image unless there is a transform, and segment it if that is asked for.

    optional : without the extra `anatomy`, warn and do what can be done.
    """
    if t1 is None:
        return Head(_name_of(transform), _given_warp(transform, None))
    volume = _read_t1(t1)
    image, in_template = upright(volume), looks_like_template(volume)
    warp = None if transform is None else _given_warp(transform, volume)
    if not libraries.is_installed():
        if warp is None and not optional:
            raise libraries.missing_extra(volume.path)
        if warp is None or segmented:
            warn(str(libraries.missing_extra("the T1 image")))
        return Head(volume.path, warp, volume, image, in_template)
    warp, score = register(image, seed) if warp is None else (warp, _judged(image, warp, transform))
    tissues = segment(volume, image, warp) if segmented else None
    return Head(volume.path, warp, volume, image, in_template, transform is None, score, tissues)


def _in_brain(head: Head, points: Array) -> float:
    """The share of points in the scanner that lie in the brain, or, with no warp, in the image."""
    if head.warp is not None:
        return float(mni.near_brain(head.warp.to_template(points)).mean())
    assert head.image is not None
    return float((sample(head.image.values, head.image.affine, points, order=0) > 0).mean())


def check_overlap(head: Head, affine: Array, place: Array, box: Array | None) -> None:
    """Refuse a head that lies elsewhere than the scan. `box` is the scan's `excited_box`."""
    if box is not None and np.isfinite(box).all():
        what, least = "excited box", _LEAST_OF_BOX if head.warp else _LEAST_OF_GRID
        points = transformed(box, np.indices((5, 5, 5)).reshape(3, -1).T / 5 - 0.4)
    else:
        what, least = ("voxels", _LEAST_OF_GRID) if len(place) > 1 else ("voxel", _LEAST_COVERED)
        points = transformed(affine, place[:: max(len(place) // 997, 1)])
    if (share := _in_brain(head, points)) < least:
        raise input_error(head.source, f"only {share:.0%} of the scan's {what} lies in its brain.", _OTHER_SESSION)
    if head.in_template:
        warn(
            f"{head.source}: it seems to lie in a template's space, but is laid over the scan as it is. Unless the "
            "scan lies in that space too, its tissues and places are wrong: give the T1 image as the scanner made it."
        )


def template_affine(head: Head, affine: Array, place: Array) -> Array:
    """(voxel, 4, 4), NaN for padding."""
    local = np.full((len(place), 4, 4), np.nan, np.float32)
    if head.warp is not None:
        local[place[:, 0] >= 0] = local_affines(head.warp, affine, place[place[:, 0] >= 0])
    return local
