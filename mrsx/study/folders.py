"""Find the scans in a folder as it comes from a scanner, and pair each with its water reference."""

import gzip
import os
import re
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from mrsx.errors import input_error
from mrsx.formats import dicom
from mrsx.study.filenames import natural, role_in_name, stem
from mrsx.study.pairing import Found, pair_references

MAX_FOLDER_ENTRIES = 500_000
_BY_SUFFIX = (".sdat", ".rda", ".7", ".raw", ".h2o")
_NIFTI_COMPLEX = (32, 1792, 2048)
_SKIPPED = re.compile(r"^\.|^__macosx$|basis|\.zarr$|^derivatives$", re.IGNORECASE)


def _start(path: Path) -> bytes | None:
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            return file.read(2048)
    except (OSError, EOFError, zlib.error):
        return None


def _is_real_nifti(start: bytes) -> bool:
    for order in "<>":
        offset = {348: 70, 540: 12}.get(struct.unpack_from(f"{order}i", start)[0]) if len(start) > 72 else None
        if offset:
            return struct.unpack_from(f"{order}h", start, offset)[0] not in _NIFTI_COMPLEX
    return False


def _kind(path: Path) -> str | None:
    """ "signal", "dicom" or None. A broken NIfTI file counts as a signal, so that it fails by name."""
    suffix = path.suffix.lower()
    if suffix in _BY_SUFFIX or path.name.lower() == "raw":
        return "signal"
    start = (_start(path) if path.is_file() else None) or b""
    if path.name.lower().endswith((".nii", ".nii.gz")):
        return None if _is_real_nifti(start) else "signal"
    if start[128:132] == b"DICM":
        return "dicom" if dicom.is_spectrum(start) else None
    jmrui = suffix == ".txt" and b"jmrui" in start[:64].replace(b"\0", b"").lower()
    return "signal" if jmrui or (suffix == ".dat" and b"\0" in start[:8]) else None


def walk(folder: Path) -> Iterator[tuple[Path, list[Path]]]:
    """Each folder with its files, in natural order. Hidden files, basis sets and stores are passed over."""
    entries, seen = 0, set()
    for parent, folders, files in os.walk(folder, followlinks=True):
        if (entries := entries + len(folders) + len(files)) > MAX_FOLDER_ENTRIES:
            cause = f"it holds more than {MAX_FOLDER_ENTRIES:,} files."
            raise input_error(folder, cause, "Name a folder further down, or list the scans in a manifest.")
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted((name for name in folders if not _SKIPPED.search(name)), key=natural)
        yield Path(parent), [Path(parent, n) for n in sorted(files, key=natural) if not _SKIPPED.search(n)]


def _dicom_series(folder: Path, files: list[Path]) -> dict[Path, tuple[str, list[Path]]]:
    """By the path that stands for it, each series' name and files. A folder of one series stands for it itself."""
    by_role = defaultdict(list)
    for file in files:  # files that the user has named apart are kept apart, whatever an anonymiser did to them
        by_role[role_in_name(stem(file))[0]].append(file)
    named_apart = len(by_role) > 1
    series = [pair for group in by_role.values() for pair in dicom.by_series(group).items()]
    if len(series) == 1:
        return {folder if len(files) > 1 else files[0]: ("", files)}
    by_description = (
        not named_apart and len({role_in_name(one.description)[0] in ("water", "ecc") for one, _ in series}) > 1
    )
    return {group[0]: (one.description if by_description else "", group) for one, group in series}


def scans_in_folder(folder: Path, wanted: Sequence[str] = ("water", "ecc")) -> list[Found]:
    """Every scan in and below `folder`. The DICOM files of one series are one scan."""
    paths: list[Path] = []
    series: dict[Path, tuple[str, list[Path]]] = {}
    for parent, files in walk(folder):
        kinds = {path: _kind(path) for path in files}
        own = _dicom_series(parent, [path for path, kind in kinds.items() if kind == "dicom"])
        paths += [*(path for path, kind in kinds.items() if kind == "signal"), *own]
        series |= own
    names = {path: name for path, (name, _) in series.items()}
    found = [{"file": folder}] if paths == [folder] else pair_references(paths, folder, wanted, names)
    if not found:
        cause = "it holds no NIfTI-MRS, SDAT, RDA, twix, P-file, DICOM, .RAW or jMRUI spectra"
        raise input_error(folder, cause + (" but references." if paths else "."), "Name the files themselves.")
    return [scan | {"series": {p: tuple(series[p][1]) for p in scan.values() if p in series}} for scan in found]
