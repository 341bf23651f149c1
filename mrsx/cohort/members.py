"""What averaging across subjects starts from: one aligned, scaled spectrum for each participant and voxel."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import Outputs, blank_outputs, fill_in, map_voxels
from mrsx.basis.relaxation import PURE_WATER, load
from mrsx.cohort.region_average import aligned_means, one_echo, region_average
from mrsx.errors import input_error, name_some, warn
from mrsx.fitting.scan_fitter import ScanFitter, Setup, prepare
from mrsx.fitting.water_scale import can_quantify, relaxation_tables, water_scale
from mrsx.kernels.jit import Array
from mrsx.schema.core import VOXEL, as_text
from mrsx.schema.sampling import Sampling, samplings

_SAME_PLACE = 0.5  # mm, at any corner of the grid
_SAME_FIELD = 2e-3  # peaks 3 ppm from the centre then agree within 0.006 ppm


@dataclass(frozen=True)
class Members:
    ds: xr.Dataset
    setup: Setup
    spectra: xr.DataArray  # (subject, voxel, time); NaN where a subject has none
    sampling: Sampling  # of the average, as one transient
    labels: Array  # of the participants, sorted
    owner: Array  # (subject): the participant's index
    coords: dict[str, Any]  # of the voxels
    unit: str
    relaxation: Array  # (metabolite): each one's correction, over the common one that the spectra were scaled with

    def in_unit(self, result: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
        """Give the amplitudes that `names` lists each metabolite's own correction for relaxation."""
        factor = xr.Variable("metabolite", self.relaxation)
        return result.assign({name: result.variables[name] * factor for name in names})


def _check_alike(ds: xr.Dataset) -> None:
    times, frequency = ds["echo_time"].values[:, 0], ds["frequency"].values
    if (
        np.fmax.reduce(times) - np.fmin.reduce(times) > 1e-3
        or np.ptp(np.nan_to_num(ds["acquisition_start"].values[:, 0])) > 1e-5
    ):
        raise input_error(
            "cohort", "its scans differ in echo time or in the start of sampling.", "Select scans of one protocol."
        )
    if np.ptp(frequency) > _SAME_FIELD * frequency.min():
        cause = (
            f"its scans range from {frequency.min():.2f} to {frequency.max():.2f} MHz, "
            "so their peaks would not coincide."
        )
        raise input_error("cohort", cause, "Select the scans of one kind of scanner.")


def _is_single_voxel(ds: xr.Dataset) -> bool:
    return ds.sizes["voxel"] == 1 and not (ds.coords.get("grid", xr.DataArray(1)) > 1).any()


def check_space(*cohorts: xr.Dataset) -> None:
    """Refuse scans whose voxels lie elsewhere than the first one's. Single voxels always correspond."""
    if all(map(_is_single_voxel, cohorts)):
        return
    labels, affines = (np.concatenate([ds[name].values for ds in cohorts]) for name in ("subject", "affine"))
    extent = [max(int(ds[name].max()) for ds in cohorts) + 1 for name in "ijk"]
    corners = np.array([[i, j, k, 1] for i in (0, 1) for j in (0, 1) for k in (0, 1)]) * [*extent, 1]
    places = affines @ corners.T
    if (other := ~(np.abs(places - places[0]).max(axis=(1, 2)) <= _SAME_PLACE)).any():
        cause = f"the geometry is unknown or differs from that of {labels[0]}, so the voxels do not correspond."
        fix = (
            "Average a region of each subject first: region='all', 'gm', 'wm' or one of an atlas (--region). Or use "
            "to_template (--space mni). If equal indices are the same anatomy, pass correspond=True (--correspond)."
        )
        raise input_error(name_some(labels[other]), cause, fix)


def _in_common_order(ds: xr.Dataset, spectra: xr.DataArray, correspond: bool) -> tuple[xr.DataArray, dict[str, Any]]:
    place = np.stack([ds[name].values for name in "ijk"], axis=-1)
    if _is_single_voxel(ds):
        return spectra, {name: ("voxel", [0]) for name in "ijk"}
    if not correspond:
        check_space(ds)
    union, index = np.unique(place.reshape(-1, 3), axis=0, return_inverse=True)
    padding = int(union[0, 0] < 0)
    union, index = union[padding:], index.reshape(place.shape[:2]) - padding
    coords: dict[str, Any] = {name: ("voxel", union[:, n]) for n, name in enumerate("ijk")}
    coords |= {name: ds.variables[name][0] for name in ("affine", "grid") if name in ds.coords}
    if place.shape[1] == len(union) and (index == np.arange(len(union))).all():
        return spectra, coords
    rows = []
    for n, own in enumerate(index):
        source = np.full(len(union), -1)
        source[own[own >= 0]] = np.flatnonzero(own >= 0)
        rows.append(spectra.isel(subject=[n], voxel=source.clip(0)).where(xr.DataArray(source >= 0, dims="voxel")))
    return xr.concat(rows, "subject"), coords


