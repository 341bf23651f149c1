"""Masks and tissue fractions on a spectroscopic grid. Images are matched by affine, never by shape alone."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from mrsx.errors import InputError, input_error, warn
from mrsx.formats.images import is_image, read_image
from mrsx.formats.label_names import FREESURFER_TISSUES, has_freesurfer_labels, names_beside
from mrsx.formats.volumes import Array, Volume, box_means, check_affine, same_grid
from mrsx.kernels.warps import sample

TISSUES = ("gm", "wm", "csf")
DEFAULT_LABELS = {"csf": (1,), "gm": (2,), "wm": (3,)}
FULL_COVERAGE = 0.99
_UNLOCALISED_MM = 1000  # converters write a voxel of 10 m where the scan has no position
SUBVOXELS = 4
_MOST_IN_SUM = 1.1
_MOST_LABEL = 10
_WIDEST_SULCUS = 9.0  # mm
_FREESURFER_CSF = 24
_NAMED = {  # by anyone, by SPM and by FSL's FAST
    "gm": r"(?<![a-z])gm(?![a-z])|^r?c1|pve_1",
    "wm": r"(?<![a-z])wm(?![a-z])|^r?c2|pve_2",
    "csf": r"(?<![a-z])csf(?![a-z])|^r?c3|pve_0",
}
_ELSEWHERE = "Give the image of this subject and session, in the scanner's coordinates."


@dataclass(frozen=True)
class CosineFilter:
    """The weight 1 + depth * cos(2 pi k) of k-space, where k runs from -0.5 to 0.5."""

    depth: float

    @property
    def correlation(self) -> float:
        """Of the noise in neighbouring voxels."""
        return self.depth / (1 + self.depth**2 / 2)

    @classmethod
    def with_correlation(cls, correlation: float) -> "CosineFilter":
        """At most Hann's.

        >>> round(CosineFilter.with_correlation(CosineFilter(0.6).correlation).depth, 9)
        0.6
        """
        correlation = min(correlation, cls(1.0).correlation)
        return cls(float(2 * correlation / (1 + np.sqrt(1 - 2 * correlation**2))))


_FILTERS = {"sinc": CosineFilter(0.0), "hamming": CosineFilter(0.46 / 0.54)}


def psf_correlation(psf: str | float | None) -> float:
    """The correlation of neighbours in white noise that the function has filtered."""
    if psf is None or isinstance(psf, str):
        return _FILTERS[psf or "sinc"].correlation
    taps = np.exp(-4 * np.log(2) * (np.arange(-20, 21) / psf) ** 2)
    return float(taps[1:] @ taps[:-1] / (taps @ taps))


def located(affine: ArrayLike, grid: ArrayLike, image: object) -> tuple[Array, tuple[int, ...]]:
    """A scan's affine and grid, if they are good enough to lay `image` over it."""
    matrix = check_affine(affine, f"the scan that goes with {image}")
    if np.linalg.norm(matrix[:3, :3], axis=0).min() >= _UNLOCALISED_MM:
        cause = "the scan records no voxel position, so the image cannot be laid over it."
        raise input_error(image, cause, "Convert the scan with its geometry, or give fractions as numbers.")
    return matrix, tuple(int(n) for n in np.ravel(grid))


def read_mask(path: str | Path, affine: ArrayLike, grid: ArrayLike) -> Array:
    """bool (i, j, k): the voxels of which at least half lies inside the mask.

    The mask may have any resolution. In one of whole numbers every value but 0 is inside.
    """
    matrix, shape = located(affine, grid, path)
    volume = read_image(path)

    def inside(values: Array) -> Array:
        values = np.nan_to_num(values, posinf=0, neginf=0)
        whole = values.dtype.kind != "f" or np.array_equal(values, np.rint(values))
        return (values != 0 if whole else values >= np.nanmax(volume.values) / 2)[..., None]

    mask = box_means(volume, inside, matrix, shape)[..., 0] >= 0.499
    if not mask.any():
        raise input_error(path, "laid over the scan by its affine, it holds none of the voxels.", _ELSEWHERE)
    _warn_of_other_place(volume, matrix, shape)
    return mask


def _warn_of_other_place(volume: Volume, affine: Array, grid: tuple[int, ...]) -> None:
    if volume.values.shape == grid and not same_grid(volume, affine, grid):
        warn(f"{volume.path}: it has the scan's shape but another affine, and was placed by that affine.")


