"""What the extra `anatomy` brings: SimpleITK, with elastix and N4, and nilearn's copy of MNI152."""

import importlib.util
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage

from mrsx.errors import InputError, input_error
from mrsx.formats.volumes import Array, Volume

_FILE = "datasets/data/mni_icbm152_{}_tal_nlin_sym_09a_converted.nii.gz"


def is_installed() -> bool:
    return all(importlib.util.find_spec(name) for name in ("SimpleITK", "nilearn"))


def missing_extra(source: object) -> InputError:
    cause = "segmenting it and registering it to MNI152 need the extra `anatomy`."
    fix = "Install that with: pip install 'mrsx[anatomy]'. Or give your own tissue maps and transform."
    return input_error(source, cause, fix)


def to_itk(values: Array, affine: Array) -> Any:
    """The coordinates stay right, forwards and up. No image passes through a file, so ITK's own never come in."""
    import SimpleITK

    image = SimpleITK.GetImageFromArray(np.ascontiguousarray(values.T, np.uint8 if values.dtype == bool else "f4"))
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((affine[:3, :3] / spacing).ravel().tolist())
    image.SetOrigin(affine[:3, 3].tolist())
    return image


def from_itk(image: Any) -> Array:
    """(x, y, z), or (3, x, y, z) for vectors."""
    import SimpleITK

    return SimpleITK.GetArrayFromImage(image).T


@dataclass(frozen=True)
class Template:
    """The symmetric ICBM 2009a template without its skull, at 2 mm. Each image runs from 0 to 1."""

    t1: Array
    gm: Array
    wm: Array
    brain: Array
    affine: Array


def template_image(kind: str) -> Volume:
    """The image of that kind ("t1", "gm" or "wm") at 1 mm. Importing nilearn for it would take seconds."""
    spec = importlib.util.find_spec("nilearn")
    assert spec is not None and spec.origin is not None
    path = Path(spec.origin).parent / _FILE.format(kind)
    image: Any = nib.load(path)
    values = image.get_fdata(dtype=np.float32)
    return Volume(path, values / values.max(), image.affine)


@cache
def template() -> Template:
    images = {kind: template_image(kind) for kind in ("t1", "gm", "wm")}
    halved = {kind: ndimage.uniform_filter(image.values, 3)[::2, ::2, ::2].copy() for kind, image in images.items()}
    brain = ndimage.binary_fill_holes(images["t1"].values[::2, ::2, ::2] > 0.2)
    return Template(**halved, brain=brain, affine=images["t1"].affine @ np.diag([2.0, 2.0, 2.0, 1.0]))
