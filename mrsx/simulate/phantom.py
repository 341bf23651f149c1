"""A head with the tissues of MNI152 (see phantom.txt), and a known warp of it for each subject."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation
from scipy.special import expit

from mrsx.kernels.jit import Array
from mrsx.kernels.warps import sample, transformed

FOCUS = (-28.0, -20.0, 24.0)  # mm, in the left white matter
REGIONS = {
    1: "Left-Grey-Matter",
    2: "Right-Grey-Matter",
    3: "Left-White-Matter",
    4: "Right-White-Matter",
    5: "Left-Thalamus",
    6: "Right-Thalamus",
    7: "Left-Focus",
    8: "Right-Focus",
}
_FOCUS_RADIUS = 14.0
_ROUNDING = 8.0  # mm, over which the skull smooths the outline of the brain
_EDGE = 0.5  # mm, over which one tissue gives way to the next
_WAVES = 4


def _inside(points: Array, centre: tuple[float, ...], radii: tuple[float, ...]) -> Array:
    return expit((1 - np.linalg.norm((points - centre) / radii, axis=-1)) * min(radii) / _EDGE)


@dataclass(frozen=True)
class Anatomy:
    """The phantom at some points of the template. All but `depth` and `left` are shares, from 0 to 1."""

    gm: Array
    wm: Array
    thalamus: Array
    focus: Array  # on both sides
    depth: Array  # mm below the brain's surface
    left: Array

    def t1(self) -> Array:
        scalp = expit((-6 - self.depth) / _EDGE) * expit((self.depth + 11) / _EDGE)
        return 0.15 * (self.depth > -11) + 0.45 * self.gm + 0.75 * self.wm + 0.7 * scalp

    def tissue_labels(self) -> Array:
        """1 CSF, 2 GM and 3 WM."""
        labels = np.argmax([1 - self.gm - self.wm, self.gm, self.wm], axis=0) + 1
        return (labels * ((labels > 1) | (self.depth > -3))).astype("u1")

    def regions(self) -> Array:
        """The labels of `REGIONS`."""
        tissue = self.tissue_labels()
        pairs = np.select([tissue < 2, self.focus > 0.5, self.thalamus > 0.5, tissue == 3], [0, 8, 6, 4], 2)
        return (pairs - (self.left & (pairs > 0))).astype(np.uint8)


@cache
def _right_half() -> tuple[dict[str, Array], Array]:
    """The images of `tissue`, of its share that is `white` and of `depth`, and their affine."""
    with np.load(Path(__file__).with_suffix(".npz")) as stored:
        affine, images = stored["affine"], {name: stored[name] / np.float32(100) for name in ("tissue", "white")}
    spacing = affine[0, 0]
    rounded = ndimage.gaussian_filter(images["tissue"], _ROUNDING / spacing) > 0.33
    inside, outside = (ndimage.distance_transform_edt(part, spacing) for part in (rounded, ~rounded))
    return images | {"depth": ndimage.gaussian_filter(inside - outside, 1.0)}, affine


def anatomy_at(points: Array) -> Anatomy:
    """`points` are (..., 3), in the template's mm."""
    points = points.astype(np.float32)
    mirrored = np.concatenate([np.abs(points[..., :1]), points[..., 1:]], axis=-1)
    images, affine = _right_half()
    tissue, white, depth = (
        sample(images[name], affine, mirrored.reshape(-1, 3), mode="nearest").reshape(points.shape[:-1])
        for name in ("tissue", "white", "depth")
    )
    thalamus = _inside(mirrored, (12, -18, 6), (10, 15, 10))
    white = white * (1 - thalamus)
    focus = _inside(mirrored, (-FOCUS[0], *FOCUS[1:]), (_FOCUS_RADIUS,) * 3)
    return Anatomy(tissue * (1 - white), tissue * white, thalamus, focus, depth, points[..., 0] < 0)


@dataclass(frozen=True)
class Pose:
    """How one subject's head lies in the scanner, and how its shape differs from the template's."""

    matrix: Array  # from the scanner to the template
    waves: Array  # (wave, 3): radians per mm
    phases: Array
    amplitudes: Array  # (wave, 3): mm

    def to_template(self, points: Array) -> Array:
        linear = transformed(self.matrix, points)
        return linear + np.sin(linear @ self.waves.T + self.phases) @ self.amplitudes


def random_pose(rng: np.random.Generator) -> Pose:
    turn = Rotation.from_euler("xyz", rng.uniform(-1, 1, 3) * [12, 5, 6], degrees=True).as_matrix()
    to_scanner = from_matvec(turn * rng.uniform(0.87, 0.97, 3), rng.uniform(-15, 15, 3))
    directions = rng.normal(size=(_WAVES, 3))
    waves = directions / np.linalg.norm(directions, axis=1, keepdims=True) * 2 * np.pi / 110
    return Pose(np.linalg.inv(to_scanner), waves, rng.uniform(0, 2 * np.pi, _WAVES), rng.normal(0, 1.3, (_WAVES, 3)))
