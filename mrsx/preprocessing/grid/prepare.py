"""Prepare a whole MRSI grid for the fit. Each step is lazy, and does not depend on the chunks."""

import json
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mrsx.apply import as_leaves, blank_outputs, map_scans, map_voxels
from mrsx.checks import positive
from mrsx.errors import input_error
from mrsx.kernels.excitation import Edge
from mrsx.kernels.jit import Array
from mrsx.preprocessing.coils import combine_coils
from mrsx.preprocessing.grid.box import Known, in_grid_order
from mrsx.preprocessing.grid.examine import Choices, Geometry, examine
from mrsx.preprocessing.grid.lipid import MOST_SIGNALS
from mrsx.preprocessing.grid.survey import PPM, Survey, coarse_spectra, water_sizes
from mrsx.preprocessing.steps import FID
from mrsx.schema.cohort import usable
from mrsx.schema.core import VOXEL, describe
from mrsx.schema.grid import PREPARED, LeftOut, along_axes, voxel_sizes
from mrsx.schema.sampling import Sampling, combined, samplings

_SMALLEST_GRID = 5  # voxels along each of two axes
_HAMMING_FWHM = 1.8  # voxels
_TO_SUBTRACT = {
    "scalp_amounts": (("voxel", "scalp_signal"), "complex64"),
    "scalp_shapes": (("scalp_signal", "time"), "complex64"),
}
_OUTPUTS = {name: (variable.dims[1:], variable.dtype) for name, variable in PREPARED.items()} | _TO_SUBTRACT


def is_grid(shape: ArrayLike) -> bool:
    """Whether a scan is large enough for its voxels to say anything of each other."""
    return bool(np.sort(shape)[-2] >= _SMALLEST_GRID)


def _edge(psf: Any) -> Edge | None:
    named = {"sinc": Edge(1.0, True), "hamming": Edge(_HAMMING_FWHM)}
    return None if psf is None else named.get(str(psf)) or Edge(float(psf))


def _recorded_box(scan: xr.Dataset, sizes: Array, box_size: Array) -> Array | None:
    """In the indices of the grid. A size that the user gives is that of a box in the middle of the grid."""
    grid = scan["grid"].values
    if np.isfinite(box_size).any():
        matrix = np.diag([*np.where(np.isnan(box_size), 4 * grid, box_size / sizes), 1.0])
        matrix[:3, 3] = (grid - 1) / 2
        return matrix
    if "excited_box" not in scan.coords:
        return None
    affine, box = scan["affine"].values, scan["excited_box"].values
    if not np.isfinite([affine, box]).all() or not np.linalg.det(affine) or not np.linalg.det(box):
        return None
    return in_grid_order(np.linalg.solve(affine, box))


def _geometry(scan: xr.Dataset, box_size: Array, displacement: Array, bandwidths: Array, ppm: float | None) -> Geometry:
    sizes, grid = voxel_sizes(scan["affine"].values), tuple(scan["grid"].values.tolist())
    recorded = _recorded_box(scan, sizes, box_size)
    drift = displacement / sizes
    if np.isfinite(bandwidths).any():
        if recorded is None:
            cause = f"{scan['subject'].item()} records no excited box, whose size they need."
            raise input_error("pulse_bandwidths", cause, "Give box_size (--box-size) too.")
        drift = np.linalg.norm(recorded[:3, :3], axis=0) * scan["frequency"].item() / bandwidths
    is_whole = int((scan["i"] >= 0).sum()) == np.prod(grid)
    return Geometry(grid, sizes, Known(recorded, drift, ppm, _edge(scan.attrs.get("psf"))), is_whole)


def _examine_scan(
    choices: Choices, spectra: Array, water: Array, tissue: Array, places: Array, geometry: Geometry, sampling: Sampling
) -> dict[str, Array]:
    sizes = {
        "voxel": len(spectra),
        "axis": 3,
        "row": 4,
        "column": 4,
        "scalp_signal": MOST_SIGNALS,
        "time": choices.points,
    }
    out = {name: values[0, ...] for name, values in blank_outputs(_OUTPUTS, sizes, 1).items()}
    out |= {name: np.zeros_like(out[name]) for name in _TO_SUBTRACT}
    real = np.flatnonzero(places[:, 0] >= 0)
    finite = np.asarray(np.isfinite(spectra[real]).all(axis=1))
    scale = float(np.abs(spectra[real[finite]]).max(initial=0))
    if not is_grid(geometry.grid) or not scale > 0:
        return out
    survey = Survey(np.where(finite[:, None], spectra[real] / scale, 0), places[real], geometry.grid)
    found = examine(survey, water[real], tissue[real], geometry, sampling, choices)
    if "left_out" in found:
        found["left_out"][~finite] = LeftOut.KEPT  # for the fit to say what is wrong with them
    for name, values in found.items():
        place: list[Any] = [slice(size) for size in np.shape(values)]
        if "voxel" in _OUTPUTS[name][0]:
            place[0] = real
        out[name][tuple(place)] = values
    out["scalp_amounts"] *= scale
    return out


