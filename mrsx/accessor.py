"""``ds.mrsx.name(...)`` forwards to ``mrsx.name(ds, ...)``."""

from types import MethodType
from typing import Any

import xarray as xr

from mrsx._public import METHODS, public


@xr.register_dataset_accessor("mrsx")
class Accessor:
    """The functions of mrsx that take a Dataset first, as methods."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def __getattr__(self, name: str) -> Any:
        if name not in METHODS:
            raise AttributeError(f"ds.mrsx has no method {name!r}. It has: {', '.join(METHODS)}.")
        return MethodType(public(name), self._ds)

    def __dir__(self) -> list[str]:
        return list(METHODS)
