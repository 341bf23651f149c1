"""MRS-BIDS folders."""

import re
from collections import Counter, defaultdict
from pathlib import Path

from mrsx.basis.sequences import recognise
from mrsx.errors import InputError, collecting, input_error, name_some, warn
from mrsx.formats.nifti import read_nifti
from mrsx.formats.sheets import read_sheet
from mrsx.study.derivatives import anatomy_of
from mrsx.study.filenames import natural, stem
from mrsx.study.manifest import column_name, is_identifying
from mrsx.study.pairing import Found
from mrsx.study.sidecars import BIDS_NAME, entities, sidecar_of

_MUST_MATCH = ("voi", "nuc")
_AS_COLUMNS = ("voi", "acq", "task", "run")


def _files(folder: Path) -> list[Path]:
    places = ("sub-*/mrs/*", "sub-*/ses-*/mrs/*")
    return sorted((f for place in places for f in folder.glob(place) if BIDS_NAME.fullmatch(f.name)), key=natural)


def is_bids(folder: Path) -> bool:
    return bool(_files(folder))


def _named_references(scan: Path, root: Path) -> list[Path]:
    try:
        named = sidecar_of(scan).get("ReferenceSignal") or []
    except InputError:  # it is raised again when this scan is opened, where it stops no other
        return []
    paths = []
    for uri in map(str, named if isinstance(named, list) else [named]):
        relative = uri.split(":")[-1].replace("\\", "/").lstrip("/")
        tries = [folder / relative for folder in (root, root / scan.relative_to(root).parts[0], scan.parent)]
        paths.append(next((path for path in tries if path.is_file()), tries[0]))
    return paths


def _sequence(path: Path) -> str | None:
    """By the header and the sidecar, or else by the name. What is wrong with the file is said when it is opened."""
    try:
        with collecting():
            recorded = read_nifti(path, sidecar_of(path)).sequence
    except InputError:
        recorded = ""
    return recognise(recorded) or recognise(entities(path).get("acq", ""))


def _suitable(scan: Path, beside: list[Path]) -> list[Path]:
    """The references beside a scan that are of its voxel, nucleus and sequence."""
    own = entities(scan)
    paths = [p for p in beside if all(entities(p).get(key, own.get(key)) == own.get(key) for key in _MUST_MATCH)]
    if beside and not paths:
        warn(f"{scan}: it gets no water, because the references beside it name another voi or nuc.")
    sequence = _sequence(scan) if paths else None
    theirs = {path: _sequence(path) if sequence else None for path in paths}
    alike = [path for path in paths if theirs[path] in (sequence, None)]
    if paths and not alike:
        warn(
            f"{scan}: it is not paired with {paths[0].name}, and gets no mM, because its sequence is "
            f"{str(sequence).upper()} and that of the water {str(theirs[paths[0]]).upper()}. "
            "To use that water all the same, name it in ReferenceSignal."
        )
    return alike


def _references(scan: Path, beside: list[Path], root: Path) -> Found:
    """Those that the sidecar names, else those beside the scan; of several, the one whose name is nearest."""
    own, found = entities(scan), {}
    named = _named_references(scan, root)
    candidates = named or _suitable(scan, beside)
    for role in ("water", "ecc"):
        paths = [p for p in candidates if ("ecc" in entities(p).get("acq", "").lower()) == (role == "ecc")]
        scores = [sum(1 if own.get(k) == v else -0.5 for k, v in entities(p).items()) for p in paths]
        best = [path for path, score in zip(paths, scores, strict=True) if score == max(scores)]
        if len(best) > 1:
            action = f"{best[0].name} is used" if named else "none is used"
            warn(f"{scan}: it has {len(best)} possible {role} references, and {action}. Name one in ReferenceSignal.")
        if len(best) == 1 or (best and named):
            found[role] = best[0]
    return found if "water" in found or not found else {"water": found["ecc"]}


def _table(path: Path, key: str, prefix: str) -> dict[str, dict[str, str]]:
    """The rows of participants.tsv or of a sessions.tsv, by the label in the column `key`, without its prefix."""
    if not path.is_file():
        return {}
    header, rows = read_sheet(path, lambda cells: key in map(column_name, cells), key)
    names = [column_name(cell) for cell in header]
    table: dict[str, dict[str, str]] = {}
    for number, cells in rows:
        row = {name: cell for name, cell in zip(names, cells, strict=True) if name and not is_identifying(name)}
        row.pop("acq_time", None)  # a date can identify a patient
        label = re.sub(f"(?i)^{prefix}", "", row.pop(key))
        if table.setdefault(label, row) != row:
            raise input_error(path, f"row {number} lists {prefix}{label} again, with other values.", "Keep one row.")
    return table


def _session_columns(root: Path, scan: Path) -> dict[str, str]:
    own = entities(scan)
    if "ses" not in own:
        return {}
    path = root / scan.relative_to(root).parts[0] / f"sub-{own['sub']}_sessions.tsv"
    try:
        sessions = _table(path, "session_id", "ses-")
    except InputError as error:
        warn(f"{error} Its columns are left out.")
        sessions = {}
    if sessions and own["ses"] not in sessions:
        warn(f"{path}: it has no row for ses-{own['ses']}.")
    return sessions.get(own["ses"], {}) | {"session": f"ses-{own['ses']}"}


def read_bids(root: Path, wanted: list[str]) -> list[Found]:
    """A scan is labelled by subject and session, and by its whole name where a session has several."""
    by_suffix = defaultdict(list)
    for path in _files(root):
        by_suffix["scan" if entities(path)[""] in ("svs", "mrsi") else entities(path)[""]].append(path)
    scans = by_suffix["scan"]
    if unlocalised := by_suffix["unloc"]:
        names = name_some(path.name for path in unlocalised)
        warn(f"{root}: unlocalised scans are left out ({names}). To fit one, name its file.")
    if not scans:
        raise input_error(root, "it holds no _svs or _mrsi scans.", "Check the folder, or name the files themselves.")
    waters = defaultdict(list)
    for path in by_suffix["mrsref"]:
        waters[path.parent].append(path)
    people = _table(root / "participants.tsv", "participant_id", "sub-")
    per_folder = Counter(path.parent for path in scans)
    found = []
    for path in scans:
        own = entities(path)
        short = "_".join(f"{key}-{own[key]}" for key in ("sub", "ses") if key in own)
        columns = {key: own[key] for key in _AS_COLUMNS if key in own}
        columns |= people.get(own["sub"], {}) | _session_columns(root, path) | {"participant": f"sub-{own['sub']}"}
        references = _references(path, waters[path.parent], root) if wanted else {}
        found.append(
            {
                "file": path,
                "subject": short if per_folder[path.parent] == 1 else stem(path),
                "columns": columns,
                "derived": anatomy_of(root, path),
                **{role: reference for role, reference in references.items() if role in wanted},
            }
        )
    absent = sorted({entities(path)["sub"] for path in scans} - set(people))
    if absent and (root / "participants.tsv").is_file():
        warn(f"{root / 'participants.tsv'}: it has no row for {name_some(f'sub-{label}' for label in absent)}.")
    return found
