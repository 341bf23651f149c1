"""Every name that mrsx gives a meaning to."""

from mrsx.schema.anatomy import PLACES
from mrsx.schema.cohort import COHORT
from mrsx.schema.errors import BOOTSTRAP, BUDGET, ER_ARSOS, MODEL_ERROR
from mrsx.schema.fit import FIT, MODEL
from mrsx.schema.grid import GRID
from mrsx.schema.processing import PREPROCESSING, QUANTITIES
from mrsx.schema.subsets import GROUPS, SUBSETS
from mrsx.schema.tissue import TISSUE_BOOTSTRAP, TISSUE_REGRESSION

TABLES = {
    "cohort": COHORT | PLACES,
    "prepare_grid": GRID,
    "preprocess": PREPROCESSING,
    "fit": FIT,
    "fitted_spectra": MODEL,
    "quantify": QUANTITIES,
    "bootstrap": BOOTSTRAP,
    "er_arsos": ER_ARSOS,
    "model_error": MODEL_ERROR,
    "error_budget": BUDGET,
    "tissue_bootstrap": TISSUE_BOOTSTRAP,
    "tissue_regression": TISSUE_REGRESSION,
    "subset_average": SUBSETS,
    "compare_groups": GROUPS,
}
# The dim `group` of a comparison holds the values of the user's own column.
_RESERVED = {word for table in TABLES.values() for name, v in table.items() for word in (name, *v.dims)} - {"group"}


def is_reserved(name: str) -> bool:
    return name in _RESERVED or name in ("region", "zarr.json", *TABLES)
