"""A user's function in the place of the fitter."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import Outputs, blank_outputs, fill_in, map_voxels, subject_keys
from mrsx.errors import input_error
from mrsx.kernels.jit import Array
from mrsx.schema.cohort import stored_transients
from mrsx.schema.fit import Status
from mrsx.schema.sampling import Sampling, samplings

Function = Callable[[Array], Any]  # the user's: of a signal (time), or of (echo, time) for several echoes
Estimator = Callable[[Array], Array]  # the same as kernels call it: from (echo, time) to one value for each label


def probed(ds: xr.Dataset, basis: Any, function: Function | None, options: Mapping[str, Any]) -> Function | None:
    """The user's function, which may stand in the place of the basis. None if the fitter is to be used."""
    if function is None and callable(basis) and not isinstance(basis, xr.DataArray):
        function, basis = basis, None
    if (basis is None) == (function is None) or (function is not None and options):
        cause = "there must be a basis or an estimator, and not both."
        raise input_error("basis", cause, "Options of the fit go with a basis.")
    return function


def _labels(function: Function, ds: xr.Dataset) -> tuple[str, ...]:
    """Learn what the function returns by giving it one made-up decay."""
    sampling = samplings(ds).values[0].of(stored_transients(ds).values[0])
    decay = np.exp(-np.linspace(0, 10, ds.sizes["time"]) * (1 - 3j))
    echoes = len(sampling.echoes()[0])
    found = function(decay if echoes == 1 else np.tile(decay, (echoes, 1)))
    if np.iscomplexobj(list(found.values()) if isinstance(found, Mapping) else found):
        raise input_error("estimator", "it returns complex values.", "Return real numbers.")
    if isinstance(found, Mapping):
        return tuple(found)
    count = np.size(found)
    return tuple(f"estimate_{n}" for n in range(count)) if count > 1 else ("estimate",)


def _estimate(function: Function, labels: tuple[str, ...], signals: Array) -> Array:
    found = function(signals[0] if len(signals) == 1 else signals)
    values = [found[label] for label in labels] if isinstance(found, Mapping) else found
    return np.array(values, float).ravel()


def map_estimates(
    per_voxel: Callable[..., Mapping[str, Any]],
    ds: xr.Dataset,
    function: Function,
    outputs: Outputs,
    used: xr.DataArray,
    sizes: Mapping[str, int],
) -> xr.Dataset:
    """Run ``per_voxel(estimator, transients, rows, sampling, key)`` on each voxel whose transients are finite."""
    labels = _labels(function, ds)
    estimator = partial(_estimate, function, labels)
    sizes = {"metabolite": len(labels), **sizes}

    def kernel(
        shared: Estimator, fid: Array, place: Array, sampling: Sampling, in_use: Array, key: Array
    ) -> dict[str, Array]:
        out, rows = blank_outputs(outputs, sizes, len(fid)), np.flatnonzero(in_use)
        for v in np.flatnonzero(place >= 0):
            found: Mapping[str, Any] = {"status": Status.NOT_FINITE if len(rows) else Status.EMPTY}
            if len(rows) and np.isfinite(fid[v, rows]).all():
                found = {"status": Status.OK, **per_voxel(shared, fid[v, rows], rows, sampling, int(key))}
            fill_in(out, v, found)
        return out

    inputs = [ds["fid"], ds["i"], samplings(ds), used, subject_keys(ds)]
    result = map_voxels(kernel, inputs, outputs, sizes=sizes, shared=estimator, seconds_per_voxel=0.02)
    return result.assign_coords(metabolite=np.array(labels, dtype=object))
