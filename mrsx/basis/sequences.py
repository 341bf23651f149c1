"""Pulse sequences as ideal pulses and delays, and their names as scanners record them."""

import re

from mrsx.errors import input_error
from mrsx.kernels.spins import Step

SEQUENCES = ("press", "steam", "slaser", "spin_echo", "fid")
FIRST_ECHO = 0.012  # s: the first echo of PRESS, unless it is given
MIXING_TIME = 0.03  # s: that of STEAM, likewise

# The first that matches decides. Siemens calls PRESS "se" and STEAM "st", and GE calls PRESS "probe-p".
_SPELLINGS = (
    ("slaser", r"s(emi)?[\W_]?laser|slsr"),
    ("steam", r"steam|(svs|csi)_st(?![a-z])|probe[\W_]?s(?![a-z])"),
    ("press", r"press|(svs|csi)_se(?![a-z])|probe[\W_]?p(?![a-z])"),
    ("spin_echo", r"spin[\W_]?echo|^se$|special"),
    ("fid", r"(?<![a-z])fid(?![a-z])|pulse[\W_]?acq"),
)
_EDITED = r"mega|hermes|hercules|mpress|mslaser|(?<![a-z])(j?edit|jdiff)"


def is_edited(name: str) -> bool:
    return re.search(_EDITED, name.lower()) is not None


def recognise(name: str) -> str | None:
    """Our name for a sequence, or None.

    >>> recognise("semi-LASER"), recognise("%SiemensSeq%/svs_st"), recognise("MEGA-PRESS")
    ('slaser', 'steam', None)
    """
    matches = (ours for ours, pattern in _SPELLINGS if re.search(pattern, name.strip().lower()))
    return None if is_edited(name) else next(matches, None)


def sequence_name(name: str) -> str:
    if not (known := recognise(str(name))):
        raise input_error("sequence", f"{name!r} cannot be simulated.", f"Give one of {', '.join(SEQUENCES)}.")
    return known


def last_delay(sequence: str, echo_time: float, te1: float | None) -> float:
    """From the last pulse to the echo top: the earliest that sampling could start."""
    return steps(sequence, echo_time, te1, MIXING_TIME, 0.0)[-1][2] if sequence != "fid" else 0.0


def steps(sequence: str, echo_time: float, te1: float | None, mixing_time: float, start: float) -> list[Step]:
    """The sequence up to the first point, which lies `start` after the echo top."""
    first = min(FIRST_ECHO, echo_time / 2) if te1 is None else te1
    if sequence == "press" and not 0 <= first <= echo_time:
        raise input_error("te1", f"{first:g} s does not lie within the echo time.", "Give it in seconds.")
    delays = {
        "fid": [echo_time],
        "spin_echo": [echo_time / 2] * 2,
        "press": [first / 2, echo_time / 2, (echo_time - first) / 2],
        "slaser": [echo_time / 8, *[echo_time / 4] * 3, echo_time / 8],
        "steam": [echo_time / 2, mixing_time, echo_time / 2],
    }[sequence]
    delays[-1] += start
    if delays[-1] < -1e-9:
        cause = f"{start:g} s lies before the last pulse at an echo time of {echo_time:g} s."
        raise input_error("acquisition_start", cause, "Start later.")
    if sequence == "steam":
        return [(90.0, order, delay) for order, delay in zip((1, 0, -1), delays, strict=True)]
    return [(180.0 if n else 90.0, (-1) ** (len(delays) - n), delay) for n, delay in enumerate(delays)]
