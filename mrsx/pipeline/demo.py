"""The study of `mrsx demo` and of the manual's walk-through."""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mrsx.errors import input_error
from mrsx.simulate.heads import simulate_heads
from mrsx.study.simulated import write_heads

_AGES = (34, 47, 52, 61, 29, 38, 58, 66, 41, 55, 46, 44)
_STUDY: dict[str, Any] = {
    "grid": (7, 7, 2),
    "voxel_size": (14, 14, 12),
    "effect": {"tNAA": -0.35},
    "subject_scatter": 0.04,
    "transients": 8,
    "amplitude_jitter": 0.03,
    "points": 512,
    "dwell": 8e-4,
}
_ABOUT = (
    "Simulated by mrsx demo. No real person is in these files.\n"
    "The patients have 35% less tNAA in a ball of 14 mm radius round (-28, -20, 24) in MNI152.\n"
    f"{_STUDY}\n"
)
OPTIONS: dict[str, Any] = {
    "space": "mni",
    "spacing": 5.0,
    "bootstrap": 20,
    "model": "group + age",
    "test": "group",
    "test_metabolites": ("tNAA", "tCho"),
    "tissue_bootstrap": 15,
    "group_by": "group",
    "region": "Left-Focus",
}


def write_study(output: str, say: Callable[[str], None]) -> Path:
    """Write the study below the folder `output`, unless it is there, and return its manifest."""
    if "://" in output:
        raise input_error(output, "the demo writes its scans to a local folder.", "Give one with -o.")
    folder = Path(output).expanduser() / "simulated"
    about = folder / "README.txt"
    if about.is_file() and about.read_bytes() == _ABOUT.encode():
        return folder / "study.csv"
    if folder.exists():
        raise input_error(folder, "it exists, and does not hold this demo's study.", "Give another folder with -o.")
    say(f"Simulating {len(_AGES)} subjects.")
    folder.parent.mkdir(parents=True, exist_ok=True)
    partial = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder.parent))
    try:
        heads = simulate_heads(len(_AGES), **_STUDY).assign_coords(age=("subject", list(_AGES)))
        write_heads(heads, partial / folder.name, spacing=3.0)
        (partial / folder.name / about.name).write_bytes(_ABOUT.encode())
        (partial / folder.name).rename(folder)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return folder / "study.csv"
