"""The results of the methods that estimate a voxel's error from its own data."""

from mrsx.schema.core import SIGNAL, VOXEL, Variable
from mrsx.schema.fit import FIT

LINESHAPE = {"shift": "ppm", "phase": "rad", "fwhm": "Hz"}


def _signal(meaning: str, unit: str = "", *more: str) -> Variable:
    return Variable((*SIGNAL, *more), "float64", unit, meaning)


def _spread(prefix: str, of: str, unit: str = "") -> dict[str, Variable]:
    return {
        f"{prefix}se": _signal(f"bootstrap standard error of the {of}", unit),
        f"{prefix}ci_low": _signal(f"lower end of the {of}'s percentile interval", unit),
        f"{prefix}ci_high": _signal(f"upper end of the {of}'s percentile interval", unit),
        f"{prefix}resamples": _signal(f"the {of} in each resample", unit, "resample"),
    }


_FULL_FIT = {name: FIT[name] for name in ("amplitude", "crlb", "ratio", "ratio_crlb", "status")}

BOOTSTRAP = {
    **_FULL_FIT,
    **_spread("", "amplitude"),
    **_spread("ratio_", "ratio"),
    **_spread("concentration_", "concentration", "mM"),
    "n_failed": Variable(VOXEL, "int32", "", "refits that did not converge, and were left out", fill=0),
    "n_units": Variable(VOXEL, "int32", "", "transients, cycles or blocks drawn from, in the poorest echo", fill=0),
}

ER_ARSOS = {
    "amplitude": _signal("mean over the fits of the recombined signals"),
    "sd": _signal("SD over those fits, as published"),
    "calibrated_sd": _signal("that SD over its ratio to the standard error in Gaussian noise"),
    "error_factor": _signal("the published SD over the Cramér-Rao bound"),
    "plain_amplitude": _signal("amplitude of the plain average of all transients"),
    "crlb": _signal("Cramér-Rao bound of that amplitude"),
    "rank_amplitude": _signal("amplitude of each recombined signal, from the outermost ranks in", "", "rank"),
    **{
        f"{name}{suffix}": Variable(VOXEL, "float64", unit * (suffix != "_error_factor"), f"{meaning} of the {name}")
        for name, unit in LINESHAPE.items()
        for suffix, meaning in (("", "mean"), ("_sd", "SD"), ("_crlb", "bound"), ("_error_factor", "error factor"))
    },
    "skewness": Variable(VOXEL, "float64", "", "mean squared skewness across transients, over its Gaussian value"),
    "kurtosis": Variable(VOXEL, "float64", "", "mean kurtosis across transients, less its Gaussian value"),
    "skewness_p": Variable(VOXEL, "float64", "", "chance of a skewness as large in Gaussian transients"),
    "kurtosis_p": Variable(VOXEL, "float64", "", "chance of a kurtosis as far off in Gaussian transients"),
    "variance_p": Variable(VOXEL, "float64", "", "chance that the start of the signal varies as much beyond its end"),
    "reliable": Variable(VOXEL, "bool", "", "the three tests together pass at the level given", fill=False),
    "n_failed": BOOTSTRAP["n_failed"],
    "status": FIT["status"],
    "signal": Variable((*VOXEL, "rank", "time"), "complex64", "", "the recombined signals"),
    "ranked": Variable((*VOXEL, "acquisition", "time"), "complex64", "", "the signal of each rank"),
}

MODEL_ERROR = {
    **_FULL_FIT,
    "model_sd": _signal("SD of the amplitude over the baselines"),
    "model_low": _signal("least amplitude over the baselines"),
    "model_high": _signal("greatest amplitude over the baselines"),
    "ratio_model_sd": _signal("SD of the ratio over the baselines"),
    "swept_amplitude": _signal("amplitude under each baseline", "", "trial_stiffness"),
}

FINDINGS = ("not_run", "consistent", "not_detected", "unstable", "outliers", "model", "bound_too_wide")
_FLAGS = {"flag_values": list(range(len(FINDINGS))), "flag_meanings": " ".join(FINDINGS)}

BUDGET = {
    "amplitude": FIT["amplitude"],
    "crlb": FIT["crlb"],
    "bootstrap_se": _signal("standard error by bootstrap over transients"),
    "residual_bootstrap_se": _signal("standard error by bootstrap of the residual"),
    "er_arsos_sd": _signal("calibrated SD of ER-ARSOS"),
    "model_sd": MODEL_ERROR["model_sd"],
    "detected": Variable(SIGNAL, "bool", "", "the amplitude exceeds twice its random error", fill=False),
    "finding": Variable(SIGNAL, "uint8", "", "what the estimates say together", fill=0, attrs=_FLAGS),
}
