"""The two steps that use the water reference: coil combination and eddy-current correction."""

import numpy as np
import xarray as xr

from mrsx.apply import map_voxels
from mrsx.errors import input_error
from mrsx.kernels.coils import coil_weights
from mrsx.kernels.jit import Array
from mrsx.kernels.suppression import is_suppressed
from mrsx.kernels.water import eddy_phase, is_signal
from mrsx.preprocessing.steps import FID, recorded
from mrsx.schema.cohort import usable, validate
from mrsx.schema.sampling import Sampling, combined, samplings

_REFERENCE = (("time",), "complex64")


def _combine(names: list[str], fid: Array, sampling: Sampling, used: Array, *references: Array) -> dict[str, Array]:
    signals = dict(zip(["fid", *names], [fid, *references], strict=True))
    ppm = sampling.ppm(fid.shape[-1])
    out = {name: np.full(values[:, 0].shape, np.nan, np.complex64) for name, values in signals.items()}
    out["coil_weights"] = np.full(fid.shape[:2], np.nan, np.complex64)
    for v, voxel in enumerate(fid):
        finite = np.isfinite(voxel).all(axis=-1) & used & voxel[..., :32].any(axis=(0, 2))
        live = np.flatnonzero(finite.any(axis=1) & np.nan_to_num(voxel[..., :32]).any(axis=(1, 2)))
        rows = np.flatnonzero(finite[live].all(axis=0))
        if not len(live) or not len(rows):
            out["fid"][v] = voxel[0]  # zero or NaN, for the fit to flag
            continue
        waters = (reference[v, live] for reference in references)
        water = next((w for w in waters if np.isfinite(w).all() and any(map(is_signal, w))), None)
        weights = coil_weights(voxel[np.ix_(live, rows)], water, ppm, sampling.dwell)
        out["coil_weights"][v, live] = weights
        for name, values in signals.items():
            out[name][v] = np.tensordot(weights, values[v, live], 1)
    return out


def combine_coils(ds: xr.Dataset) -> xr.Dataset:
    """Combine the coils of each voxel for the best SNR, allowing for correlated noise. Leaves `coil_weights`.

    The sensitivities come from the water reference if there is one. The references get the same weights.

    Parameters
    ----------
    ds : a cohort. One without the dim `coil` is returned as it is.

    Returns
    -------
    The cohort without the dim `coil`, lazy if `ds` is.
    """
    ds = validate(ds)
    if "coil" not in ds["fid"].dims:
        return ds
    names = [name for name in ("water", "ecc") if name in ds]
    if lacking := [name for name in names if "coil" not in ds[name].dims]:
        raise input_error(lacking[0], "it has no coils, but the scan has.", "Give the reference before combination.")
    inputs = [ds["fid"].transpose(..., "coil", "acquisition", "time"), samplings(ds), usable(ds)]
    inputs += [ds[name].transpose(..., "coil", "time") for name in names]
    outputs = {"fid": FID, "coil_weights": (("coil",), "complex64"), **dict.fromkeys(names, _REFERENCE)}
    found = map_voxels(_combine, inputs, outputs, shared=names, seconds_per_voxel=0.002)
    weights = names[0] if names else "the signal itself"
    return recorded(ds.drop_dims("coil"), found.rename(coil="channel"), "combine_coils", weights_from=weights)


def _correct(names: list[str], fid: Array, sampling: Sampling, *references: Array) -> dict[str, Array]:
    out = {name: values.copy() for name, values in zip(["fid", *names], [fid, *references], strict=True)}
    sizes = np.full(len(fid), np.nan)
    axis = (sampling.dwell, sampling.frequency, sampling.centre, float(np.fmin.reduce(sampling.echo_time)))
    for v in range(len(fid)):
        waters = [reference[v] for reference in references if not is_suppressed(reference[v], *axis)]
        if found := next(filter(None, map(eddy_phase, waters)), None):
            turn, sizes[v] = np.exp(-1j * found[0]).astype(np.complex64), found[1]
            for values in out.values():
                values[v] *= turn
    return out | {"eddy_phase": sizes}


def correct_eddy_currents(ds: xr.Dataset) -> xr.Dataset:
    """Take out the phase that `ecc`, or else `water`, shows beyond a plain shift. Leaves `eddy_phase`.

    A voxel whose reference holds no signal, or is water-suppressed, is left as it is.

    Parameters
    ----------
    ds : a cohort with its coils combined, and with `water` or `ecc`.

    Returns
    -------
    The cohort with `eddy_phase` (rad), lazy if `ds` is.
    """
    ds = combined(ds)
    if not (names := [name for name in ("ecc", "water") if name in ds]):
        raise input_error("cohort", "it has no water reference.", "Open it with water= or ecc=.")
    outputs = {"fid": FID, "eddy_phase": ((), "float32"), **dict.fromkeys(names, _REFERENCE)}
    found = map_voxels(_correct, [ds["fid"], samplings(ds), *(ds[name] for name in names)], outputs, shared=names)
    return recorded(ds, found, "correct_eddy_currents", reference=names[0])
