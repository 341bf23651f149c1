"""The results of models across subjects. Each has the dim region in the place of voxel, if its input had."""

from enum import IntEnum

from mrsx.schema.core import Variable


class ModelStatus(IntEnum):
    OK = 1
    TOO_FEW = 2
    CONFOUNDED = 3  # among the subjects that have a value there
    NO_SCATTER = 4  # as in the ratio of the reference to itself


_FLAGS = {"flag_values": [int(s) for s in ModelStatus], "flag_meanings": " ".join(s.name.lower() for s in ModelStatus)}
_PLACE = ("voxel", "metabolite")


def _number(meaning: str, *outer: str) -> Variable:
    return Variable((*outer, *_PLACE), "float64", "", meaning, outer)


def _count(meaning: str) -> Variable:
    return Variable(_PLACE, "int32", "", meaning, fill=0)


def _status(*outer: str) -> Variable:
    return Variable((*outer, *_PLACE), "uint8", "", "whether the place could be tested", fill=0, attrs=_FLAGS)


GROUP_MODEL = {
    "effect": _number("change of the value with the tested term", "contrast"),
    "se": _number("standard error of the effect", "contrast"),
    "ci_low": _number("lower end of the effect's 95% interval", "contrast"),
    "ci_high": _number("upper end of the effect's 95% interval", "contrast"),
    "t": _number("the effect over its standard error", "contrast"),
    "p_contrast": _number("two-sided p of one contrast, uncorrected", "contrast"),
    "f": _number("F of all contrasts together"),
    "dof": _number("degrees of freedom of the error"),
    "p": _number("two-sided p of the term, uncorrected"),
    "p_fdr": _number("p adjusted for the false discovery rate over the places of one metabolite"),
    "mean": _number("weighted mean of the values"),
    "between_sd": _number("SD of the values beyond the model and their errors"),
    "n_subjects": _count("participants whose values count"),
    "model_status": _status(),
}

PERMUTED = {
    "p_permutation": _number("p by permutation, uncorrected"),
    "p_corrected": _number("p corrected for the family-wise error over the places of one metabolite"),
    "p_cluster": _number("corrected p of the cluster that holds the voxel, by its mass; 1 outside clusters"),
    "cluster": _count("number of that cluster, from the heaviest; 0 outside clusters"),
}

CHECKS = {
    "spread_ratio": Variable(("metabolite",), "float64", "", "residual SD of the widest level over the narrowest"),
    "spread_p": Variable(("metabolite",), "float64", "", "chance of that ratio if the variances are as modelled"),
    "quality_p": Variable(("measure",), "float64", "", "p of the tested term for each scan's median of the measure"),
}

DEVIATIONS = {
    "deviation": _number("the value less that expected of a control with the same covariates", "subject"),
    "expected": _number("that expected value", "subject"),
    "se": _number("SD of the deviation in a control measured as precisely", "subject"),
    "t": _number("the deviation over that SD", "subject"),
    "z": _number("the normal score of the same p", "subject"),
    "p": _number("two-sided p, uncorrected", "subject"),
    "p_corrected": _number("p corrected over the places of one metabolite, by Holm's method", "subject"),
    "p_fdr": _number("p adjusted for the false discovery rate over the same places", "subject"),
    "n_controls": _count("controls whose values count"),
    "model_status": _status("subject"),
}

RETEST = {
    "mean": _number("mean over the participants"),
    "within_sd": _number("SD between scans of one participant"),
    "within_sd_low": _number("lower end of its 95% interval"),
    "within_sd_high": _number("upper end of its 95% interval"),
    "within_cv": _number("that SD over the mean"),
    "predicted_sd": _number("the SD that the values' errors predict"),
    "predicted_cv": _number("that SD over the mean"),
    "error_ratio": _number("the SD within participants over the predicted one"),
    "between_sd": _number("SD between participants, without that within them"),
    "icc": _number("intraclass correlation of one scan, ICC(1,1)"),
    "icc_low": _number("lower end of its 95% interval"),
    "icc_high": _number("upper end of its 95% interval"),
    "n_subjects": _count("participants with two values or more"),
    "model_status": _status(),
}

_BY_SCAN = ("subject", "metabolite")
PEAKS = {
    "peak_value": Variable(_BY_SCAN, "float64", "", "the scan's value at the place of the least p"),
    "peak_error": Variable(_BY_SCAN, "float64", "", "the error of that value"),
    "tested_level": Variable(("subject",), "str", "", "the scan's level of the tested term", fill=""),
    "tested_number": Variable(_BY_SCAN, "float64", "", "the scan's value of the number in the tested term"),
    "person": Variable(("subject",), "str", "", "the scan's participant; empty if it does not count", fill=""),
}
