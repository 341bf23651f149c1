"""The results of averaging across subjects, and of comparing groups."""

from mrsx.schema.core import Variable


def _of(dims: tuple[str, ...], meaning: str, outer: str = "size") -> Variable:
    return Variable((outer, *dims), "float64", "", meaning, (outer,))


_SIGNAL = ("voxel", "metabolite")
_STATISTICS = {
    "sd": "SD of single subjects' estimates, from that of the subsets",
    "sem": "standard error of the mean over subjects",
    "ci_low": "lower end of the mean's t interval",
    "ci_high": "upper end of the mean's t interval",
}

SUBSETS = {
    "amplitude": _of(_SIGNAL, "mean over the subsets' fits"),
    "ratio": _of(_SIGNAL, "mean over the subsets of the ratio to the reference"),
    **{name: _of(_SIGNAL, meaning) for name, meaning in _STATISTICS.items()},
    **{f"ratio_{name}": _of(_SIGNAL, f"{meaning}, for the ratio") for name, meaning in _STATISTICS.items()},
    "subset_sd": _of(_SIGNAL, "SD over the subsets, uncorrected"),
    "crlb": _of(_SIGNAL, "mean Cramér-Rao bound of a subset's fit"),
    "snr": _of(("voxel",), "mean SNR of a subset's average"),
    "subset_amplitude": _of(("subset", *_SIGNAL), "amplitude of each subset's average"),
    "subset_ratio": _of(("subset", *_SIGNAL), "ratio of each subset's average"),
    "n_subjects": Variable(("size", "voxel"), "int32", "", "subjects with a usable spectrum there", ("size",), 0),
    "n_failed": Variable(("size", "voxel"), "int32", "", "fits that did not converge", ("size",), 0),
    "subset_size": Variable(("size", "voxel"), "int32", "", "subjects in each average", ("size",), 0),
    "included": Variable(("size", "voxel", "member"), "bool", "", "who has a usable spectrum there", ("size",), False),
}

GROUPS = {
    "mean": _of(_SIGNAL, "mean of each group", "group"),
    "group_sd": _of(_SIGNAL, "SD of single subjects' estimates in each group", "group"),
    "group_snr": _of(("voxel",), "SNR of each group's subsets", "group"),
    "group_size": _of(("voxel",), "subset size of each group", "group"),
    "group_subjects": _of(("voxel",), "independent subjects in each group", "group"),
    "difference": _of(_SIGNAL, "a group's mean less that of the first", "contrast"),
    "difference_se": _of(_SIGNAL, "standard error of the difference", "contrast"),
    "difference_ci_low": _of(_SIGNAL, "lower end of the difference's interval", "contrast"),
    "difference_ci_high": _of(_SIGNAL, "upper end of the difference's interval", "contrast"),
    "t": _of(_SIGNAL, "Welch's t", "contrast"),
    "dof": _of(_SIGNAL, "its degrees of freedom, from the subjects", "contrast"),
    "p_value": _of(_SIGNAL, "two-sided, with no correction for multiple tests", "contrast"),
}