def parse_labels(labels: Any) -> dict[str, tuple[int, ...]]:
    """The values of each tissue in a label image. `other` lists values that are no brain tissue.

    >>> parse_labels("gm=3+42, wm=2, csf=4") == parse_labels({"GM": [3, 42], "WM": 2, "CSF": 4})
    True
    >>> parse_labels({1: "gm", 2: "wm", 3: "csf"}) == parse_labels(("gm", "wm", "csf"))
    True
    """
    if labels is None:
        return dict(DEFAULT_LABELS)
    found: dict[str, tuple[int, ...]] = {}
    try:
        for name, values in _label_pairs(labels):
            key = name.strip().lower()
            found[key] = found.get(key, ()) + tuple(int(str(value)) for value in np.ravel(values))
    except (TypeError, ValueError, AttributeError):
        found = {}
    values = [value for group in found.values() for value in group]
    if not {"gm", "wm"} <= set(found) <= {*TISSUES, "other"} or len(set(values)) < len(values):
        fix = "Give gm, wm and csf their own whole numbers, as in 'csf=1,gm=2,wm=3'; 'other' takes the rest."
        raise input_error("labels", f"{labels!r} is not usable.", fix)
    return found


def _label_pairs(labels: Any) -> list[tuple[str, Any]]:
    if isinstance(labels, str):
        pairs = re.findall(r"([A-Za-z]+)\s*[=:]([^A-Za-z]*)", labels)
        if pairs:
            return [(name, re.findall(r"[-\d.]+", values)) for name, values in pairs]
        labels = labels.split(",")
    if isinstance(labels, Mapping):
        return [(k, v) if isinstance(k, str) and not k.isdigit() else (v, k) for k, v in labels.items()]
    return [(name, value) for value, name in enumerate(labels, start=1)]


def _with_sulci(volume: Volume) -> Volume:
    """FreeSurfer leaves the CSF in sulci and fissures without a label."""
    width = np.ceil(_WIDEST_SULCUS / np.linalg.norm(volume.affine[:3, :3], axis=0)).astype(int) | 1
    closed = ndimage.grey_closing(volume.values > 0, tuple(width))
    return replace(volume, values=np.where(closed & (volume.values == 0), _FREESURFER_CSF, volume.values))


def _bids_labels(path: Path) -> Mapping[str, tuple[int, ...]]:
    """BIDS numbers the tissues in another order than FSL's FAST does."""
    short = {"gray matter": "gm", "grey matter": "gm", "white matter": "wm", "cerebrospinal fluid": "csf"}
    named = {label: short.get(name.lower(), name.lower()) for label, name in names_beside(path).items()}
    if {"gm", "wm"} <= set(named.values()):
        return parse_labels({label: name if name in TISSUES else "other" for label, name in named.items() if label})
    warn("its dseg image is read as BIDS has it: 1 GM, 2 WM and 3 CSF. If it is otherwise, give labels (--labels).")
    return parse_labels(TISSUES)


def _labelled(volume: Volume, labels: Any) -> tuple[Volume, Mapping[str, tuple[int, ...]]]:
    """A label image, with the values of each tissue in it."""
    if labels is None and has_freesurfer_labels(volume.path) and np.nanmax(volume.values) > _MOST_LABEL:
        return _with_sulci(volume), FREESURFER_TISSUES
    if labels is None and "_dseg." in volume.path.name:
        return volume, _bids_labels(volume.path)
    return volume, parse_labels(labels)


def _one_hot(volume: Volume, labels: Mapping[str, tuple[int, ...]], values: Array) -> Array:
    known = [0, *(value for group in labels.values() for value in group)]
    values = np.nan_to_num(values) if values.dtype.kind == "f" else values
    extremes = np.nan_to_num([np.fmin.reduce(volume.values, None), np.fmax.reduce(volume.values, None)])
    strange = np.concatenate([values[~np.isin(values, known, kind="sort")], extremes[~np.isin(extremes, known)]])
    if strange.size:
        listed = ", ".join(f"{value:g}" for value in np.unique(strange)[:6])
        fix = "Name each value with `labels`, or give three probability maps in the order gm, wm, csf."
        raise input_error(volume.path, f"it holds values that are no tissue label ({listed}).", fix)
    if extremes[0] >= 0 and extremes[1] <= 1 and max(known) > 1:
        fix = "Give a label image, or three maps in the order gm, wm, csf."
        raise input_error(volume.path, "it holds only 0 and 1, like a mask.", fix)
    return np.stack([np.isin(values, labels.get(name, ()), kind="sort") for name in TISSUES], axis=-1)


