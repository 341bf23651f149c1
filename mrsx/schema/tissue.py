"""The results of the analyses by tissue fraction, and the reasons for leaving a subject out of a method."""

from enum import IntEnum

from mrsx.schema.core import SIGNAL, VOXEL, Variable


class LeftOut(IntEnum):
    USED = 0
    NO_TISSUE_MAPS = 1
    FAILED_SCAN = 2
    TOO_FEW_VOXELS = 3
    TOO_FEW_BLOCKS = 4
    NO_TISSUE_CONTRAST = 5
    NO_SCALE = 6


_FLAGS = {"flag_values": [int(r) for r in LeftOut], "flag_meanings": " ".join(r.name.lower() for r in LeftOut)}
LEFT_OUT = Variable(
    ("subject", "window"), "uint8", "", "why a subject was left out; 0 if it was used", ("window",), 0, _FLAGS
)


def _per_window(dims: tuple[str, ...], meaning: str) -> Variable:
    return Variable((*dims, "window"), "float64", "", meaning, ("window",))


_SAMPLE = {
    "n_voxels": Variable(("subject",), "int32", "", "fitted voxels with enough grey and white matter", fill=0),
    "n_blocks": Variable(("subject",), "int32", "", "units resampled; in the poorest slice, if by slice", fill=0),
    "left_out": LEFT_OUT,
}

TISSUE_BOOTSTRAP = _SAMPLE | {
    "window_mean": _per_window(SIGNAL, "mean over the window of voxels nearest in white matter fraction"),
    "window_se": _per_window(SIGNAL, "bootstrap standard error of the window mean"),
    "voxel_se": _per_window(SIGNAL, "window_se scaled to one voxel, for comparison with its bound"),
    "window_crlb": _per_window(SIGNAL, "window mean of the Cramér-Rao bound, as an SD"),
    "window_relative_crlb": _per_window(SIGNAL, "window mean of the bound over the value"),
    "correlation": _per_window(
        ("subject", "metabolite"), "Pearson's r of window_relative_crlb with window_se / window_mean"
    ),
    "distance": _per_window(
        ("subject", "metabolite"), "mean of window_relative_crlb less mean of window_se / window_mean"
    ),
    "slice_correlation": _per_window(("subject", "slice", "metabolite"), "correlation within one slice"),
    "slice_distance": _per_window(("subject", "slice", "metabolite"), "distance within one slice"),
    "used": Variable(VOXEL, "bool", "", "voxels that are fitted and hold enough tissue", fill=False),
}

_PURE = ("subject", "tissue", "metabolite")
TISSUE_REGRESSION = _SAMPLE | {
    "pure": Variable(_PURE, "float64", "", "value in pure grey and pure white matter, and their difference"),
    "se": Variable(_PURE, "float64", "", "bootstrap standard error"),
    "ci_low": Variable(_PURE, "float64", "", "lower end of the bootstrap percentile interval"),
    "ci_high": Variable(_PURE, "float64", "", "upper end of the bootstrap percentile interval"),
}

# A run gives these beside the regression of the amplitudes, for scans that have concentrations.
REGRESSION_IN_MM = {
    f"concentration_{name}": Variable(_PURE, "float64", "mM", TISSUE_REGRESSION[name].meaning)
    for name in ("pure", "se", "ci_low", "ci_high")
}
