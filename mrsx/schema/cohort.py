"""The cohort: signals, tissue fractions, and what is known of each scan."""

from typing import Any

import numpy as np
import xarray as xr

from mrsx.errors import input_error, warn
from mrsx.schema.core import VOXEL, Variable, check

WATER_PPM = 4.65
_SCAN = ("subject",)
_TRANSIENT = ("subject", "acquisition")
_REFERENCE = (*VOXEL, "coil", "time")

# No scanner comes near these in seconds, and every common value typed in ms lies past them.
LONGEST_ECHO_TIME = 1.0
LONGEST_REPETITION_TIME = 60.0

DATA = {
    "fid": Variable((*VOXEL, "coil", "acquisition", "time"), "complex64", "", "signal", ("coil",)),
    "water": Variable(_REFERENCE, "complex64", "", "unsuppressed reference, mean of its transients", ("coil",)),
    "ecc": Variable(_REFERENCE, "complex64", "", "eddy-current reference, if not the water scan", ("coil",)),
    "gm": Variable(VOXEL, "float32", "", "grey matter fraction"),
    "wm": Variable(VOXEL, "float32", "", "white matter fraction"),
    "csf": Variable(VOXEL, "float32", "", "CSF fraction"),
    "coverage": Variable(VOXEL, "float32", "", "share of the voxel inside the anatomical image"),
    "rejected": Variable(_TRANSIENT, "bool", "", "transients that averages and resamples leave out", fill=False),
}

COORDINATES = {
    "subject": Variable(_SCAN, "str", "", "label of one scan"),
    "time": Variable(("time",), "float64", "s", "time since the first point"),
    "i": Variable(VOXEL, "int32", "", "first index in the grid; -1 for padding", fill=-1),
    "j": Variable(VOXEL, "int32", "", "second index in the grid; -1 for padding", fill=-1),
    "k": Variable(VOXEL, "int32", "", "third index in the grid; -1 for padding", fill=-1),
    "grid": Variable(("subject", "axis"), "int32", "", "voxels along i, j and k, masked ones included"),
    "affine": Variable(("subject", "row", "column"), "float64", "mm", "from (i, j, k) to the scanner"),
    "excited_box": Variable(
        ("subject", "row", "column"), "float64", "mm", "from the cube -0.5 to 0.5 to the VOI in the scanner; or NaN"
    ),
    "frequency": Variable(_SCAN, "float64", "MHz", "spectrometer frequency"),
    "centre": Variable(_SCAN, "float64", "ppm", "chemical shift at 0 Hz"),
    "nucleus": Variable(_SCAN, "str", "", "observed nucleus", fill=""),
    "sequence": Variable(_SCAN, "str", "", "pulse sequence as recorded; empty if unknown", fill=""),
    "repetition_time": Variable(_SCAN, "float64", "s", "repetition time; NaN if unknown"),
    "mixing_time": Variable(_SCAN, "float64", "s", "STEAM mixing time; NaN if unknown"),
    "n_acquisitions": Variable(_SCAN, "int32", "", "stored transients; those past it are padding"),
    "cycle_length": Variable(_SCAN, "int32", "", "consecutive transients in one phase cycle", fill=1),
    "echo_time": Variable(_TRANSIENT, "float64", "s", "echo time; NaN if unknown"),
    "acquisition_start": Variable(_TRANSIENT, "float64", "s", "first point, counted from the echo top"),
    "water_echo_time": Variable(_SCAN, "float64", "s", "echo time of the water scan; NaN if unknown"),
    "water_repetition_time": Variable(_SCAN, "float64", "s", "repetition time of the water scan; NaN if unknown"),
    "excitation_flip_angle": Variable(_SCAN, "float64", "degrees", "flip angle; NaN if unknown, which counts as 90"),
    "inversion_time": Variable(_SCAN, "float64", "s", "inversion time; NaN if there is no inversion"),
    "water_excitation_flip_angle": Variable(_SCAN, "float64", "degrees", "of the water scan; NaN if as the scan's"),
    "water_inversion_time": Variable(_SCAN, "float64", "s", "of the water scan; NaN if there is no inversion"),
    "water_mixing_time": Variable(_SCAN, "float64", "s", "of the water scan; NaN if as the scan's"),
    "processing_applied": Variable(_SCAN, "str", "", "what the file says was done to it, parted by ;", fill=""),
    "participant": Variable(_SCAN, "str", "", "the person, shared by repeated scans", fill=""),
}

