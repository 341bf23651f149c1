"""What the steps for whole grids find: the mask, the scalp's lipid, and how each voxel was excited."""

from enum import IntEnum
from typing import Any

from mrsx.schema.core import SIGNAL, VOXEL, Variable

# The chemical shift whose box is meant, unless another is named. Scanners excite between NAA and creatine.
BOX_PPM = 2.5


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
    "excited_share": Variable(SIGNAL, "float32", "", "share of the voxel inside this metabolite's box"),
    "excitation": Variable(VOXEL, "uint8", "", "how the voxel was excited", fill=0, attrs=_flags(Excitation)),
    "displacement": Variable(_AXES, "float64", "mm/ppm", "movement of the box along i, j and k as the ppm rises"),
    "displacement_source": Variable(_AXES, "uint8", "", "origin of the displacement", fill=0, attrs=_flags(BoxSource)),
}

GRID = MASK | LIPID | EXCITATION
