"""The anatomy that a BIDS folder holds for a scan: its T1 image, and what other programs made of that."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mrsx.errors import warn
from mrsx.study.filenames import natural
from mrsx.study.sidecars import entities

Anatomy = dict[str, Any]
_NIFTI = (".nii.gz", ".nii")
_TEMPLATES = ("MNI152NLin2009cAsym", "MNI152*")


def _first(folder: Path, *patterns: str, endings: Iterable[str] = _NIFTI) -> Path | None:
    """The first file in the subject's own space that the earliest possible pattern matches."""
    for pattern in patterns:
        files = [file for ending in endings for file in folder.glob(pattern + ending)]
        own = [f for f in files if not f.name.startswith(".") and "_space-" not in f.name.replace("_space-T1w", "")]
        if own:
            return min(own, key=natural)
    return None


def _maps(folder: Path, *patterns: str) -> tuple[Path | None, ...] | None:
    maps = tuple(_first(folder, pattern) for pattern in patterns)
    return maps if all(maps) else None


def _smriprep(folder: Path) -> Anatomy:
    transforms = (f"sub-*_from-T1w_to-{template}_mode-image_xfm" for template in _TEMPLATES)
    labelled = [file for file in folder.glob("sub-*_dseg.nii*") if not {"desc", "space", "atlas"} & set(entities(file))]
    maps = _maps(folder, *(f"sub-*_label-{name}_probseg" for name in ("GM", "WM", "CSF")))
    return {
        "t1": _first(folder, "sub-*_desc-preproc_T1w"),
        "tissue": maps or min(labelled, key=natural, default=None),
        "atlas": _first(folder, "sub-*_desc-aparcaseg_dseg", "sub-*_desc-aseg_dseg"),
        "transform": _first(folder, *transforms, endings=[".h5"]),
    }


def _spm(folder: Path) -> Anatomy:
    return {"tissue": _maps(folder, "c1*", "c2*", "c3*"), "transform": _first(folder, "y_*")}


def _fsl_anat(folder: Path) -> Anatomy:
    return {
        "t1": _first(folder, "T1_biascorr"),
        "tissue": _maps(folder, "T1_fast_pve_1", "T1_fast_pve_2", "T1_fast_pve_0"),
        "atlas": _first(folder, "T1_subcort_seg"),
        "transform": _first(folder, "T1_to_MNI_nonlin_field") or _first(folder, "T1_to_MNI_lin", endings=[".mat"]),
    }


def _freesurfer(folder: Path) -> Anatomy:
    labels = _first(folder, "aparc+aseg", "aparc.DKTatlas+aseg*", "aseg", endings=[".mgz"])
    return {"t1": _first(folder, "nu", "orig", "T1", endings=[".mgz"]), "tissue": labels, "atlas": labels}


def _places(root: Path, subject: str, session: str | None) -> list[str]:
    """Where a program may keep this session's results.

    Results for the subject as a whole count only if they can be of no other session, in which the head lay elsewhere.
    """
    if session is None:
        return [subject]
    with_t1 = {file.parent.parent.name for file in root.glob(f"{subject}/ses-*/anat/*_T1w.nii*")}
    sessions = with_t1 or {folder.name for folder in root.glob(f"{subject}/ses-*")}
    return [f"{subject}/{session}", f"{subject}_{session}", *[subject] * (sessions == {session})]


def _sources(root: Path, raw: Path, places: list[str]) -> Iterator[Anatomy]:
    """From the best segmentation to the least good."""
    patterns = ("derivatives/*", "derivatives/*/sourcedata/freesurfer", "derivatives/*/fmriprep")
    programs = [folder for pattern in patterns for folder in sorted(root.glob(pattern))]
    own = [folder / place for folder in programs for place in places if (folder / place).is_dir()]
    folders = [folder for folder in (*(each / "anat" for each in own), *own, raw) if folder.is_dir()]
    by_fsl = [each for folder in folders for each in sorted(folder.glob("*.anat"))]
    by_fsl += [each for folder in programs for each in sorted(folder.glob(f"{places[0].replace('/', '_')}[._]*anat"))]
    yield from map(_smriprep, folders)
    yield from map(_spm, folders)
    yield from map(_fsl_anat, [*by_fsl, *folders])
    yield from (_freesurfer(folder / "mri") for folder in own)


def anatomy_of(root: Path, scan: Path) -> Anatomy:
    """Fields of a `Scan` (tissue, t1, atlas, transform) that the BIDS folder `root` has for this scan."""
    subject, *between = scan.relative_to(root).parts[:-2]
    raw = scan.parent.parent / "anat"
    found: Anatomy = {"t1": _first(raw, "sub-*_part-mag*_T1w", "sub-*_T1w")}
    for source in _sources(root, raw, _places(root, subject, between[0] if between else None)):
        if source.get("atlas") and source["atlas"].suffix == ".mgz" and "subcort" in str(found.get("atlas")):
            del found["atlas"]  # FreeSurfer's has the cortex too
        found |= {name: file for name, file in source.items() if found.get(name) is None}
    if not found["t1"] and between and any(root.glob(f"{subject}/ses-*/anat/*_T1w.nii*")):
        warn(f"{subject}_{between[0]}: only another session has a T1 image. It is not used, as the head lay elsewhere.")
    return {name: file for name, file in found.items() if file is not None}
