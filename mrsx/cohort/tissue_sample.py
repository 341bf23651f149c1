"""The sample that the analyses by tissue draw from: each subject's fitted voxels that hold enough tissue."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import Outputs, map_scans, subject_keys
from mrsx.checks import number_between, whole_number
from mrsx.errors import input_error, name_some, warn
from mrsx.kernels.jit import Array
from mrsx.kernels.voxel_draws import resampling_units
from mrsx.schema.cohort import with_dims, with_loaded_coords
from mrsx.schema.core import SIGNAL, VOXEL
from mrsx.schema.fit import WITH_VALUES, Status
from mrsx.schema.tissue import LeftOut

BOUNDS = {"amplitude": "crlb", "ratio": "ratio_crlb", "concentration": "concentration_crlb"}
ENOUGH_BLOCKS = 16


@dataclass(frozen=True)
class Sampling:
    """The options that the analyses by tissue share."""

    quantity: str
    n_resamples: int
    seed: int
    block: int | None
    min_tissue: float


@dataclass(frozen=True)
class Sample:
    """One scan. `values` and `bounds` are (voxel, metabolite), and `place` is (voxel, 3)."""

    values: Array
    bounds: Array
    gm: Array
    wm: Array
    place: Array
    used: Array
    key: int

    def sorted_voxels(self) -> Array:
        """The used voxels by white matter fraction. Place breaks ties, so that storage order never matters."""
        voxels = np.flatnonzero(self.used)
        return voxels[np.lexsort((*self.place[voxels].T, self.wm[voxels]))]

    def complete_parts(self, voxels: Array) -> Iterator[tuple[Array, Array]]:
        """(voxels, metabolites) with no missing value. Other fitters leave gaps in single metabolites."""
        finite = np.isfinite(self.values[voxels])
        columns: dict[bytes, list[int]] = {}
        for m in range(finite.shape[1]):
            columns.setdefault(finite[:, m].tobytes(), []).append(m)
        for same in columns.values():
            yield voxels[finite[:, same[0]]], np.array(same)

    def shortfall(self) -> LeftOut:
        """Why the scan has too few voxels."""
        inside = self.place[:, 0] >= 0
        if inside.any() and not np.isfinite(self.gm + self.wm)[inside].any():
            return LeftOut.NO_TISSUE_MAPS
        return LeftOut.TOO_FEW_VOXELS if np.isfinite(self.values[inside]).any() else LeftOut.FAILED_SCAN


def sampling(quantity: str, n_resamples: int, seed: int, block: int | None, min_tissue: float) -> Sampling:
    if not isinstance(quantity, str) or quantity not in BOUNDS:
        raise input_error("quantity", f"{quantity!r} is not known.", f"Give one of {', '.join(BOUNDS)}.")
    return Sampling(
        quantity,
        whole_number("n_resamples", n_resamples, 2),
        whole_number("seed", seed, 0),
        None if block is None else whole_number("block", block, 1),
        number_between("min_tissue", min_tissue, 0, 1),
    )


def require_fractions(ds: xr.Dataset) -> None:
    """Refuse a Dataset without tissue fractions, or with fractions in memory that are in percent."""
    if not {"gm", "wm"} <= set(ds.variables):
        fix = "Open the scans or the results with tissue=, or assign gm and wm (subject, voxel)."
        raise input_error("Dataset", "it has no tissue fractions.", fix)
    for name in ("gm", "wm"):
        if ds[name].chunks is None:
            _check_fractions(ds[name].values)


def _check_fractions(fractions: Array) -> None:
    if (wrong := fractions[np.isfinite(fractions) & (np.abs(fractions - 0.5) > 0.6)]).size:
        cause = f"{wrong[0]:g} is not between 0 and 1."
        raise input_error("tissue fractions", cause, "Divide percentages by 100.")


def checked_fit(fit: xr.Dataset, options: Sampling) -> xr.Dataset:
    """A result of any fitter, with its subject, voxel and metabolite dims."""
    if not isinstance(fit, xr.Dataset) or options.quantity not in fit:
        maker = "quantify" if options.quantity == "concentration" else "fit or read_results"
        raise input_error("Dataset", f"it has no {options.quantity}.", f"Give the result of {maker}.")
    require_fractions(fit)
    fit = with_dims(with_loaded_coords(fit), ("subject",))
    if "metabolite" not in fit.dims and "metabolite" in fit.coords:
        names = [name for name in (options.quantity, BOUNDS[options.quantity]) if name in fit]
        fit = fit.drop_vars([*names, "metabolite"]).assign(fit[names].expand_dims("metabolite").data_vars)
    if set(fit[options.quantity].dims) != set(SIGNAL):
        cause = f"{options.quantity} has dims {fit[options.quantity].dims}, not {SIGNAL}."
        raise input_error("Dataset", cause, "Give the result of fit or read_results, with all its voxels.")
    if (options.block or 1) > 1 and not {"i", "j", "k"} <= set(fit.variables):
        raise input_error("block", "the voxels have no place i, j, k.", "Assign those, or leave block out.")
    return fit


def _per_voxel(fit: xr.Dataset, name: str, default: int) -> xr.DataArray:
    variable = fit.variables[name] if name in fit.variables else xr.Variable((), default)
    return xr.DataArray(variable.set_dims({dim: fit.sizes[dim] for dim in VOXEL}))


def _sample(options: Sampling, values: Array, bounds: Array, *per_voxel: Array) -> Sample:
    gm, wm, status, i, j, k, key = per_voxel
    _check_fractions(np.stack([gm, wm]))
    values = np.where(np.isin(status, WITH_VALUES)[:, None], values, np.nan).astype(float)
    place = np.nan_to_num(np.stack([i, j, k], axis=1), nan=-1).astype(np.int64)
    # In the precision of the store, so that 0.3 + 0.2 is not above 0.5 in one dtype and below it in another.
    tissue = (gm + wm).astype(np.float32)
    enough = np.isfinite(tissue) & (tissue > np.float32(options.min_tissue))
    used = enough & (place[:, 0] >= 0) & np.isfinite(values).any(axis=1)
    return Sample(values, bounds.astype(float), gm.astype(float), wm.astype(float), place, used, int(key))


def _on_sample(kernel: Callable[[Sample], Mapping[str, Any]], options: Sampling, *arrays: Array) -> Any:
    return kernel(_sample(options, *arrays))


def map_samples(
    kernel: Callable[[Sample], Mapping[str, Any]],
    fit: xr.Dataset,
    options: Sampling,
    outputs: Outputs,
    sizes: Mapping[str, int],
) -> xr.Dataset:
    """Run `kernel` on each subject's `Sample`. `outputs` gives the dims after subject; voxel may be one."""
    values = xr.DataArray(fit.variables[options.quantity]).transpose(*SIGNAL)
    bound = BOUNDS[options.quantity]
    bounds = xr.DataArray(fit.variables[bound]).transpose(*SIGNAL) if bound in fit else values * np.nan
    defaults = {"gm": 0, "wm": 0, "status": int(Status.OK), "i": 0, "j": 0, "k": 0}
    arrays = [values, bounds, *(_per_voxel(fit, name, default) for name, default in defaults.items())]
    inputs = [*arrays, subject_keys(fit)]
    return map_scans(partial(_on_sample, kernel), inputs, outputs, sizes=sizes, shared=options)


