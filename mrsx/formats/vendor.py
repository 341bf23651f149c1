"""Scanner formats, converted by spec2nii in a process of its own."""

import importlib.util
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrsx.errors import InputError, input_error
from mrsx.formats.kinds import Kind
from mrsx.formats.nifti import read_nifti
from mrsx.formats.recording import InMemory, Recording

_COMMANDS = {
    Kind.SDAT: ["philips"],
    Kind.RDA: ["rda"],
    Kind.TWIX: ["twix", "-e", "image"],
    Kind.PFILE: ["ge"],
    Kind.DICOM: ["dicom"],
    Kind.FOLDER: ["dicom"],
}
KINDS = tuple(_COMMANDS)
_SECONDS = 1800
_BY_HAND = "Convert it with spec2nii yourself, and give the NIfTI-MRS file."


def companions(path: Path) -> list[Path]:
    """The files that make up a scan: SDAT and SPAR, those of a DICOM folder, or just the one."""
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.is_file())
    if path.suffix.lower() not in (".sdat", ".spar") or not path.is_file():
        return [path]
    found = {f.suffix.lower(): f for f in path.parent.iterdir() if f.stem.lower() == path.stem.lower()}
    if missing := [end for end in (".sdat", ".spar") if end not in found]:
        raise input_error(path, f"its {missing[0].upper()} file is not beside it.", "Keep the two together.")
    return [found[".sdat"], found[".spar"]]


def _in_memory(converted: Path, source: Path) -> Recording:
    try:
        recording = read_nifti(converted)
    except InputError as error:
        raise InputError(str(error).replace(str(converted), str(source))) from None
    values = recording.values.read(np.arange(np.prod(recording.grid)), slice(None))
    return replace(recording, source=str(source), values=InMemory(values))


def read_vendor(path: Path, kind: Kind) -> tuple[Recording, Recording | None]:
    """The scan, and the water reference if the file holds exactly one."""
    if importlib.util.find_spec("spec2nii") is None:
        raise input_error(path, f"it is {kind.value}, which needs spec2nii.", 'Install it: pip install "mrsx[vendor]".')
    files = [str(file.absolute()) for file in (companions(path) if kind is Kind.SDAT else [path])]
    with tempfile.TemporaryDirectory() as folder:
        program = [sys.executable, "-P", "-c", "from spec2nii.spec2nii import main; main()"]
        command = [*program, *_COMMANDS[kind], "-o", folder, "-f", "scan", *files]
        try:
            done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=_SECONDS)
        except subprocess.TimeoutExpired:
            raise input_error(path, f"spec2nii did not finish in {_SECONDS} s.", _BY_HAND) from None
        made = sorted(Path(folder).glob("*.nii.gz"))
        if done.returncode or not made:
            reason = (done.stderr.strip().splitlines() or ["it wrote nothing"])[-1][:200]
            cause = f"spec2nii could not read it as {kind.value} ({reason})."
            raise input_error(path, cause, "Check that it is complete, or convert it yourself.")
        waters = [file for file in made if re.search(r"ref|water", file.name)]
        scans = [file for file in made if file not in waters and "noise" not in file.name]
        if len(scans) != 1:
            raise input_error(path, f"it holds {len(scans)} scans.", _BY_HAND)
        return _in_memory(scans[0], path), _in_memory(waters[0], path) if len(waters) == 1 else None
