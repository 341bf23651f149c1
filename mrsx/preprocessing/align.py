"""Frequency and phase alignment of transients."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from mrsx.apply import map_scans, map_voxels
from mrsx.checks import positive
from mrsx.errors import input_error
from mrsx.kernels.jit import Array
from mrsx.kernels.registration import best_match, centred, cut_band, matches, register, trial_shifts, unturn
from mrsx.preprocessing.steps import BANDS, FID, not_empty, recorded, verdict
from mrsx.schema.cohort import stored_transients
from mrsx.schema.sampling import Sampling, combined, samplings

_PER_TRANSIENT = (("acquisition",), "float32")
_SHARED_PASSES = 2


@dataclass(frozen=True)
class _Alignment:
    band: tuple[float, float]
    max_shift: float  # ppm
    guard: bool

    def trials(self, frequency: float) -> Array:
        """The shifts to try, in Hz."""
        return trial_shifts(self.max_shift * frequency)


def _turned(how: _Alignment, fid: Array, sampling: Sampling, hertz: Array, phase: Array) -> dict[str, Array]:
    """`hertz` and `phase` are (acquisition), or (voxel, acquisition)."""
    tau = sampling.tau(fid.shape[-1]).astype(np.float32)
    hertz, phase = (np.broadcast_to(values, fid.shape[:2]).astype(np.float32) for values in (hertz, phase))
    out = np.empty_like(fid)
    for v in range(len(fid)):
        out[v] = fid[v] * unturn(np.float32(2 * np.pi) * hertz[v, :, None] * tau + phase[v, :, None])
    return {"fid": out, "transient_shift": hertz, "transient_phase": phase}


def _align_each(how: _Alignment, fid: Array, sampling: Sampling, stored: Array) -> dict[str, Array]:
    hertz, phase = np.zeros((2, *fid.shape[:2]))
    for v, rows, start in sampling.signals(fid, stored):
        if len(rows := not_empty(fid[v], rows)) > 1:
            band = cut_band(fid[v, rows], sampling.dwell, *sampling.hertz(how.band), start)
            hertz[v, rows], phase[v, rows] = register(band, how.trials(sampling.frequency), guard=how.guard)
    return _turned(how, fid, sampling, hertz, phase)


def _match_each(
    width: int, how: _Alignment, fid: Array, sampling: Sampling, stored: Array, hertz: Array, phase: Array
) -> dict[str, Array]:
    trials = how.trials(sampling.frequency)
    curves = np.zeros((*fid.shape[:2], width), np.complex64)
    for v, rows, start in sampling.signals(fid, stored):
        if len(rows := not_empty(fid[v], rows)) > 1:
            band = cut_band(fid[v, rows], sampling.dwell, *sampling.hertz(how.band), start)
            curves[v, rows, : len(trials)] = matches(band, hertz[rows], phase[rows], trials)
    return {"curves": curves}


def _pool(how: _Alignment, curves: Array, sampling: Sampling) -> dict[str, Array]:
    """Each voxel is matched with its own mean, so the voxels' curves agree in phase and simply add."""
    total, (hertz, phase) = curves.sum(axis=0, dtype=complex), np.zeros((2, len(sampling.start)))
    echo, trials = sampling.echo_index(), how.trials(sampling.frequency)
    for e in np.unique(echo):
        if len(rows := np.flatnonzero((echo == e) & total.any(axis=1))):
            found = centred(*best_match(total[rows, : len(trials)], trials))
            hertz[rows], phase[rows] = (values * (1 - 1 / len(rows)) for values in found)
    return {"hertz": hertz, "phase": phase}


def _align_together(how: _Alignment, ds: xr.Dataset, outputs: dict[str, tuple[tuple[str, ...], str]]) -> xr.Dataset:
    sampling, stored = samplings(ds), stored_transients(ds)
    drift = xr.Dataset({"hertz": stored * 0.0, "phase": stored * 0.0})
    sizes, curves = (
        {"trial": len(how.trials(float(ds["frequency"].max())))},
        {"curves": (("acquisition", "trial"), "complex64")},
    )
    for _ in range(_SHARED_PASSES):
        inputs = [ds["fid"], sampling, stored, *drift.data_vars.values()]
        matched = map_voxels(partial(_match_each, sizes["trial"]), inputs, curves, sizes=sizes, shared=how)
        pooled = map_scans(
            _pool, [matched["curves"], sampling], dict.fromkeys(("hertz", "phase"), _PER_TRANSIENT), shared=how
        )
        drift = verdict(pooled)
    inputs = [ds["fid"], sampling, *drift.data_vars.values()]
    return map_voxels(_turned, inputs, outputs, shared=how)


def align_transients(
    ds: xr.Dataset, *, on: str = "metabolites", shared: bool = False, max_shift: float = 0.16, guard: bool = True
) -> xr.Dataset:
    """Align the transients of each echo time by spectral registration. Leaves `transient_shift` and `transient_phase`.

    Parameters
    ----------
    ds : a cohort with its coils combined.
    on : "metabolites" (1.8 to 4 ppm), the default, or "water" for a residual water signal that is steady.
    shared : one estimate for all voxels of a scan, which reaches a far lower SNR. False by default.
    max_shift : in ppm, 0.16 by default.
    guard : False aligns every transient as it is found, however noisy. That inflates weak peaks. True by default.

    Returns
    -------
    The cohort with `transient_shift` (Hz) and `transient_phase` (rad), lazy if `ds` is.
    """
    ds = combined(ds)
    if on not in BANDS:
        raise input_error("on", f"{on!r} is not known.", "Give 'metabolites' or 'water'.")
    how = _Alignment(BANDS[on], positive("max_shift", max_shift, "ppm", 1), bool(guard))
    outputs = {"fid": FID, "transient_shift": _PER_TRANSIENT, "transient_phase": _PER_TRANSIENT}
    if shared:
        found = _align_together(how, ds, outputs)
    else:
        inputs = [ds["fid"], samplings(ds), stored_transients(ds)]
        found = map_voxels(_align_each, inputs, outputs, shared=how, seconds_per_voxel=1e-4 * ds.sizes["acquisition"])
    return recorded(ds, found, "align_transients", on=on, shared=bool(shared), max_shift=max_shift, guard=bool(guard))