def _factors(ds: xr.Dataset, setup: Setup, scale: Any) -> tuple[xr.Variable, str]:
    """What multiplies each spectrum, and the unit that it leaves."""
    if scale is False or (isinstance(scale, str) and scale == "none") or (scale is None and "water" not in ds):
        if scale is None:
            warn(
                "With no water reference, the spectra are averaged unscaled, "
                "so the receiver's gain and coil loading count as differences between subjects."
            )
        return xr.Variable((), 1.0), "unscaled"
    if scale is None or isinstance(scale, Mapping) or (isinstance(scale, str) and scale == "water"):
        given, unit = dict(scale) if isinstance(scale, Mapping) else {}, "mM"
        if not given and "water" in ds and not (can_quantify(ds) and setup.per_proton > 0):
            warn(
                "Without the timing of the scans or the scale of the basis, "
                "the spectra are scaled to water with no correction for relaxation or tissue. The unit is not mM."
            )
            given, unit = ({"water_concentration": PURE_WATER, "metabolite_relaxation": 1.0}, "institutional units")
        to_mm = water_scale(ds, ["metabolite"], **given)["mm_per_amplitude"].isel(metabolite=0)
        return to_mm.variable * np.nan_to_num(setup.per_proton, nan=1.0), unit
    scale = ds[scale] if isinstance(scale, str) and scale in ds.variables else scale
    if isinstance(scale, xr.DataArray):
        scale = scale.sel(subject=ds["subject"].values) if "subject" in scale.indexes else scale
        factor = scale.variable
    else:
        values = np.asarray(scale)
        factor = xr.Variable(VOXEL[: values.ndim], values) if values.ndim < 3 else xr.Variable((), "")
    if factor.dtype.kind not in "iuf" or any(ds.sizes.get(d) != n or d not in VOXEL for d, n in factor.sizes.items()):
        raise input_error(
            "scale", "it is not usable.", "Give 'water', 'none', a coordinate's name, or a factor for each subject."
        )
    return factor.where(factor > 0), "as scaled"


def _own_relaxation(ds: xr.Dataset, setup: Setup, scale: Any, unit: str) -> Array:
    given = scale if isinstance(scale, Mapping) else {}
    if unit != "mM" or given.get("metabolite_relaxation") is not None:
        return np.ones(len(setup.labels))
    tables = relaxation_tables(ds, ["metabolite", *setup.labels], load(given.get("constants")))
    factors = tables["metabolite_relaxation"].values
    return np.nanmedian(factors[:, 1:] / factors[:, :1], axis=0)


def members_of(
    ds: xr.Dataset, basis: xr.DataArray, scale: Any, region: Any, correspond: bool, options: dict[str, Any]
) -> Members:
    ds = one_echo(ds) if region is None else region_average(ds, region)
    _check_alike(ds)
    ds, setup = prepare(ds, basis, options)
    aligned, (factor, unit) = aligned_means(ds, basis, options), _factors(ds, setup, scale)
    scaled = xr.DataArray((aligned.variable * factor.astype(np.float32)).transpose(*VOXEL, "time"))
    spectra, coords = _in_common_order(ds, scaled, correspond)
    scans = samplings(ds).values
    common = Sampling(
        dwell=setup.dwell,
        frequency=float(np.median([scan.frequency for scan in scans])),
        centre=aligned.attrs["centre"],
        echo_time=np.fmax.reduce([scan.echo_time[:1] for scan in scans]),
        start=scans[0].start[:1],
    )
    labels, owner = np.unique(as_text(ds.coords.get("participant", ds["subject"]).values), return_inverse=True)
    relaxation = _own_relaxation(ds, setup, scale, unit)
    return Members(ds, setup, spectra, common, labels.astype(object), owner, coords, unit, relaxation)


def _each_voxel(shared: Any, spectra: Array) -> dict[str, Array]:
    per_voxel, setup, sampling, owner, outputs, sizes = shared
    scan, out = ScanFitter(setup, sampling, np.full(1, True)), blank_outputs(outputs, sizes, len(spectra))
    for v, voxel in enumerate(spectra):
        good = np.isfinite(voxel).all(axis=1)
        counts = np.bincount(owner[good], minlength=owner.max() + 1)
        sums = np.zeros((owner.max() + 1, voxel.shape[1]), complex)
        for subject in np.flatnonzero(good):
            sums[owner[subject]] += voxel[subject]
        fill_in(out, v, per_voxel(scan, sums / np.maximum(counts, 1)[:, None], counts > 0))
    return out


def map_members(
    per_voxel: Callable[[ScanFitter, Array, Array], Mapping[str, Any]],
    members: Members,
    outputs: Outputs,
    sizes: Mapping[str, int],
    seconds: float,
) -> xr.Dataset:
    """Run ``per_voxel(scan, spectra, included)`` with all participants at once, on a few voxels at a time."""
    setup = members.setup
    sizes = {"metabolite": len(setup.labels), "member": len(members.labels), **sizes}
    outputs = {name: output for name, output in outputs.items() if setup.has_ratio or "ratio" not in name}
    stacked = members.spectra.rename(subject="scan").transpose("voxel", "scan", "time").expand_dims("subject")
    shared = per_voxel, setup, members.sampling, members.owner, outputs, sizes
    result = map_voxels(_each_voxel, [stacked], outputs, sizes=sizes, shared=shared, seconds_per_voxel=seconds)
    result = setup.label(result.isel(subject=0)).assign_coords(members.coords)
    result = result.assign_coords(member=members.labels) if "member" in result.dims else result
    return result.assign_attrs(unit=members.unit)
