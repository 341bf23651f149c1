"""Compare groups by subset averaging, at a matched signal-to-noise ratio."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import scipy.special
import xarray as xr

from mrsx.apply import finish
from mrsx.cohort.members import Members, map_members, members_of
from mrsx.cohort.region_average import in_atlas
from mrsx.cohort.subset_average import Drawing, drawing, fit_subsets, warn_of_absent
from mrsx.errors import input_error, name_some, warn
from mrsx.fitting.scan_fitter import SECONDS_PER_REFIT, ScanFitter
from mrsx.kernels.jit import Array
from mrsx.schema.subsets import GROUPS, SUBSETS

_MOST_GROUPS = 12


def matched_sizes(snr: Array, counts: Array) -> Array:
    """Subset sizes of equal SNR, from that of each group's mean.

    The noisiest group takes half its subjects, or more if one subject of another group is better than that.

    >>> matched_sizes(np.array([40.0, 20.0]), np.array([16, 16]))
    array([2, 8])
    """
    target = max((snr * np.sqrt(counts // 2 / counts)).min(), (snr / np.sqrt(counts)).max())
    return np.clip(np.rint(counts * (target / snr) ** 2), 1, counts - 1).astype(int)


@np.errstate(divide="ignore", invalid="ignore")
def _welch(mean: Array, sd: Array, counts: Array, confidence: float) -> dict[str, Array]:
    """Each further group against the first."""
    variance, spare = sd**2 / counts[:, None], counts[:, None] - 1
    difference, se = mean[1:] - mean[0], np.sqrt(variance[1:] + variance[0])
    dof = se**4 / (variance[1:] ** 2 / spare[1:] + variance[0] ** 2 / spare[0])
    t, reach = difference / se, scipy.special.stdtrit(dof, (1 + confidence) / 2) * se
    interval = {"difference_ci_low": difference - reach, "difference_ci_high": difference + reach}
    return {
        "difference": difference,
        "difference_se": se,
        "t": t,
        "dof": dof,
        "p_value": 2 * scipy.special.stdtr(dof, -np.abs(t)),
    } | interval


@dataclass(frozen=True)
class _Comparison:
    how: Drawing
    membership: Array  # (group, member), bool
    quantity: str

    def __call__(self, scan: ScanFitter, spectra: Array, included: Array) -> dict[str, Array]:
        groups = [spectra[members & included] for members in self.membership]
        counts = np.array([len(group) for group in groups])
        out = {"group_subjects": counts, "included": included & self.membership.any(axis=0)}
        solved = [scan.solve(group.mean(axis=0)[None]) for group in groups if len(group) > 1]
        wholes = [whole for whole, found in solved if whole is not None and found["snr"] > 0]
        if len(wholes) < len(groups):
            return out
        sizes = matched_sizes(np.array([found["snr"] for _, found in solved]), counts)
        # One baseline for all, or its choice would pass for a difference between the groups.
        stiffness = float(np.exp(np.mean(np.log([whole.findings.stiffness for whole in wholes]))))
        fits = [
            fit_subsets(self.how, scan, *each, stiffness) for each in zip(groups, wholes, sizes.tolist(), strict=True)
        ]
        if not all("sd" in fit for fit in fits):
            return out
        names = ("ratio", "ratio_sd", "snr") if self.quantity == "ratio" else ("amplitude", "sd", "snr")
        mean, sd, snr = (np.array([fit[name] for fit in fits]) for name in names)
        out |= {"mean": mean, "group_sd": sd, "group_snr": snr, "group_size": sizes}
        return out | _welch(mean, sd, counts, self.how.confidence)


def _membership(members: Members, by: str) -> tuple[list[Any], Array]:
    ds = members.ds
    if by not in ds.variables or ds[by].dims != ("subject",):
        present = ", ".join(str(name) for name, v in ds.coords.items() if v.dims == ("subject",))
        raise input_error("by", f"the subjects have no coordinate {by!r}.", f"They have {present}.")
    values = ds[by].values
    known = np.array([value == value and value not in ("", None) for value in values.tolist()])
    if not known.all():
        warn(f"{name_some(ds['subject'].values[~known])}: left out of the comparison, having no {by}.")
    names = sorted(set(values[known].tolist()))
    if not 2 <= len(names) <= _MOST_GROUPS or len({str(name).lower() for name in names}) < len(names):
        cause = f"{by} has the values {name_some(names)}."
        raise input_error("by", cause, f"Give a coordinate with 2 to {_MOST_GROUPS} groups, each spelt one way.")
    table = np.array([np.isin(np.arange(len(members.labels)), members.owner[values == name]) for name in names])
    if (twice := table.sum(axis=0) > 1).any() or np.isin(members.owner[~known], members.owner[known]).any():
        cause = f"scans of one participant differ in {by}, so the groups are not independent."
        raise input_error(
            name_some(members.labels[twice]) or "cohort",
            cause,
            "Select one scan of each, or use a paired test on their own fits.",
        )
    if (small := table.sum(axis=1) < 2).any():
        raise input_error("by", f"the group {names[small.argmax()]} has only one participant.", "Leave it out.")
    return names, table


def compare_groups(
    ds: xr.Dataset,
    basis: xr.DataArray,
    *,
    by: str = "group",
    quantity: str = "amplitude",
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
    """Test each group against the first, in sorted order, by Welch's t with the subjects' degrees of freedom.

    A fit's bias depends on the SNR, so each group is fitted in subsets whose size gives all the same SNR.
    For covariates, repeated scans and a correction for multiple tests, use `group_model` on the scans' own fits.

    Parameters
    ----------
    ds, basis : the cohort, preprocessed, and the basis to fit with.
    by : the coordinate that names each subject's group; "group" by default.
    quantity : "amplitude" (the default), which is in mM if there is water, or "ratio".
    seed : of the choice of subsets; 0 by default.
    max_subsets : all subsets are used up to this number, which is 1000 by default.
    confidence : of the interval; 0.95 by default.
    scale, region, correspond, atlas, space, options : as for `subset_average`.

    Returns
    -------
    `mean` and `group_sd` (group, voxel, metabolite), and `difference`, its interval and `p_value` (contrast, voxel,
    metabolite).
    """
    scale = False if scale is None and quantity == "ratio" and "water" not in ds else scale
    how = drawing("subsets", max_subsets, seed, confidence)
    members = members_of(ds, basis, scale, in_atlas(region, atlas, space), correspond, options)
    if quantity not in ("amplitude", *["ratio"] * members.setup.has_ratio):
        raise input_error(
            "quantity",
            f"{quantity!r} is not available.",
            "Give 'amplitude', or 'ratio' if the basis has the reference.",
        )
    names, table = _membership(members, by)
    declared = GROUPS | {"included": SUBSETS["included"]}
    outputs = {name: (tuple(d for d in v.dims if d not in ("voxel", "size")), v.dtype) for name, v in declared.items()}
    sizes, seconds = ({"group": len(names), "contrast": len(names) - 1}, SECONDS_PER_REFIT * max_subsets * len(names))
    result = map_members(_Comparison(how, table, quantity), members, outputs, sizes, seconds)
    if quantity == "amplitude":
        result = members.in_unit(result, ["mean", "group_sd", *(name for name in GROUPS if "difference" in name)])
    warn_of_absent(result)
    contrasts = np.array([f"{name} - {names[0]}" for name in names[1:]], dtype=object)
    result = result.assign_coords(group=np.array(list(map(str, names)), dtype=object), contrast=contrasts)
    recorded = {"by": by, "quantity": quantity, **asdict(how), **members.setup.record()}
    return finish(result, xr.Dataset(attrs=members.ds.attrs), declared, "compare_groups", **recorded)