COHORT = DATA | COORDINATES
_REQUIRED = ("fid", "time", "frequency")


def with_dims(ds: xr.Dataset, dims: tuple[str, ...] = (*VOXEL, "acquisition")) -> xr.Dataset:
    """Put back, with size 1, any of `dims` that a selection such as ``isel(subject=0)`` dropped."""
    for dim in dims:
        if dim in ds.dims:
            continue
        lost = [name for name in ds.variables if name != dim and name in COHORT and dim in COHORT[str(name)].dims]
        coords = {name: ds.variables[name].set_dims((dim, *ds[name].dims)) for name in lost if name in ds.coords}
        data = [name for name in ds.data_vars if name in lost or name not in COHORT]
        grown = {name: ds.variables[name].set_dims((dim, *ds[name].dims)) for name in data}
        if dim in ds.coords:
            coords[dim] = ds.variables[dim].set_dims((dim,))
        ds = ds.drop_vars([*coords, *grown]).assign_coords(coords).assign(grown)
    return ds


def with_loaded_coords(ds: xr.Dataset) -> xr.Dataset:
    """`chunk` and `open_zarr` make coordinates lazy too. They are small, and every check needs them."""
    lazy = {name: ds.variables[name] for name in ds.coords if ds.variables[name].chunks is not None}
    return ds.assign_coords({name: v.compute(scheduler="sync") for name, v in lazy.items()}) if lazy else ds


def _spread(ds: xr.Dataset, name: str, value: Any) -> xr.Variable:
    """A coordinate with all of its declared dims, from a value that has some of them."""
    sizes = {dim: ds.sizes[dim] for dim in COORDINATES[name].dims}
    return xr.as_variable(value).set_dims(sizes).transpose(*sizes).copy()


def _completed(ds: xr.Dataset) -> xr.Dataset:
    """Stand in for the coordinates that a reduction such as ``mean("voxel")`` drops, and that a fit can do without."""
    count = ds.sizes["voxel"]
    defaults: dict[str, Any] = {
        "i": xr.Variable("voxel", np.arange(count, dtype="int32")),
        "j": np.int32(0),
        "k": np.int32(0),
        "centre": WATER_PPM,
        "n_acquisitions": np.int32(ds.sizes["acquisition"]),
        "echo_time": np.nan,
        "acquisition_start": 0.0,
    }
    coords = {name: _spread(ds, name, value) for name, value in defaults.items() if name not in ds.variables}
    for name, declared in COORDINATES.items():  # such as a plain number, from assign_coords(echo_time=0.03)
        if name in ds.variables and set(ds.variables[name].dims) < set(declared.dims) <= set(ds.dims):
            coords[name] = _spread(ds, name, ds.variables[name])
    if "subject" not in ds.variables:
        labels = [f"sub-{n + 1:02d}" for n in range(ds.sizes["subject"])]
        coords["subject"] = xr.Variable("subject", np.array(labels, object))
    if "i" not in ds.variables:  # these voxels are no longer those of the grid, and have no place
        subjects = ds.sizes["subject"]
        coords["grid"] = xr.Variable(("subject", "axis"), np.tile(np.array([count, 1, 1], "int32"), (subjects, 1)))
        coords["affine"] = xr.Variable(COORDINATES["affine"].dims, np.full((subjects, 4, 4), np.nan))
        ds = ds.drop_vars("excited_box", errors="ignore")
    return ds.assign_coords(coords) if coords else ds


