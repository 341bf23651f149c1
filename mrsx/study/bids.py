"""MRS-BIDS folders."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

from mrsx import limits
from mrsx.errors import InputError, input_error, name_some, warn
from mrsx.formats.sheets import read_sheet
from mrsx.study.derivatives import anatomy_of
from mrsx.study.folders import Found, natural, stem
from mrsx.study.manifest import column_name, is_identifying
from mrsx.text import parse_json, read_text

_NAME = re.compile(r"sub-[^_]+(_[^_]+)*_(svs|mrsi|mrsref)\.nii(\.gz)?", re.IGNORECASE)
# What a sidecar may add to a header. Nothing else is kept, so nothing in it can identify a patient.
_KEYS = (
    *("EchoTime", "RepetitionTime", "MixingTime", "SpectrometerFrequency", "ResonantNucleus", "EditCondition"),
    *("EditPulse", "SequenceName", "PulseSequenceType", "ReferenceSignal"),
)
_MUST_MATCH = ("voi", "nuc")


def _entities(path: Path) -> dict[str, str]:
    *pairs, suffix = stem(path).split("_")
    return {key.lower(): value for key, _, value in (pair.partition("-") for pair in pairs)} | {"": suffix.lower()}


def _files(folder: Path) -> list[Path]:
    places = ("sub-*/mrs/*", "sub-*/ses-*/mrs/*")
    return sorted((f for place in places for f in folder.glob(place) if _NAME.fullmatch(f.name)), key=natural)


def is_bids(folder: Path) -> bool:
    return bool(_files(folder))


def sidecar_of(path: Path) -> dict[str, Any]:
    """The JSON beside a BIDS file, over those that it inherits from the folders above."""
    if not _NAME.fullmatch(path.name):
        return {}
    own, merged = _entities(path), dict[str, Any]()
    folders = list(path.parents)[: 3 + ("ses" in own)] if path.parent.name == "mrs" else [path.parent]
    for folder in reversed(folders):
        for file in sorted(folder.glob(f"*{own['']}.json"), key=lambda file: len(file.name)):
            if _entities(file).items() <= own.items():
                meta = parse_json(read_text(file, limit=limits.HEADER_BYTES), file)
                merged |= {key: meta[key] for key in _KEYS if isinstance(meta, dict) and key in meta}
    return merged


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


def _references(scan: Path, beside: list[Path], root: Path) -> Found:
    """Those that the sidecar names, else those beside the scan; of several, the one whose name is nearest."""
    own, found = _entities(scan), {}
    suitable = [p for p in beside if all(_entities(p).get(k, own.get(k)) == own.get(k) for k in _MUST_MATCH)]
    named = _named_references(scan, root)
    for role in ("water", "ecc"):
        paths = [p for p in named or suitable if ("ecc" in _entities(p).get("acq", "").lower()) == (role == "ecc")]
        scores = [sum(1 if own.get(k) == v else -0.5 for k, v in _entities(p).items()) for p in paths]
        best = [path for path, score in zip(paths, scores, strict=True) if score == max(scores)]
        if len(best) > 1:
            action = f"{best[0].name} is used" if named else "none is used"
            warn(f"{scan}: it has {len(best)} possible {role} references, and {action}. Name one in ReferenceSignal.")
        if len(best) == 1 or (best and named):
            found[role] = best[0]
    return found if "water" in found or not found else {"water": found["ecc"]}


def _participants(root: Path) -> dict[str, dict[str, str]]:
    if not (path := root / "participants.tsv").is_file():
        return {}
    header, rows = read_sheet(path, lambda cells: "participant_id" in map(column_name, cells), "participant_id")
    names, table = [column_name(cell) for cell in header], dict[str, dict[str, str]]()
    for number, cells in rows:
        row = {name: cell for name, cell in zip(names, cells, strict=True) if name and not is_identifying(name)}
        label = re.sub(r"(?i)^sub-", "", row.pop("participant_id"))
        if table.setdefault(label, row) != row:
            raise input_error(path, f"row {number} lists sub-{label} again, with other values.", "Keep one row.")
    return table


def read_bids(root: Path, wanted: list[str]) -> list[Found]:
    """A scan is labelled by subject and session, and by its whole name where a session has several."""
    files, people, found = _files(root), _participants(root), []
    waters: dict[Path, list[Path]] = {}
    for path in files:
        if _entities(path)[""] == "mrsref":
            waters.setdefault(path.parent, []).append(path)
    scans = [path for path in files if _entities(path)[""] != "mrsref"]
    per_folder = Counter(path.parent for path in scans)
    for path in scans:
        own = _entities(path)
        short = "_".join(f"{key}-{own[key]}" for key in ("sub", "ses") if key in own)
        columns = people.get(own["sub"], {}) | {"participant": f"sub-{own['sub']}"}
        columns |= {"session": f"ses-{own['ses']}"} if "ses" in own else {}
        references = {k: v for k, v in _references(path, waters.get(path.parent, []), root).items() if k in wanted}
        label = short if per_folder[path.parent] == 1 else stem(path)
        found.append(
            {"file": path, "subject": label, "columns": columns, "derived": anatomy_of(root, path), **references}
        )
    absent = sorted({_entities(path)["sub"] for path in scans} - set(people))
    if absent and (root / "participants.tsv").is_file():
        warn(f"{root / 'participants.tsv'}: it has no row for {name_some(f'sub-{label}' for label in absent)}.")
    if not found:
        raise input_error(root, "it holds water references, but no _svs or _mrsi scans.", "Check the folder.")
    return found
