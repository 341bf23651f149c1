"""The public names, each with the module that defines it. What is listed here is supported for good."""

# Functions whose first argument is a Dataset. Each is also a method of `ds.mrsx`.
METHODS = {
    "preprocess": "analysis.preprocess",
    "fit": "analysis.fit",
    "fitted_spectra": "analysis.fitted_spectra",
    "quantify": "analysis.quantify",
    "quality_mask": "analysis.quality",
    "bootstrap": "analysis.bootstrap",
    "er_arsos": "analysis.er_arsos",
    "tissue_bootstrap": "analysis.tissue_bootstrap",
    "subset_average": "analysis.subset_average",
    "save": "io.store",
}

PUBLIC = METHODS | {
    "InputError": "errors",
    "InputWarning": "errors",
    "open_cohort": "io.cohort",
    "from_array": "schema.build",
    "open_catalog": "io.catalog",
    "read_basis": "io.basis",
    "basis_for": "io.basis",
    "simulate_basis": "basis.simulate",
    "peak_basis": "basis.peaks",
    "simulate_cohort": "simulate.cohort",
}
