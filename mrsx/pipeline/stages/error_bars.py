"""The methods that estimate the error within a voxel, and the budget that sets them side by side."""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import xarray as xr

from mrsx.pipeline.option import Option, Options, at_least
from mrsx.pipeline.stage import ROOT, Request, ScanView, Stage, require
from mrsx.pipeline.stages.fit import basis_of, fit_keywords

_TITLE = "Error bars"
_METHODS = ("bootstrap", "residual_bootstrap", "er_arsos", "model_error")
_SECONDS_PER_RESAMPLE = 0.0002
_IN_MM = ("se", "ci_low", "ci_high")
BUDGET_RESAMPLES = 300
# The value that the budget gives to the option of a method that was not asked for by name.
WHERE_POSSIBLE = "where possible"


def resamples_of(options: Options, method: str) -> int:
    """How many resamples a bootstrap draws."""
    return BUDGET_RESAMPLES if options[method] == WHERE_POSSIBLE else options[method]


def _has_transients(ds: xr.Dataset) -> bool:
    return ds.sizes["acquisition"] > 1


def _check_transients(method: str, request: Request) -> None:
    if request.options[method] != WHERE_POSSIBLE:
        cause = "it is averaged already, so it has no transients for the bootstrap or ER-ARSOS."
        require(request, _has_transients, cause, "Use --residual-bootstrap, which sees noise but not motion.")


def _refit(method: Any, scan: ScanView, **keywords: Any) -> xr.Dataset:
    return method(scan.signals, basis_of(scan.signals, scan.options), **keywords, **fit_keywords(scan.options))


def _drawing(scan: ScanView, method: str) -> dict[str, Any]:
    return {"n_resamples": resamples_of(scan.options, method), "seed": scan.options["seed"], "concentrations": False}


def _bootstrap(scan: ScanView) -> xr.Dataset | None:
    from mrsx.uncertainty.bootstrap import bootstrap

    if scan.options["bootstrap"] == WHERE_POSSIBLE and not _has_transients(scan.signals):
        return None
    return _refit(bootstrap, scan, block=scan.options["bootstrap_block"], **_drawing(scan, "bootstrap"))


def _residual_bootstrap(scan: ScanView) -> xr.Dataset | None:
    from mrsx.uncertainty.bootstrap import residual_bootstrap

    if scan.options["residual_bootstrap"] == WHERE_POSSIBLE and _has_transients(scan.signals):
        return None
    return _refit(residual_bootstrap, scan, **_drawing(scan, "residual_bootstrap"))


def _er_arsos(scan: ScanView) -> xr.Dataset | None:
    from mrsx.uncertainty.er_arsos import er_arsos, unsuited

    if scan.options["er_arsos"] == WHERE_POSSIBLE and unsuited(scan.signals).any():
        return None
    return _refit(er_arsos, scan)


def _model_error(scan: ScanView) -> xr.Dataset | None:
    from mrsx.uncertainty.model_error import model_error

    if scan.options["model_error"] == WHERE_POSSIBLE and not scan.options["baseline"]:
        return None
    return _refit(model_error, scan)


def _failed_refits(method: str, scan: ScanView) -> Iterator[str]:
    result = scan.result(method)
    if result is not None and "n_failed" in result and (count := int(result["n_failed"].sum())):
        yield f"{count} refits of {method} did not converge, and were left out."


def _error_columns(method: str) -> dict[str, str]:
    return {f"{of}se": f"_{of}{method}_se" for of in ("", "ratio_", "concentration_")}


def _budget(scan: ScanView) -> xr.Dataset | None:
    from mrsx.uncertainty.error_budget import budget_of

    results = {method: result for method in _METHODS if (result := scan.result(method)) is not None}
    return budget_of(scan.fit, results) if results else None


def _budget_rows(scan: ScanView) -> Any:
    from mrsx.uncertainty.error_budget import explain_budget

    budget = scan.result("error_budget")
    assert budget is not None
    return json.loads(explain_budget(budget).reset_index().to_json(orient="records"))


def _all_methods(options: Options) -> Options:
    return {method: options[method] or WHERE_POSSIBLE for method in _METHODS} if options["error_budget"] else {}


def _resamples(name: str, text: str) -> Option:
    return Option(name, int, 0, text, metavar="N", check=at_least(2, or_zero=True))


BOOTSTRAP = Stage(
    name="bootstrap",
    title=_TITLE,
    over="voxels",
    run=_bootstrap,
    options=(
        _resamples("bootstrap", "Bootstrap over transients, with N resamples."),
        Option(
            "bootstrap_block",
            int,
            None,
            "Transients drawn together.  [default: a phase cycle]",
            metavar="N",
            check=at_least(1),
        ),
        Option("seed", int, 0, "Of all resampling.", check=at_least(0)),
    ),
    needs=(ROOT,),
    wanted=lambda options: options["bootstrap"],
    check=partial(_check_transients, "bootstrap"),
    seconds=lambda options: _SECONDS_PER_RESAMPLE * resamples_of(options, "bootstrap"),
    columns=_error_columns("bootstrap"),
    in_mm=_IN_MM,
    notes=partial(_failed_refits, "bootstrap"),
)

RESIDUAL_BOOTSTRAP = Stage(
    name="residual_bootstrap",
    title=_TITLE,
    over="voxels",
    run=_residual_bootstrap,
    options=(_resamples("residual_bootstrap", "Bootstrap of the residual, for averaged scans."),),
    needs=(ROOT,),
    reads=("seed",),
    wanted=lambda options: options["residual_bootstrap"],
    seconds=lambda options: _SECONDS_PER_RESAMPLE * resamples_of(options, "residual_bootstrap"),
    columns=_error_columns("residual_bootstrap"),
    in_mm=_IN_MM,
    notes=partial(_failed_refits, "residual_bootstrap"),
)

ER_ARSOS = Stage(
    name="er_arsos",
    title=_TITLE,
    over="voxels",
    run=_er_arsos,
    options=(Option("er_arsos", bool, False, "Check for outlying transients by ER-ARSOS."),),
    needs=(ROOT,),
    wanted=lambda options: options["er_arsos"],
    check=partial(_check_transients, "er_arsos"),
    seconds=lambda options: 0.01,
    columns={"sd": "_er_arsos_sd", "error_factor": "_error_factor"},
    notes=partial(_failed_refits, "er_arsos"),
)

MODEL_ERROR = Stage(
    name="model_error",
    title=_TITLE,
    over="voxels",
    run=_model_error,
    options=(Option("model_error", bool, False, "Refit under other baselines."),),
    needs=(ROOT,),
    wanted=lambda options: options["model_error"],
    seconds=lambda options: 0.015,
    columns={"model_sd": "_model_sd"},
)

ERROR_BUDGET = Stage(
    name="error_budget",
    title=_TITLE,
    over="scan",
    run=_budget,
    options=(Option("error_budget", bool, False, "All of these that a scan allows, side by side.", digested=False),),
    needs=(ROOT,),
    follows=_METHODS,
    wanted=lambda options: any(options[method] for method in _METHODS),
    implies=_all_methods,
    summary=_budget_rows,
)
