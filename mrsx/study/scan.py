"""One scan: the files that the user named, and what their headers say once they are checked."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mrsx.checks import positive
from mrsx.errors import InputError, input_error, warn
from mrsx.formats import jmrui, lcmodel, vendor
from mrsx.formats.kinds import Kind, kind_of
from mrsx.formats.nifti import read_nifti
from mrsx.formats.recording import Indices, Recording
from mrsx.formats.volumes import Array
from mrsx.schema.cohort import LONGEST_ECHO_TIME, LONGEST_REPETITION_TIME
from mrsx.study import images
from mrsx.study.bids import sidecar_of
from mrsx.text import reading

_LONGEST = {"echo_time": LONGEST_ECHO_TIME, "repetition_time": LONGEST_REPETITION_TIME, "mixing_time": 1.0}
LATER_FILES = ("basis", "t1", "atlas", "transform")


@dataclass(frozen=True)
class Scan:
    """See `open_cohort`. `columns` holds what a manifest or participants.tsv says of it, as text."""

    subject: str
    file: Path
    water: Path | None = None
    ecc: Path | None = None
    mask: Path | None = None
    tissue: Any = None
    labels: Any = None
    psf: str | float | None = None
    dwell: float | None = None
    frequency: float | None = None
    echo_time: float | None = None
    repetition_time: float | None = None
    acquisition_start: float | None = None
    conjugate: bool = False
    as_transients: bool = False
    columns: Mapping[str, str] = field(default_factory=dict)
    # Opening does not read these. The steps that use them do.
    basis: Path | None = None
    t1: Path | None = None
    atlas: Path | None = None
    transform: Path | None = None

    def files(self) -> list[Path]:
        tissue = self.tissue if isinstance(self.tissue, tuple) else (self.tissue,)
        return [path for path in (self.file, self.water, self.ecc, self.mask, *tissue) if isinstance(path, Path)]

    def digest(self) -> str:
        """Of the files that opening reads, and how they are read. Moving or touching a file does not change it."""
        roles = {n: "file" for n in ("file", "water", "ecc", "mask") if getattr(self, n)} | {"columns": ""}
        roles |= dict.fromkeys(LATER_FILES, "")
        numbers = self.tissue if isinstance(self.tissue, tuple) and isinstance(self.tissue[0], float) else None
        total = hashlib.sha256(repr(vars(self) | roles | {"tissue": numbers}).encode())
        for path in self.files():
            for part in vendor.companions(path):
                with reading(part), open(part, "rb") as file:
                    total.update(hashlib.file_digest(file, "sha256").digest())
            total.update(repr(sidecar_of(path)).encode())
        return total.hexdigest()[:20]


@dataclass(frozen=True)
class OpenScan:
    scan: Scan
    fid: Recording
    references: Mapping[str, Recording]  # water and ecc
    voxels: Indices  # those inside the mask, as flat indices
    tissue: Mapping[str, Array]  # of those voxels


def _read(path: Path, as_transients: bool) -> tuple[Recording, Recording | None]:
    kind = kind_of(path)
    if kind is Kind.NIFTI:
        return read_nifti(path, sidecar_of(path)), None
    if kind is Kind.RAW:
        return lcmodel.read_raw(path), None
    if kind is Kind.JMRUI:
        return jmrui.read_jmrui(path, as_transients=as_transients), None
    if kind in vendor.KINDS:
        return vendor.read_vendor(path, kind)
    fix = "Give NIfTI-MRS, a scanner's file, LCModel .RAW or jMRUI text."
    raise input_error(path, f"it is not a spectrum: it is {kind.value}.", fix)


def _with_axis(recording: Recording, scan: Scan, fallback: Recording | None) -> Recording:
    """What the user gives replaces the scan's header, and fills in for a reference that has none."""
    found: dict[str, Any] = {}
    for name, unit, low, high in (("dwell", "seconds", 1e-7, 0.02), ("frequency", "MHz", 5, 2000)):
        own, given = getattr(recording, name), getattr(fallback or scan, name)
        value = own if given is None or (fallback and own > 0) else positive(name, given, unit)
        if own > 0 and abs(value / own - 1) > 1e-3:
            warn(f"{recording.source}: its {name} is {own:g} {unit}, but {value:g} was given, and is used.")
        if not low < value < high:
            cause = f"a {name} of {value:g} {unit} is not possible." if value > 0 else f"it records no {name}."
            raise input_error(recording.source, cause, f"Give {name}= (--{name}) in {unit}.")
        found[name] = value
    return replace(recording, **found)


