"""Referencing of chemical shift and phase."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import map_voxels
from mrsx.basis.peaks import peak_basis
from mrsx.basis.reference import unpack
from mrsx.errors import InputError
from mrsx.fitting.options import fit_options
from mrsx.fitting.scan_fitter import ScanFitter, Setup
from mrsx.kernels.jit import Array
from mrsx.preprocessing.steps import FID, recorded
from mrsx.schema.cohort import usable
from mrsx.schema.sampling import Sampling, combined, samplings

_SINGLETS: dict[str, Any] = {"NAA": [(2.008, 3)], "Cr": [(3.027, 3)], "Cho": [(3.21, 9)], "NAAG": [(2.042, 3)]}
_AT_ONCE = 128  # voxels
_OPTIONS = {
    "window": (1.7, 3.35),
    "macromolecules": True,
    "fixed": ("phase_slope", "asymmetry", "signal_shift", "signal_damping"),
}


def singlet_fitter(sampling: Sampling, points: int) -> ScanFitter | None:
    """The fitter with only the main singlets as its basis; None if they lie outside the bandwidth."""
    plain, dwell = replace(sampling, echo_time=np.full(1, np.nan), start=np.zeros(1)), sampling.dwell
    try:
        basis = peak_basis(_SINGLETS, frequency=sampling.frequency, centre=sampling.centre, dwell=dwell, points=points)
        return ScanFitter(Setup(unpack(basis), fit_options(**_OPTIONS), dwell, points), plain, np.full(1, True))
    except InputError:
        return None


def compile_fitter() -> None:
    """Fit nothing, which leaves the machine code of every fit on disk."""
    singlets = singlet_fitter(Sampling(5e-4, 123.2, 4.65, np.zeros(1), np.zeros(1)), 256)
    assert singlets is not None
    singlets.locate(np.zeros((0, 1, 256), complex))


def _from_the_top(fid: Array, sampling: Sampling, used: Array) -> Array:
    """(voxel, time): the mean of each voxel's first echo, from its top on. Zero if it was recorded later than that."""
    points = fid.shape[-1]
    means, seen = np.zeros((len(fid), points), complex), set()
    for v, rows, start in sampling.signals(fid, used):
        if v not in seen and start <= sampling.dwell:
            top = min(round(max(0.0, -start) / sampling.dwell), points // 2)
            means[v, : points - top] = fid[v, rows, top:].mean(axis=0, dtype=complex)
        seen.add(v)
    return means


def _reference(shared: None, fid: Array, sampling: Sampling, used: Array) -> dict[str, Array]:
    points = fid.shape[-1]
    singlets = singlet_fitter(sampling, points)
    shift, phase = np.full((2, len(fid)), np.nan)
    if singlets is None:
        return {"fid": fid, "reference_shift": shift, "reference_phase": phase}
    out, tau = fid.copy(), sampling.tau(points)
    tau = tau if np.ptp(tau[:, 0]) else tau[:1]
    for first in range(0, len(fid), _AT_ONCE):
        run = slice(first, first + _AT_ONCE)
        hertz, phase[run] = singlets.locate(_from_the_top(fid[run], sampling, used)[:, None])
        shift[run] = -hertz / sampling.frequency
        angle = np.nan_to_num(2 * np.pi * hertz)[:, None, None] * tau + np.nan_to_num(phase[run, None, None])
        angle = angle.astype(np.float32)
        out[run] *= np.cos(angle) - 1j * np.sin(angle)
    return {"fid": out, "reference_shift": shift, "reference_phase": phase}


def reference_spectra(ds: xr.Dataset) -> xr.Dataset:
    """Shift and phase each voxel so that NAA, creatine and choline stand upright where they belong.

    The fit needs none of this; plots and averages over voxels do.

    Parameters
    ----------
    ds : Dataset
        A cohort whose coils are combined.

    Returns
    -------
    Dataset
        The cohort, with `reference_shift` (ppm) and `reference_phase` (rad). They are NaN where the singlets were
        not found and nothing was changed.
    """
    ds, one = combined(ds), ((), "float32")
    outputs = {"fid": FID, "reference_shift": one, "reference_phase": one}
    inputs = [ds["fid"], samplings(ds), usable(ds)]
    found = map_voxels(_reference, inputs, outputs, seconds_per_voxel=0.001)
    return recorded(ds, found, "reference_spectra", on="NAA, Cr and Cho")
