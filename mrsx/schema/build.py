"""Make a cohort from arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mrsx.errors import input_error
from mrsx.schema.cohort import COHORT, LONGEST_ECHO_TIME, LONGEST_REPETITION_TIME, WATER_PPM, validate
from mrsx.schema.core import describe

_ORDER = COHORT["fid"].dims


def _variable(name: str, values: Any, dims: Sequence[str]) -> xr.Variable:
    values = values.data if isinstance(values, xr.DataArray) else values
    values = values if hasattr(values, "ndim") else np.asarray(values)
    if values.ndim != len(dims):
        raise input_error(name, f"it has {values.ndim} axes, but its dims are {tuple(dims)}.", "Name each axis.")
    if values.dtype.kind != "c":
        raise input_error(name, "it is real-valued.", "Give the complex time-domain signal.")
    return xr.Variable(dims, values).set_dims([d for d in COHORT[name].dims if d != "coil" or d in dims])


def _spread(name: str, value: Any, shape: tuple[int, ...], low: float, high: float, unit: str) -> np.ndarray:
    try:
        values = np.array(np.broadcast_to(np.asarray(np.nan if value is None else value, float), shape))
    except ValueError:
        raise input_error(name, f"it does not fit the shape {shape}.", "Give one number, or that shape.") from None
    if (wrong := values[(values < low) | (values > high)]).size:
        raise input_error(name, f"{wrong[0]:g} is outside {low:g} to {high:g} {unit}.", f"Give it in {unit}.")
    return values


def _matrices(name: str, value: ArrayLike, scans: int) -> np.ndarray:
    if np.shape(value)[-2:] != (4, 4):
        raise input_error(name, f"it has the shape {np.shape(value)}.", "Give a 4 x 4 matrix, or one for each subject.")
    return _spread(name, value, (scans, 4, 4), -1e6, 1e6, "mm")


def from_array(
    fid: Any,
    dims: Sequence[str] | None = None,
    *,
    dwell: float,
    frequency: ArrayLike,
    water: Any = None,
    echo_time: ArrayLike | None = None,
    repetition_time: ArrayLike | None = None,
    centre: ArrayLike = WATER_PPM,
    acquisition_start: ArrayLike = 0.0,
    subjects: Sequence[str] | None = None,
    sequence: str = "",
    affine: ArrayLike | None = None,
    grid: Sequence[int] | None = None,
    excited_box: ArrayLike | None = None,
) -> xr.Dataset:
    """Make a cohort from a NumPy or Dask array of complex signals.

    Parameters
    ----------
    fid : signals in the sign convention of NIfTI-MRS on disk: after `numpy.fft.fft`, ppm = centre - f / frequency.
    dims : the axes of `fid`: any of subject, voxel, coil and acquisition, then time. Needless for one signal.
    dwell, frequency, centre : seconds; MHz; the ppm at 0 Hz. The last two may differ by subject.
    water : the unsuppressed reference, with the dims of `fid`, with or without acquisition.
    echo_time, acquisition_start : seconds; one value, one per acquisition, or (subject, acquisition).
    repetition_time : seconds; one value, or one per subject.
    subjects, sequence : labels of the scans; the name of the pulse sequence, for `basis_for`.
    grid : voxels along i, j and k, which `voxel` runs through with k fastest. By default they lie in one row.
    affine : mm; 4 x 4, or one for each subject, from (i, j, k) to the scanner. By default the identity.
    excited_box : mm; likewise, from the cube -0.5 to 0.5 to the excited volume, as `VOI` in NIfTI-MRS.

    Times that are not given count as unknown, `acquisition_start` as 0, and `centre` as 4.65 ppm.

    Returns
    -------
    The cohort, lazy if `fid` is a Dask array.

    Examples
    --------
    >>> ds = from_array(np.ones((3, 64), complex), ("voxel", "time"), dwell=5e-4, frequency=123.2)
    >>> ds.fid.shape
    (1, 3, 1, 64)
    """
    dims = tuple(dims if dims is not None else getattr(fid, "dims", ("time",)))
    if dims[-1:] != ("time",) or not set(dims) <= set(_ORDER) or len(set(dims)) != len(dims):
        raise input_error("dims", f"{dims} is not usable.", f"Take them from {_ORDER}, ending in time.")
    data = {"fid": _variable("fid", fid, dims)}
    sizes = data["fid"].sizes
    if water is not None:
        if "acquisition" in dims and np.ndim(water) == len(dims):
            water = water.mean(axis=dims.index("acquisition"))
        data["water"] = _variable("water", water, [dim for dim in dims if dim != "acquisition"])
        if any(size != sizes[dim] for dim, size in data["water"].sizes.items()):
            cause = f"its sizes {dict(data['water'].sizes)} differ from those of fid."
            raise input_error("water", cause, "Give one reference of the same length for each voxel.")
    scans, voxels, transients = sizes["subject"], sizes["voxel"], sizes["acquisition"]
    labels = [f"sub-{n + 1:02d}" for n in range(scans)] if subjects is None else [str(s) for s in subjects]
    if len(labels) != scans:
        raise input_error("subjects", f"there are {len(labels)} labels for {scans} scans.", "Give one for each.")
    shape = (voxels, 1, 1) if grid is None else (*grid, 1, 1)[:3]
    if np.prod(shape) != voxels or min(shape) < 1:
        raise input_error("grid", f"{shape} does not hold {voxels} voxels.", "Give the voxels along i, j and k.")
    places = np.unravel_index(np.arange(voxels), shape)
    values = {
        "subject": np.array(labels, dtype=object),
        "time": np.arange(sizes["time"]) * _spread("dwell", dwell, (), 1e-7, 0.02, "seconds"),
        **{name: np.tile(place, (scans, 1)) for name, place in zip("ijk", places, strict=True)},
        "grid": np.tile(shape, (scans, 1)),
        "affine": _matrices("affine", np.eye(4) if affine is None else affine, scans),
        "frequency": _spread("frequency", frequency, (scans,), 5, 2000, "MHz"),
        "centre": _spread("centre", centre, (scans,), -20, 20, "ppm"),
        "nucleus": np.full(scans, "1H", dtype=object),
        "sequence": np.full(scans, sequence, dtype=object),
        "repetition_time": _spread("repetition_time", repetition_time, (scans,), 0, LONGEST_REPETITION_TIME, "seconds"),
        "n_acquisitions": np.full(scans, transients),
        "echo_time": _spread("echo_time", echo_time, (scans, transients), 0, LONGEST_ECHO_TIME, "seconds"),
        "acquisition_start": _spread("acquisition_start", acquisition_start, (scans, transients), -1, 1, "seconds"),
    }
    if excited_box is not None:
        values["excited_box"] = _matrices("excited_box", excited_box, scans)
    if not np.isfinite([values["frequency"], values["centre"]]).all():
        raise input_error("frequency", "it, or the centre, is missing.", "Give it in MHz, and the centre in ppm.")
    coords = {name: (COHORT[name].dims, value) for name, value in values.items()}
    return validate(describe(xr.Dataset(data, coords), COHORT))
