"""Write NIfTI: maps of results, and spectra as NIfTI-MRS."""

import gzip
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import xarray as xr

from mrsx._version import __version__
from mrsx.errors import input_error
from mrsx.formats.filenames import safe_names, written
from mrsx.formats.nifti import MRS_EXTENSION
from mrsx.formats.nifti_keys import earlier_processing, further_keys
from mrsx.formats.volumes import Array
from mrsx.schema.cohort import WATER_PPM, dwell_of, usable, validate
from mrsx.text import PathLike

_UNLOCALISED = np.diag([1e4, 1e4, 1e4, 1.0])  # as the standard has it
_STEPS = {
    "combine_coils": "RF coil combination",
    "align_transients": "Frequency and phase correction",
    "reject_outliers": "Outlier removal",
    "correct_eddy_currents": "Eddy current correction",
    "remove_water": "Nuisance peak removal",
    "reference_spectra": "Phasing",
}


def on_grid(scan: xr.Dataset, values: Array, fill: Any = np.nan) -> Array:
    """Values (voxel, ...) of one subject, back in their places (i, j, k, ...)."""
    place = np.stack([scan[name].values for name in "ijk"])
    grid = scan["grid"].values if "grid" in scan.coords else place.max(axis=1) + 1
    out = np.full((*grid, *values.shape[1:]), fill, values.dtype)
    out[tuple(place[:, place[0] >= 0])] = values[place[0] >= 0]
    return out


def _placed(image: Any, affine: Array, unknown: Array, space: str = "scanner") -> Any:
    known = bool(np.isfinite(affine).all() and np.linalg.det(affine))
    image.set_qform(affine if known else unknown, code=space if known else "unknown")
    image.set_sform(affine if known else unknown, code=space if known else "unknown")
    image.header.set_xyzt_units("mm", "sec")
    return image


def write_image(path: Path, values: Array, affine: Array, *, space: str = "scanner") -> None:
    """A .nii.gz file whose bytes depend on its content alone."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(image_bytes(values, affine, space))


def image_bytes(values: Array, affine: Array, space: str = "scanner") -> bytes:
    return gzip.compress(_placed(nib.Nifti1Image(values, None), affine, np.eye(4), space).to_bytes(), 3, mtime=0)


def write_maps(scan: xr.Dataset, maps: Iterable[tuple[str, Array]], folder: Path) -> None:
    """One image for each (name, values by voxel) of one subject, NaN outside the mask."""
    folder.mkdir(parents=True, exist_ok=True)
    names, columns = zip(*maps, strict=True)
    with np.errstate(over="ignore"):
        stack = on_grid(scan, np.stack(columns, axis=1).astype(np.float32))
    # All share one header, which nibabel takes far longer to make than to write.
    space = "mni" if "to_template" in scan.attrs else "scanner"
    first = _placed(nib.Nifti1Image(stack[..., 0], None), scan["affine"].values, np.eye(4), space).to_bytes()
    header = first[: len(first) - stack[..., 0].nbytes]
    for n, name in enumerate(safe_names(names)):
        (folder / f"{name}.nii.gz").write_bytes(gzip.compress(header + stack[..., n].tobytes("F"), 1, mtime=0))


def _meta(
    scan: xr.Dataset, echo_time: Array, start: Array, repetition_time: float, *, water: bool = False
) -> dict[str, Any]:
    meta: dict[str, Any] = {"SpectrometerFrequency": [float(scan["frequency"])], "ResonantNucleus": ["1H"]}
    known = {"RepetitionTime": repetition_time}
    known["SpecFreqChemShift"] = np.nan if scan["centre"] == WATER_PPM else float(scan["centre"])
    for key, values in (("EchoTime", echo_time), ("AcquisitionStartTime", start)):
        if np.ptp(values) > 0:
            meta.setdefault("varying", {})[key] = values.tolist()
        elif values[0] != 0 or key == "EchoTime":
            known[key] = float(values[0])
    meta |= {key: value for key, value in known.items() if np.isfinite(value)}
    meta |= further_keys(scan, water=water)
    if sequence := str(scan.coords.get("sequence", xr.DataArray("")).values):
        meta["SequenceName"] = sequence
    steps = [
        {"Program": "mrsx", "Version": __version__, "Method": m, "Details": scan.attrs[k]}
        for k, m in _STEPS.items()
        if k in scan.attrs
    ]
    steps = steps if water else [*earlier_processing(scan), *steps]
    return meta | {"ConversionMethod": f"mrsx {__version__}"} | ({"ProcessingApplied": steps} if steps else {})


def _write_signals(scan: xr.Dataset, signals: xr.DataArray, meta: dict[str, Any], path: Path, overwrite: bool) -> None:
    tags = {"coil": "DIM_COIL", "acquisition": "DIM_DYN"}
    signals = signals.squeeze([dim for dim in tags if signals.sizes.get(dim) == 1]).transpose("voxel", "time", ...)
    for number, dim in enumerate(signals.dims[2:], 5):
        meta[f"dim_{number}"] = tags[str(dim)]
        if dim == "acquisition" and "varying" in meta:
            meta[f"dim_{number}_header"] = meta.pop("varying")
    image = _placed(nib.Nifti2Image(on_grid(scan, signals.values, 0), None), scan["affine"].values, _UNLOCALISED)
    image.header["pixdim"][4] = dwell_of(scan)
    image.header["intent_name"] = b"mrs_v0_11" if "SpecFreqChemShift" in meta else b"mrs_v0_9"
    image.header.extensions.append(nib.nifti1.Nifti1Extension(MRS_EXTENSION, json.dumps(meta).encode()))
    with written(path, overwrite) as partial:
        nib.save(image, partial)


def write_nifti_mrs(ds: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> list[Path]:
    """Write spectra as NIfTI-MRS, without rejected transients. Masked voxels are zero.

    Parameters
    ----------
    ds : a cohort.
    path : a .nii or .nii.gz file for one subject, or a folder. Water goes beside each scan, as NAME_water.
    overwrite : False by default. True replaces files that exist.

    Returns
    -------
    The files that were written.
    """
    ds, target, paths = validate(ds), Path(path).expanduser(), []
    ending = next((end for end in (".nii.gz", ".nii") if target.name.endswith(end)), None)
    if ending and ds.sizes["subject"] > 1:
        raise input_error(path, f"one file cannot hold {ds.sizes['subject']} subjects.", "Give a folder.")
    for n, name in enumerate(safe_names([str(label) for label in ds["subject"].values])):
        kept = np.flatnonzero(usable(ds.isel(subject=[n])).values[0])
        scan = ds.isel(subject=n, acquisition=kept)
        base = str(target).removesuffix(ending) if ending else str(target / name)
        times = scan["echo_time"].values, scan["acquisition_start"].values, float(scan["repetition_time"])
        paths.append(Path(base + (ending or ".nii.gz")))
        _write_signals(scan, scan["fid"], _meta(scan, *times), paths[-1], overwrite)
        if "water" in scan and np.isfinite(water := scan["water"].compute()).any():
            own = (float(scan.coords.get(f"water_{name}", np.nan)) for name in ("echo_time", "repetition_time"))
            paths.append(Path(f"{base}_water{ending or '.nii.gz'}"))
            _write_signals(
                scan,
                water,
                _meta(scan, np.array([next(own)]), np.zeros(1), next(own), water=True),
                paths[-1],
                overwrite,
            )
    return paths
