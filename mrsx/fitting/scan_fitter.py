"""The fitter as a kernel sees it: set up for one scan, and given one voxel's transients at a time.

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
from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.fitter import Fitter, Solution
from mrsx.kernels.lcm.report import summary
from mrsx.kernels.lcm.survey import spectra_of
from mrsx.names import reported
from mrsx.schema.cohort import dwell_of, stored_transients, usable
from mrsx.schema.fit import Status
from mrsx.schema.sampling import Sampling, combined, samplings

SECONDS_PER_FIT = 0.004
SECONDS_PER_REFIT = 0.0006
_OTHER_ECHO_TIME = 1e-3
# Noise alone lets the metabolites explain a chi-square of about this much, and this much more for each.
_NOISE_EVIDENCE = (25.0, 2.5)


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
        return Axes(self.dwell, self.points, sampling.frequency, sampling.centre, times, starts)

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
        """(echo, time) from (row, time)."""
        if len(self.rows) == len(self.counts):
            return transients[np.argsort(self.echo)].astype(complex)
        return np.stack([transients[self.echo == e].mean(axis=0, dtype=complex) for e in range(len(self.counts))])

    def solve(self, mean: Array, *, noise: float | None = None) -> tuple[Solution | None, dict[str, Any]]:
        """Fit an average (echo, time). Gives no solution, and only a status, where there is nothing to report."""
        if not np.isfinite(mean).all():
            return None, {"status": Status.NOT_FINITE}
        if not (mean != mean[:, :1]).any():
            return None, {"status": Status.EMPTY}
        fit = self.fitter.fit(mean, self.weight, noise=noise)
        if fit.mirrored or not np.isfinite(fit.cost):
            return None, {"status": Status.MIRRORED if fit.mirrored else Status.NOT_FINITE}
        found = summary(self.fitter, fit)
        status = Status.LOW_SIGNAL if self._is_weak(fit) else Status.OK if fit.converged else Status.NOT_CONVERGED
        return fit, found | {"status": status}

    def _is_weak(self, fit: Solution) -> bool:
        """Whether the metabolites explain no more than noise, or what the model lacks, would let them."""
        assert fit.fisher is not None
        own, size = fit.x[: self.plan.size] * self.plan.metabolites, self.plan.size
        least = _NOISE_EVIDENCE[0] + _NOISE_EVIDENCE[1] * self.plan.metabolites.sum()
        return not own @ fit.fisher[:size, :size] @ own > least * max(1.0, np.mean(self.fitter.work.residual**2))

    def locate(self, mean: Array) -> Solution | None:
        """The first stage alone, which finds shift and phase. None where there are no peaks to go by."""
        fit = self.fitter.begin(mean, self.weight) if mean.any() else None
        return None if fit is None or fit.mirrored or not np.isfinite(fit.cost) or self._is_weak(fit) else fit

    def windows(self, fit: Solution, signals: Array, echo: Array | None = None) -> Array:
        """Signals (..., time) as `Fitter.refit` takes them."""
        return self.fitter.window(spectra_of(signals, fit.lag), fit.lag, fit.angle, fit.noise, echo)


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
    per_voxel, setup, outputs, sizes = shared
    out = blank_outputs(outputs, sizes, len(fid))
    scan, failure = None, Status.EMPTY
    try:
        scan = ScanFitter(setup, sampling, used, int(key)) if used.any() else None
    except InputError:  # `prepare` has named this scan
        failure = Status.NO_BASIS
    for v in np.flatnonzero(place[:, 0] >= 0):
        fill_in(out, v, per_voxel(scan, fid[v, scan.rows], place[v]) if scan else {"status": failure})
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
) -> xr.Dataset:
    """Run ``per_voxel(scan, transients, place)`` on each voxel. What it does not return is NaN, or 0."""
    sizes = {"metabolite": len(setup.labels), **(sizes or {})}
    outputs = {name: o for name, o in outputs.items() if setup.has_ratio or not name.startswith("ratio")}
    indices = [ds[name].transpose("subject", "voxel").values for name in "ijk"]
    place = xr.DataArray(np.stack(indices, axis=-1), dims=("subject", "voxel", "axis"))
    inputs = [ds["fid"], place, samplings(ds), usable(ds) if used is None else used, subject_keys(ds)]
    shared = per_voxel, setup, outputs, sizes
    return setup.label(map_voxels(_each_voxel, inputs, outputs, sizes=sizes, shared=shared, seconds_per_voxel=seconds))
