"""The excited box and its chemical-shift displacement: as given, or from the edges that the grid shows.

Lengths are in voxels. Each face is found where the heights of NAA, creatine and choline fall away. The brain's own
edge is the same for all three, but the box's moves with the chemical shift, and so does the opposite face.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize

from mrsx.kernels.excitation import UNBOUNDED, Box, Edge
from mrsx.kernels.jit import Array
from mrsx.preprocessing.grid.mask import typical
from mrsx.preprocessing.grid.survey import SINGLETS, Survey
from mrsx.schema.grid import BOX_PPM, LEAST_SHARE, BoxSource, Excitation

_EDGES = (Edge(), *(Edge(width, True) for width in (1.0, 1.5, 2.0)), *map(Edge, (1.1, 1.4, 1.8, 2.3, 3.0, 4.0)))
_INSIDE, _OUTSIDE = 4, 3  # voxels either side of a face that are fitted
_SIDE_SD = 0.1  # how far a recorded side is trusted
_CORNERED = 0.4  # the `_corner_share` above which the signal's edges are those of a box
_CLEAR_DRIFT = 0.25  # voxels per ppm, which no anatomy imitates
_UNEQUAL = 1.15  # the ratio of two shares


@dataclass(frozen=True)
class Known:
    """What the header and the user say."""

    recorded: Array | None  # 4 x 4, as `Box.matrix`
    drift: Array  # (axis), voxels per ppm; NaN where unknown
    ppm: float | None  # the chemical shift that the recorded box is meant for
    edge: Edge | None


class Found(NamedTuple):
    box: Box  # at BOX_PPM
    source: Array  # (axis), `BoxSource`
    water_moved: Array  # (axis): where the water's box lies from there


class _Axis(NamedTuple):
    low: float
    high: float
    drift: float = 0.0
    edge: Edge = Edge()


def in_grid_order(matrix: Array) -> Array:
    """A box with its axes sorted and signed to follow i, j and k."""
    columns = matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0)
    order = list(max(itertools.permutations(range(3)), key=lambda order: np.abs(columns[range(3), order]).sum()))
    out = matrix.copy()
    out[:3, :3] = matrix[:3, order] * np.where(columns[range(3), order] < 0, -1, 1)
    return out


def _median(values: Array, axis: int) -> Array:
    """NaN where fewer than half are known."""
    known = np.isfinite(values)
    enough = 2 * known.sum(axis=axis) >= values.shape[axis]
    return np.where(enough, np.ma.median(np.ma.masked_invalid(values), axis=axis).filled(np.nan), np.nan)


def _profiles(heights: Array, signal: Array, axis: int) -> Array:
    """(signal, place) along an axis, from (i, j, k, signal): the median of the longest lines, with a plateau of 1."""
    lines = np.moveaxis(heights, axis, -1).reshape(-1, *heights.shape[3:], heights.shape[axis])
    inside = np.moveaxis(signal, axis, -1).reshape(len(lines), -1)
    chosen = inside.sum(axis=1) >= max(1, 0.8 * inside.sum(axis=1).max())
    lines, inside = lines[chosen], inside[chosen]
    plateaus = np.ma.median(np.ma.masked_array(lines, np.broadcast_to(~inside[:, None], lines.shape)), axis=-1)
    return _median(lines / np.maximum(plateaus.filled(np.nan), 1e-30)[..., None], 0)


def _faces(profiles: Array) -> list[float]:
    """Where the mean profile passes a half at either end; NaN if the grid does not show it fall away."""
    mean = profiles.mean(axis=0)
    above = np.flatnonzero(mean > 0.5)
    faces = []
    for last, step in ((above[0], -1), (above[-1], 1)) if len(above) >= 4 else ():
        beyond = mean[last::step][1:3]
        is_shown = len(beyond) > 0 and np.isfinite(beyond[0]) and (beyond < 0.3).any()
        faces.append(last + step * (mean[last] - 0.5) / (mean[last] - beyond[0]) if is_shown else np.nan)
    return faces or [np.nan, np.nan]


def _misfit(profiles: Array, faces: Array, floor: Array, model: Array) -> Array:
    """Each signal has its own height at each face. Anatomy scatters the values in proportion to their size."""
    place, middle = np.arange(profiles.shape[1]), np.nanmean(faces) if np.isfinite(faces).all() else np.nan
    parts = []
    for face, inward in zip(faces, (1, -1), strict=True):
        depth = (place - face) * inward
        near = (depth < _INSIDE) & (depth > -_OUTSIDE) & ~((place - middle) * inward > 0)
        near &= np.isfinite(profiles).all(axis=0)
        if near.any():
            seen, share = profiles[:, near], np.abs(model[:, near])
            weight = 1 / (0.015 + 0.3 * floor + 0.06 * seen)
            height = (weight**2 * seen * share).sum(axis=1) / np.maximum((weight**2 * share**2).sum(axis=1), 1e-9)
            parts.append((weight * (seen - np.hypot(height[:, None] * share, floor))).ravel())
    return np.concatenate(parts)


def _fit_axis(
    profiles: Array, faces: Array, floor: Array, start: _Axis, free: Array, side: float, edges: tuple[Edge, ...]
) -> _Axis:
    """`free` says which of low, high and drift to fit. `side` is the recorded length, or NaN."""
    place = np.arange(profiles.shape[1])

    def filled(values: Array) -> Array:
        full = np.array(start[:3])
        full[free] = values
        return full

    def residuals(values: Array, edge: Edge) -> Array:
        low, high, drift = filled(values)
        model = edge.between(place - drift * (SINGLETS[:, None] - BOX_PPM), low, high)
        return np.append(_misfit(profiles, faces, floor, model), np.nan_to_num((high - low - side) / _SIDE_SD))

    best = []
    for edge in edges:
        values = np.array(start[:3])[free]
        if free.any():
            values = scipy.optimize.least_squares(residuals, values, args=(edge,), loss="soft_l1", max_nfev=30).x
        low, high, drift = filled(values)
        best.append((np.hypot(1, residuals(values, edge)).sum(), _Axis(low, high, drift, edge)))
    return min(best, key=lambda pair: pair[0])[1]


def _water_moved(profile: Array, axis: _Axis) -> float:
    """The move of the box that best explains the water's profile (1, place); NaN if that shows no face."""
    faces = np.array(_faces(profile))
    if np.isnan(faces).all():
        return np.nan
    place, moves = np.arange(profile.shape[1]), np.nanmean(faces - axis[:2]) + np.linspace(-0.5, 0.5, 51)
    models = (axis.edge.between(place - move, axis.low, axis.high)[None] for move in moves)
    return float(moves[np.argmin([np.hypot(1, _misfit(profile, faces, np.zeros(1), m)).sum() for m in models])])


