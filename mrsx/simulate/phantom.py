"""A head made of simple shapes, laid out roughly as MNI152 is, and a known warp of it for each subject."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation
from scipy.special import expit

from mrsx.kernels.jit import Array
from mrsx.kernels.warps import transformed

FOCUS = (-28.0, -20.0, 24.0)  # mm, in the left white matter
REGIONS = {
    1: "Left-Cortex",
    2: "Right-Cortex",
    3: "Left-White-Matter",
    4: "Right-White-Matter",
    5: "Left-Thalamus",
    6: "Right-Thalamus",
    7: "Left-Focus",
    8: "Right-Focus",
}
_FOCUS_RADIUS = 14.0
_CENTRE, _RADII = np.array([0.0, -17.0, 14.0]), np.array([69.0, 86.0, 64.0])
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
        scalp = expit((-7 - self.depth) / _EDGE) * expit((self.depth + 13) / _EDGE)
        return 0.15 * (self.depth > -13) + 0.45 * self.gm + 0.75 * self.wm + 0.7 * scalp

    def tissue_labels(self) -> Array:
        """1 CSF, 2 GM and 3 WM."""
        return ((np.argmax([1 - self.gm - self.wm, self.gm, self.wm], axis=0) + 1) * (self.depth > -3)).astype("u1")

    def regions(self) -> Array:
        """The labels of `REGIONS`."""
        tissue = self.tissue_labels()
        pairs = np.select([tissue < 2, self.focus > 0.5, self.thalamus > 0.5, tissue == 3], [0, 8, 6, 4], 2)
        return (pairs - (self.left & (pairs > 0))).astype(np.uint8)


def anatomy_at(points: Array) -> Anatomy:
    """`points` are (..., 3), in the template's mm."""
    points = points.astype(np.float32)
    mirrored = np.concatenate([np.abs(points[..., :1]), points[..., 1:]], axis=-1)
    x, y, z = np.moveaxis(mirrored, -1, 0)
    depth = 70 * (1 - (np.abs((mirrored - _CENTRE) / _RADII) ** 2.3).sum(axis=-1) ** (1 / 2.3))
    beyond_fissure = x + 20 * _inside(mirrored, (0, -12, 4), (40, 46, 32))
    below_pia = np.minimum(depth, beyond_fissure - 1)
    folds = 4 * np.sin(x / 4.5 + z / 9) * np.sin(y / 4.5 - z / 11)
    ventricle = _inside(mirrored, (9, -6, 21), (6, 28, 6))
    thalamus = _inside(mirrored, (12, -18, 6), (10, 15, 10))
    nuclei = np.maximum(thalamus, _inside(mirrored, (25, 2, 2), (6, 14, 10)))
    tissue = expit(below_pia / _EDGE) * (1 - ventricle)
    white = expit((below_pia - 8 - folds) / _EDGE) * (1 - nuclei)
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
