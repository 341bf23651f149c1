"""Find the scans in a folder as it comes from a scanner, and pair each with its water reference."""

import gzip
import os
import re
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mrsx.errors import input_error, warn

# Fields of a `Scan`, as far as a source knows them.
Found = dict[str, Any]

MAX_FOLDER_ENTRIES = 500_000
_BY_SUFFIX = (".sdat", ".rda", ".7", ".raw", ".h2o")
_NIFTI_COMPLEX = (32, 1792, 2048)
# SOP classes: MR Spectroscopy Storage, Siemens' non-image storage, Philips' private spectrum storage.
_DICOM_SPECTRA = (b"1.2.840.10008.5.1.4.1.1.4.2", b"1.3.12.2.1107.5.9.1", b"1.3.46.670589.11.0.0.12.1")
_SKIPPED = re.compile(r"^\.|^__macosx$|basis|\.zarr$|^derivatives$", re.IGNORECASE)

# The first that matches decides, so that "no_ws" is water and "water_suppressed" is not.
_ROLES = [
    (role, re.compile(rf"(?<![a-z])({words})(?![a-z])"))
    for role, words in (
        ("ecc", "ecc"),
        ("water", r"(water[\W_]?)?(un|non?)[\W_]?(ws|(water[\W_]?)?sup(p|pressed)?)|ws[\W_]?off"),
        ("file", r"(water[\W_]?)?sup(p|pressed)?"),
        ("water", r"(water|w|h2o|mrs)?[\W_]?ref(erence)?|water|wat|h2o|nws|(?<=[\W_])w$"),
        ("file", r"act|met|metab|metabolites?|ws|svs"),
    )
]


def stem(path: Path) -> str:
    """The name of a file without its endings."""
    return path.name if path.is_dir() else Path(re.sub(r"(?i)\.gz$", "", path.name)).stem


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
        return "dicom" if any(uid in start for uid in _DICOM_SPECTRA) else None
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


def natural(name: object) -> list[Any]:
    """A sort key that puts sub-9 before sub-10."""
    parts = re.split(r"([0-9]+)", str(name).casefold())
    return [[part.zfill(30) if n % 2 else part for n, part in enumerate(parts)], str(name)]


def _role(path: Path, root: Path | None) -> tuple[str, tuple[Path, str]]:
    """What the name says that a file is, and a key that it shares with its partners."""
    name, folder, role = stem(path).lower(), path.parent, "water" if path.suffix.lower() == ".h2o" else None
    if role is None and root is not None and root in folder.parents:
        role = next((role for role, words in _ROLES if words.fullmatch(folder.name.lower())), None)
        folder = folder.parent if role else folder
    for marked, words in _ROLES:
        name, count = words.subn("", name)
        role = role or (marked if count else None)
    return role or "file", (folder, "_".join(re.findall(r"[^\W_]+", name)))


def _attach(scans: Sequence[tuple[Any, Found]], role: str, references: Sequence[tuple[Any, Path]]) -> None:
    """Give the scans of one folder its references: by name, or else the only one to the only scan."""
    by_key = defaultdict(list)
    for key, path in references:
        by_key[key].append(path)
    for key, scan in scans:
        if len(by_key.get(key, ())) == 1:
            scan[role] = by_key[key][0]
    used, waiting = {scan.get(role) for _, scan in scans}, [scan for _, scan in scans if role not in scan]
    left = [path for _, path in references if path not in used]
    names = ", ".join(path.name for path in left[:5])
    if len(left) == len(scans) == len(waiting) == 1:
        waiting[0][role] = left[0]
    elif left and waiting:
        others = ", ".join(scan["file"].name for scan in waiting[:5])
        cause = f"the names do not show which {role} reference ({names}) goes with which scan ({others})."
        raise input_error(left[0].parent, cause, "List them in a manifest: subject, file, water.")
    elif left:
        warn(f"{left[0].parent}: left out {names}: named like a {role} reference, but no scan goes with it.")


def pair_references(paths: Sequence[Path], root: Path, wanted: Sequence[str]) -> list[Found]:
    """Sort the files below `root` into scans, each with those of its references that are `wanted`."""
    groups: dict[Path, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    found = []
    for path in paths:
        role, key = _role(path, root)
        if role == "file":
            found.append({"file": path})
        groups[key[0]][role].append((key, found[-1] if role == "file" else path))
    for group in groups.values():
        for role in wanted:
            _attach(group["file"], role, group[role])
    return found


def pair_listed(paths: Sequence[Path]) -> dict[Path, Path]:
    """The water reference of each listed file whose namesake is listed too, as after `*.sdat`."""
    roles = {path: _role(path, None) for path in paths}
    waters = {key: path for path, (role, key) in roles.items() if role == "water" and key[1]}
    return {path: waters[key] for path, (role, key) in roles.items() if role == "file" and key in waters}


def scans_in_folder(folder: Path, wanted: Sequence[str] = ("water", "ecc")) -> list[Found]:
    """Every scan in and below `folder`. A folder of DICOM spectra is one scan."""
    paths = []
    for parent, files in walk(folder):
        kinds = {path: _kind(path) for path in files}
        dicoms = [path for path, kind in kinds.items() if kind == "dicom"]
        paths += [path for path, kind in kinds.items() if kind == "signal"]
        named_apart = len({_role(path, None)[0] for path in dicoms}) > 1
        paths += dicoms if len(dicoms) < 2 or named_apart else [parent]
    if paths == [folder]:
        return [{"file": folder}]
    if not (found := pair_references(paths, folder, wanted)):
        cause = "it holds no NIfTI-MRS, SDAT, RDA, twix, P-file, DICOM, .RAW or jMRUI spectra"
        raise input_error(folder, cause + (" but references." if paths else "."), "Name the files themselves.")
    return found
