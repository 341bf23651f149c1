"""The geometry in a Siemens RDA header that spec2nii leaves out: the excited box, and the thickness of 3D slices."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mrsx.errors import warn
from mrsx.formats.recording import Recording
from mrsx.text import as_number, decode, first_bytes


def _header(path: Path) -> dict[str, float]:
    text = decode(first_bytes(path, 2**16).partition(b">>> End of header")[0])
    pairs = (line.split(":", 1) for line in text.split("\n") if ":" in line)
    return {key.strip().lower(): as_number(value) for key, value in pairs}


def with_geometry(recording: Recording, path: Path) -> Recording:
    """A grid that was converted from `path`, with its excited box. A single voxel stays as it is."""
    if recording.grid == (1, 1, 1) or recording.affine is None:
        return recording
    header, affine = _header(path), recording.affine.copy()

    def numbers(*keys: str) -> np.ndarray:
        return np.array([header.get(key.lower(), np.nan) for key in keys])

    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    centre = numbers("VOIPositionSag", "VOIPositionCor", "VOIPositionTra") * [-1, -1, 1]
    sides = numbers("VOIReadoutFOV", "VOIPhaseFOV", "VOIThickness")
    if recording.grid[2] > 1:
        if (spacing := header.get("pixelspacing3d", np.nan)) > 0:
            affine[:3, 2] = directions[:, 2] * spacing
        warn(f"{path}: the position of the slices of a 3D RDA file is untested. Check a map against the anatomy.")
    if not (np.isfinite(centre).all() and (sides > 0).all()):
        return replace(recording, affine=affine)
    box = np.eye(4)
    box[:3, :3], box[:3, 3] = directions * sides, centre
    return replace(recording, affine=affine, excited_box=box)