def _full_scale(volumes: Sequence[Volume]) -> float:
    """What stands for pure tissue in the three maps: 1, 100 or 255."""
    peaks = [float(np.nan_to_num(np.fmax.reduce(volume.values, None))) for volume in volumes]
    scale = next((s for s in (1.0, 100.0, 255.0) if max(peaks) <= _MOST_IN_SUM * s), np.nan)
    for volume, peak in zip(volumes, peaks, strict=True):
        lowest = np.fmin.reduce(volume.values, None)
        if peak > _MOST_IN_SUM * 255 or lowest < -0.1 * scale:
            cause = f"its values, {lowest:g} to {peak:g}, are not fractions or percentages."
            raise input_error(volume.path, cause, "Give tissue probability maps.")
        if scale > 1 and 0.5 < peak <= 1.001 and volume.values.size > 1:
            cause = f"it reaches {peak:g}, but another of the three maps reaches {max(peaks):g}."
            raise input_error(volume.path, cause, "Give all three as fractions, or all in percent.")
    return scale


def _from_maps(volumes: Sequence[Volume], affine: Array, grid: Sequence[int]) -> tuple[Array, Array]:
    scale = _full_scale(volumes)
    means = np.stack(
        [box_means(v, lambda part: np.nan_to_num(part)[..., None] / scale, affine, grid) for v in volumes], -1
    )
    return means[..., 0, :], means[..., 1, :]


