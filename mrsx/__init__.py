"""Fast fitting and honest error bars for MR spectroscopic imaging of whole cohorts."""

from importlib import import_module
from typing import Any

from mrsx import accessor as _accessor  # noqa: F401  (registers ds.mrsx)
from mrsx._public import PUBLIC as _PUBLIC
from mrsx._public import public as _find
from mrsx._version import __version__ as __version__

__all__ = sorted([*_PUBLIC, "plots"])


def __getattr__(name: str) -> Any:
    # Importing on first use keeps `import mrsx` clear of numba, matplotlib and Dask.
    if name == "plots":
        return import_module("mrsx.report.plots")
    if name not in _PUBLIC:
        raise AttributeError(f"module 'mrsx' has no attribute {name!r}")
    return _find(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