def _unmasked(ds: xr.Dataset) -> xr.Dataset:
    """`where` turns flags into floats, and spreads them over the dims of its condition."""
    if "rejected" not in ds or ds["rejected"].dtype == bool:
        return ds
    flags = ds.variables["rejected"] == 1
    return ds.assign(rejected=flags.any([dim for dim in flags.dims if dim not in _TRANSIENT]))


def _recounted(ds: xr.Dataset) -> xr.Dataset:
    """Selecting transients leaves `n_acquisitions` as it was. Padding is known by its lack of a start."""
    count, size = ds["n_acquisitions"].values, ds.sizes["acquisition"]
    started = np.isfinite(ds.variables["acquisition_start"].transpose(*_TRANSIENT).values)
    if (started[:, 1:] & ~started[:, :-1]).any():
        cause = "padding lies before real transients."
        raise input_error("acquisition", cause, "Keep their order, or select one subject's stored transients first.")
    if started.size and count.max() < size and started[:, -1].any():
        warn(f"Only the first {count.max()} of {size} transients count. Set n_acquisitions if the rest are real.")
    found = np.minimum(count, np.where(started.any(axis=1), started.sum(axis=1), size)).astype(count.dtype)
    return ds if (found == count).all() else ds.assign_coords(n_acquisitions=ds["n_acquisitions"].copy(data=found))


def _from_first_point(ds: xr.Dataset) -> xr.Dataset:
    """Signals whose first points were cut off start that much later."""
    if not (first := float(ds["time"].values[0])):
        return ds
    start = ds.variables["acquisition_start"]
    return ds.assign_coords(time=ds["time"].values - first, acquisition_start=start + first)


def validate(ds: xr.Dataset) -> xr.Dataset:
    """Check a cohort, reading only its coordinates, and return it with all of its dims."""
    fix = "Make the cohort with mrsx.open_cohort or mrsx.from_array."
    if not isinstance(ds, xr.Dataset):
        raise input_error("cohort", f"it is a {type(ds).__name__}, not a Dataset.", fix)
    if demoted := [name for name in COORDINATES if name in ds.data_vars]:
        ds = ds.set_coords(demoted)
    if "fid" in ds and "frequency" not in ds.variables:
        cause = "it lacks frequency, which xarray drops with the dim subject."
        raise input_error("Dataset", cause, "Put it back in MHz, as in ds.assign_coords(frequency=123.2).")
    check(ds, {}, _REQUIRED, fix)
    ds = _unmasked(_completed(with_dims(with_loaded_coords(ds))))
    check(ds, COHORT, _REQUIRED, fix)
    if ds["fid"].dtype.kind != "c":
        raise input_error("fid", "it is real-valued.", "Give the complex time-domain signal.")
    steps = np.diff(ds["time"].values)
    if steps.size < 15 or not steps[0] > 0 or not np.allclose(steps, steps[0], rtol=1e-4, atol=0):
        raise input_error("time", "it must hold at least 16 evenly spaced, rising values.", fix)
    if len(set(ds["subject"].values)) != ds.sizes["subject"]:
        raise input_error("subject", "some labels occur twice.", "Give each scan a label of its own.")
    return _from_first_point(_recounted(ds))


def dwell_of(obj: xr.Dataset | xr.DataArray) -> float:
    """Seconds between the points of a cohort or a basis."""
    time = obj["time"].values
    return float(time[1] - time[0])


def usable(ds: xr.Dataset) -> xr.DataArray:
    """(subject, acquisition): True for transients that are neither padding nor rejected."""
    stored = stored_transients(ds)
    return stored & ~ds["rejected"].reset_coords(drop=True) if "rejected" in ds else stored


def stored_transients(ds: xr.Dataset) -> xr.DataArray:
    """(subject, acquisition): True for transients that are not padding."""
    mask = np.arange(ds.sizes["acquisition"]) < ds["n_acquisitions"].values[:, None]
    return xr.DataArray(mask, dims=_TRANSIENT)
