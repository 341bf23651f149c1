"""What is typical of the adult brain. The simulator, experiment design and the fit's start share these.

Concentrations (mM) are round values within the ranges of Govindaraju et al. (NMR Biomed 2000, 13:129). The
contrast of grey and white matter follows Pouwels and Frahm (Magn Reson Med 1998, 39:53).
"""

import numpy as np

from mrsx.names import SUMS, is_lipid, is_macromolecule

# Grey matter, white matter.
CONCENTRATIONS = {
    "Ala": (0.5, 0.4),
    "Asc": (1.0, 0.7),
    "Asp": (2.0, 1.3),
    "Cr": (4.5, 3.4),
    "GABA": (1.5, 0.9),
    "Glc": (1.0, 0.8),
    "Gln": (3.2, 1.8),
    "Glu": (10.0, 6.2),
    "Gly": (0.6, 0.5),
    "GPC": (0.9, 1.3),
    "GSH": (1.6, 1.2),
    "Ins": (6.0, 5.0),
    "Lac": (0.6, 0.5),
    "NAA": (10.5, 9.0),
    "NAAG": (1.0, 2.2),
    "PCh": (0.5, 0.6),
    "PCr": (4.0, 3.0),
    "PE": (1.4, 1.0),
    "Scyllo": (0.3, 0.25),
    "Tau": (1.6, 1.1),
}

# At an echo time of zero, in the proton counts of `macromolecules.BROAD` and in its expected ratios.
MACROMOLECULES = {"MM09": 12.0, "MM12": 3.6, "MM14": 9.0, "MM17": 4.5, "MM20": 18.0}

# T2 in seconds at 1.5, 3 and 7 T. Metabolites: means of the NAA, Cr and Cho singlets, from the sources of
# `relaxation.yaml`. Macromolecules: Behar et al. (Magn Reson Med 1994, 32:294) found 44 ms at 2.1 T,
# and Murali-Manohar et al. (Magn Reson Med 2020, 84:542) 13 to 37 ms at 9.4 T; ours are round values between.
_FIELDS = (63.9, 123.2, 297.2)
_T2 = {"metabolite": (0.279, 0.194, 0.131), "macromolecule": (0.045, 0.035, 0.025), "lipid": (0.08, 0.07, 0.06)}


def typical_concentration(name: str) -> float:
    """The mean of grey and white matter; 0 for what the healthy brain does not show."""
    if name in MACROMOLECULES:
        return MACROMOLECULES[name]
    return float(sum(np.mean(CONCENTRATIONS.get(part, 0.0)) for part in SUMS.get(name, (name,))))


def typical_t2(name: str, frequency: float) -> float:
    kind = "macromolecule" if is_macromolecule(name) else "lipid" if is_lipid(name) else "metabolite"
    return float(np.interp(frequency, _FIELDS, _T2[kind]))
