"""The scalp's lipid in the brain's voxels: its signals, learnt from the scalp, and how much of each a voxel holds.

The amounts are fitted chiefly below NAA, where lipid is all but alone, and the signals then say what lies under NAA.
The brain's macromolecules, lactate and NAA are fitted beside them, so that they are not taken for lipid.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from mrsx.kernels.jit import Array
from mrsx.preprocessing.grid.lesions import leak_from_neighbours, own_lipid
from mrsx.preprocessing.grid.survey import PPM, SINGLETS, Survey, bin_of, shifted
from mrsx.schema.cohort import WATER_PPM

MOST_SIGNALS = 16
_BELOW_NAA = (0.0, 1.72)  # ppm
_FITTED = (0.0, 2.9)
_METABOLITES_FROM = 1.82  # ppm
_METABOLITES_VARY = 0.15  # of the tallest peak: how far a voxel's metabolites may lie from the brain's mean there
_LACTATE = (1.313, 6.93)  # ppm, and Hz between its two lines
_LINEWIDTH = 0.05  # ppm
_BRAIN_VARIES = 0.25  # SD of a voxel's macromolecules about what its singlets predict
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


def _brain_template(survey: Survey, brain: Array) -> tuple[Array, Array]:
    """The brain's mean spectrum (bin), and its complex size in each of those voxels.

    Ringing from the scalp changes sign from voxel to voxel, so it cancels in a mean whose weights are smooth.
    """
    peaks = survey.peaks[brain]
    pattern = np.linalg.svd(peaks / np.linalg.norm(peaks, axis=1, keepdims=True).clip(1e-30), full_matrices=False)[2][0]
    sizes = peaks @ pattern.conj()
    power = scipy.ndimage.gaussian_filter(survey.on_grid((survey.lipid / np.median(survey.lipid[brain])) ** 2), 1.0)
    weights = sizes.conj() / np.abs(sizes).clip(1e-30) / (0.3 + survey.of_voxels(power)[brain]) ** 2
    return weights @ survey.aligned(brain) / (weights @ sizes), sizes


def _learn(survey: Survey, scalp: Array, smallest: float | np.floating) -> Scalp:
    """The leading singular vectors below NAA, each continued over the whole spectrum."""
    spectra = survey.spectra[scalp].astype(complex)
    fitted = spectra[:, survey.band(*_BELOW_NAA)]
    left, values, _ = np.linalg.svd(fitted, full_matrices=False)
    noise_edge = 1.3 * survey.noise * (np.sqrt(fitted.shape[0]) + np.sqrt(fitted.shape[1]))
    count = min(MOST_SIGNALS, max(1, int((values > max(noise_edge, smallest * np.sqrt(len(spectra)))).sum())))
    return Scalp(left[:, :count].conj().T @ spectra / values[:count, None], values[:count] / np.sqrt(len(spectra)))


def _line(ppm: Array, centre: Array | float, power: int = 1) -> Array:
    return (1 + 2j * (centre - ppm) / _LINEWIDTH) ** -power


def _others(ppm: Array, shift: Array, frequency: float) -> tuple[Array, Array]:
    """Signals (voxel, column, bin) that a voxel may hold more or less of, and their SDs over the tallest peak."""
    naa, splitting = SINGLETS[0] + shift[:, None], _LACTATE[1] / frequency
    lactate = _LACTATE[0] + shift[:, None]
    columns = [
        (_line(ppm, lactate - splitting / 2), 0.5),
        (_line(ppm, lactate + splitting / 2), 0.5),
        (_line(ppm, naa), 1.0),
        (_line(ppm, naa, 2), 0.7),  # these two let NAA's place and width vary
        (_line(ppm, naa, 3), 0.3),
        (_line(ppm, WATER_PPM + shift[:, None]), 30.0),  # and these the tail of water
        (np.ones((len(shift), len(ppm))), 30.0),
    ]
    signals = np.stack([signal for signal, _ in columns], axis=1)
    return signals / np.linalg.norm(signals, axis=-1, keepdims=True), np.array([sd for _, sd in columns])


def _ridge(gram: Array, projections: Array, sd: Array) -> Array:
    """Posterior means (voxel, column), for priors of zero mean with these SDs."""
    scaled = gram * sd[:, :, None] * sd[:, None] + np.eye(sd.shape[1])
    return sd * np.linalg.solve(scaled, (sd * projections)[..., None])[..., 0]


def _amounts(survey: Survey, voxels: Array, expected: Array, scalp: Scalp, tallest: float, frequency: float) -> Array:
    """(voxel, signal). `expected` (voxel, bin) is what each voxel would hold without lipid."""
    band, shift = survey.band(*_FITTED), survey.shift[voxels]
    noise = max(survey.noise, 2e-3 * tallest)
    has_metabolites = PPM[band] - shift[:, None] > _METABOLITES_FROM
    weights = 1 / (noise**2 + (_METABOLITES_VARY * tallest) ** 2 * has_metabolites)
    lipid = np.broadcast_to(scalp.signals[:, band], (len(voxels), *scalp.signals[:, band].shape))
    macromolecules = expected[:, band] * ~has_metabolites
    others, others_sd = _others(PPM[band], shift, frequency)
    design = np.concatenate([lipid, macromolecules[:, None], others], axis=1)
    weighted = weights[:, None] * design.conj()
    gram = weighted @ design.transpose(0, 2, 1)
    projections = (weighted @ (survey.spectra[voxels, band] - expected[:, band])[..., None])[..., 0]

    sd = np.tile([*scalp.spread, _BRAIN_VARIES, *(tallest * others_sd)], (len(voxels), 1))
    count = len(scalp.signals)
    for _ in range(3):  # each voxel's own amount of lipid becomes its prior
        amounts = _ridge(gram, projections, sd)[:, :count]
        sd[:, :count] = np.linalg.norm(amounts, axis=1, keepdims=True) * scalp.spread / scalp.spread[0]
    return amounts


def find_removal(survey: Survey, brain: Array, signal: Array, scalp: Array, frequency: float) -> Removal | None:
    """What to take out of the `brain`; None if its scalp leaves too little there. The masks are (voxel)."""
    unit = survey.unit(signal)
    own = own_lipid(survey, brain, scalp, unit)
    if not (signal & ~own).any():
        return None
    template, sizes = _brain_template(survey, signal & ~own)
    size = np.zeros(len(brain), complex)
    size[signal & ~own] = sizes
    typical = np.median(np.abs(sizes)) * template
    # The scalp's voxels hold some brain too. Signals as weak as its macromolecules are not learnt.
    learnt = _learn(survey, scalp, 0.5 * np.linalg.norm(typical[survey.band(*_BELOW_NAA)]))
    tallest = float(np.abs(typical[bin_of(1.9) : bin_of(3.3)]).max())

    amounts = np.zeros((len(brain), len(learnt.signals)), complex)
    fitted = np.flatnonzero(brain & ~own)
    for voxels in np.array_split(fitted, -(-len(fitted) // _BATCH)):
        expected = size[voxels, None] * shifted(template, survey.shift[voxels])
        amounts[voxels] = _amounts(survey, voxels, expected, learnt, tallest, frequency)
    height = survey.lipid_of(amounts @ learnt.signals) / unit
    if np.mean(height[fitted] > _WORTH_REMOVING[0]) < _WORTH_REMOVING[1]:
        return None
    amounts *= np.minimum(height / _NEGLIGIBLE, 1)[:, None] ** 2
    if own.any():
        amounts[own] = leak_from_neighbours(survey.places, amounts, brain & ~own, own)
    return Removal(learnt.signals, amounts, own)
