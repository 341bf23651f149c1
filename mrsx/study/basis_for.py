"""The basis that suits a cohort."""

import json
import os
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from mrsx.basis.band import FIELD_TOLERANCE
from mrsx.basis.sequences import MIXING_TIME, SEQUENCES, recognise
from mrsx.basis.simulate import simulate_basis
from mrsx.errors import input_error, name_some, warn
from mrsx.formats.basis import read_basis
from mrsx.schema.cohort import dwell_of, stored_transients, validate


def _sequence(ds: xr.Dataset) -> str:
    recorded = sorted(set(map(str, ds["sequence"].values))) if "sequence" in ds.coords else [""]
    known = {recognise(name) for name in recorded}
    if len(known) > 1 or not (sequence := known.pop()):
        said = ", ".join(repr(name) for name in recorded if name)
        cause = (
            f"the recorded sequence ({said}) is not one that mrsx can simulate." if said else "no sequence is recorded."
        )
        raise input_error(
            "basis", cause, f"Give a basis (--basis), or name one of {', '.join(SEQUENCES)} (--sequence)."
        )
    return sequence


def _mixing_time(ds: xr.Dataset) -> float:
    times = np.unique(ds["mixing_time"].values) if "mixing_time" in ds.coords else np.full(1, np.nan)
    if len(times) > 1:
        raise input_error("basis", "the scans differ in mixing time.", "Make a basis for each, or give mixing_time.")
    if np.isnan(times[0]):
        warn(
            f"The mixing time is not recorded, and is taken as {MIXING_TIME * 1e3:g} ms. "
            "Set it with mixing_time (--mixing-time)."
        )
    return float(np.nan_to_num(times[0], nan=MIXING_TIME))


def _listed_basis(ds: xr.Dataset) -> str | None:
    """The file that a manifest names for these scans."""
    listed = json.loads(ds.attrs.get("basis_files", "{}"))
    paths = {listed.get(str(subject)) for subject in ds["subject"].values}
    if len(paths) > 1:
        names = name_some(sorted(os.path.basename(path or "none") for path in paths))
        fix = "Take the scans of one basis at a time, as in `for _, scans in ds.groupby('site')`, or use mrsx.run."
        raise input_error("basis", f"the manifest names several for these scans ({names}).", fix)
    return paths.pop()


@lru_cache(maxsize=4)
def _simulated(arguments: str) -> xr.DataArray:
    """The scans of a run ask one by one, and mostly for the same."""
    return simulate_basis(**json.loads(arguments))


def basis_for(ds: xr.Dataset, *, sequence: str | None = None, **options: Any) -> xr.DataArray:
    """The basis that a manifest or catalog names, or else one simulated for the scans' sequence, field and timing.

    Parameters
    ----------
    ds : scans that can share a basis.
    sequence : replaces the recorded one, and any basis that is named. By default the recorded one.
    **options : go to `simulate_basis`, such as `te1` and `mixing_time` in seconds.

    Returns
    -------
    A complex DataArray (metabolite, time), with the dim `echo_time` too if the scans have several.
    """
    ds, entry = validate(ds), json.loads(ds.attrs.get("catalog_basis", "{}"))
    if sequence is None and (listed := _listed_basis(ds)):
        return read_basis(listed)
    if sequence is None and "path" in entry:
        return read_basis(entry["path"])
    simulated = json.loads(ds.attrs.get("simulate_cohort", "{}"))
    options = {"metabolites": simulated.get("metabolites")} | ({} if sequence else entry) | options
    sequence = sequence or options.pop("sequence", None) or _sequence(ds)
    frequency = ds["frequency"].values
    if np.ptp(frequency) > FIELD_TOLERANCE * frequency.min():
        cause = f"the scans range from {frequency.min():.1f} to {frequency.max():.1f} MHz."
        raise input_error("basis", cause, "Select the scans of one field strength.")
    if "echo_time" not in options:
        stored = stored_transients(ds).values
        pairs = np.stack([ds[name].values[stored] for name in ("echo_time", "acquisition_start")], axis=1)
        pairs = np.nan_to_num(pairs) if recognise(sequence) == "fid" else pairs[np.isfinite(pairs[:, 0])]
        if not len(pairs):
            raise input_error(
                "basis", "the scans record no echo time.", "Give it in seconds, as echo_time (--echo-time)."
            )
        times, starts = np.unique(pairs.round(7), axis=0).T
        options |= {"echo_time": times.squeeze(), "acquisition_start": starts.squeeze()}
    if recognise(sequence) == "steam" and "mixing_time" not in options:
        options["mixing_time"] = _mixing_time(ds)
    sampling = {"dwell": dwell_of(ds), "points": ds.sizes["time"], "centre": float(np.median(ds["centre"]))}
    # Rounded, so that scans of one scanner share a basis whichever of them are present.
    arguments: dict[str, Any] = (
        {"sequence": sequence, "frequency": round(float(np.median(frequency)), 1)} | sampling | options
    )
    if isinstance(arguments.get("spin_systems"), str | os.PathLike):
        return simulate_basis(**arguments)
    return _simulated(json.dumps(arguments, default=lambda value: np.asarray(value).tolist())).copy()