def _corner_share(heights: Array) -> float:
    """The signal in the corners of its extent, over what a box would have there. A round brain has next to none.

    It is judged on the plane of the two longest axes of `heights` (i, j, k).
    """
    plane = np.nan_to_num(heights).sum(axis=2 - int(np.argmin(heights.shape[::-1])))
    ends, falls = [], []
    for axis in (1, 0):
        profile = np.sort(plane, axis=axis).take([-3, -2, -1], axis=axis).mean(axis=axis)
        level = max(typical(profile), 1e-30)
        ends.append(np.flatnonzero(profile >= min(0.7 * level, profile.max()))[[0, -1]])
        falls.append(profile[ends[-1]] / level)
    return float(np.median(plane[np.ix_(*ends)] / np.maximum(level * np.outer(*falls), 1e-30)))


class _Finder:
    def __init__(self, survey: Survey, signal: Array, scalp: Array, water: Array, known: Known) -> None:
        self.known, self.grid = known, survey.grid
        sizes = np.column_stack([np.abs(survey.peaks), water])
        self.heights = survey.on_grid(np.where(scalp[:, None], np.nan, sizes), np.nan)
        self.signal = survey.on_grid(signal)
        self.floor = survey.peak_noise / np.maximum(np.median(np.abs(survey.peaks[signal]), axis=0), 1e-30)[:, None]
        self.matrix = np.diag([UNBOUNDED] * 3 + [1.0]) if known.recorded is None else known.recorded.copy()

    def _recorded(self, axis: int) -> Array:
        return self.matrix[axis, 3] + np.array([-0.5, 0.5]) * np.linalg.norm(self.matrix[:3, axis])

    def _shown_faces(self, axis: int, profiles: Array) -> Array:
        """Not those of a box that is turned against the grid, nor edges far from where a box is recorded."""
        faces = np.array(_faces(profiles))
        if self.known.recorded is None:
            return faces
        side = np.linalg.norm(self.matrix[:3, axis])
        is_turned = self.matrix[axis, axis] < 0.996 * side
        return np.where(is_turned | (np.abs(faces - self._recorded(axis)) > 1 + 0.2 * side), np.nan, faces)

    def along(self, axis: int) -> tuple[_Axis, BoxSource, float]:
        """The box along one axis, where that comes from, and how far the water's box lies from it."""
        known, drift = self.known, self.known.drift[axis]
        has_box, is_given = known.recorded is not None, bool(np.isfinite(drift))
        if self.grid[axis] == 1:  # a slice moves as a whole, and loses nothing
            return _Axis(-UNBOUNDED / 2, UNBOUNDED / 2), BoxSource.NO_BOX, 0.0
        moved = np.nan_to_num(drift) * (BOX_PPM - (known.ppm or BOX_PPM))
        low, high = self._recorded(axis) + moved
        plain = _Axis(low, high, np.nan_to_num(drift), known.edge or Edge())
        plain_source = BoxSource.NO_BOX if not has_box else BoxSource.GIVEN if is_given else BoxSource.UNKNOWN
        profiles = _profiles(self.heights, self.signal, axis)
        faces = self._shown_faces(axis, profiles[:3])
        if np.isnan(faces).all() or self.floor.max() > 0.4:
            return plain, plain_source, -moved

        shown = np.isfinite(faces) & (not (has_box and is_given and known.ppm is not None))
        apart = np.subtract(_faces(profiles[1:3]), _faces(profiles[:1])) / (SINGLETS[1:].mean() - SINGLETS[0])
        guess = drift if is_given else np.nansum(apart) / max(np.isfinite(apart).sum(), 1)
        start = _Axis(faces[0] if shown[0] else low, faces[1] if shown[1] else high, guess)
        side = plain.high - plain.low if has_box and shown.all() else np.nan
        edges = (known.edge,) if known.edge else _EDGES
        found = _fit_axis(profiles[:3], faces, self.floor, start, np.append(shown, not is_given), side, edges)
        is_displaced = bool((apart * np.sign(found.drift) > _CLEAR_DRIFT).all())
        if not (has_box or is_given or is_displaced or _corner_share(self.heights[..., 1]) > _CORNERED):
            return plain, plain_source, 0.0
        water = _water_moved(profiles[3:], found)
        return found, BoxSource.GIVEN if is_given else BoxSource.ESTIMATED, np.nan_to_num(water)


