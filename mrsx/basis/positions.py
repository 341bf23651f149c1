"""Where each signal lies in the spectrum, for what depends on the chemical shift alone."""

import re

import numpy as np

from mrsx.names import is_lipid, is_macromolecule

# ppm of the resonance that decides a signal's fitted amplitude (Govindaraju et al., NMR Biomed 2000, 13:129).
_MAIN_PPM = {
    **dict.fromkeys(("NAA", "tNAA"), 2.01),
    **dict.fromkeys(("Cr", "PCr", "tCr"), 3.03),
    **dict.fromkeys(("Cho", "GPC", "PCh", "tCho"), 3.21),
    **{"NAAG": 2.04, "Ins": 3.56, "Gly": 3.55, "Scyllo": 3.34, "Tau": 3.33, "Glc": 3.6, "Asc": 3.73, "-CrCH2": 3.91},
    **{"Glu": 2.35, "Gln": 2.44, "Glx": 2.37, "GABA": 2.28, "GSH": 2.95, "Asp": 2.73, "PE": 3.22, "2HG": 2.25},
    **{"Lac": 1.31, "Ala": 1.47, "Ace": 1.90},
}


def main_ppm(name: str) -> float:
    """NaN for a signal that has no one place, or is not known.

    >>> main_ppm("tCr"), main_ppm("Lip13a"), main_ppm("Mac")
    (3.03, 1.3, nan)
    """
    digits = re.fullmatch(r"[A-Za-z]+(\d\d)[a-z]?", name)
    if digits and (is_lipid(name) or is_macromolecule(name)):
        return int(digits[1]) / 10
    return _MAIN_PPM.get(name, np.nan)
