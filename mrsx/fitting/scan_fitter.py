"""The fitter as a kernel sees it: set up for one scan, and given its voxels' transients.

Every method that fits goes through `prepare` and `map_fits`.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import Outputs, blank_outputs, fill_in, map_voxels, subject_keys
from mrsx.basis.band import Axes, echo_rows, window_bins
from mrsx.basis.reference import Signals, unpack
from mrsx.errors import InputError, input_error, name_some, warn
from mrsx.fitting.options import FitOptions, fit_options
from mrsx.fitting.plan import make_plan, signal_names
from mrsx.kernels.fft import supported_length
from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.batch import Fits
from mrsx.kernels.lcm.derived import offsets
from mrsx.kernels.lcm.fitter import Fitter, Solution
from mrsx.kernels.lcm.report import ESTIMATES, MEASURES
from mrsx.names import reported
from mrsx.schema.cohort import dwell_of, stored_transients, usable
from mrsx.schema.fit import FIT, WITH_VALUES, Status
from mrsx.schema.sampling import Sampling, combined, samplings

SECONDS_PER_FIT = 0.004
SECONDS_PER_REFIT = 0.0006
_OTHER_ECHO_TIME = 1e-3
_PROBED = 64  # points that show whether a transient is empty
_AT_ONCE = 128  # voxels in one compiled call


@dataclass(frozen=True)
class Setup:
    """What all scans of a call share."""

    basis: Signals
    options: FitOptions
    dwell: float
    points: int

    @cached_property
    def labels(self) -> list[str]:
        return list(reported(self.basis.names))

    @property
    def has_ratio(self) -> bool:
        return self.options.reference in self.labels

    @property
    def per_proton(self) -> float:
        return self.options.signal_per_proton or self.basis.singlet.per_proton

    def axes(self, sampling: Sampling) -> Axes:
        times, starts = (tuple(column.tolist()) for column in sampling.echoes()[0].T)
        return Axes(self.dwell, supported_length(self.points), sampling.frequency, sampling.centre, times, starts)

    def label(self, result: xr.Dataset) -> xr.Dataset:
        result.attrs.update(basis=self.basis.source, basis_hash=self.basis.digest)
        return result.assign_coords(metabolite=np.array(self.labels, dtype=object))

    def record(self) -> dict[str, Any]:
        return asdict(self.options)


class ScanFitter:
    """`rows` are the transients in use, and `echo` says which echo each of them belongs to."""

    def __init__(self, setup: Setup, sampling: Sampling, used: Array, key: int = 0) -> None:
        self.setup, self.key, self.rows = setup, int(key), np.flatnonzero(used)
        self.sampling = sampling
        self.axes = setup.axes(sampling.of(self.rows))
        self.echo = sampling.of(self.rows).echo_index()
        self.counts = np.bincount(self.echo)
        self.weight = np.sqrt(self.counts / self.counts.max())
        self.plan = make_plan(setup.basis, self.axes, setup.options)
        self.fitter = Fitter(self.plan)

    def average(self, transients: Array) -> Array:
        """(..., echo, time) from (..., row, time). A transient that is all zero was never recorded."""
        if len(self.rows) == len(self.counts):
            return transients[..., np.argsort(self.echo), :].astype(complex)
        means = []
        for e in range(len(self.counts)):
            own = transients[..., self.echo == e, :] if len(self.counts) > 1 else transients
            recorded = own[..., :_PROBED].any(axis=-1).sum(axis=-1, keepdims=True)
            means.append(own.sum(axis=-2, dtype=complex) / np.maximum(recorded, 1))
        return np.stack(means, axis=-2)

    def solve_all(self, means: Array, *, curves: bool = False) -> dict[str, Array]:
        """The variables of a fit for each of the averages (voxel, echo, time), and its curves if asked."""
        status = _faults(means)
        sound = status == Status.NOT_RUN
        fits = self.fitter.fit_all(means[sound], self.weight, curves=curves)
        status[sound] = _outcomes(fits)
        found = {"status": status}
        kept = np.isin(status, WITH_VALUES)
        for name, values in self._variables(fits).items():
            found[name] = np.full((len(means), *values.shape[1:]), 0 if name == "iterations" else np.nan)
            found[name][kept] = values[kept[sound]]
        return found

    def solve(self, mean: Array, *, noise: float | None = None) -> tuple[Solution | None, dict[str, Any]]:
        """Fit one average (echo, time). Gives no solution, and only a status, where there is nothing to report."""
        if (status := _faults(mean[None])[0]) != Status.NOT_RUN:
            return None, {"status": status}
        solution, fits = self.fitter.fit(mean, self.weight, noise=noise)
        if (status := _outcomes(fits)[0]) not in WITH_VALUES:
            return None, {"status": status}
        return solution, {name: values[0] for name, values in self._variables(fits).items()} | {"status": status}

    def locate(self, means: Array, *, weak: bool = False) -> tuple[Array, Array]:
        """The frequency (Hz) and phase (rad) of each of the averages (voxel, echo, time), from the first stage alone.

        They are NaN where there are no peaks to go by. `weak` accepts peaks that may be noise.
        """
        hertz, phase = np.full((2, len(means)), np.nan)
        sound = _faults(means) == Status.NOT_RUN
        fits = self.fitter.fit_all(means[sound], self.weight, whole=False)
        outcomes = _outcomes(fits)
        found = np.isin(outcomes, WITH_VALUES) & (weak | (outcomes != Status.LOW_SIGNAL))
        hertz[sound], phase[sound] = np.where(found, offsets(self.plan, fits), np.nan)
        return hertz, phase

    def _variables(self, fits: Fits) -> dict[str, Array]:
        found = dict(zip(ESTIMATES, fits.estimates.swapaxes(0, 1), strict=True))
        found |= {name: fits.measures[name] for name in FIT if name in (MEASURES.names or ())}
        findings = fits.findings
        found |= {
            "stiffness": findings.stiffness,
            "lineshape_freedom": findings.shape_scale,
            "iterations": findings.steps,
        }
        if len(fits.curves):
            data, signals, weighted = (fits.curves * findings.noise[:, None, None, None]).swapaxes(0, 1)
            residual = weighted / self.weight[:, None]
            found |= {
                "data": data,
                "model": data - residual,
                "baseline": data - residual - signals,
                "residual": residual,
            }
        return found


def _faults(means: Array) -> Array:
    """(voxel): the status of averages that cannot be fitted, and NOT_RUN for the others."""
    finite = np.isfinite(means).all(axis=(1, 2))
    flat = (means == means[..., :1]).all(axis=(1, 2))
    return np.select([~finite, flat], [Status.NOT_FINITE, Status.EMPTY], Status.NOT_RUN)


def _outcomes(fits: Fits) -> Array:
    found = fits.findings
    cases = {
        Status.MIRRORED: found.mirrored,
        Status.NOT_FINITE: ~np.isfinite(found.cost),
        Status.LOW_SIGNAL: fits.measures.weak,
        Status.NOT_CONVERGED: ~found.converged,
    }
    return np.select(list(cases.values()), list(cases), Status.OK)


PerVoxel = Callable[..., Mapping[str, Any]]


def scan_axes(ds: xr.Dataset, setup: Setup) -> list[Axes]:
    pairs = zip(samplings(ds).values, stored_transients(ds).values, strict=True)
    return [setup.axes(sampling.of(stored if stored.any() else [0])) for sampling, stored in pairs]


def _check_scans(ds: xr.Dataset, setup: Setup) -> None:
    """Refuse a basis that suits no scan. Name the scans that it does not suit, and those of another echo time."""
    basis, scans = setup.basis, defaultdict(list)
    for label, axes in zip(ds["subject"].values, scan_axes(ds, setup), strict=True):
        scans[axes].append(label)
    refused, notes = [], defaultdict[str, list[str]](list)
    for axes, labels in scans.items():
        try:
            rows, window = echo_rows(basis, axes), axes.ppm(np.array(window_bins(axes, setup.options.window)))
        except InputError as error:
            refused.append(error)
            notes[f"not fitted. {error}"] += labels
            continue
        own, theirs = basis.echo_time[rows[0]], axes.echo_time[0]
        if theirs >= 0 and abs(own - theirs) > _OTHER_ECHO_TIME:
            notes[f"the echo time is {theirs * 1e3:g} ms, but the basis was made for {own * 1e3:g} ms."] += labels
        if np.ptp(window) < np.ptp(setup.options.window) - 0.1:
            notes[f"the bandwidth cuts the window to {window[-1]:.2f} to {window[0]:.2f} ppm."] += labels
    if len(refused) == len(scans):
        raise refused[0]
    for note, labels in notes.items():
        warn(f"{name_some(labels)}: {note}")


def prepare(ds: xr.Dataset, basis: Any, options: Mapping[str, Any]) -> tuple[xr.Dataset, Setup]:
    ds = combined(ds)
    if "nucleus" in ds.coords and (other := set(map(str, ds["nucleus"].values)) - {"1H"}):
        raise input_error("cohort", f"it holds {min(other)} scans.", "mrsx fits only 1H.")
    setup = Setup(unpack(basis), fit_options(**options), dwell_of(ds), ds.sizes["time"])
    if setup.options.reference not in (None, "tCr") and not setup.has_ratio:
        cause = f"the basis has no {setup.options.reference}."
        raise input_error("reference", cause, f"Give one of {', '.join(setup.labels)}.")
    signal_names(setup.basis, setup.options)
    _check_scans(ds, setup)
    return ds, setup


def _each_voxel(shared: Any, fid: Array, place: Array, sampling: Sampling, used: Array, key: Array) -> dict[str, Array]:
    per_voxel, setup, outputs, sizes, together = shared
    out = blank_outputs(outputs, sizes, len(fid))
    scan, failure = None, Status.EMPTY
    try:
        scan = ScanFitter(setup, sampling, used, int(key)) if used.any() else None
    except InputError:  # `prepare` has named this scan
        failure = Status.NO_BASIS
    voxels = np.flatnonzero(place[:, 0] >= 0)
    if scan is None:
        fill_in(out, voxels, {"status": failure})
    elif together:
        for first in range(0, len(voxels), _AT_ONCE):
            run = voxels[first : first + _AT_ONCE]
            fill_in(out, run, per_voxel(scan, fid[np.ix_(run, scan.rows)], place[run]))
    else:
        for v in voxels:
            fill_in(out, v, per_voxel(scan, fid[v, scan.rows], place[v]))
    return out


def map_fits(
    per_voxel: PerVoxel,
    ds: xr.Dataset,
    setup: Setup,
    outputs: Outputs,
    *,
    seconds: float,
    sizes: Mapping[str, int] | None = None,
    used: xr.DataArray | None = None,
    together: bool = False,
) -> xr.Dataset:
    """Run ``per_voxel(scan, transients, place)`` on each voxel. What it does not return is NaN, or 0.

    If `together`, it gets and gives runs of voxels, along a first axis.
    """
    sizes = {"metabolite": len(setup.labels), **(sizes or {})}
    outputs = {name: o for name, o in outputs.items() if setup.has_ratio or not name.startswith("ratio")}
    indices = [ds[name].transpose("subject", "voxel").values for name in "ijk"]
    place = xr.DataArray(np.stack(indices, axis=-1), dims=("subject", "voxel", "axis"))
    inputs = [ds["fid"], place, samplings(ds), usable(ds) if used is None else used, subject_keys(ds)]
    shared = per_voxel, setup, outputs, sizes, together
    return setup.label(map_voxels(_each_voxel, inputs, outputs, sizes=sizes, shared=shared, seconds_per_voxel=seconds))