def count_units(place: Array, block: int | None) -> int:
    return int(resampling_units(place, block).max(initial=-1)) + 1


def warn_left_out(method: str, labels: Array, reasons: Array) -> None:
    """Name the subjects whose `reasons` (subject) are not USED."""
    parts = [
        f"{name_some(labels[reasons == reason])} ({reason.name.lower().replace('_', ' ')})"
        for reason in LeftOut
        if reason != LeftOut.USED and (reasons == reason).any()
    ]
    if parts:
        warn(f"{method} leaves out {'; '.join(parts)}. The result records this in left_out.")


def warn_of_gaps(
    method: str, result: xr.Dataset, fit: xr.Dataset, options: Sampling, survey: Callable[[Sample], Any]
) -> None:
    """Name subjects that are left out or have few blocks, as far as is known without computing.

    `survey` gives a sample's left_out and n_blocks. For a lazy fit it is asked with every voxel taken as fitted.
    """
    if result["left_out"].chunks is not None:
        known = [name for name in ("gm", "wm", "i", "j", "k") if name in fit and fit[name].chunks is None]
        blank = fit[known].assign_coords(subject=fit["subject"]).reset_coords()[known]
        shape = (fit.sizes["subject"], fit.sizes["voxel"])
        if "gm" not in known or "wm" not in known:
            spread = np.broadcast_to(np.linspace(0, 1, shape[1]), shape)
            blank = blank.assign(gm=(VOXEL, spread), wm=(VOXEL, 1 - spread))
        if not {"i", "j", "k"} <= set(known) and "i" in fit:
            return
        blank[options.quantity] = SIGNAL, np.ones((*shape, 1))
        windows = tuple(str(dim) for dim in result["left_out"].dims if dim != "subject")
        outputs = {"left_out": (windows, "uint8"), "n_blocks": ((), "int32")}
        result = map_samples(survey, blank, options, outputs, {d: result.sizes[d] for d in windows})
    labels = fit["subject"].values
    reasons = result["left_out"].transpose("subject", ...).values.reshape(len(labels), -1)
    warn_left_out(method, labels, reasons.max(axis=1))
    few = (result["n_blocks"].values < ENOUGH_BLOCKS) & (reasons.min(axis=1) == LeftOut.USED)
    if (options.block or 1) > 1 and few.any():
        warn(
            f"{name_some(labels[few])}: fewer than {ENOUGH_BLOCKS} blocks of edge {options.block}, so the "
            "standard errors are unsteady and too small. Use a smaller block."
        )
