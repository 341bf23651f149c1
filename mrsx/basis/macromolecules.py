"""Broad signals of macromolecules and lipids, for a basis that has none.

Positions, proton counts and ratios are the defaults of LCModel 6.3 (Provencher, LCModel manual, section 11.7;
Seeger et al., Magn Reson Med 2003, 49:19). Widths lie midway between its least and its expected ones. MM23 and MM32
are ours, for the resonances under Glx and choline (Cudalbu et al., NMR Biomed 2021, 34:e4393).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrsx.kernels.jit import Array
from mrsx.names import is_lipid, is_macromolecule


class Broad(NamedTuple):
    lines: tuple[tuple[float, float, float], ...]  # ppm, Gaussian FWHM in ppm, protons
    shift_sd: float  # ppm
    width_sd: float  # ppm


BROAD = {
    "MM09": Broad(((0.91, 0.155, 3),), 0.02, 0.015),
    "MM12": Broad(((1.21, 0.175, 2),), 0.01, 0.02),
    "MM14": Broad(((1.43, 0.185, 2),), 0.02, 0.02),
    "MM17": Broad(((1.67, 0.16, 2),), 0.03, 0.02),
    "MM20": Broad(((2.08, 0.165, 1.33), (2.25, 0.215, 0.33), (1.95, 0.165, 0.33), (3.0, 0.215, 0.4)), 0.005, 0.01),
    "MM23": Broad(((2.28, 0.17, 2),), 0.01, 0.01),
    "MM32": Broad(((3.21, 0.15, 2),), 0.01, 0.01),
    "Lip09": Broad(((0.89, 0.165, 3),), 0.02, 0.035),
    "Lip13a": Broad(((1.28, 0.175, 2),), 0.01, 0.035),
    "Lip13b": Broad(((1.28, 0.089, 2),), 0.01, 0.035),
    "Lip20": Broad(((2.04, 0.175, 1.33), (2.25, 0.175, 0.67), (2.8, 0.225, 0.87)), 0.005, 0.025),
}

# What water suppression takes from the CH2 line of creatine, which lies close to water. It may have either sign.
CREATINE_CH2 = "-CrCH2"


def missing_from(names: Sequence[str]) -> list[str]:
    """The macromolecules, unless `names` has any, and the lipids likewise."""
    kinds = [kind for kind in (is_macromolecule, is_lipid) if not any(map(kind, names))]
    return [name for name in BROAD if any(kind(name) for kind in kinds)]


def broad_signal(name: str, tau: Array, frequency: float, centre: float) -> Array:
    """The signal at times `tau` after the echo top, with one unit for each proton."""
    ppm, width, protons = np.array(BROAD[name].lines).T[..., None]
    decay = (np.pi * width * frequency * tau) ** 2 / (4 * np.log(2))
    return (protons * np.exp(2j * np.pi * (centre - ppm) * frequency * tau - decay)).sum(axis=0)
