"""The value of each region of an atlas, unmixed from voxels that are larger than its borders."""

import difflib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage, sparse

from mrsx.anatomy import voxels
from mrsx.anatomy.atlas import Atlas, Geometry, box_shares, psf_shares, read_atlas, scan_geometry, warn_if_template
from mrsx.anatomy.placing import with_template_affine
from mrsx.apply import blank_outputs, finish, map_scans
from mrsx.errors import InputError, input_error, name_some, warn
from mrsx.formats.volumes import Array
from mrsx.kernels import unmixing
from mrsx.schema.anatomy import REGIONS, RegionStatus
from mrsx.schema.core import SIGNAL
from mrsx.study.images import CosineFilter

# For each quantity, its errors from the best to the least good.
ERRORS = {
    "amplitude": ("se", "crlb"),
    "ratio": ("ratio_se", "ratio_crlb"),
    "concentration": ("concentration_se", "concentration_crlb"),
    "molality": ("molality_crlb",),
}
LEAST_PURE_VOXELS = 0.1  # below this, a region's error is over three times that of one voxel
FILTERED_ABOVE = 0.15  # correlation of neighbours' noise
_COUNTED_SHARE = 0.05
_GEOMETRY = ("i", "j", "k", "grid", "affine", "template_affine", "noise_correlation")
_OUTPUTS = {name: (v.dims[1:], v.dtype) for name, v in REGIONS.items() if "metabolite" in v.dims}


@dataclass(frozen=True)
class Overlay:
    """An atlas laid over the voxels `kept` of one scan. The shares are sparse (kept, region)."""

    labels: Array
    sizes: Array
    kept: Array
    place: Array
    volumes: Array
    nominal: Any
    seen: Any  # through the point-spread function

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        return self.labels, self.sizes, self.kept, self.place, self.volumes, self.seen.data, self.seen.indices


def _near(place: Array, touched: Array) -> Array:
    """The voxels that touch a region, and their neighbours, which tell what lies round it."""
    image = np.zeros(place.max(axis=0) + 1, bool)
    image[tuple(place[touched].T)] = True
    return np.flatnonzero(ndimage.binary_dilation(image, np.ones((3, 3, 3)))[tuple(place.T)])


def _responses(ds: xr.Dataset, psf: Any) -> list[Any]:
    """Along i, j and k: the function that was given; else the filter that explains the noise; else None, the box."""
    if psf is not None or "psf" in ds.attrs or "noise_correlation" not in ds:
        return [voxels.psf_of(ds, psf)] * 3
    measured = np.ravel(ds["noise_correlation"].values)
    return [CosineFilter.with_correlation(r) if r >= FILTERED_ABOVE else None for r in measured]


def _overlay(atlas: Atlas, ds: xr.Dataset, psf: Any) -> Overlay:
    """`ds` has one subject."""
    place, grid = voxels.places(ds)[0], voxels.grids(ds)[0]
    present = np.flatnonzero(place[:, 0] >= 0)
    if atlas.in_template:
        local = ds["template_affine"].values[0].astype(float)
        present = present[np.isfinite(local[present]).all(axis=(1, 2))]
        geometry = Geometry(place[present], tuple(grid), local[present])
    else:
        geometry = scan_geometry(place[present], grid, voxels.affines(ds)[0], atlas.volume.path)
    if not len(present):
        raise input_error(atlas.volume.path, "the scan has no place in the template.", "Give its T1 image.")
    nominal = box_shares(atlas, geometry)
    if not nominal.nnz:
        fix = "Give the atlas of this subject and session, in the scanner's coordinates."
        cause = "none of its regions reaches the scan's voxels."
        raise input_error(atlas.volume.path, cause, "Check the registration." if atlas.in_template else fix)
    responses = _responses(ds, psf)
    seen = psf_shares(atlas, geometry, responses) if any(responses) else nominal
    near = _near(geometry.place, nominal.sum(axis=1) > 0)
    where = present[near], geometry.place[near], geometry.volumes()[near]
    return Overlay(atlas.labels, atlas.sizes, *where, nominal[near], seen[near])


