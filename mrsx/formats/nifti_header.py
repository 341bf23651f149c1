"""The JSON keys of NIfTI-MRS and MRS-BIDS: a file's own and its sidecar's, as one checked header.

docs/headers.md lists every key of both standards, and what is done with it.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mrsx.basis.sequences import is_edited, recognise
from mrsx.errors import InputError, input_error, warn
from mrsx.schema.cohort import WATER_PPM
from mrsx.text import as_number

Header = dict[str, Any]

_NUMBERS = (
    *("SpectrometerFrequency", "SpectralWidth", "EchoTime", "RepetitionTime", "InversionTime", "MixingTime"),
    *("AcquisitionStartTime", "ExcitationFlipAngle", "SpecFreqChemShift", "RxOffset", "ReceiveGain"),
    "NumberOfSpectralPoints",
)
_SEQUENCE_KEYS = ("SequenceName", "PulseSequenceType", "PulseSequenceFile", "PulseSequenceDetails")
_OTHERS = (
    *("ResonantNucleus", "VOI", "WaterSuppressed", "kSpace", "ProcessingApplied", "ProtocolName", "ReferenceSignal"),
    *("EditCondition", "EditPulse", "EditTarget", "EchoAcquisition", "VolumeTiming", "Manufacturer", "OriginalFile"),
    *(f"dim_{n}{ending}" for n in (5, 6, 7) for ending in ("", "_header")),
)
# Nothing else is kept, so nothing in a header can carry a patient's name into a result.
_KEYS = {key.lower(): key for key in (*_NUMBERS, *_SEQUENCE_KEYS, *_OTHERS)}
# What BIDS and dcm2niix call the same things.
_SYNONYMS = {
    "flipangle": "ExcitationFlipAngle",
    "chemicalshiftoffset": "SpecFreqChemShift",
    "volumeaffinematrix": "VOI",
    "watersuppression": "WaterSuppressed",
    "imagingfrequency": "SpectrometerFrequency",
}
_AGREE = 0.01  # sidecars are often typed from a protocol, and rounded
_NOT_HONOURED = {
    "zerofilling": "it was zero-filled, so its noise and its bounds may come out too small. Give the unfilled file.",
    "subtraction": "sub-spectra were added or subtracted. If it is an edited difference, it needs a basis of that.",
    "amplitudescaling": "it was rescaled, so concentrations hold only if its water reference was rescaled alike.",
}


def edited(path: object) -> InputError:
    return input_error(path, "it is an edited scan, which mrsx cannot fit yet.", "Use Osprey, Gannet or FSL-MRS.")


def known_keys(document: Any) -> Header:
    """The keys that mrsx uses, in any letter case, under their names in NIfTI-MRS."""
    entries = {str(key).strip().lower(): value for key, value in document.items()} if isinstance(document, dict) else {}
    header = {}
    for names in (_SYNONYMS, _KEYS):
        for key, value in entries.items():
            value = value["Value"] if isinstance(value, dict) and "Value" in value else value
            if key in names and value not in (None, "", "n/a", []):
                header[names[key]] = value
    return header


def first(value: Any) -> Any:
    return value[0] if isinstance(value, list) and value else value


def number(header: Mapping[str, Any], key: str) -> float:
    return as_number(first(header.get(key)))


def flag(header: Mapping[str, Any], key: str) -> bool | None:
    return {"true": True, "false": False}.get(str(first(header.get(key))).strip().lower())


def _disagree(key: str, own: Header, sidecar: Header) -> bool:
    if key in _NUMBERS:
        ours, theirs = number(own, key), number(sidecar, key)
        return bool(abs(ours - theirs) > _AGREE * max(abs(ours), abs(theirs)))
    if key == "WaterSuppressed":
        return {flag(own, key), flag(sidecar, key)} == {True, False}
    if key == "VOI":
        boxes = [_matrix(header[key]) for header in (own, sidecar)]
        return bool(np.abs(boxes[0] - boxes[1]).max() > 0.5)
    if key in ("ResonantNucleus", "dim_5", "dim_6", "dim_7"):
        return str(first(own[key])).strip().upper() != str(first(sidecar[key])).strip().upper()
    return False


def _named_sequence(header: Header) -> str | None:
    return next(filter(None, (recognise(str(header.get(key, ""))) for key in _SEQUENCE_KEYS)), None)


def merged(own: Header, sidecar: Header, path: str) -> Header:
    """The file's own keys, with the sidecar's where it has none. Each disagreement gets a warning."""
    clashes = [(key, own[key], sidecar[key]) for key in own if key in sidecar and _disagree(key, own, sidecar)]
    sequences = _named_sequence(own), _named_sequence(sidecar)
    if all(sequences) and sequences[0] != sequences[1]:
        clashes.append(("the sequence", *sequences))
        sidecar = {key: value for key, value in sidecar.items() if key not in _SEQUENCE_KEYS}
    for key, ours, theirs in clashes:
        timing = {"EchoTime": " (--echo-time)", "RepetitionTime": " (--repetition-time)"}.get(key, "")
        shown = [f"{value:g}" if isinstance(value, float) else str(value)[:120] for value in (ours, theirs)]
        if timing:
            shown = [
                f"{as_number(first(value)):g} s ({1e3 * as_number(first(value)):g} ms)" for value in (ours, theirs)
            ]
        warn(
            f"{path}: its header gives {key} as {shown[0]}, but its JSON sidecar gives {shown[1]}. "
            f"The header's is used. Correct the one that is wrong{timing}."
        )
    return sidecar | own


def sequence(header: Header, path: str) -> str:
    """Our name for it if any field tells, else SequenceName. The protocol's name may hold a person's."""
    condition = str(header.get("EditCondition", "")).upper().strip("[]'")
    named_edited = any(is_edited(str(header.get(key, ""))) for key in _SEQUENCE_KEYS[:3])
    if condition != "OFF" and (condition or header.get("EditPulse") or header.get("EditTarget") or named_edited):
        raise edited(path)
    protocol = str(header.get("ProtocolName", ""))
    if condition != "OFF" and any(map(is_edited, (protocol, str(header.get("PulseSequenceDetails", ""))))):
        warn(f"{path}: its protocol is named like an edited scan, and mrsx would average its conditions. Check that.")
    return _named_sequence(header) or recognise(protocol) or str(header.get("SequenceName", ""))[:64]


def _matrix(value: Any) -> np.ndarray:
    try:
        return np.array(value, float).reshape(4, 4)
    except (TypeError, ValueError, OverflowError):
        return np.zeros((4, 4))


def excited_box(header: Header, path: str) -> np.ndarray | None:
    if "VOI" not in header:
        return None
    box = _matrix(header["VOI"])
    if not np.isfinite(box).all() or not np.linalg.det(box):
        warn(f"{path}: its VOI is not the 4 x 4 affine of a box, so the excited volume is taken as unknown.")
        return None
    return box


def centre(header: Header) -> float:
    """The ppm at 0 Hz."""
    shift = number(header, "SpecFreqChemShift")
    return (shift if np.isfinite(shift) else WATER_PPM) + float(np.nan_to_num(number(header, "RxOffset")))


def processing(header: Header, path: str) -> tuple[str, ...]:
    """The methods that ProcessingApplied lists, in lower case."""
    entries = header.get("ProcessingApplied", [])
    methods = []
    for entry in entries if isinstance(entries, list) else [entries]:
        named = {str(key).lower(): value for key, value in entry.items()} if isinstance(entry, dict) else {}
        method = str(entry if isinstance(entry, str) else named.get("method", "")).lower()
        methods.append(" ".join(re.findall(r"[a-z]+", method[:80])))
    for start, message in _NOT_HONOURED.items():
        if any(method.replace(" ", "").startswith(start) for method in methods):
            warn(f"{path}: by its header, {message}")
    return tuple(dict.fromkeys(filter(None, methods)))


def is_from_twix(header: Mapping[str, Any]) -> bool:
    return str(first(header.get("OriginalFile", ""))).lower().endswith(".dat")


def check_axis(header: Header, dwell: float, points: int, path: str) -> None:
    """Warn where the keys contradict the array, or say that the first point is not the echo top."""
    width, stated = number(header, "SpectralWidth"), number(header, "NumberOfSpectralPoints")
    if abs(width * dwell - 1) > _AGREE:
        warn(
            f"{path}: its SpectralWidth is {width:g} Hz, but its dwell time gives {1 / dwell if dwell else 0:g} Hz. "
            f"The dwell time is used. If that is wrong, give dwell= (--dwell) in seconds."
        )
    if stated > 0 and stated != points:
        warn(f"{path}: its NumberOfSpectralPoints is {stated:g}, but it holds {points}. Check that it was not cut.")
    for key in _NUMBERS:
        if key in header and np.isnan(number(header, key)):
            warn(f"{path}: its {key} is {str(header[key])[:30]!r}, which is not a plain number, and is not used.")
    if "VolumeTiming" in header and "RepetitionTime" not in header:
        warn(f"{path}: its transients are unevenly spaced (VolumeTiming), which the correction for T1 cannot follow.")


def may_start_early(header: Header) -> str:
    """Why the first points may lie before the echo top, though the header does not say by how much."""
    if "AcquisitionStartTime" in header:
        return ""
    if re.search("full|whole|max", str(header.get("EchoAcquisition", "")), re.IGNORECASE):
        return "it samples the whole echo (EchoAcquisition)"
    if is_from_twix(header) and "ProcessingApplied" not in header:
        return "it comes from a twix file, which can keep points from before the echo top"
    return ""