def psf_weights(psf: str | float | CosineFilter, voxels: int) -> Array:
    """(voxel, subvoxel): the response of each voxel along one phase-encoded axis, which wraps round."""
    place = (np.arange(voxels * SUBVOXELS) + 0.5) / SUBVOXELS - 0.5
    distance = (place - np.arange(voxels)[:, None] + voxels / 2) % voxels - voxels / 2
    if isinstance(psf, str | CosineFilter):
        k = (np.arange(voxels) - voxels // 2) / voxels
        window = 1 + (_FILTERS[psf] if isinstance(psf, str) else psf).depth * np.cos(2 * np.pi * k)
        weights = np.cos(2 * np.pi * distance[..., None] * k) @ window
    else:
        weights = np.exp(-4 * np.log(2) * (distance**2 - np.min(distance**2)) / psf**2)
    return weights / weights.sum(axis=1, keepdims=True)


def parse_psf(psf: Any) -> str | float | None:
    text = str(psf).strip().lower()
    if text in ("none", "box", "false"):
        return None
    if text in ("sinc", "hamming", "true"):
        return "sinc" if text == "true" else text
    if re.fullmatch(r"\d{0,3}\.?\d+", text) and float(text) > 0:
        return float(text)
    raise input_error("psf", f"{psf!r} is not known.", "Give 'sinc', 'hamming', or a Gaussian's FWHM in voxels.")


def _coarsen(fine: Array, grid: Sequence[int], psf: str | float | None) -> Array:
    for axis, voxels in enumerate(grid):
        if (parts := fine.shape[axis] // voxels) > 1:
            box = np.repeat(np.eye(voxels), parts, axis=1) / parts
            weights = box if psf is None else psf_weights(psf, voxels)
            fine = np.moveaxis(np.tensordot(weights, fine, (1, axis)), 0, axis)
    return fine


def _from_numbers(tissue: Sequence[float], grid: ArrayLike) -> dict[str, Array]:
    values = np.array(tissue, float)
    values /= 100 if values.sum() > 50 else 1
    shape = tuple(np.ravel(grid))
    if max(shape) > 1 or not (values.min() >= 0 and 0 < values.sum() <= _MOST_IN_SUM):
        fix = "Give a single voxel three fractions or percentages (gm, wm, csf), and a grid images."
        raise input_error("tissue", f"{tuple(tissue)} does not suit a grid of {np.prod(shape)} voxels.", fix)
    return {n: np.full(shape, v, np.float32) for n, v in zip((*TISSUES, "coverage"), (*values, 1), strict=True)}


def _file_name(part: Any) -> str:
    return Path(part).name if isinstance(part, str | os.PathLike) else ""


def _tissue_parts(tissue: Any) -> list[Any]:
    parts = [tissue] if is_image(tissue) else list(tissue)
    if len(parts) not in (1, 3):
        fix = "Give one label image, or three maps in the order gm, wm, csf."
        raise input_error("tissue", f"there are {len(parts)} images.", fix)
    names = [[name for name in TISSUES if re.search(_NAMED[name], _file_name(part).lower())] for part in parts]
    if sorted(names) == [["csf"], ["gm"], ["wm"]] and names != [[name] for name in TISSUES]:
        cause = f"by their names, the maps are in the order {', '.join(name for (name,) in names)}."
        raise input_error("tissue", cause, "Give them in the order gm, wm, csf.")
    return parts


def tissue_fractions(
    tissue: Any, affine: ArrayLike, grid: ArrayLike, *, labels: Any = None, psf: str | float | None = None
) -> dict[str, Array]:
    """`gm`, `wm`, `csf` and `coverage` of each voxel of a grid, as float32 (i, j, k).

    tissue : a label image; three probability maps (gm, wm, csf); or, for a single voxel, three numbers.
    labels : see `parse_labels`. By default 1 is CSF, 2 GM and 3 WM.
    psf : None for the mean over the nominal voxel; "sinc" or "hamming" for the response of plain or filtered
        phase encoding; or the FWHM of a Gaussian, in voxels. It applies along axes with more than one voxel.

    Fractions are those of the part of a voxel that the anatomy covers, and NaN where it covers none. What is
    neither GM, WM nor CSF is left over, so the three need not add up to 1.
    """
    parts, psf = _tissue_parts(tissue), parse_psf(psf)
    if len(parts) == 3 and all(isinstance(part, Real) for part in parts):
        return _from_numbers(parts, grid)
    source = getattr(parts[0], "path", parts[0])
    matrix, shape = located(affine, grid, source)
    volumes = [read_image(part) for part in parts]
    split = np.array([SUBVOXELS if psf is not None and n > 1 else 1 for n in shape])
    to_grid = np.diag([*1 / split, 1.0])
    to_grid[:3, 3] = 0.5 / split - 0.5
    fine = (matrix @ to_grid, [int(n) for n in split * shape])
    if len(volumes) == 1:
        image, named = _labelled(volumes[0], labels)
        means = box_means(image, partial(_one_hot, image, named), *fine)
        sums, covered = means[..., :3], means[..., 3:]
    else:
        sums, covered = _from_maps(volumes, *fine)
    coverage = _coarsen(covered, shape, None).min(axis=-1)
    if not (coverage > 1e-3).any() or not sums.any():
        raise input_error(source, "laid over the scan by its affine, it gives no voxel any tissue.", _ELSEWHERE)
    _warn_of_other_place(volumes[0], matrix, shape)
    if (most := _coarsen(sums, shape, None).sum(axis=-1).max()) > _MOST_IN_SUM:
        cause = f"the three maps add up to {most:.2f} in one voxel."
        raise input_error(source, cause, "Give the gm, wm and csf maps of one segmentation.")
    fractions = (_coarsen(sums, shape, psf) / np.maximum(_coarsen(covered, shape, psf), 1e-9)).clip(0, None)
    fractions /= np.maximum(fractions.sum(axis=-1, keepdims=True), 1)
    fractions[coverage <= 1e-3] = np.nan
    maps = {name: fractions[..., n] for n, name in enumerate(TISSUES)} | {"coverage": coverage}
    return {name: values.astype(np.float32) for name, values in maps.items()}


def tissue_at(tissue: Any, labels: Any, points: Array) -> Array:
    """(point, 3): gm, wm and csf at points of the scanner, from a label image or three maps."""
    volumes = [read_image(part) for part in _tissue_parts(tissue)]
    if len(volumes) == 3:
        return np.column_stack([sample(v.values, v.affine, points) for v in volumes]) / _full_scale(volumes)
    image, named = _labelled(volumes[0], labels)
    found = sample(image.values, image.affine, points, order=0)
    return np.column_stack([np.isin(found, named.get(name, ())) for name in TISSUES]).astype(float)


def report_coverage(subject: str, coverage: Array) -> None:
    """Warn of voxels, among those kept, that the anatomy covers only in part."""
    if partly := int((coverage < FULL_COVERAGE).sum()):
        warn(
            f"{subject}: the anatomical image covers {partly} of {coverage.size} voxels only in part or not "
            "at all. Their fractions are those of the covered part; see `coverage`."
        )


def is_label_image(path: Path) -> bool:
    """Tell a label image from a GM map, in fractions or percent. A file that cannot be read goes by its name."""
    try:
        values = np.nan_to_num(read_image(path).values)
    except InputError:
        return not re.search(r"(?<![a-z])gm(?![a-z])", path.name.lower())
    few = values.max() <= _MOST_LABEL or has_freesurfer_labels(path)
    return bool(values.max() > 1 and few and np.array_equal(values, np.rint(values)))
