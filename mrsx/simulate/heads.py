"""A simulated cohort of heads that differ in place and shape, with a change planted in one part of the brain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from mrsx.checks import whole_number
from mrsx.errors import input_error
from mrsx.kernels.jit import Array
from mrsx.kernels.warps import Field, Warp, grid_points, local_affines, transformed
from mrsx.names import SUMS, canonical
from mrsx.schema.anatomy import PLACES
from mrsx.schema.cohort import COHORT
from mrsx.schema.core import describe
from mrsx.simulate.cohort import simulate_cohort
from mrsx.simulate.phantom import Pose, anatomy_at, random_pose
from mrsx.simulate.scan import Scan

ORIENTATIONS = ("ras", "las", "oblique")
_POSE = 100  # a stream of random numbers that `Scan` does not use
_SLAB_CENTRE = np.array([0.0, -16.0, 17.0])  # mm, in the template
_CELLS = 6  # along each edge of a voxel
_MOST_CSF = 0.99


@dataclass(frozen=True)
class Slab:
    """What the heads' grids share."""

    grid: tuple[int, ...]
    voxel_size: tuple[float, ...]
    orientations: tuple[str, ...]
    effect: tuple[tuple[str, float], ...]


def pose_of(seed: int, number: int) -> Pose:
    return random_pose(np.random.default_rng([seed, number, _POSE]))


def warp_of(pose: Pose) -> Warp:
    """The pose on a grid of 6 mm."""
    affine, shape = from_matvec(6 * np.eye(3), [-120, -150, -100]), (41, 46, 39)
    points = grid_points(affine, shape)
    shifts = pose.to_template(transformed(np.linalg.inv(pose.matrix), points)) - points
    return Warp((pose.matrix, Field(shifts.T.reshape(3, *shape), affine)), from_template=False)


@dataclass(frozen=True, kw_only=True)
class _HeadScan(Scan):
    """To `Scan`, the slices lie side by side as one."""

    slab: Slab

    @cached_property
    def pose(self) -> Pose:
        return pose_of(self.settings.seed, self.number)

    @cached_property
    def affine(self) -> Array:
        """The slab is placed by eye, a few mm from where it is meant to be."""
        rng, orientations = self.rng(_POSE + 1), self.slab.orientations
        centre = transformed(np.linalg.inv(self.pose.matrix), _SLAB_CENTRE + rng.uniform(-3, 3, 3))
        axes = {
            "ras": np.eye(3),
            "las": np.diag([-1.0, 1.0, 1.0]),
            "oblique": Rotation.from_euler("zx", [rng.uniform(160, 200), rng.uniform(-12, 12)], True).as_matrix(),
        }[orientations[self.number // 2 % len(orientations)]]
        edges = axes * self.slab.voxel_size
        return from_matvec(edges, centre - edges @ (np.array(self.slab.grid) - 1) / 2)

    @cached_property
    def _shares(self) -> Array:
        """(i, j and k, 3): gm, wm, and the tissue in the left focus."""
        within = (np.indices((_CELLS,) * 3).reshape(3, -1).T + 0.5) / _CELLS - 0.5
        indices = np.indices(self.slab.grid).reshape(3, -1).T[:, None] + within
        seen = anatomy_at(self.pose.to_template(transformed(self.affine, indices)))
        changed = seen.focus * seen.left * (seen.gm + seen.wm)
        return np.stack([seen.gm, seen.wm, changed], axis=-1).mean(axis=1).reshape(*self.settings.grid, 3)

    def fractions(self) -> Array:
        tissue = self._shares[..., :2]
        return np.concatenate([tissue, (1 - tissue.sum(axis=-1, keepdims=True)).clip(0, _MOST_CSF)], axis=-1)

    def _content(self, fractions: Array) -> Array:
        share = self._shares[..., 2:] / np.maximum(self._shares[..., :2].sum(axis=-1, keepdims=True), 1e-6)
        change = np.array([dict(self.slab.effect).get(name, 0.0) for name in self.names])
        return super()._content(fractions) * (1 + self.number % 2 * share * change)


def _slab(grid: Sequence[int], voxel_size: Any, orientation: Any, effect: Mapping[str, float] | None) -> Slab:
    sides = tuple(whole_number("grid", n, 1) for n in grid)
    orientations = (orientation,) if isinstance(orientation, str) else tuple(orientation)
    if len(sides) != 3 or not orientations or not set(orientations) <= set(ORIENTATIONS):
        cause = "the grid or the orientation is not usable."
        raise input_error("simulate_heads", cause, f"Give (i, j, k), and any of {', '.join(ORIENTATIONS)}.")
    named = {canonical(name): float(value) for name, value in ({"tNAA": -0.3} if effect is None else effect).items()}
    parts = tuple((part, value) for name, value in named.items() for part in SUMS.get(name, (name,)))
    return Slab(sides, tuple(np.broadcast_to(voxel_size, 3).astype(float).tolist()), orientations, parts)


def simulate_heads(
    subjects: int = 12,
    *,
    seed: int = 0,
    grid: Sequence[int] = (9, 11, 3),
    voxel_size: float | Sequence[float] = 11.0,
    orientation: str | Sequence[str] = ORIENTATIONS,
    effect: Mapping[str, float] | None = None,
    **options: Any,
) -> xr.Dataset:
    """A lazy cohort of slabs through heads of known shape, with its truth and its `template_affine`.

    Subjects alternate between "control" and "patient". The patients differ only in a ball of 14 mm radius round
    `phantom.FOCUS`, on the left.

    Parameters
    ----------
    grid, voxel_size : voxels along i, j and k; their edges in mm.
    orientation : "ras", "las" or "oblique". Several are taken in turn, by one control and one patient each.
    effect : the relative change in that ball, by name; by default {"tNAA": -0.3}.
    options : those of `simulate_cohort`. There is one transient unless they say otherwise.
    """
    slab = _slab(grid, voxel_size, orientation, effect)
    side_by_side = slab.grid[0], slab.grid[1] * slab.grid[2]
    made: list[_HeadScan] = []

    def scan_type(*arguments: Any) -> Scan:
        made.append(_HeadScan(*arguments, slab=slab))
        return made[-1]

    options = {"transients": 1, "group_effect": {}, **options}
    ds = simulate_cohort(subjects, seed=seed, grid=side_by_side, scan_type=scan_type, **options)
    place = np.indices(slab.grid).reshape(3, -1).T
    same = {"i": place[:, 0], "j": place[:, 1], "k": place[:, 2], "grid": slab.grid}
    coords = {name: (COHORT[name].dims, np.array([value] * len(made))) for name, value in same.items()}
    ds = ds.assign_coords(coords | {"affine": (COHORT["affine"].dims, np.array([scan.affine for scan in made]))})
    local = np.array([local_affines(warp_of(scan.pose), scan.affine, place) for scan in made])
    return describe(ds.assign(template_affine=(PLACES["template_affine"].dims, local)), COHORT | PLACES)