def find_box(survey: Survey, signal: Array, scalp: Array, water: Array, known: Known) -> Found:
    """`signal` and `scalp` are masks (voxel), and `water` the reference's sizes, or NaN."""
    finder = _Finder(survey, signal, scalp, water, known)
    axes, sources, water_moved = map(list, zip(*map(finder.along, range(3)), strict=True))
    if any(abs(axis.drift) > _CLEAR_DRIFT for axis in axes):
        for n, size in enumerate(survey.grid):  # there is a box, and so it has faces where the grid ends
            if size > 1 and sources[n] == BoxSource.NO_BOX:
                axes[n], sources[n] = _Axis(-0.5, size - 0.5), BoxSource.UNKNOWN
    matrix = finder.matrix.copy()
    for n, axis in enumerate(axes):
        direction = finder.matrix[:3, n] / np.linalg.norm(finder.matrix[:3, n])
        matrix[:3, 3] += direction * ((axis.low + axis.high) / 2 - finder.matrix[n, 3])
        matrix[:3, n] = direction * max(axis.high - axis.low, 0.1)
    box = Box(matrix, np.array([axis.drift for axis in axes]), tuple(axis.edge for axis in axes))
    return Found(box, np.array(sources), np.array(water_moved))


def singlet_shares(box: Box, places: Array) -> Array:
    """(singlet, voxel)."""
    return np.array([box.shares(places, box.drift * (ppm - BOX_PPM)) for ppm in SINGLETS])


def judge(found: Found, places: Array, water_share: Array) -> Array:
    """(voxel): the `Excitation` of each voxel. Shares are compared with creatine's; water's may be NaN."""
    box = found.box
    shares = singlet_shares(box, places)

    def differs(share: Array) -> Array:
        return (share > _UNEQUAL * shares[1]) | (_UNEQUAL * share < shares[1])

    cases = {
        Excitation.WEAK: shares.min(axis=0) < LEAST_SHARE - 1e-3,
        Excitation.RIM: box.near_faces(places)[:, found.source == BoxSource.UNKNOWN].any(axis=1),
        Excitation.UNEQUAL: differs(shares).any(axis=0),
        Excitation.WATER_UNEQUAL: differs(water_share),
    }
    return np.select(list(cases.values()), [int(code) for code in cases], int(Excitation.EVEN))