def _scans(ds: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    geometry = ds[[name for name in _GEOMETRY if name in ds.variables]]
    for n, label in enumerate(ds["subject"].values):
        yield str(label), geometry.isel(subject=[n], missing_dims="ignore")


def overlays(ds: xr.Dataset, atlas: Any, space: str, psf: Any) -> tuple[list[Overlay | None], dict[int, str]]:
    """Each subject's atlas laid over its voxels, and the names of all regions. A scan with none is warned of."""
    if space not in ("scan", "mni"):
        raise input_error("space", f"{space!r} is not known.", "Give 'scan' or 'mni'.")
    sources, in_template = voxels.one_for_each(ds, "atlas", atlas), space == "mni"
    if all(source is None for source in sources):
        raise input_error("atlas", "none was given.", "Give a label image: one for all scans, or one for each.")
    ds = with_template_affine(ds) if in_template else ds
    found, names, failures = list[Overlay | None](), dict[int, str](), dict[str, InputError]()
    last: dict[Hashable, Any] = {}  # the latest atlas and overlay, which the next scan often shares
    for (label, scan), source in zip(_scans(ds), sources, strict=True):
        try:
            if source is None:
                raise input_error("atlas", "the scan has none.", "Give it one.")
            if (key := voxels.identity_of(source)) not in last:
                last = {key: source if isinstance(source, Atlas) else read_atlas(source, in_template=in_template)}
                if not isinstance(source, Atlas):
                    warn_if_template(last[key])
            own = last[key]
            where = tuple(scan.variables[name].values.tobytes() for name in _GEOMETRY if name in scan.variables)
            if where not in last:
                last = {key: own, where: _overlay(own, scan, psf)}
            found.append(last[where])
            names = {int(n): own.names.get(int(n), str(n)) for n in own.labels} | names
        except InputError as error:
            found.append(None)
            failures[label] = error
    if not names:
        raise next(iter(failures.values()))
    for label, failure in failures.items():
        warn(f"{label} is left out of the regions. {failure}")
    return found, dict(sorted(names.items()))


def _labels_named(region: Any, names: dict[int, str]) -> list[int]:
    """Of a label, a name in any letter case, or several of them in a list or joined by +."""
    known = {str(label): label for label in names} | {name.casefold(): label for label, name in names.items()}
    is_joined = isinstance(region, str) and region.strip().casefold() not in known
    parts = [str(part).strip().casefold() for part in (region.split("+") if is_joined else np.ravel(region))]
    if unknown := [part for part in parts if part not in known]:
        near = [names[known[name]] for name in difflib.get_close_matches(unknown[0], known, cutoff=0.5)]
        raise input_error(
            "region", f"the atlas has no {unknown[0]!r:.60}.", f"It has {name_some(near or names.values())}."
        )
    return [known[part] for part in parts]


def region_shares(ds: xr.Dataset, region: Any, atlas: Any, space: str) -> xr.DataArray:
    """(subject, voxel): the share of each nominal voxel that lies in a region of an atlas."""
    laid, names = overlays(voxels.with_places(ds), atlas, space, "box")
    labels, shares = _labels_named(region, names), np.zeros((ds.sizes["subject"], ds.sizes["voxel"]))
    for own, overlay in zip(shares, laid, strict=True):
        if overlay is not None:
            own[overlay.kept] = overlay.nominal @ np.isin(overlay.labels, labels)
    return xr.DataArray(shares.round(6), dims=("subject", "voxel"))


def _usable_errors(values: Array, errors: Array) -> Array:
    """A value without an error gets a typical one: LCModel gives none for 0, and dropping those would bias the mean."""
    known = np.isfinite(errors) & (errors > 0)
    if not known.any():
        return np.full(len(values), 1e-9 * np.abs(values).max() or 1e-9)
    typical = np.median(errors[known])
    return np.where(known, np.maximum(errors, 0.01 * typical), typical)


@dataclass(frozen=True)
class _Mixture:
    """What the metabolites that have values in the same voxels share."""

    regions: Array  # those of the overlay that lie in these voxels
    shares: Any  # (voxel, those regions and then all that is unlabelled)
    neighbours: unmixing.Neighbours
    facts: dict[str, Array]  # for each region of the overlay


def _mixture(overlay: Overlay, rows: Array, denominator: Array) -> _Mixture:
    nominal, seen = overlay.nominal[rows], overlay.seen[rows]
    regions = np.flatnonzero(abs(seen).sum(axis=0) > 0)
    unlabelled = sparse.csr_array(1 - seen.sum(axis=1)[:, None])
    shares = unmixing.compact(sparse.hstack([seen[:, regions], unlabelled]))
    shares = unmixing.signal_shares(shares, denominator[rows])
    coverage = (nominal.T @ overlay.volumes[rows] / overlay.sizes).clip(0, 1)
    status = np.full(len(overlay.labels), RegionStatus.TOO_SMALL)
    status[regions[unmixing.pure_voxels(shares)[:-1] >= LEAST_PURE_VOXELS]] = RegionStatus.OK
    status[coverage == 0] = RegionStatus.NOT_COVERED
    facts = {"coverage": coverage, "n_voxels": (nominal >= _COUNTED_SHARE).sum(axis=0), "region_status": status}
    return _Mixture(regions, shares, unmixing.Neighbours(overlay.place[rows]), facts)


def _one_scan(
    labels: Array, values: Array, errors: Array, good: Array, denominator: Array, correlation: Array, overlay: Overlay
) -> dict[str, Array]:
    out = blank_outputs(_OUTPUTS, {"region": len(labels), "metabolite": values.shape[1]}, 1)
    out = {name: array[0] for name, array in out.items()}
    if overlay is None:
        return out
    out["coverage"][:], out["region_status"][:] = 0, RegionStatus.NOT_COVERED
    values, errors, denominator = (array[overlay.kept].astype(float) for array in (values, errors, denominator))
    own, mixtures = np.searchsorted(labels, overlay.labels), dict[bytes, _Mixture]()
    for m, usable in enumerate((np.isfinite(values) & good[overlay.kept, None]).T):
        if not len(rows := np.flatnonzero(usable)):
            continue
        if (key := usable.tobytes()) not in mixtures:
            mixtures[key] = _mixture(overlay, rows, denominator)
        mixture, measured = mixtures[key], values[rows, m]
        sd = _usable_errors(measured, errors[rows, m])
        estimates = unmixing.unmix(mixture.shares, measured, sd, mixture.neighbours, correlation)
        told_apart = mixture.facts["region_status"][mixture.regions] == RegionStatus.OK
        for name, estimate in zip(("value", "se"), estimates, strict=True):
            out[name][own[mixture.regions[told_apart]], m] = estimate[:-1][told_apart]
        for name, fact in mixture.facts.items():
            out[name][own, m] = fact
    return out


def _denominator(fit: xr.Dataset, quantity: str) -> xr.Variable:
    """What the quantity was divided by in each voxel: the reference's amplitude, or the share of tissue."""
    if quantity == "ratio" and "amplitude" in fit:
        both = (fit.variables["ratio"] > 0) & (fit.variables["amplitude"] > 0)
        total = fit.variables["ratio"].where(both).sum("metabolite")
        return fit.variables["amplitude"].where(both).sum("metabolite") / total.where(total > 0)
    if quantity in ("concentration", "molality") and "csf" in fit:
        return 1 - fit.variables["csf"]
    return xr.Variable((), np.nan)


def _ratio_bound(fit: xr.Dataset) -> xr.Variable:
    """For another fitter, which gives only the bounds of the amplitudes. Those are taken as independent."""
    ratio, bound = fit.variables["ratio"], fit.variables["crlb"]
    if "metabolite" not in ratio.dims:
        return bound * ratio / fit.variables["amplitude"].where(ratio > 0)
    is_reference = ((ratio == 1) | ratio.isnull()).all("voxel") & (ratio == 1).any("voxel")
    of_reference = bound.where(is_reference, 0).max("metabolite")
    return ((bound**2 + (ratio * of_reference) ** 2) ** 0.5 / _denominator(fit, "ratio")).where(~is_reference, 0)


def _checked(fit: xr.Dataset, quantity: str) -> tuple[xr.Dataset, str]:
    """The fit with all its dims, and the name of its best error."""
    fit = voxels.with_places(fit)
    if not isinstance(quantity, str) or quantity not in ERRORS or quantity not in fit:
        present = ", ".join(name for name in ERRORS if name in fit)
        fix = f"Give one of {present}." if present else "Give the result of fit or read_results."
        raise input_error("quantity", f"the Dataset has no {quantity!r} to unmix.", fix)
    if quantity == "ratio" and "ratio_crlb" not in fit and {"amplitude", "crlb"} <= set(fit.data_vars):
        fit = fit.assign(ratio_crlb=_ratio_bound(fit))
    if (error := next((name for name in ERRORS[quantity] if name in fit), None)) is None:
        raise input_error("Dataset", f"it has no errors of the {quantity}.", f"Keep {ERRORS[quantity][-1]} in it.")
    if "metabolite" not in fit.dims and "metabolite" in fit.coords:
        names = [name for name in {quantity, error, "amplitude"} if name in fit]
        fit = (
            fit.drop_vars([*names, "metabolite"])
            .assign_coords(metabolite=[fit["metabolite"].item()])
            .assign({name: fit.variables[name].set_dims((*fit[name].dims, "metabolite")) for name in names})
        )
    if set(fit[quantity].dims) != set(SIGNAL):
        raise input_error("Dataset", f"{quantity} has dims {fit[quantity].dims}.", f"It needs {SIGNAL}.")
    return fit, error


def _median(_: None, values: Array, good: Array) -> dict[str, Array]:
    known = values[good & np.isfinite(values)]
    return {"median": np.array(np.median(known) if len(known) else np.nan)}


def _typical_quality(fit: xr.Dataset) -> dict[str, xr.Variable]:
    """Each scan's median SNR and linewidth, by which groups must not differ."""
    found = {}
    for name in ("snr", "fwhm"):
        if name in fit:
            inputs = [voxels.per_voxel(fit, fit.variables[name]), voxels.good_voxels(fit)]
            found[name] = map_scans(_median, inputs, {"median": ((), "float64")})["median"].variable
    return found


def warn_of_small(result: xr.Dataset) -> None:
    small = (result["region_status"] == RegionStatus.TOO_SMALL).any(["subject", "metabolite"]).values
    if small.any():
        warn(
            f"Regions {name_some(result['region_name'].values[small])}: too small to be told apart from their "
            "neighbours, or too little of them lies in good voxels, so they have no value. See region_status."
        )


def region_values(
    fit: xr.Dataset, atlas: Any = None, *, quantity: str = "ratio", space: str = "scan", psf: Any = None
) -> xr.Dataset:
    """The value of each region, unmixed by its share in each good voxel. The atlas is read now; the values stay lazy.

    Parameters
    ----------
    fit : a result of `fit`, `quantify`, `bootstrap` or `read_results`. Only voxels of good quality count.
    atlas : a label image, as a path or from nibabel: one for all scans, a list in their order, or a mapping by
        subject. By default those of the cohort's manifest. Names are read from ATLAS.tsv or ATLAS.txt beside it.
    quantity : "ratio" (the default), "amplitude", "concentration" or "molality". Its errors are the bootstrap's
        if the fit has them, and otherwise the bounds.
    space : "scan" (the default) for an atlas in the scanner's coordinates, or "mni" for one in the template's,
        which needs `add_anatomy` first.
    psf : the point-spread function: "box", "sinc", "hamming", or a Gaussian's FWHM in voxels. By default the one with
        which the cohort was opened; else the filter that explains the noise's correlation, if `add_anatomy` or a run
        measured that; else the nominal box.

    Returns
    -------
    `value`, `se`, `n_voxels`, `coverage` and `region_status` (subject, region, metabolite). `region` holds the labels
    above 0 in order, and `region_name` their names. A region that the voxels cannot tell from its neighbours has the
    status `too_small`, and no value. `snr` and `fwhm` are each scan's medians over its good voxels.
    """
    fit, error = _checked(fit, quantity)
    given, psf = psf, voxels.psf_of(fit, psf)
    laid, names = overlays(fit, atlas, space, given)
    labels = np.array(list(names))
    measured = [xr.DataArray(fit.variables[name].set_dims(fit[quantity].sizes)) for name in (quantity, error)]
    weights = [voxels.good_voxels(fit), voxels.per_voxel(fit, _denominator(fit, quantity))]
    inputs = [*measured, *weights, voxels.known_correlation(fit, psf), voxels.boxed(laid)]
    result = map_scans(_one_scan, inputs, _OUTPUTS, sizes={"region": len(labels)}, shared=labels)
    result = result.assign_coords(region=labels, region_name=("region", np.array(list(names.values()), object)))
    per_scan = fit.drop_dims([dim for dim in fit.dims if dim not in ("subject", "metabolite")])
    source = per_scan.drop_vars(list(per_scan.data_vars))
    result = result.assign(_typical_quality(fit))
    result = finish(result, source, REGIONS, "region_values", quantity=quantity, error=error, space=space, psf=psf)
    if unit := fit[quantity].attrs.get("units"):
        result["value"].attrs["units"] = result["se"].attrs["units"] = unit
    if result["value"].chunks is None:
        warn_of_small(result)
    return result.assign_attrs(quantity=quantity)