def examine_grid(
    ds: xr.Dataset,
    *,
    auto_mask: bool = True,
    scalp_removal: bool = True,
    excitation_check: bool = True,
    box_size: ArrayLike | None = None,
    box_ppm: float | None = None,
    displacement: ArrayLike | None = None,
    pulse_bandwidths: ArrayLike | None = None,
) -> xr.Dataset:
    """What `prepare_grid` finds, with the lipid that `without_scalp` is to subtract."""
    if displacement is not None and pulse_bandwidths is not None:
        raise input_error("displacement", "it is given together with pulse_bandwidths.", "Give one of them.")
    given = (
        along_axes("box_size", box_size),
        along_axes("displacement", displacement),
        along_axes("pulse_bandwidths", pulse_bandwidths),
        None if box_ppm is None else positive("box_ppm", box_ppm, "ppm", 10),
    )
    ds = combined(combine_coils(ds))
    if missing := [name for name in ("grid", "affine") if name not in ds.coords]:
        raise input_error("cohort", f"it lacks {missing[0]}.", "Keep the coordinates that open_cohort gave it.")
    geometries = np.empty(ds.sizes["subject"], object)
    geometries[:] = [
        _geometry(ds.coords.to_dataset().isel(subject=s).assign_attrs(ds.attrs), *given) for s in range(len(geometries))
    ]

    sampling = samplings(ds)
    outputs = {"spectrum": (("coarse_bin",), "complex64")}
    spectra = map_voxels(coarse_spectra, [ds["fid"], sampling, usable(ds)], outputs, sizes={"coarse_bin": len(PPM)})
    unknown = xr.DataArray(np.full([ds.sizes[dim] for dim in VOXEL], np.nan), dims=VOXEL)
    water = map_voxels(water_sizes, [ds["water"]], {"water": ((), "float64")})["water"] if "water" in ds else unknown
    tissue = ds["gm"] + ds["wm"] + ds.get("csf", 0) if "gm" in ds and "wm" in ds else unknown
    places = xr.DataArray(np.stack([ds[name].transpose(*VOXEL).values for name in "ijk"], -1), dims=(*VOXEL, "index"))
    inputs = [
        spectra["spectrum"],
        water,
        tissue,
        places.astype(int),
        xr.DataArray(geometries, dims="subject"),
        sampling,
    ]
    sizes = {"axis": 3, "row": 4, "column": 4, "scalp_signal": MOST_SIGNALS, "time": ds.sizes["time"]}
    choices = Choices(bool(auto_mask), bool(scalp_removal), bool(excitation_check), ds.sizes["time"])
    return describe(map_scans(_examine_scan, inputs, _OUTPUTS, sizes=sizes, shared=choices), PREPARED)


def _subtract(_: None, fid: Array, amounts: Array, shapes: Array) -> dict[str, Array]:
    out = fid.copy()
    for v in np.flatnonzero(amounts.any(axis=1)):
        out[v, fid[v].any(axis=1)] -= (amounts[v, :, None] * shapes).sum(axis=0)
    return {"fid": out}


def without_scalp(ds: xr.Dataset, found: xr.Dataset) -> xr.Dataset:
    """The cohort with its coils combined, and the same lipid taken from each of a voxel's transients."""
    ds = combined(combine_coils(ds))
    cleaned = map_voxels(_subtract, [ds["fid"], found["scalp_amounts"], found["scalp_shapes"]], {"fid": FID})
    return ds.assign(fid=ds["fid"].copy(data=cleaned["fid"].data))


def prepare_grid(
    ds: xr.Dataset,
    *,
    auto_mask: bool = True,
    scalp_removal: bool = True,
    excitation_check: bool = True,
    box_size: ArrayLike | None = None,
    box_ppm: float | None = None,
    displacement: ArrayLike | None = None,
    pulse_bandwidths: ArrayLike | None = None,
) -> xr.Dataset:
    """Find the brain in a whole grid, take the scalp's lipid out of it, and judge how each voxel was excited.

    Call it before `preprocess`, with all of each scan's voxels. `fit` passes on what it finds, and `quality_mask`
    then fails the voxels that it objects to. Scans with fewer than 5 x 5 voxels stay as they are.

    Parameters
    ----------
    ds : a cohort. Its coils are combined if they are not yet.
    auto_mask : mark air, scalp and what lies outside the excited box, unless a mask was given. True by default.
    scalp_removal : take out the scalp's lipid, in scans where it reaches the brain. True by default.
    excitation_check : mark the voxels whose metabolites were not excited alike. True by default.
    box_size : mm along i, j and k of an excited box in the middle of the grid. By default the recorded box, or else
        the one that the signal shows.
    box_ppm : the chemical shift that this box is meant for. By default it is found from the edges, or else 2.5.
    displacement : mm/ppm by which the box moves along i, j and k as the chemical shift rises. By default it is
        estimated along each axis on which the grid shows the box's edges. NaN leaves one axis to that.
    pulse_bandwidths : Hz of the pulses along i, j and k, with the signs of the displacement, in place of it.

    Returns
    -------
    The cohort, lazy if `ds` is, with `left_out`, `excitation`, `lipid`, `lipid_removed`, `own_lipid`,
    `contaminated` and `field_offset` (subject, voxel), and the box that was found.

    Examples
    --------
    >>> import mrsx
    >>> ds = prepare_grid(mrsx.simulate_cohort(1, grid=(16, 16), transients=1, points=512, scalp=60))
    >>> bool((ds.left_out.where(ds.true_brain == 1) > 0).any()), bool(ds.scalp_signals > 0)
    (False, True)
    """
    options = {name: value for name, value in locals().items() if name != "ds"}
    if "prepare_grid" in getattr(ds, "attrs", ()):
        raise input_error("cohort", "its grid has been prepared already.", "Start from the cohort as it was opened.")
    ds = combine_coils(ds)
    found = examine_grid(ds, **options)
    ds = without_scalp(ds, found) if scalp_removal else ds
    record = json.dumps(options, default=lambda value: np.asarray(value).tolist())
    return as_leaves(ds.assign({name: found.variables[name] for name in PREPARED})).assign_attrs(prepare_grid=record)
