"""The estimates of a voxel's error side by side, and what it means when they disagree."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mrsx.apply import finish
from mrsx.schema.cohort import validate
from mrsx.schema.errors import BUDGET, FINDINGS
from mrsx.uncertainty.bootstrap import bootstrap, residual_bootstrap
from mrsx.uncertainty.er_arsos import er_arsos, unsuited
from mrsx.uncertainty.model_error import model_error

ESTIMATES = {
    "crlb": "CRLB",
    "bootstrap_se": "bootstrap",
    "residual_bootstrap_se": "residual bootstrap",
    "er_arsos_sd": "ER-ARSOS",
    "model_sd": "baseline sweep",
}
MEANINGS = {
    "not_run": "It was not fitted.",
    "consistent": "The estimates agree, so noise sets the error and the CRLB is fair.",
    "not_detected": "Not detected: it is within twice its error of zero. Keep the value in group means.",
    "unstable": "The transients vary by more than their noise, as after motion or drift. Report the bootstrap's error.",
    "outliers": (
        "Some transients are unlike the rest. Check that they were rejected; if so, the bootstrap's error holds."
    ),
    "model": (
        "The choice of baseline moves it more than noise does. More averaging will not help; compare only like fits."
    ),
    "bound_too_wide": (
        "It scatters less than the CRLB says, because a prior or the limit at zero holds it. It may be biased."
    ),
}
_PARTS = {"bootstrap": "se", "residual_bootstrap": "se", "er_arsos": "calibrated_sd", "model_error": "model_sd"}
_OUTLYING = 2.0


def budget_of(fit: xr.Dataset, parts: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """From a fit, and the results of any of the methods, by their names."""
    out = xr.Dataset(
        {name: fit.variables[name] for name in ("amplitude", "crlb")}, {"metabolite": fit["metabolite"].values}
    )
    for (method, name), title in zip(_PARTS.items(), list(ESTIMATES)[1:], strict=True):
        if method in parts:
            out[title] = parts[method].variables[name]
    crlb = out["crlb"]
    se, ranks, model = (out.get(name, crlb * np.nan) for name in ("bootstrap_se", "er_arsos_sd", "model_sd"))
    random = np.fmax(np.fmax(crlb, se), out.get("residual_bootstrap_se", crlb))
    # A standard error from N units is itself uncertain by 1 / sqrt(2 (N - 1)).
    units = xr.DataArray(parts["bootstrap"].variables["n_units"]).clip(2) if "bootstrap" in parts else 2
    slack = np.maximum(1.25, 1 + 2.5 / np.sqrt(2.0 * (units - 1)))
    out["detected"] = out["amplitude"] > 2 * random
    tests = {
        "bound_too_wide": se * slack < crlb,
        "model": model > random,
        "unstable": (se > slack * crlb) & ~(model > se),
        "outliers": ranks > _OUTLYING * np.fmax(random, model),
        "not_detected": ~out["detected"],
        "not_run": out["amplitude"].isnull(),
    }
    out["finding"] = xr.ones_like(crlb)
    for name, holds in tests.items():  # a later one outranks an earlier
        out["finding"] = out["finding"].where(~holds, FINDINGS.index(name))
    return finish(out, fit, BUDGET, "error_budget", methods=[method for method in _PARTS if method in parts])


def error_budget(
    ds: xr.Dataset, basis: xr.DataArray, *, n_resamples: int = 300, seed: int = 0, **options: Any
) -> xr.Dataset:
    """Set `crlb`, `bootstrap_se`, `er_arsos_sd` and `model_sd` side by side, with `detected` and a `finding`.

    Averaged scans get `residual_bootstrap_se` in the place of the two that need transients.

    Parameters
    ----------
    ds, basis, options : as for `fit`.
    n_resamples : of the bootstrap, 300 by default.
    seed : of its draws, 0 by default.

    Returns
    -------
    A Dataset (subject, voxel, metabolite), lazy if `ds` is. `explain_budget` puts it in words.
    """
    ds, parts = validate(ds), {"model_error": model_error(ds, basis, **options)}
    drawing: dict[str, Any] = {"n_resamples": n_resamples, "seed": seed, "concentrations": False, **options}
    if (ds["n_acquisitions"] > 1).any():
        parts["bootstrap"] = bootstrap(ds, basis, corrected=True, **drawing)
    if (ds["n_acquisitions"] == 1).any():
        parts["residual_bootstrap"] = residual_bootstrap(ds, basis, **drawing)
    if not unsuited(ds).all():
        parts["er_arsos"] = er_arsos(ds, basis, **options)
    return budget_of(parts["model_error"], parts)


def explain_budget(budget: xr.Dataset) -> pd.DataFrame:
    """For each metabolite: the median of each estimate in percent of the amplitude, and the commonest finding.

    Parameters
    ----------
    budget : the result of `error_budget`.

    Returns
    -------
    A DataFrame with a row for each metabolite.
    """
    names = [name for name in ESTIMATES if name in budget]
    budget, rows = budget[["amplitude", "finding", *names]].reset_coords(drop=True).compute(), {}
    for metabolite in budget["metabolite"].values:
        own = {name: values.values.ravel() for name, values in budget.sel(metabolite=metabolite).items()}
        fitted = own["finding"] > 0
        counts = np.bincount(own["finding"][fitted].astype(int), minlength=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            row = {
                f"{ESTIMATES[n]} %": pd.Series(100 * own[n][fitted] / own["amplitude"][fitted]).median() for n in names
            }
        finding = FINDINGS[counts.argmax()]
        rows[metabolite] = row | {
            "finding": finding,
            "share of voxels": int(counts.max()) / max(int(counts.sum()), 1),
            "meaning": MEANINGS[finding],
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("metabolite")
