"""Where voxels lie in the brain, and the values of regions."""

from enum import IntEnum

from mrsx.schema.core import VOXEL, Variable


class RegionStatus(IntEnum):
    NO_ATLAS = 0
    OK = 1
    NOT_COVERED = 2  # no good voxel lies in it
    TOO_SMALL = 3  # the voxels cannot tell it from its neighbours


_FLAGS = {
    "flag_values": [int(s) for s in RegionStatus],
    "flag_meanings": " ".join(s.name.lower() for s in RegionStatus),
}
_REGION = ("subject", "region", "metabolite")

PLACES = {
    "template_affine": Variable(
        (*VOXEL, "row", "column"), "float32", "mm", "from (i, j, k) to MNI152, near this voxel; NaN if unknown"
    ),
    "noise_correlation": Variable(("subject", "axis"), "float32", "", "of neighbouring voxels along i, j and k"),
}

REGIONS = {
    "value": Variable(_REGION, "float64", "", "value of the region, unmixed from its neighbours"),
    "se": Variable(_REGION, "float64", "", "standard error of that value"),
    "n_voxels": Variable(_REGION, "int32", "", "good voxels of which the region fills at least 5%", fill=0),
    "coverage": Variable(_REGION, "float64", "", "share of the region's volume that lies in good voxels"),
    "region_status": Variable(_REGION, "uint8", "", "whether the region has a value", fill=0, attrs=_FLAGS),
    "snr": Variable(("subject",), "float64", "", "median SNR of the scan's good voxels"),
    "fwhm": Variable(("subject",), "float64", "Hz", "median linewidth of the scan's good voxels"),
    "region_name": Variable(("region",), "str", "", "name of the region, or its label", fill=""),
}
