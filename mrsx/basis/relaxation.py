"""Water content and relaxation times by field strength, with the user's changes."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mrsx.errors import input_error
from mrsx.names import SUMS, canonical
from mrsx.text import PathLike, as_number, read_yaml

PURE_WATER = 55510.0  # mmol/kg, and mM at a density of 1
TISSUES = ("gm", "wm", "csf")
MHZ_PER_TESLA = 42.577
_NEAR = 0.12  # a table serves fields within this share of its own
_LARGEST = {"water_content": 1.05, "t1": 10.0, "t2": 5.0}

Constants = dict[str, dict[str, float]]


@cache
def _shipped() -> Any:
    return read_yaml(Path(__file__).with_suffix(".yaml"))


def _for_field(document: Any, tesla: float, source: object) -> Constants:
    try:
        top = {str(key).lower(): value for key, value in document.items()}
        near = [table for field, table in top.pop("fields", {}).items() if abs(as_number(field) / tesla - 1) < _NEAR]
        tables = {str(key).lower(): dict(value) for part in (*near[:1], top) for key, value in part.items()}
    except (AttributeError, TypeError, ValueError):
        raise input_error(source, "it is not a table of constants.", "Write, say, t2: {gm: 0.11}.") from None
    out: Constants = {}
    for kind, table in tables.items():
        if kind not in _LARGEST:
            raise input_error(source, f"{kind!r} is not known.", f"Give {', '.join(_LARGEST)}.")
        for key, value in table.items():
            if not 0 < (number := as_number(value)) <= _LARGEST[kind]:
                raise input_error(source, f"{kind} of {key} is {value!r}.", "Give times in seconds, and g/ml.")
            plain = str(key).lower()
            out.setdefault(kind, {})[plain if plain in (*TISSUES, "metabolite") else canonical(str(key))] = number
    return out


def load(constants: PathLike | Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The user's constants, checked, from a mapping or a YAML file."""
    if constants is None:
        return {}
    document, source = (constants, "constants") if isinstance(constants, Mapping) else (read_yaml(constants), constants)
    _for_field(document, 3.0, source)
    return document


def _merged(ours: Mapping[str, float], theirs: Mapping[str, float]) -> dict[str, float]:
    """The user's `metabolite` replaces our named metabolites, and a sum's main part replaces our sum."""
    kept = {key: value for key, value in ours.items() if key in TISSUES or "metabolite" not in theirs}
    for total, parts in SUMS.items():
        main = parts if total in ("tCr", "tCho") else parts[:1]
        if given := [theirs[part] for part in main if part in theirs]:
            kept[total] = float(np.mean(given))
    return kept | dict(theirs)


def constants_for(frequency: float, own: Mapping[str, Any] | None = None) -> Constants:
    """water_content, t1 and t2. The times are empty for a field that no table covers."""
    ours, theirs = (_for_field(d, frequency / MHZ_PER_TESLA, "constants") for d in (_shipped(), own or {}))
    return {kind: _merged(ours.get(kind, {}), theirs.get(kind, {})) for kind in _LARGEST}


def time_of(table: Mapping[str, float], name: str) -> float:
    """The T1 or T2 of a tissue's water or of a signal; NaN if unknown."""
    keys = [name, *(total for total, parts in SUMS.items() if name in parts)]
    if name not in TISSUES:
        keys.append("metabolite")
    return next((table[key] for key in keys if key in table), np.nan)


class Timing(NamedTuple):
    """How one signal was excited. Seconds and degrees."""

    echo_time: float
    repetition_time: float
    flip_angle: float = 90.0
    inversion_time: float = np.nan  # NaN for none
    mixing_time: float = 0.0
    sequence: str | None = None


def visible(constants: Constants, name: str, timing: Timing) -> float:
    """The share of the full signal that is seen in the steady state. It is negative soon after an inversion.

    With E = exp(-TR/T1), and c the share of the longitudinal magnetisation that outlasts the pulses, it is
    sin(flip) exp(-TE/T2 - TM/T1) times (1 - E) / (1 - cE), or after an inversion (1 - 2 exp(-TI/T1) + E) / (1 + cE).
    """
    t1, t2 = (time_of(constants[kind], name) for kind in ("t1", "t2"))
    angle = np.radians(timing.flip_angle)
    # One refocusing pulse inverts what is left, two or four restore it, and the later pulses of STEAM use it up.
    outlasting = np.cos(angle) * {"spin_echo": -1, "steam": 0}.get(timing.sequence or "", 1)
    unrecovered = np.exp(-timing.repetition_time / t1)
    if timing.inversion_time > 0:
        longitudinal = (1 - 2 * np.exp(-timing.inversion_time / t1) + unrecovered) / (1 + outlasting * unrecovered)
    else:
        longitudinal = (1 - unrecovered) / (1 - outlasting * unrecovered)
    return float(longitudinal * np.sin(angle) * np.exp(-timing.echo_time / t2 - timing.mixing_time / t1))
