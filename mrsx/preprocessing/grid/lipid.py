"""The scalp's lipid in the brain's voxels: its signals, learnt from the scalp, and how much of each a voxel holds.

The amounts are fitted chiefly below NAA, where lipid is all but alone, and the signals then say what lies under NAA.
The brain's macromolecules, lactate and NAA are fitted beside them, so that they are not taken for lipid. A first pass
knows only their usual shapes. The second has the brain's mean spectrum, from what the first has cleaned.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from mrsx.kernels.jit import Array
from mrsx.preprocessing.grid.lesions import leak_from_neighbours, own_lipid
from mrsx.preprocessing.grid.mask import Regions
from mrsx.preprocessing.grid.survey import PPM, SINGLETS, Survey, bin_of, shifted
from mrsx.schema.cohort import WATER_PPM

MOST_SIGNALS = 16
_BELOW_NAA = (0.0, 1.72)  # ppm
_FITTED = (0.0, 2.9)
_METABOLITES_FROM = 1.82  # ppm
_METABOLITES_VARY = 0.15  # of the tallest peak: how far a voxel's metabolites may lie from the brain's mean there
_LACTATE = (1.313, 6.93)  # ppm, and Hz between its two lines
_LACTATE_VARIES = 0.25  # SD of the height of each line, over the tallest peak
_LINEWIDTH = 0.05  # ppm
# ppm, FWHM in ppm, and height over that of NAA at a short echo time.
_MACROMOLECULES = ((0.91, 0.17, 0.14), (1.21, 0.17, 0.03), (1.43, 0.2, 0.07), (1.67, 0.17, 0.04), (2.08, 0.3, 0.12))
_BRAIN_VARIES = 0.25  # SD of a voxel's macromolecules about what its singlets predict
_WEAKEST_SIGNAL = 0.7  # its norm in a voxel of the scalp, over the tallest peak
_NEGLIGIBLE = 0.25  # of the brain's creatine: less lipid than this is mostly left where it is
_WORTH_REMOVING = (0.5, 0.05)  # lipid of this height over creatine, in this share of the brain
_BATCH = 1024  # voxels


class Scalp(NamedTuple):
    signals: Array  # (signal, bin)
    spread: Array  # (signal): its RMS amount in a voxel of the scalp


class Removal(NamedTuple):
    signals: Array  # (signal, bin)
    amounts: Array  # (voxel, signal)
    own: Array  # (voxel): its lipid arises inside the brain


class _Brain(NamedTuple):
    """What the voxels would hold without lipid."""

    shift: Array  # (voxel), ppm
    tallest: float  # the typical height of its tallest peak
    template: Array | None = None  # (bin): its mean spectrum
    size: Array | None = None  # (voxel), complex: the amount of that


def _brain(cleaned: Survey, raw: Survey, healthy: Array) -> _Brain:
    """The mean trusts those voxels most that held little lipid."""
    peaks = cleaned.peaks[healthy]
    pattern = np.linalg.svd(peaks / np.linalg.norm(peaks, axis=1, keepdims=True).clip(1e-30), full_matrices=False)[2][0]
    size = cleaned.peaks @ pattern.conj()
    sizes = size[healthy]
    power = scipy.ndimage.gaussian_filter(raw.on_grid((raw.lipid / np.median(raw.lipid[healthy])) ** 2), 1.0)
    weights = sizes.conj() / np.abs(sizes).clip(1e-30) / (0.3 + raw.of_voxels(power)[healthy]) ** 2
    template = weights @ cleaned.aligned(healthy) / (weights @ sizes)
    tallest = np.median(np.abs(sizes)) * np.abs(template[bin_of(1.9) : bin_of(3.3)]).max()
    return _Brain(cleaned.shift, float(tallest), template, size)


def _learn(survey: Survey, spectra: Array, tallest: float) -> Scalp:
    """The leading singular vectors below NAA, each continued over the whole spectrum."""
    spectra = spectra.astype(complex)
    fitted = spectra[:, survey.band(*_BELOW_NAA)]
    left, values, _ = np.linalg.svd(fitted, full_matrices=False)
    noise_edge = 1.3 * survey.noise * (np.sqrt(fitted.shape[0]) + np.sqrt(fitted.shape[1]))
    # The scalp's voxels hold some brain too. Signals as weak as its macromolecules are not learnt.
    least = max(noise_edge, _WEAKEST_SIGNAL * tallest * np.sqrt(len(spectra)))
    count = min(MOST_SIGNALS, max(1, int((values > least).sum())))
    return Scalp(left[:, :count].conj().T @ spectra / values[:count, None], values[:count] / np.sqrt(len(spectra)))


def _line(ppm: Array, centre: Array | float, power: int = 1, width: float = _LINEWIDTH) -> Array:
    """With a height of 1."""
    return (1 + 2j * (centre - ppm) / width) ** -power


def _others(ppm: Array, shift: Array, frequency: float, has_template: bool) -> tuple[Array, Array]:
    """Signals (voxel, column, bin) that a voxel may hold more or less of, and their SDs over the tallest peak."""
    moved, half_splitting = ppm - shift[:, None], _LACTATE[1] / frequency / 2
    columns = [
        (_line(moved, _LACTATE[0] - half_splitting), _LACTATE_VARIES),
        (_line(moved, _LACTATE[0] + half_splitting), _LACTATE_VARIES),
        (_line(moved, SINGLETS[0]), 0.5 if has_template else 1.5),
        (_line(moved, SINGLETS[0], 2), 0.5),  # these two let NAA's place and width vary
        (_line(moved, SINGLETS[0], 3), 0.25),
        (_line(moved, WATER_PPM), 300.0),  # and these the tail of water
        (np.ones(moved.shape), 2.5),
    ]
    if not has_template:
        lines = [height * _line(moved, at, 1, width) for at, width, height in _MACROMOLECULES]
        columns.append((np.sum(lines, axis=0), 1.0))
    return np.stack([signal for signal, _ in columns], axis=1), np.array([sd for _, sd in columns])


def _ridge(gram: Array, projections: Array, sd: Array) -> Array:
    """Posterior means (voxel, column), for priors of zero mean with these SDs."""
    scaled = gram * sd[:, :, None] * sd[:, None] + np.eye(sd.shape[1])
    return sd * np.linalg.solve(scaled, (sd * projections)[..., None])[..., 0]


def _amounts(survey: Survey, voxels: Array, brain: _Brain, scalp: Scalp, frequency: float) -> Array:
    """(voxel, signal)."""
    has_template = brain.template is not None
    band, shift = survey.band(*(_FITTED if has_template else _BELOW_NAA)), brain.shift[voxels]
    expected = np.zeros((len(voxels), len(PPM[band])))
    if brain.template is not None and brain.size is not None:
        expected = brain.size[voxels, None] * shifted(brain.template, shift)[:, band]
    noise = max(survey.noise, 2e-3 * brain.tallest)
    has_metabolites = PPM[band] - shift[:, None] > _METABOLITES_FROM
    weights = 1 / (noise**2 + (_METABOLITES_VARY * brain.tallest) ** 2 * has_metabolites)
    lipid = np.broadcast_to(scalp.signals[:, band], (len(voxels), *scalp.signals[:, band].shape))
    others, others_sd = _others(PPM[band], shift, frequency, has_template)
    design = np.concatenate([lipid, (expected * ~has_metabolites)[:, None], others], axis=1)
    weighted = weights[:, None] * design.conj()
    gram = weighted @ design.transpose(0, 2, 1)
    projections = (weighted @ (survey.spectra[voxels, band] - expected)[..., None])[..., 0]

    sd = np.tile([*scalp.spread, _BRAIN_VARIES, *(brain.tallest * others_sd)], (len(voxels), 1))
    count = len(scalp.signals)
    for _ in range(3):  # each voxel's own amount of lipid becomes its prior
        amounts = _ridge(gram, projections, sd)[:, :count]
        sd[:, :count] = np.linalg.norm(amounts, axis=1, keepdims=True) * scalp.spread / scalp.spread[0]
    return amounts


def _estimate(survey: Survey, regions: Regions, brain: _Brain, frequency: float) -> tuple[Array, Array]:
    """The scalp's signals (signal, bin), and their amounts (voxel, signal)."""
    scalp = _learn(survey, survey.spectra[regions.scalp], brain.tallest)
    amounts = np.zeros((len(survey.places), len(scalp.signals)), complex)
    fitted = np.flatnonzero(regions.brain)
    for voxels in np.array_split(fitted, -(-len(fitted) // _BATCH)):
        amounts[voxels] = _amounts(survey, voxels, brain, scalp, frequency)
    return scalp.signals, amounts


def find_removal(survey: Survey, regions: Regions, frequency: float) -> Removal | None:
    """What to take out of the brain; None if its scalp leaves too little there."""
    unit = survey.unit(regions.signal)
    own = own_lipid(survey, regions.brain, regions.scalp, unit)
    healthy = regions.signal & ~own
    if not healthy.any():
        return None
    brain = _Brain(survey.shift, survey.tallest(healthy))
    signals, amounts = _estimate(survey, regions, brain, frequency)
    cleaned = replace(survey, spectra=survey.spectra - (amounts @ signals).astype(np.complex64))
    signals, amounts = _estimate(survey, regions, _brain(cleaned, survey, healthy), frequency)
    height = survey.lipid_of(amounts @ signals) / cleaned.unit(regions.signal)
    if np.mean(height[regions.brain & ~own] > _WORTH_REMOVING[0]) < _WORTH_REMOVING[1]:
        return None
    amounts *= np.minimum(height / _NEGLIGIBLE, 1)[:, None] ** 2
    if own.any():
        amounts[own] = leak_from_neighbours(survey.places, amounts, regions.brain & ~own, own)
    return Removal(signals, amounts, own)