def _with_times(recording: Recording, scan: Scan, *, reference: bool) -> Recording:
    """A time that is surely in ms counts as unknown: a fit can do without it, and `quantify` asks for it."""
    found: dict[str, Any] = {}
    for name, longest in _LONGEST.items():
        own, given = np.asarray(getattr(recording, name), float), getattr(scan, name, None)
        wrong = (own > longest) | (own < 0)
        if given is not None and not (reference and np.isfinite(own).all() and not wrong.any()):
            own = np.full(own.shape, positive(name, given, "seconds", longest) if given != 0 else 0.0)
        elif wrong.any():
            cause = f"its {name} is {own[wrong].flat[0]:g}, which cannot be in seconds."
            fix = f"If that is ms, correct the header or give {name}= (--{name.replace('_', '-')}) in seconds."
            if np.ptp(own) > 0:
                raise input_error(recording.source, cause, "Correct the header.")
            warn(f"{recording.source}: {cause} It is taken as unknown. {fix}")
            own = own * np.nan
        found[name] = own if own.ndim else float(own) or np.nan
    return replace(recording, **found)


def _with_start(recording: Recording, start: float) -> Recording:
    own = recording.acquisition_start
    if own.any() and not np.allclose(own, start, rtol=0, atol=1e-6):
        warn(f"{recording.source}: its acquisition starts at {own[0]:g} s, but {start:g} was given, and is used.")
    return replace(recording, acquisition_start=np.full(1, start))


def _checked(recording: Recording, scan: Scan, fallback: Recording | None = None) -> Recording:
    if recording.nucleus not in ("1H", "H1", "H"):
        raise input_error(recording.source, f"it is a {recording.nucleus} scan.", "mrsx fits only 1H so far.")
    if scan.acquisition_start is not None:
        recording = _with_start(recording, scan.acquisition_start)
    if not abs(recording.centre) < 20 or not (np.abs(recording.acquisition_start) < 1).all():
        cause = "its centre (ppm) or the start of its acquisition (s) is not possible."
        raise input_error(recording.source, cause, "Correct the header.")
    recording = _with_times(_with_axis(recording, scan, fallback), scan, reference=fallback is not None)
    if fallback and (recording.grid, recording.coils) != (fallback.grid, fallback.coils):
        cause = (
            f"it has the grid {recording.grid} and {recording.coils} coils, "
            f"but the scan {fallback.grid} and {fallback.coils}."
        )
        raise input_error(recording.source, cause, "Give a reference that was recorded and combined as the scan was.")
    if fallback and recording.affine is not None and fallback.affine is not None:
        apart = np.linalg.norm((recording.affine - fallback.affine)[:3, 3])
        if apart > np.linalg.norm(fallback.affine[:3, :3], axis=0).min() / 2:
            warn(f"{recording.source}: it lies {apart:.0f} mm from {fallback.source}. Check that they belong together.")
    return recording


def open_scan(scan: Scan) -> OpenScan:
    """Read the headers, the mask and the tissue maps."""
    fid, inner = _read(scan.file, scan.as_transients)
    fid = _checked(fid, scan)
    paths = {name: path for name in ("water", "ecc") if (path := getattr(scan, name))}
    found = ({"water": inner} if inner else {}) | {n: _read(p, scan.as_transients)[0] for n, p in paths.items()}
    references = {name: _checked(recording, scan, fid) for name, recording in found.items()}
    if fid.affine is not None and not np.isfinite(fid.affine).all():
        warn(f"{scan.file}: its affine holds NaN, so its maps have no position in space.")
    affine = np.full((4, 4), np.nan) if fid.affine is None else fid.affine
    try:
        inside = images.read_mask(scan.mask, affine, fid.grid) if scan.mask else np.ones(fid.grid, bool)
        options = {"labels": scan.labels, "psf": scan.psf}
        maps = images.tissue_fractions(scan.tissue, affine, fid.grid, **options) if scan.tissue else {}
    except InputError as error:
        raise InputError(f"{error} (The scan is {scan.file}.)") from None
    tissue = {name: values[inside] for name, values in maps.items()}
    if tissue:
        images.report_coverage(scan.subject, tissue["coverage"])
    return OpenScan(scan, fid, references, np.flatnonzero(inside), tissue)
