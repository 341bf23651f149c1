"""Canonical names of signals, and the sums that are reported beside them."""

import re
from collections.abc import Sequence

SUMS = {"tNAA": ("NAA", "NAAG"), "tCr": ("Cr", "PCr"), "tCho": ("GPC", "PCh", "Cho"), "Glx": ("Glu", "Gln")}

# The signals that tables, plots and summaries lead with.
MAIN = ("tNAA", "tCr", "tCho", "Ins", "Glx")

_ALIASES = {
    "2HG": ("bHG",),
    "Ace": ("Act",),
    "Ala": (),
    "Asc": (),
    "Asp": (),
    "Cho": (),
    "Cr": ("Cre",),
    "GABA": (),
    "Glc": (),
    "Gln": (),
    "Glu": (),
    "Gly": ("Glyc",),
    "GPC": (),
    "GSH": (),
    "Ins": ("mI", "mIns", "m-Ins", "myo", "myo-Ins"),
    "Lac": (),
    "Mac": (),
    "NAA": (),
    "NAAG": (),
    "PCh": ("PCho", "PC"),
    "PCr": (),
    "PE": ("PEth", "PEtn"),
    "Scyllo": ("sIns", "sI", "s-Ins"),
    "Tau": (),
    "tNAA": ("NAA+NAAG", "NAAG+NAA"),
    "tCr": ("Cr+PCr", "PCr+Cr"),
    "tCho": ("GPC+PCh", "PCh+GPC", "GPC+PCho", "PCho+GPC", "GPC+Cho", "Cho+GPC+PCh"),
    "Glx": ("Glu+Gln", "Gln+Glu"),
}
_CANONICAL = {alias.lower(): name for name, aliases in _ALIASES.items() for alias in (name, *aliases)}


def canonical(name: str) -> str:
    """The name that mrsx uses for a signal. An unknown name stays as it is.

    >>> canonical("mI"), canonical("cr+pcr"), canonical("Mine")
    ('Ins', 'tCr', 'Mine')
    """
    return _CANONICAL.get(name.strip().lower(), name.strip())


def is_macromolecule(name: str) -> bool:
    return re.match(r"(mm|mac$|mac[^a-z]|macro)", name, flags=re.IGNORECASE) is not None


def is_lipid(name: str) -> bool:
    return name.lower().startswith("lip")


def is_metabolite(name: str) -> bool:
    """False for macromolecules, lipids and correction terms such as -CrCH2."""
    return not (is_macromolecule(name) or is_lipid(name) or name.startswith("-"))


def reported(signals: Sequence[str]) -> dict[str, list[str]]:
    """Each label of the `metabolite` dim, with the signals that add up to it.

    >>> reported(["NAA", "Cr", "PCr"])
    {'NAA': ['NAA'], 'Cr': ['Cr'], 'PCr': ['PCr'], 'tNAA': ['NAA'], 'tCr': ['Cr', 'PCr']}
    """
    table = {name: [name] for name in signals}
    for total, parts in SUMS.items():
        if total not in table and (present := [part for part in parts if part in signals]):
            table[total] = present
    return table
