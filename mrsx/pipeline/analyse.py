"""All that a run computes for one scan, as Datasets by their group in the store. Lazy if the scan is."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import as_leaves
from mrsx.cohort.region_average import averaged, region_average
from mrsx.cohort.tissue_bootstrap import tissue_bootstrap
from mrsx.cohort.tissue_regression import tissue_regression
from mrsx.errors import InputError, warn
from mrsx.fitting.concentrations import quantify
from mrsx.fitting.fit import fit_with_curves
from mrsx.fitting.quality import quality_mask
from mrsx.fitting.scan_fitter import prepare
from mrsx.pipeline.settings import BUDGET_RESAMPLES, Settings
from mrsx.preprocessing.chain import preprocess
from mrsx.preprocessing.coils import combine_coils
from mrsx.report.scan_data import CURVES, shown_voxels
from mrsx.schema.processing import PREPROCESSING
from mrsx.study.basis_for import basis_for
from mrsx.uncertainty.bootstrap import bootstrap, residual_bootstrap
from mrsx.uncertainty.er_arsos import er_arsos, unsuited
from mrsx.uncertainty.error_budget import budget_of
from mrsx.uncertainty.model_error import model_error

ROOT, SPECTRA, PICTURES = "fit", "spectra", "pictures"


def _title(group: str) -> str:
    return "averaging across subjects" if group == SPECTRA else group


def basis_of(ds: xr.Dataset, settings: Settings) -> xr.DataArray:
    return basis_for(ds, **settings.simulation) if settings.basis is None else settings.basis


def _fit(ds: xr.Dataset, basis: xr.DataArray, settings: Settings) -> tuple[xr.Dataset, xr.Dataset]:
    """The fit, and the curves of those voxels that the report shows."""
    (ds, setup), shown = prepare(ds, basis, settings.fitting), shown_voxels(ds.sizes["voxel"])
    whole = len(shown) == ds.sizes["voxel"]
    fit = fit_with_curves(ds, setup, CURVES if whole else ())
    drawn = fit if whole else fit_with_curves(ds.isel(voxel=shown), setup, CURVES)
    pictures = xr.Dataset({name: drawn.variables[name] for name in (*CURVES, "ppm")})
    return fit.drop_dims("bin", errors="ignore"), pictures


def _regression(fit: xr.Dataset, options: dict[str, Any]) -> xr.Dataset:
    """Of the amplitudes, and under names of their own of the concentrations: only some scans may have those."""
    result = tissue_regression(fit, **options)
    if "concentration" not in fit:
        return result
    scaled = tissue_regression(fit, quantity="concentration", **options)
    return result.assign(
        {f"concentration_{name}": v.assign_attrs(units="mM") for name, v in scaled.items() if "tissue" in v.dims}
    )


def _methods(ds: xr.Dataset, basis: xr.DataArray, fit: xr.Dataset, s: Settings) -> dict[str, Callable[[], xr.Dataset]]:
    several, scaling = ds.sizes["acquisition"] > 1, s.scaling if "concentration" in fit else False
    drawing: dict[str, Any] = {"seed": s.seed, "concentrations": scaling or scaling is not False, **s.fitting}
    resamples = s.bootstrap or BUDGET_RESAMPLES * (s.error_budget and several)
    residuals = s.residual_bootstrap or BUDGET_RESAMPLES * (s.error_budget and not several)
    tissue: dict[str, Any] = {"seed": s.seed, "block": s.tissue_block}
    wanted = {
        "bootstrap": resamples
        and (lambda: bootstrap(ds, basis, n_resamples=resamples, block=s.bootstrap_block, **drawing)),
        "residual_bootstrap": residuals and (lambda: residual_bootstrap(ds, basis, n_resamples=residuals, **drawing)),
        "er_arsos": (s.er_arsos or (s.error_budget and not unsuited(ds).any()))
        and (lambda: er_arsos(ds, basis, **s.fitting)),
        "model_error": (s.model_error or (s.error_budget and s.fitting.get("baseline", True)))
        and (lambda: model_error(ds, basis, **s.fitting)),
        "tissue_bootstrap": s.tissue_bootstrap and (lambda: tissue_bootstrap(fit, window=s.tissue_bootstrap, **tissue)),
        "tissue_regression": s.tissue_bootstrap and (lambda: _regression(fit, tissue)),
        SPECTRA: bool(s.across) and (lambda: region_average(ds, s.region) if s.region else averaged(ds)),
    }
    needing = ["tissue_bootstrap", "tissue_regression", *[SPECTRA] * (s.region in ("gm", "wm"))]
    if "wm" not in ds and (lost := [_title(name) for name in needing if wanted.pop(name)]):
        warn(f"{ds['subject'].values[0]}: it has no tissue fractions, and so is left out of {', '.join(lost)}.")
    return {name: method for name, method in wanted.items() if callable(method)}


def analyse(ds: xr.Dataset, settings: Settings) -> dict[str, xr.Dataset]:
    """A method that this scan does not allow is warned of and left out. Only a scan that cannot be fitted raises."""
    basis = basis_of(ds, settings)
    ds = preprocess(ds, **settings.preprocessing) if settings.preprocess else combine_coils(ds)
    fit, pictures = _fit(ds, basis, settings)
    label = ds["subject"].values[0]
    if "water" in ds and not (ds["water"].chunks is None and np.isnan(ds["water"].values).all()):
        try:
            fit = quantify(ds, fit, **settings.scaling)
        except InputError as error:
            warn(str(error))
    elif settings.scaling:
        warn(f"{label}: no concentrations, because it has no water reference.")
    groups = {ROOT: fit.assign(quality=quality_mask(fit, **settings.quality)), PICTURES: pictures}
    if estimated := [name for name in (*PREPROCESSING, "rejected") if name in ds]:
        groups["preprocess"] = ds[estimated]
    for name, method in _methods(ds, basis, fit, settings).items():
        try:
            groups[name] = method()
        except InputError as error:
            warn(f"{label}: {_title(name)} was not run. {str(error).removeprefix(f'{label}: ')}")
    if groups.keys() & {"bootstrap", "residual_bootstrap", "er_arsos", "model_error"}:
        groups["error_budget"] = budget_of(fit, groups)
    return {name: as_leaves(group) for name, group in groups.items()}
