"""Scanner formats that spec2nii converts: Siemens RDA and twix, GE P-files, and DICOM."""

import importlib.util
import re
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mrsx.basis.sequences import recognise
from mrsx.errors import InputError, collecting, input_error, warn
from mrsx.formats import dicom, rda, spec2nii_process
from mrsx.formats.kinds import Kind
from mrsx.formats.nifti import read_nifti
from mrsx.formats.recording import InMemory, Recording
from mrsx.text import first_bytes

_COMMANDS = {Kind.RDA: ["rda"], Kind.TWIX: ["twix", "-e", "image"], Kind.PFILE: ["ge"]}
KINDS = (*_COMMANDS, Kind.DICOM, Kind.FOLDER)
_BY_MAKER = {"siemens": "dicom", "philips": "philips_dcm", "uih": "uih", "united imaging": "uih"}
# The endings that spec2nii 0.8 gives the parts of a file. Water without saturation bands is best for mM, so it leads.
_ENDINGS = {
    "scan": ("", "_short_te"),
    "water": (
        *("_quant", "_ref_no_ovs", "_rf_grads_ovs_off", "_vapor_ovs_rfoff", "_ws_ovs_off"),
        *("_ref", "_wref", "_ref_short_te"),
    ),
    "ecc": ("_ecc", "_ref_ecc", "_rf_off"),
}
_BY_HAND = "Convert it with spec2nii yourself, and give the NIfTI-MRS file."


def _series_in(folder: Path) -> list[Path]:
    files = [file for file in sorted(folder.iterdir()) if file.is_file() and file.stat().st_size]
    series = dicom.by_series([file for file in files if dicom.is_spectrum(first_bytes(file, 2048))])
    if len(series) != 1:
        cause = f"it holds {len(series)} series of DICOM spectra, and one is needed here."
        raise input_error(folder, cause, "Name a file, or a folder with one series.")
    return next(iter(series.values()))


def _dicom_command(file: Path, source: Path) -> list[str]:
    maker = dicom.series_of(file).maker or "siemens"
    for name, command in _BY_MAKER.items():
        if name in maker:
            return [command]
    cause = f"it is DICOM from {maker[:40].upper()}, and spec2nii reads only that of Siemens, Philips and UIH."
    raise input_error(source, cause, "Give the scanner's raw file, such as a GE P-file, or convert it to NIfTI-MRS.")


def _in_memory(converted: Path, source: Path, facts: Mapping[str, Any]) -> Recording:
    """One converted file, with messages that name the user's own file."""
    try:
        with collecting() as notes:
            recording = read_nifti(converted)
    except InputError as error:
        raise InputError(str(error).replace(str(converted), str(source))) from None
    for note in notes:
        warn(note.replace(str(converted), str(source)))
    values = recording.values.read(np.arange(np.prod(recording.grid)), slice(None))
    if 0 <= (early := facts.get("early_points", np.nan)) < recording.points / 4:
        values = values[..., int(early) :]
        recording = replace(recording, points=values.shape[-1], may_start_early="")
    if facts.get("echo_time", 0) > 0:
        recording = replace(recording, echo_time=np.array([facts["echo_time"]]))
    if facts.get("inversion_time", 0) > 0:
        recording = replace(recording, inversion_time=facts["inversion_time"])
    if not recognise(recording.sequence) and (localisation := recognise(facts.get("localisation", ""))):
        recording = replace(recording, sequence=localisation)
    return replace(recording, source=str(source), values=InMemory(values))


def read_converted(folder: Path, source: Path, facts: Mapping[str, Any]) -> tuple[Recording, dict[str, Recording]]:
    """The scan and its references by role, from the files scan*.nii.gz that spec2nii made of `source`."""
    parts = {file.name.removeprefix("scan").removesuffix(".nii.gz"): file for file in folder.glob("scan*.nii.gz")}
    if "_empty" in parts:
        cause = "it is twix MRSI, which is not reconstructed: it holds k-space, and spec2nii writes only zeros for it."
        raise input_error(source, cause, "Export the reconstructed scan as DICOM or RDA.")
    parts = {ending: file for ending, file in parts.items() if not re.search("noise|empty", ending)}
    chosen = {}
    for role, endings in _ENDINGS.items():
        if present := [ending for ending in endings if ending in parts]:
            chosen[role] = parts.pop(present[0])
    if "scan" not in chosen:
        scans = [ending for ending in parts if "ref" not in ending]
        raise input_error(source, f"it holds {len(scans)} scans.", _BY_HAND)
    if parts:
        warn(f"{source}: it also holds {', '.join(sorted(end.strip('_') for end in parts))}, which mrsx leaves out.")
    if "ecc" in chosen and "water" not in chosen:
        chosen["water"] = chosen.pop("ecc")
        warn(f"{source}: its only water is that for eddy currents. Saturation bands can lower it, and so raise the mM.")
    recordings = {role: _in_memory(file, source, facts) for role, file in chosen.items()}
    scan = recordings.pop("scan")
    if dropped := scan.may_start_early == "" and int(facts.get("early_points", 0)):
        warn(f"{source}: its first {dropped} points lie before the echo top, and are left out.")
    # Their names say what they are, and their signals are checked. spec2nii's flag is wrong for some.
    return scan, {role: replace(recording, suppressed=None) for role, recording in recordings.items()}


def read_vendor(path: Path, kind: Kind, series: Sequence[Path] | None = None) -> tuple[Recording, dict[str, Recording]]:
    """The scan, and by role the references that it holds. `series` are the DICOM files that `path` stands for."""
    if importlib.util.find_spec("spec2nii") is None:
        raise input_error(path, f"it is {kind.value}, which needs spec2nii.", 'Install it: pip install "mrsx[vendor]".')
    files = list(series or (_series_in(path) if kind is Kind.FOLDER else [path]))
    command = _COMMANDS.get(kind) or _dicom_command(files[0], path)
    with tempfile.TemporaryDirectory() as folder:
        facts = spec2nii_process.convert(command, files, Path(folder), is_dicom=kind not in _COMMANDS)
        if "error" in facts or not any(Path(folder).glob("scan*.nii.gz")):
            reason = " ".join(facts.get("error", "it wrote nothing").split())[:200]
            fix = "Check that it is complete, or convert it yourself."
            if "CSINotHandled" in reason:
                fix = "Export Philips MRSI as SDAT and SPAR."
            raise input_error(path, f"spec2nii could not read it as {kind.value} ({reason}).", fix)
        scan, references = read_converted(Path(folder), path, facts)
    if kind is Kind.PFILE and scan.grid != (1, 1, 1):
        warn(f"{path}: spec2nii may turn or mirror the grid of a P-file. Check a map against the anatomy.")
    return rda.with_geometry(scan, path) if kind is Kind.RDA else scan, references
