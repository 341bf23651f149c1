"""The names of an atlas's regions, from a table beside it or from FreeSurfer's numbering."""

import csv
import re
from pathlib import Path

from mrsx import limits
from mrsx.errors import InputError, warn
from mrsx.text import read_text

_SUBCORTICAL = {  # name: (left, right)
    "Cerebral-White-Matter": (2, 41),
    "Cerebral-Cortex": (3, 42),
    "Lateral-Ventricle": (4, 43),
    "Inf-Lat-Vent": (5, 44),
    "Cerebellum-White-Matter": (7, 46),
    "Cerebellum-Cortex": (8, 47),
    "Thalamus": (10, 49),
    "Caudate": (11, 50),
    "Putamen": (12, 51),
    "Pallidum": (13, 52),
    "Hippocampus": (17, 53),
    "Amygdala": (18, 54),
    "Accumbens-area": (26, 58),
    "VentralDC": (28, 60),
    "vessel": (30, 62),
    "choroid-plexus": (31, 63),
}
_MIDLINE = {
    **{14: "3rd-Ventricle", 15: "4th-Ventricle", 16: "Brain-Stem", 24: "CSF", 72: "5th-Ventricle"},
    **{77: "WM-hypointensities", 80: "non-WM-hypointensities", 85: "Optic-Chiasm"},
    **{251: "CC_Posterior", 252: "CC_Mid_Posterior", 253: "CC_Central", 254: "CC_Mid_Anterior", 255: "CC_Anterior"},
}
_DESIKAN_KILLIANY = """
    unknown bankssts caudalanteriorcingulate caudalmiddlefrontal corpuscallosum cuneus entorhinal fusiform
    inferiorparietal inferiortemporal isthmuscingulate lateraloccipital lateralorbitofrontal lingual
    medialorbitofrontal middletemporal parahippocampal paracentral parsopercularis parsorbitalis parstriangularis
    pericalcarine postcentral posteriorcingulate precentral precuneus rostralanteriorcingulate rostralmiddlefrontal
    superiorfrontal superiorparietal superiortemporal supramarginal frontalpole temporalpole transversetemporal insula
"""
_PARCELS = {1000: "ctx-lh-", 2000: "ctx-rh-", 3000: "wm-lh-", 4000: "wm-rh-"}

FREESURFER = {
    **{left: f"Left-{name}" for name, (left, _) in _SUBCORTICAL.items()},
    **{right: f"Right-{name}" for name, (_, right) in _SUBCORTICAL.items()},
    **_MIDLINE,
    **{base + n: side + name for base, side in _PARCELS.items() for n, name in enumerate(_DESIKAN_KILLIANY.split())},
    **{5001: "Left-UnsegmentedWhiteMatter", 5002: "Right-UnsegmentedWhiteMatter"},
}

_FREESURFER_WM = (2, 41, 7, 46, 16, 28, 60, 77, 78, 79, 85, *range(251, 256), *range(3000, 3036), *range(4000, 4036))
_FREESURFER_GM = (3, 42, 8, 47, 9, 48, 10, 49, 11, 50, 12, 51, 13, 52, 17, 53, 18, 54, 26, 58, 80, 81, 82)
_CORTEX = (*range(1000, 1036), *range(2000, 2036), *range(11100, 11176), *range(12100, 12176))
FREESURFER_TISSUES = {
    "gm": (*_FREESURFER_GM, *_CORTEX),
    "wm": (*_FREESURFER_WM, 5001, 5002),
    "csf": (4, 43, 5, 44, 14, 15, 24, 72, 31, 63),
    "other": (29, 61, 30, 62),
}

_INDEX_COLUMNS = ("index", "label", "id", "value", "number")
_NAME_COLUMNS = ("name", "region", "label_name", "labelname", "structure", "label")
_WHOLE_NUMBER = re.compile(r"\d{1,9}")


def has_freesurfer_labels(path: Path) -> bool:
    """By its name, as FreeSurfer, FastSurfer, fMRIPrep and FSL's FIRST give it."""
    return re.search(r"aseg|wmparc|subcort_seg|firstseg", path.name.lower()) is not None


def _cells(line: str) -> list[str]:
    separator = next((mark for mark in "\t;," if mark in line), None)
    cells = next(csv.reader([line], delimiter=separator)) if separator else line.split()
    return [cell.strip() for cell in cells]


def parse_names(text: str) -> dict[int, str]:
    """Rows of a label and a name. A header may name the columns, and further columns are ignored.

    >>> parse_names("# a comment\\n10 Left-Thalamus 0 118 14 0")
    {10: 'Left-Thalamus'}
    >>> parse_names("Name;Index\\nleft thalamus;1")
    {1: 'left thalamus'}
    """
    index, name, names = 0, 1, dict[int, str]()
    for line in text.splitlines():
        cells = [] if line.lstrip().startswith("#") else _cells(line)
        words = [cell.lower() for cell in cells]
        indices = [words.index(word) for word in _INDEX_COLUMNS if word in words]
        others = [words.index(word) for word in _NAME_COLUMNS if word in words and words.index(word) not in indices[:1]]
        if not names and indices and others:
            index, name = indices[0], others[0]
        elif len(cells) > max(index, name) and _WHOLE_NUMBER.fullmatch(cells[index]):
            plain_words = cells == line.split() and name == 1 and not any(map(_WHOLE_NUMBER.fullmatch, cells[2:]))
            names[int(cells[index])] = " ".join(cells[1:]) if plain_words else cells[name]
    return names


def names_beside(atlas: Path) -> dict[int, str]:
    """The names for ATLAS.nii.gz, from ATLAS.tsv, .csv, .txt or .nii.txt; else FreeSurfer's, if it is one of theirs."""
    stem = re.sub(r"(?i)\.(nii(\.gz)?|mgz|mgh)$", "", atlas.name)
    for ending in (".tsv", ".csv", ".txt", ".nii.txt"):
        if (table := atlas.with_name(stem + ending)).is_file():
            try:
                names = parse_names(read_text(table, limit=limits.HEADER_BYTES))
            except (InputError, csv.Error) as error:
                warn(f"{table}: the regions keep their numbers, because it cannot be read ({error}).")
                continue
            if names:
                return names
            warn(f"{table}: the regions keep their numbers, because it has no rows of a label and a name.")
    return FREESURFER if has_freesurfer_labels(atlas) else {}
