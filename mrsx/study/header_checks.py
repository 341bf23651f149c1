"""Check what a header says, put in what the user gave, and bring a reference to the scale of its scan."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from mrsx.basis.sequences import recognise
from mrsx.checks import positive
from mrsx.errors import input_error, warn
from mrsx.formats.recording import Recording
from mrsx.schema.cohort import LONGEST_ECHO_TIME, LONGEST_REPETITION_TIME

_LONGEST = {"echo_time": LONGEST_ECHO_TIME, "repetition_time": LONGEST_REPETITION_TIME, "mixing_time": 1.0}
_SHORTEST_SLASER = 0.015  # s, on a scanner for people: four adiabatic pulses do not fit into less
_HIGHEST_HUMAN_FIELD = 320.0  # MHz
_LONGEST_INVERSION = 10.0  # s
_UNLOCALISED_MM = 1000.0  # converters write a voxel of 10 m where the scan has no position


class Given(Protocol):
    """What the user says of a scan, in seconds and MHz. None leaves the header's value."""

    @property
    def acquisition_start(self) -> float | None: ...


def _with_axis(recording: Recording, given: Given, scan: Recording | None) -> Recording:
    """What the user gives replaces the scan's header. The scan fills in for a reference that has none."""
    found: dict[str, Any] = {}
    for name, unit, low, high in (("dwell", "seconds", 1e-7, 0.02), ("frequency", "MHz", 5, 2000)):
        own, other = getattr(recording, name), getattr(scan or given, name)
        keeps_own = other is None or (scan is not None and own > 0)
        value = own if keeps_own else positive(name, other, unit)
        if own > 0 and abs(value / own - 1) > 1e-3:
            warn(f"{recording.source}: its {name} is {own:g} {unit}, but {value:g} was given, and is used.")
        if not low < value < high:
            cause = f"a {name} of {value:g} {unit} is not possible." if value > 0 else f"it records no {name}."
            raise input_error(recording.source, cause, f"Give {name}= (--{name}) in {unit}.")
        found[name] = value
    return replace(recording, **found)


def _impossible(recording: Recording, name: str) -> str:
    """Why a recorded time cannot be right; empty if it can."""
    own = np.ravel(getattr(recording, name))
    if (wrong := own[(own > _LONGEST[name]) | (own < 0)]).size:
        return f"its {name} is {wrong[0]:g}, which cannot be in seconds."
    is_slaser = recognise(recording.sequence) == "slaser" and recording.frequency < _HIGHEST_HUMAN_FIELD
    if name == "echo_time" and is_slaser and own.max() < _SHORTEST_SLASER:
        return (
            f"an echo time of {1e3 * own.max():g} ms is impossible for semi-LASER. "
            "Converters record only the first of its three parts."
        )
    return ""


def _with_times(recording: Recording, given: Given, *, is_reference: bool) -> Recording:
    """An impossible time counts as unknown: a fit can do without it, and `quantify` asks for it."""
    found: dict[str, Any] = {}
    for name, longest in _LONGEST.items():
        own, typed = np.asarray(getattr(recording, name), float), getattr(given, name, None)
        cause = _impossible(recording, name)
        is_sound = np.isfinite(own).all() and not cause
        if typed is not None and not (is_reference and is_sound):
            typed = positive(name, typed, "seconds", longest) if typed != 0 else 0.0
            if is_sound and own.any() and not np.allclose(own, typed, rtol=0.01, atol=0):
                warn(f"{recording.source}: its {name} is {own.flat[0]:g} s, but {typed:g} was given, and is used.")
            own = np.full(own.shape, typed)
        elif cause:
            if np.ptp(own) > 0:
                raise input_error(recording.source, cause, "Correct the header.")
            fix = f"Correct the header, or give {name}= (--{name.replace('_', '-')}) in seconds."
            warn(f"{recording.source}: {cause} It is taken as unknown. {fix}")
            own = own * np.nan
        found[name] = own if own.ndim else float(own) or np.nan
    return replace(recording, **found)


def _with_start(recording: Recording, start: float | None, *, is_reference: bool) -> Recording:
    own = recording.acquisition_start
    if start is None:
        if recording.may_start_early and not is_reference:
            warn(
                f"{recording.source}: {recording.may_start_early}, and it does not record when sampling starts. "
                "The first point is taken as the echo top. If it is not, concentrations can be far off: give "
                "acquisition_start= (--acquisition-start) in seconds, negative before the top."
            )
        return recording
    if own.any() and not np.allclose(own, start, rtol=0, atol=1e-6):
        warn(f"{recording.source}: its acquisition starts at {own[0]:g} s, but {start:g} was given, and is used.")
    return replace(recording, acquisition_start=np.full(1, start))


def _with_inversion(recording: Recording) -> Recording:
    """spec2nii leaves the inversion time in the scanner's unit: ms for DICOM and SPAR, and µs for twix."""
    recorded = recording.inversion_time
    if not recorded > 0:
        return replace(recording, inversion_time=np.nan)
    longest = np.fmin(recording.repetition_time, _LONGEST_INVERSION)
    seconds = next((recorded / unit for unit in (1, 1e3) if recorded / unit < longest), np.nan)
    if np.isnan(seconds):
        warn(
            f"{recording.source}: its inversion time of {recorded:g} is neither seconds nor ms within the repetition "
            "time, and is not used. If the scan had an inversion pulse, correct the header."
        )
    else:
        unit = "" if seconds == recorded else f" (its header's {recorded:g}, taken as ms)"
        warn(
            f"{recording.source}: it has an inversion time of {seconds:g} s{unit}. Concentrations allow for that "
            "with tabulated T1s, and depend much on those. Amplitudes and ratios are not corrected."
        )
    return replace(recording, inversion_time=seconds)


