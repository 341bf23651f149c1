"""What the name of a file or folder says: its stem, its place in order, and whether it is a reference."""

import re
from pathlib import Path
from typing import Any

# The first that matches decides, so that "no_ws" is water and "water_suppressed" is not.
_ROLES = [
    (role, re.compile(rf"(?<![a-z])({words})(?![a-z])"))
    for role, words in (
        # spec2nii's endings for references that were recorded without saturation bands
        ("water", r"rf_grads_ovs_off|vapor_ovs_rfoff|ws_ovs_off|ref_no_ovs"),
        ("ecc", r"ecc|rf[\W_]?off"),
        ("water", r"(water[\W_]?)?(un|non?)[\W_]?(ws|(water[\W_]?)?sup(p|pressed)?)|ws[\W_]?off"),
        ("file", r"(water[\W_]?)?sup(p|pressed)?"),
        ("water", r"(water|w|h2o|mrs)?[\W_]?ref(erence)?|water|wat|h2o|nws|(?<=[\W_])w$"),
        ("file", r"act|met|metab|metabolites?|ws|svs"),
    )
]


def stem(path: Path) -> str:
    """The name of a file without its endings."""
    return path.name if path.is_dir() else Path(re.sub(r"(?i)\.gz$", "", path.name)).stem


def natural(name: object) -> list[Any]:
    """A sort key that puts sub-9 before sub-10."""
    parts = re.split(r"([0-9]+)", str(name).casefold())
    return [[part.zfill(30) if n % 2 else part for n, part in enumerate(parts)], str(name)]


def role_in_name(name: str) -> tuple[str | None, str]:
    """ "file", "water", "ecc" or None, and the rest of the name, which a scan shares with its references.

    >>> role_in_name("S01_PRESS_act"), role_in_name("s01-press-ref"), role_in_name("s01_rf_off")
    (('file', 's01_press'), ('water', 's01_press'), ('ecc', 's01'))
    """
    rest, role = name.lower(), None
    for marked, words in _ROLES:
        rest, count = words.subn("", rest)
        role = role or (marked if count else None)
    return role, "_".join(re.findall(r"[^\W_]+", rest))
