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
from mrsx.kernels.lcm.report import offset_of
from mrsx.preprocessing.steps import FID, recorded
from mrsx.schema.cohort import usable
from mrsx.schema.sampling import Sampling, combined, samplings

_SINGLETS: dict[str, Any] = {"NAA": [(2.008, 3)], "Cr": [(3.027, 3)], "Cho": [(3.21, 9)], "NAAG": [(2.042, 3)]}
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


def _reference(shared: None, fid: Array, sampling: Sampling, used: Array) -> dict[str, Array]:
    dwell, points, out = sampling.dwell, fid.shape[-1], fid.copy()
    singlets = singlet_fitter(sampling, points)
    tau = sampling.tau(points)
    shift, phase = np.full((2, len(fid)), np.nan)
    tau = tau if np.ptp(tau[:, 0]) else tau[:1]
    for v, voxel in enumerate(fid):
        _, rows, start = next(sampling.signals(voxel[None], used), (0, None, 0.0))
        if singlets is None or rows is None or start > dwell:
            continue
        top = min(round(max(0.0, -start) / dwell), points // 2)
        mean = np.pad(voxel[rows, top:].mean(axis=0, dtype=complex), (0, top))
        if (fit := singlets.locate(mean[None])) is not None:
            hertz, phase[v] = offset_of(singlets.plan, fit)
            shift[v] = -hertz / sampling.frequency
            out[v] *= np.exp(-1j * (2 * np.pi * hertz * tau + phase[v])).astype(np.complex64)
    return {"fid": out, "reference_shift": shift, "reference_phase": phase}


def reference_spectra(ds: xr.Dataset) -> xr.Dataset:
    """Shift and phase each voxel so that NAA, creatine and choline stand upright where they belong.

    Leaves `reference_shift` and `reference_phase`, which are NaN where the singlets were not found and nothing
    was changed. The fit needs none of this; plots and averages over voxels do.
    """
    ds, one = combined(ds), ((), "float32")
    outputs = {"fid": FID, "reference_shift": one, "reference_phase": one}
    inputs = [ds["fid"], samplings(ds), usable(ds)]
    found = map_voxels(_reference, inputs, outputs, seconds_per_voxel=0.001)
    return recorded(ds, found, "reference_spectra", on="NAA, Cr and Cho")