def _with_flip_angle(recording: Recording) -> Recording:
    angle = recording.flip_angle
    if 0 < angle < 150:
        return recording
    if angle != 0 and not np.isnan(angle):
        warn(f"{recording.source}: a flip angle of {angle:g} degrees is not that of an excitation, and is not used.")
    return replace(recording, flip_angle=np.nan)


def checked(recording: Recording, given: Given, scan: Recording | None = None) -> Recording:
    """A recording that can be used. For a reference, `scan` is the checked recording that it belongs to."""
    if recording.nucleus not in ("1H", "H1", "H"):
        raise input_error(recording.source, f"it is a {recording.nucleus} scan.", "mrsx fits only 1H so far.")
    recording = _with_start(recording, given.acquisition_start, is_reference=scan is not None)
    if not abs(recording.centre) < 20 or not (np.abs(recording.acquisition_start) < 1).all():
        cause = "its centre (ppm) or the start of its acquisition (s) is not possible."
        raise input_error(recording.source, cause, "Correct the header.")
    recording = _with_axis(recording, given, scan)
    recording = _with_times(recording, given, is_reference=scan is not None)
    recording = _with_flip_angle(_with_inversion(recording))
    if scan is not None:
        _check_belongs(recording, scan)
    return recording


def _check_belongs(reference: Recording, scan: Recording) -> None:
    if (reference.grid, reference.coils) != (scan.grid, scan.coils):
        cause = (
            f"it has the grid {reference.grid} and {reference.coils} coils, but the scan {scan.grid} and {scan.coils}."
        )
        raise input_error(reference.source, cause, "Give a reference that was recorded and combined as the scan was.")
    if abs(reference.frequency / scan.frequency - 1) > 0.005:
        warn(
            f"{reference.source}: it was recorded at {reference.frequency:.2f} MHz, but {scan.source} at "
            f"{scan.frequency:.2f} MHz. Check that they belong together."
        )
    if reference.affine is not None and scan.affine is not None:
        apart = np.linalg.norm((reference.affine - scan.affine)[:3, 3])
        if apart > np.linalg.norm(scan.affine[:3, :3], axis=0).min() / 2:
            warn(f"{reference.source}: it lies {apart:.0f} mm from {scan.source}. Check that they belong together.")


def _voxel_volume(recording: Recording) -> float:
    """In ml. NaN if unknown, or if the affine is one that writers put for want of any."""
    if recording.affine is None or not np.isfinite(recording.affine).all():
        return np.nan
    sides = np.linalg.norm(recording.affine[:3, :3], axis=0)
    if sides.max() >= _UNLOCALISED_MM or np.allclose(sides, 1) or not sides.all():
        return np.nan
    return float(abs(np.linalg.det(recording.affine[:3, :3]))) / 1000


def _volume_gain(water: Recording, scan: Recording) -> float:
    ours, theirs = _voxel_volume(water), _voxel_volume(scan)
    if not abs(ours / theirs - 1) > 0.02:
        return 1.0
    warn(
        f"{water.source}: its voxel's volume is {ours:.3g} ml, and the scan's {theirs:.3g} ml. The water is scaled by "
        f"{theirs / ours:.3g}, which holds only if both contain the same tissue and the scanner did not scale them."
    )
    return theirs / ours


def _sequence_gain(water: Recording, scan: Recording) -> float:
    ours, theirs = recognise(water.sequence), recognise(scan.sequence)
    if not ours or not theirs or ours == theirs:
        return 1.0
    gain = 2.0 if ours == "steam" else 0.5 if theirs == "steam" else 1.0
    scaled = f" A stimulated echo holds half the signal, so the water is scaled by {gain:g}." if gain != 1 else ""
    warn(
        f"{water.source}: its sequence is {ours}, and the scan's {theirs}.{scaled} "
        "Their pulses excite somewhat different volumes, so concentrations are approximate."
    )
    return gain


def _raw_gain(water: Recording, scan: Recording) -> float:
    """LCModel scales a .H2O file by the TRAMP and VOLUME of its .RAW file, unless it states its own."""
    if water.stated_scale is None or scan.stated_scale is None:
        return 1.0
    carried = {key: value for key, value in scan.stated_scale.items() if key not in water.stated_scale}
    return carried.get("TRAMP", 1.0) / carried.get("VOLUME", 1.0)


def on_scale_of(water: Recording, scan: Recording) -> Recording:
    """The water reference, with the gain that makes it what the scan's own voxel and sequence would have given."""
    if water.suppressed:
        warn(f"{water.source}: its header marks it as water-suppressed. It gives mM only if its signal says otherwise.")
    if abs(water.receive_gain - scan.receive_gain) > 0:
        warn(
            f"{water.source}: its ReceiveGain is {water.receive_gain:g}, and the scan's {scan.receive_gain:g}. "
            "mrsx cannot correct for that, so concentrations are off by the ratio of the gains."
        )
    if recognise(water.sequence) not in (None, "steam"):
        water = replace(water, mixing_time=0.0 if scan.mixing_time > 0 else np.nan)
    return replace(water, gain=_volume_gain(water, scan) * _sequence_gain(water, scan) * _raw_gain(water, scan))
