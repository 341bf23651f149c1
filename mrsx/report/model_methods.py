"""The paragraphs of a methods section for a group model and for repeated scans."""

import json

import xarray as xr

from mrsx.report.model_tables import is_map

_ERRORS = (
    ("both amplitudes", "the Cramér-Rao bounds of both amplitudes, taken as independent"),
    ("from", "its standard error as a region's value"),
    ("else", "its bootstrap standard error, or its Cramér-Rao bound where it had none"),
    ("crlb", "its Cramér-Rao bound"),
)
_REPEATS = {
    "none": "",
    "within": " Scans were compared within participants, each of whom had an intercept of their own.",
    "averaged": " The scans of each participant were averaged first.",
}


def _error(result: xr.Dataset) -> str:
    return next((words for key, words in _ERRORS if key in result.attrs["error"]), "its standard error")


def _where(result: xr.Dataset) -> str:
    if "region" in result.dims:
        return "In each region"
    return (
        "For each metabolite"
        if not is_map(result)
        else "At each voxel" + " in MNI152" * ("to_template" in result.attrs)
    )


def _correction(model: xr.Dataset) -> str:
    record, places = json.loads(model.attrs["group_model"]), "regions" if "region" in model.dims else "voxels"
    if model.sizes.get("region", model.sizes.get("voxel")) == 1:
        return "P-values are two-sided, and were not corrected for the number of metabolites."
    text = (
        f"P-values are two-sided. They were corrected over the {places} of each metabolite, and not across metabolites,"
    )
    if not record["permutations"]:
        return f"{text} for the false discovery rate (Benjamini-Hochberg)."
    text += (
        f" for the family-wise error, by the maximum statistic in {record['permutations']} random sign flips of each "
        f"participant's residuals from the model without the term (Freedman-Lane; seed {record['seed']})."
    )
    if "p_cluster" in model:
        text += (
            f" Clusters of voxels with p < {record['cluster_threshold']:g} that share a face and a sign were tested "
            "by their mass in the same flips."
        )
    return text


def model_methods(model: xr.Dataset, *, brief: bool = False) -> str:
    """`brief` is for the regions, after the paragraph on the voxels."""
    record = json.loads(model.attrs["group_model"])
    if brief:
        return f"Regions were tested and corrected in the same way, by the model {record['formula']}."
    text = (
        f"{_where(model)}, the {record['quantity']} was fitted by the linear model {record['formula']}, in "
        f"{record['scans']} scans of {record['participants']} participants, and {record['test']} was tested."
        f"{_REPEATS[record['repeats']]} "
    )
    own = f", one for each level of {record['variances']}" if record["variances"] else ""
    if record["error"] == "none":
        text += f"Values were not weighted by their errors{own and '; the residual variances were estimated' + own}. "
    else:
        text += (
            f"Each value was weighted by the inverse of its variance: the square of {_error(model)}, plus a further "
            f"variance estimated there by restricted maximum likelihood{own}. Standard errors had the Knapp-Hartung "
            "adjustment, with Satterthwaite's degrees of freedom. "
        )
    if record["sandwich"]:
        text += "Errors were then taken from the scatter of the participants' own effects (cluster-robust). "
    least = f"A test needed {record['min_subjects']} participants with a good value at each level of the term."
    return f"{text}{least} {_correction(model)}"


def retest_methods(result: xr.Dataset) -> str:
    record = json.loads(result.attrs["retest"])
    return (
        f"{_where(result)}, the within-subject CV and ICC(1,1) of the {record['quantity']} came from a one-way "
        f"analysis of variance over the {record['participants']} participants with repeated scans. The CV was "
        f"compared with the one predicted from each value by {_error(result)}."
    )
