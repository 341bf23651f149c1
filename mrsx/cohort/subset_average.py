"""Subset averaging across subjects (Helms, Savic and Dechent 2007)."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.special
import xarray as xr

from mrsx.apply import blank_outputs, fill_in, finish
from mrsx.checks import number_between, whole_number
from mrsx.cohort.members import Members, map_members, members_of
from mrsx.cohort.region_average import in_atlas
from mrsx.errors import input_error, name_some, warn
from mrsx.fitting.scan_fitter import SECONDS_PER_REFIT, ScanFitter
from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.derived import amplitudes, bounds_and_snr, ratios
from mrsx.kernels.lcm.fitter import Solution
from mrsx.kernels.subsets import count_of, subject_sd, subset_weights
from mrsx.schema.subsets import SUBSETS

METHODS = ("subsets", "jackknife", "bootstrap")
# The correction multiplies any jitter of the fit, by up to n.
_TOLERANCE = 2e-5
_BOUNDED = 24  # subsets whose SNR and bounds are worked out
_BATCH = 64


@dataclass(frozen=True)
class Drawing:
    method: str
    max_subsets: int
    seed: int
    confidence: float

    def size(self, wanted: int, n: int) -> int:
        return {"subsets": min(wanted, n - 1), "jackknife": n - 1, "bootstrap": n}[self.method]


def drawing(method: str, max_subsets: int, seed: int, confidence: float) -> Drawing:
    if method not in METHODS:
        raise input_error("method", f"{method!r} is not known.", f"Give one of {', '.join(METHODS)}.")
    counts = whole_number("max_subsets", max_subsets, 2), whole_number("seed", seed, 0)
    return Drawing(method, *counts, number_between("confidence", confidence, 0.5, 1))


def _statistics(how: Drawing, values: Array, n: int, size: int, prefix: str) -> dict[str, Array]:
    mean, sd = values.mean(axis=0), subject_sd(values, n, size, how.method == "bootstrap")
    reach = scipy.special.stdtrit(n - 1, (1 + how.confidence) / 2) * sd / np.sqrt(n)
    found = {"sd": sd, "sem": sd / np.sqrt(n), "ci_low": mean - reach, "ci_high": mean + reach}
    return {prefix.rstrip("_") or "amplitude": mean} | {prefix + name: value for name, value in found.items()}


def _bounds(scan: ScanFitter, base: Solution, refits: list[tuple[Array, Array]]) -> dict[str, Array]:
    if not refits:
        return {}
    bounds, snr = zip(*(bounds_and_snr(scan.fitter, base, data, x) for data, x in refits), strict=True)
    return {"crlb": np.mean(bounds, axis=0), "snr": np.mean(snr, axis=0)}


def fit_subsets(
    how: Drawing, scan: ScanFitter, spectra: Array, whole: Solution, size: int, stiffness: float
) -> dict[str, Any]:
    """Average and fit the subsets of `spectra` (member, time), whose mean was fitted as `whole`."""
    n = len(spectra)
    weights = subset_weights(n, size, how.max_subsets, how.seed, how.method == "bootstrap")
    # The priors must weigh against a subset's noise, as they would in a fit of that subset alone.
    noise = whole.noise * np.sqrt(n * np.mean((weights**2).sum(axis=1)))
    base, _ = scan.fitter.fit(spectra.mean(axis=0)[None], scan.weight, noise=noise, stiffness=stiffness)
    windows, found, sampled = (
        scan.fitter.windows(base, spectra[:, None]),
        np.full((len(weights), len(base.x)), np.nan),
        [],
    )
    for first in range(0, len(weights), _BATCH):
        batch = np.tensordot(weights[first : first + _BATCH], windows, 1)
        found[first : first + _BATCH] = scan.fitter.refit(base, batch, _TOLERANCE)
        for k, data in enumerate(batch, first):
            if k % -(-len(weights) // _BOUNDED) == 0 and np.isfinite(found[k, 0]):
                sampled.append((data.copy(), found[k]))
    values, good = amplitudes(scan.plan, found, base.noise), np.isfinite(found[:, 0])
    out = {"subset_amplitude": values, "n_failed": np.array((~good).sum()), "subset_size": np.array(size)}
    if good.sum() < 2:
        return out
    out |= (
        _bounds(scan, base, sampled)
        | _statistics(how, values[good], n, size, "")
        | {"subset_sd": values[good].std(axis=0)}
    )
    if scan.setup.has_ratio:
        out["subset_ratio"] = ratios(scan.plan, values)
        out |= _statistics(how, out["subset_ratio"][good], n, size, "ratio_")
    return out


def _voxel(
    how: Drawing, sizes: Sequence[int], shapes: dict[str, Any], scan: ScanFitter, spectra: Array, included: Array
) -> dict[str, Array]:
    spectra, out = spectra[included], blank_outputs(shapes["outputs"], shapes["sizes"], len(sizes))
    whole = scan.solve(spectra.mean(axis=0)[None])[0] if len(spectra) > 1 else None
    for row, wanted in enumerate(sizes):
        fill_in(out, row, {"n_subjects": len(spectra), "included": included})
        if whole is not None:
            fill_in(
                out,
                row,
                fit_subsets(how, scan, spectra, whole, how.size(wanted, len(spectra)), whole.findings.stiffness),
            )
    return out


def warn_of_absent(result: xr.Dataset) -> None:
    if result["included"].chunks is None:
        absent = ~result["included"].any([dim for dim in result["included"].dims if dim != "member"]).values
        if absent.any():
            warn(
                f"{name_some(result['member'].values[absent])}: left out, with no spectrum that can be aligned and "
                "scaled. See `included`."
            )


def _sweep(members: Members, how: Drawing, sizes: Sequence[int] | None, method: str, **recorded: Any) -> xr.Dataset:
    if (n := len(members.labels)) < 2:
        raise input_error("cohort", "it has only one participant.", "Averaging across subjects needs at least two.")
    sizes = [whole_number("size", size, 1) for size in ([n // 2] if sizes is None else sizes)]
    if not sizes or max(sizes) >= n:
        raise input_error("size", f"it must be below the number of participants, {n}.", f"Give 1 to {n - 1}.")
    sizes = list(dict.fromkeys(how.size(size, n) for size in sizes))
    most = how.max_subsets if how.method == "bootstrap" else max(count_of(n, size, how.max_subsets) for size in sizes)
    lengths = {"subset": most, "metabolite": len(members.setup.labels), "member": n}
    inner = {name: (tuple(d for d in v.dims if d not in ("size", "voxel")), v.dtype) for name, v in SUBSETS.items()}
    outputs = {name: (("size", *dims), dtype) for name, (dims, dtype) in inner.items()}
    kernel = partial(_voxel, how, sizes, {"outputs": inner, "sizes": lengths})
    result = map_members(
        kernel, members, outputs, lengths | {"size": len(sizes)}, SECONDS_PER_REFIT * (most + 100) * len(sizes)
    )
    scaled = [name for name, v in SUBSETS.items() if "metabolite" in v.dims and "ratio" not in name]
    result = members.in_unit(result, scaled)
    warn_of_absent(result)
    source = xr.Dataset(attrs=members.ds.attrs)
    return finish(
        result.assign_coords(size=sizes),
        source,
        SUBSETS,
        method,
        sizes=sizes,
        **asdict(how),
        **recorded,
        **members.setup.record(),
    )


def subset_average(
    ds: xr.Dataset,
    basis: xr.DataArray,
    *,
    size: int | None = None,
    seed: int = 0,
    scale: Any = None,
    method: str = "subsets",
    max_subsets: int = 1000,
    confidence: float = 0.95,
    region: Any = None,
    correspond: bool = False,
    atlas: Any = None,
    space: str = "scan",
    **options: Any,
) -> xr.Dataset:
    """The mean and SD over subjects whose spectra are too noisy to fit one by one.

    The spectra are aligned and scaled, those of each subset are averaged, and each average is fitted. Scans that
    share a `participant` are averaged first.

    Parameters
    ----------
    ds : a cohort of one protocol, with at least two participants.
    basis : the signals to fit.
    size : subjects in a subset; by default half of them.
    seed : of the subsets that are drawn; 0 by default.
    scale : by default "water", which gives mM, or unscaled with a warning if there is none. Also "none", the
        arguments of `quantify`, or a factor for each subject (an array, or the name of a coordinate).
    method : "subsets" (the default), "jackknife" or "bootstrap" (over subjects).
    max_subsets : all subsets are used up to this number, and otherwise this many distinct ones; 1000 by default.
    confidence : of the mean's interval; 0.95 by default.
    region, atlas, space : first reduce each subject by `region_average`. Otherwise voxels are matched by affine and
        index, as they are after `to_template`.
    correspond : voxels of equal index are the same anatomy, though the affines differ. False by default.
    options : those of `fit`.

    Returns
    -------
    `amplitude`, `sd`, `sem`, `ci_low` and `ci_high` (voxel, metabolite), the same for `ratio`, and `subset_amplitude`.
    The SD holds biology and measurement error together. `included` shows who took part, and ``attrs["unit"]`` the unit.

    >>> import mrsx
    >>> ds = mrsx.simulate_cohort(subjects=6, grid=(1, 1), transients=1)
    >>> dict(subset_average(ds, mrsx.basis_for(ds)).subset_amplitude.sizes)
    {'subset': 20, 'voxel': 1, 'metabolite': 23}
    """
    how = drawing(method, max_subsets, seed, confidence)
    members = members_of(ds, basis, scale, in_atlas(region, atlas, space), correspond, options)
    return _sweep(members, how, None if size is None else [size], "subset_average").isel(size=0)


def subset_sweep(
    ds: xr.Dataset,
    basis: xr.DataArray,
    *,
    sizes: Sequence[int] | None = None,
    seed: int = 0,
    scale: Any = None,
    max_subsets: int = 1000,
    confidence: float = 0.95,
    region: Any = None,
    correspond: bool = False,
    atlas: Any = None,
    space: str = "scan",
    **options: Any,
) -> xr.Dataset:
    """`subset_average` for several sizes of subset, to see from which size on the result is steady.

    Parameters
    ----------
    sizes : subjects in a subset. By default 1 to n - 1, in at most 12 steps.
    ds, basis, seed, scale, max_subsets, confidence : as for `subset_average`.
    region, correspond, atlas, space, options : likewise.

    Returns
    -------
    The variables of `subset_average`, with the further dim `size`.
    """
    how = drawing("subsets", max_subsets, seed, confidence)
    members = members_of(ds, basis, scale, in_atlas(region, atlas, space), correspond, options)
    last = max(len(members.labels) - 1, 1)
    usual = range(1, last + 1) if last <= 12 else np.unique(np.geomspace(1, last, 12).round().astype(int)).tolist()
    return _sweep(members, how, list(usual if sizes is None else sizes), "subset_sweep")
