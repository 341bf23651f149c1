"""Open a cohort from whatever holds it."""

import json
from typing import Any

import xarray as xr

from mrsx.errors import InputError, input_error, warn
from mrsx.schema.cohort import validate
from mrsx.study.join import join_scans
from mrsx.study.scan import Scan, open_scan
from mrsx.study.sources import find_scans
from mrsx.study.store import is_store, open_store


def _anatomy_files(scan: Scan) -> dict[str, str]:
    return {name: str(path) for name in ("t1", "atlas", "transform") if (path := getattr(scan, name))}


def open_cohort(
    source: Any,
    *,
    water: Any = None,
    mask: Any = None,
    tissue: Any = None,
    labels: Any = None,
    dwell: Any = None,
    frequency: Any = None,
    ecc: Any = None,
    psf: str | float | None = None,
    echo_time: float | None = None,
    repetition_time: float | None = None,
    acquisition_start: Any = None,
    conjugate: bool = False,
    as_transients: bool = False,
    crop: bool = False,
    t1: Any = None,
    atlas: Any = None,
    transform: Any = None,
) -> xr.Dataset:
    """Open scans as one lazy Dataset. Of NIfTI-MRS and Philips files, only the headers are read.

    A scan that cannot be opened is named in a warning and in ``attrs["unreadable"]``, and the others go on.

    Parameters
    ----------
    source : a file, a list of files, a folder, a BIDS folder, a manifest table, or a store (path or URL).
    water, ecc, mask : the water reference, a separate eddy-current reference, and a mask image. Each is one for
        all scans, or a list in their order.
    tissue : likewise (gm, wm, csf) images, or one label image: 1 CSF, 2 GM, 3 WM unless `labels` says otherwise,
        as in ``{"gm": [3, 42], "wm": [2, 41], "csf": 4}``. For a single voxel, three fractions will do, or
        a JSON file of them.
    psf : weight the fractions by the point-spread function: "sinc", "hamming", or a Gaussian's FWHM in voxels.
    dwell, frequency, echo_time, repetition_time : seconds and MHz, where a file lacks them or has them wrong.
    acquisition_start : seconds from the echo top to the first point, likewise. One for all scans, or a list.
    conjugate : mirror the spectra, for files written in the opposite sign convention.
    as_transients : the signals of a jMRUI file are repeats of one voxel.
    crop : cut scans of different dwell time or length to a common axis.
    t1, atlas, transform : a T1-weighted image, a label image in the scan's space, and a transform to the template.
        Each is one for all scans, or a list. Opening does not read them; the steps for anatomy do.

    Every option is off, or taken from the files, by default.

    Returns
    -------
    The cohort: `fid` (subject, voxel, acquisition, time), any references and fractions, and the scans' coordinates.
    """
    given = {name: value for name, value in locals().items() if name not in ("source", "crop")}
    if is_store(source):
        if extra := [name for name, value in given.items() if value is not None and value is not False]:
            raise input_error(
                source, f"it is a store, so {extra[0]} cannot apply.", "Give that when you ingest the scans."
            )
        ds = open_store(source)
        if "fid" not in ds:
            raise input_error(source, "it holds results, not signals.", "Open it with mrsx.read_results.")
        return validate(ds)
    opened, failures = [], {}
    for scan in find_scans(source, **given):
        try:
            opened.append(open_scan(scan))
        except InputError as error:
            failures[scan.subject] = error
    if not opened:
        raise next(iter(failures.values()))
    for subject, failure in failures.items():
        warn(f"{subject} is left out. {failure}")
    ds = join_scans(opened, crop=crop)
    if bases := {each.scan.subject: str(each.scan.basis) for each in opened if each.scan.basis}:
        ds.attrs["basis_files"] = json.dumps(bases)
    anatomy = {each.scan.subject: files for each in opened if (files := _anatomy_files(each.scan))}
    if anatomy:
        ds.attrs["anatomy_files"] = json.dumps(anatomy)
    if failures:
        ds.attrs["unreadable"] = json.dumps({subject: str(error) for subject, error in failures.items()})
    return ds
