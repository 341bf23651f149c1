"""Tell what a file holds: by its content for the formats that we parse, and by its name for a scanner's."""

import re
from enum import Enum
from pathlib import Path

from mrsx.text import PathLike, decode, first_bytes


class Kind(Enum):
    """Each value completes the sentence "it is ..."."""

    NIFTI = "a NIfTI file"
    RAW = "an LCModel .RAW spectrum"
    BASIS = "an LCModel basis"
    JMRUI = "jMRUI text"
    JSON = "a JSON file"
    MATLAB = "a MATLAB file"
    SDAT = "a Philips SDAT/SPAR scan"
    RDA = "a Siemens RDA scan"
    TWIX = "a Siemens twix scan"
    PFILE = "a GE P-file"
    DICOM = "a DICOM file"
    FOLDER = "a folder"
    UNKNOWN = "in no format that mrsx knows"


_SUFFIXES = {
    ".nii": Kind.NIFTI,
    ".mat": Kind.MATLAB,
    ".sdat": Kind.SDAT,
    ".spar": Kind.SDAT,
    ".rda": Kind.RDA,
    ".dat": Kind.TWIX,
    ".7": Kind.PFILE,
    ".dcm": Kind.DICOM,
    ".ima": Kind.DICOM,
}
_TEXTS = {
    Kind.BASIS: r"[$&](basis1|nmused|basis)\b",
    Kind.RAW: r"[$&]nmid\b",
    Kind.JMRUI: r"jmrui data textfile|pointsindataset",
    Kind.JSON: r"\A\s*+\{",
}


def kind_of(path: PathLike) -> Kind:
    if Path(path).is_dir():
        return Kind.FOLDER
    start = first_bytes(path, 16384)
    if Path(path).suffix.lower() == ".sdat":  # bare numbers, which could start like anything
        return Kind.SDAT
    if start[:2] == b"\x1f\x8b" or start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0":
        return Kind.NIFTI
    if start.startswith(b"MATLAB "):
        return Kind.MATLAB
    if start[128:132] == b"DICM":
        return Kind.DICOM
    if "\0" not in (text := decode(start)):
        for kind, pattern in _TEXTS.items():
            if re.search(pattern, text, re.IGNORECASE):
                return kind
    return _SUFFIXES.get(Path(path).suffix.lower(), Kind.UNKNOWN)
