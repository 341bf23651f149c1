"""What the steps for whole grids find: the mask, the scalp's lipid, and how each voxel was excited."""

import re
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrsx.errors import input_error
from mrsx.schema.core import SIGNAL, VOXEL, Variable

# The chemical shift whose box is meant, unless another is named. Scanners excite between NAA and creatine.
BOX_PPM = 2.5
LEAST_SHARE = 0.5  # of a voxel that must have been excited


class LeftOut(IntEnum):
    KEPT = 0
    OUTSIDE_THE_BOX = 1
    SCALP = 2
    NO_SIGNAL = 3
    OUTSIDE_THE_BRAIN = 4  # by the tissue fractions


class Excitation(IntEnum):
    EVEN = 0
    UNEQUAL = 1
    WEAK = 2
    RIM = 3  # near a face of the box, where the displacement is unknown
    WATER_UNEQUAL = 4


class BoxSource(IntEnum):
    """Where the displacement along one axis came from."""

    NO_BOX = 0
    GIVEN = 1
    ESTIMATED = 2
    UNKNOWN = 3


def _flags(codes: type[IntEnum]) -> dict[str, Any]:
    return {"flag_values": [int(code) for code in codes], "flag_meanings": " ".join(c.name.lower() for c in codes)}


_SCAN = ("subject",)
_AXES = ("subject", "axis")

MASK = {
    "left_out": Variable(VOXEL, "uint8", "", "why the mask leaves the voxel out", fill=0, attrs=_flags(LeftOut)),
    "field_offset": Variable(VOXEL, "float32", "Hz", "how far the singlets lie towards higher ppm"),
    "box_ignored": Variable(_SCAN, "bool", "", "the signal lies elsewhere than the recorded box", fill=False),
}

LIPID = {
    "lipid": Variable(VOXEL, "float32", "", "height of the lipid left, over that of the brain's creatine or choline"),
    "lipid_removed": Variable(VOXEL, "float32", "", "height of the scalp's lipid taken out, on the scale of lipid"),
    "own_lipid": Variable(VOXEL, "bool", "", "its lipid arises inside the brain, and was kept", fill=False),
    "scalp_signals": Variable(_SCAN, "int16", "", "lipid signals learnt from the scalp; 0 if none", fill=0),
    "contaminated": Variable(VOXEL, "bool", "", "too much of the scalp's lipid is left", fill=False),
}

EXCITATION = {
    "excitation": Variable(VOXEL, "uint8", "", "how the voxel was excited", fill=0, attrs=_flags(Excitation)),
    "displacement": Variable(_AXES, "float64", "mm/ppm", "movement of the box along i, j and k as the ppm rises"),
    "displacement_source": Variable(_AXES, "uint8", "", "origin of the displacement", fill=0, attrs=_flags(BoxSource)),
    "found_box": Variable(("subject", "row", "column"), "float64", "", "from a cube to the box at 2.5 ppm, in i, j, k"),
    "edge_width": Variable(_AXES, "float64", "", "voxels over which a face is blurred; 0 for plain means"),
    "edge_rings": Variable(_AXES, "bool", "", "the faces ring, as with no filter in k-space", fill=False),
    "water_share": Variable(VOXEL, "float32", "", "share of the voxel inside the water reference's box"),
}

CORRECTED = {
    "excited_share": Variable(SIGNAL, "float32", "", "share of the voxel inside this metabolite's box"),
    "amplitude_corrected": Variable(SIGNAL, "float64", "", "amplitude over its excited share"),
    "ratio_corrected": Variable(SIGNAL, "float64", "", "ratio of the corrected amplitudes"),
    "concentration_corrected": Variable(SIGNAL, "float64", "mM", "concentration, corrected for the excited shares"),
}

PREPARED = MASK | LIPID | EXCITATION
FITTED = {"fitted": Variable(VOXEL, "bool", "", "a run gave the voxel to the fit", fill=False)}
GRID = PREPARED | CORRECTED | FITTED


def along_axes(name: str, value: Any) -> NDArray[np.float64]:
    """An option with two or three numbers, or their text, as (i, j, k). NaN stands for what is not given.

    >>> along_axes("displacement", "6, -4.5").tolist()
    [6.0, -4.5, nan]
    """
    unit = {"box_size": "mm above 0", "displacement": "mm per ppm", "pulse_bandwidths": "Hz"}[name]
    try:
        parts = (
            re.split(r"[\s,;x]+", value.strip()) if isinstance(value, str) else [np.nan] * 2 if value is None else value
        )
        numbers = np.array(parts, float)
    except (TypeError, ValueError):
        numbers = np.zeros(1)
    wrong = {"box_size": numbers <= 0, "displacement": abs(numbers) > 100, "pulse_bandwidths": abs(numbers) < 100}[name]
    if numbers.shape not in ((2,), (3,)) or wrong.any() or np.isinf(numbers).any():
        raise input_error(name, f"{value!r:.60} is not usable.", f"Give {unit} along i and j, and k if there is one.")
    return np.pad(numbers, (0, 3 - len(numbers)), constant_values=np.nan)


def voxel_sizes(affine: NDArray[Any]) -> NDArray[Any]:
    """mm along i, j and k; 1 for a scan with no position."""
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    return np.where(sizes > 0, sizes, 1.0)
