"""Plots of results. Each returns a `matplotlib.figure.Figure`: call its `savefig`, or show it in a notebook."""

from importlib import import_module
from typing import Any

# The public plots, each with the module of this package that defines it.
_PLOTS = {
    "spectrum": "spectra",
    "maps": "images",
    "on_template": "anatomy",
    "scan_maps": "grids",
    "overview": "overviews",
    "error_budget": "errors",
    "tissue_curve": "tissue",
    "tissue_agreement": "tissue",
    "subset_sweep": "subsets",
    "percent_ranks": "subsets",
    "design": "designs",
}

__all__ = sorted(_PLOTS)


def __getattr__(name: str) -> Any:
    if name not in _PLOTS:
        raise AttributeError(f"mrsx.plots has no plot {name!r}. It has: {', '.join(__all__)}.")
    return getattr(import_module(f"{__name__}.{_PLOTS[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
