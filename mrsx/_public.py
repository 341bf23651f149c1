"""The public names, each with the module that defines it. What is listed here is supported for good."""

import inspect
from importlib import import_module
from typing import Any

# Functions whose first argument is a Dataset. Each is also a method of `ds.mrsx`.
METHODS = {
    "preprocess": "preprocessing.chain",
    "prepare_grid": "preprocessing.grid.prepare",
    "correct_displacement": "fitting.displacement",
    "combine_coils": "preprocessing.coils",
    "align_transients": "preprocessing.align",
    "reject_outliers": "preprocessing.outliers",
    "correct_eddy_currents": "preprocessing.coils",
    "remove_water": "preprocessing.water",
    "reference_spectra": "preprocessing.reference",
    "fit": "fitting.fit",
    "fitted_spectra": "fitting.fit",
    "quantify": "fitting.concentrations",
    "quality_mask": "fitting.quality",
    "bootstrap": "uncertainty.bootstrap",
    "residual_bootstrap": "uncertainty.bootstrap",
    "er_arsos": "uncertainty.er_arsos",
    "er_arsos_table": "uncertainty.er_arsos",
    "model_error": "uncertainty.model_error",
    "error_budget": "uncertainty.error_budget",
    "explain_budget": "uncertainty.error_budget",
    "tissue_bootstrap": "cohort.tissue_bootstrap",
    "tissue_regression": "cohort.tissue_regression",
    "region_average": "cohort.region_average",
    "subset_average": "cohort.subset_average",
    "subset_sweep": "cohort.subset_average",
    "compare_groups": "cohort.groups",
    "add_anatomy": "anatomy.placing",
    "region_values": "anatomy.regions",
    "to_template": "anatomy.template",
    "to_grid": "anatomy.grid",
    "group_model": "cohort.models.group_model",
    "deviation_map": "cohort.models.deviations",
    "retest": "cohort.models.retest",
    "subjects_needed": "cohort.models.retest",
    "group_report": "pipeline.group_report",
    "to_table": "study.tables",
    "summarise": "study.tables",
    "save": "study.store",
    "write_nifti_mrs": "formats.export",
}

PUBLIC = METHODS | {
    "InputError": "errors",
    "InputWarning": "errors",
    "run": "pipeline.run",
    "open_cohort": "study.cohort",
    "from_array": "schema.build",
    "open_catalog": "study.catalog",
    "read_results": "study.results",
    "read_basis": "formats.basis",
    "write_basis": "formats.basis",
    "basis_for": "study.basis_for",
    "simulate_basis": "basis.simulate",
    "peak_basis": "basis.peaks",
    "simulate_cohort": "simulate.cohort",
    "design_experiment": "design.search",
    "score_design": "design.search",
    "verify_design": "design.verify",
}


def public(name: str) -> Any:
    """The object of a public name. `help` shows a function's arguments without their types, which its text gives."""
    found = getattr(import_module(f"mrsx.{PUBLIC[name]}"), name)
    if inspect.isfunction(found) and not hasattr(found, "__signature__"):
        arguments = inspect.signature(found).parameters.values()
        plain = inspect.Signature([argument.replace(annotation=argument.empty) for argument in arguments])
        found.__signature__ = plain  # type: ignore[attr-defined]
    return found
