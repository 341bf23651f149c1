"""One scan: the files that the user named, and what their headers say once they are checked."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mrsx.errors import InputError, collecting, input_error, warn
from mrsx.formats import fsl, jmrui, lcmodel, philips, vendor
from mrsx.formats.kinds import Kind, kind_of
from mrsx.formats.nifti import read_nifti
from mrsx.formats.recording import Indices, Recording
from mrsx.formats.volumes import Array
from mrsx.study import images
from mrsx.study.header_checks import checked, on_scale_of
from mrsx.study.sidecars import sidecar_of
from mrsx.text import reading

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
    # For a DICOM file above that stands for its series: all the files of that series.
    series: Mapping[Path, tuple[Path, ...]] = field(default_factory=dict)
    # Opening does not read these. The steps that use them do.
    basis: Path | None = None
    t1: Path | None = None
    atlas: Path | None = None
    transform: Path | None = None

    def files(self) -> list[Path]:
        tissue = self.tissue if isinstance(self.tissue, tuple) else (self.tissue,)
        return [path for path in (self.file, self.water, self.ecc, self.mask, *tissue) if isinstance(path, Path)]

    def _parts(self, path: Path) -> Sequence[Path]:
        """The files that opening `path` reads."""
        if path in self.series:
            return self.series[path]
        if path.is_dir():
            return sorted(file for file in path.iterdir() if file.is_file())
        return philips.pair_of(path) if path.suffix.lower() in philips.SUFFIXES and path.is_file() else [path]

    def digest(self) -> str:
        """Of the files that opening reads, and how they are read. Moving or touching a file does not change it."""
        fields = vars(self) | {name: "file" for name in ("file", "water", "ecc", "mask") if getattr(self, name)}
        fields |= dict.fromkeys(("columns", "series", *LATER_FILES), "")
        fields["tissue"] = self.tissue if isinstance(self.tissue, tuple) and isinstance(self.tissue[0], float) else None
        total = hashlib.sha256(repr(fields).encode())
        for path in self.files():
            for part in self._parts(path):
                with reading(part), open(part, "rb") as file:
                    total.update(hashlib.file_digest(file, "sha256").digest())
            with collecting():  # opening warns of a sidecar that cannot be read
                total.update(repr(sidecar_of(path)).encode())
        return total.hexdigest()[:20]


@dataclass(frozen=True)
class OpenScan:
    scan: Scan
    fid: Recording
    references: Mapping[str, Recording]  # water and ecc
    voxels: Indices  # those inside the mask, as flat indices
    tissue: Mapping[str, Array]  # of those voxels


def _read(path: Path, scan: Scan) -> tuple[Recording, Mapping[str, Recording]]:
    """The signal of a file, and any references that it holds, by their role."""
    kind = kind_of(path)
    if kind is Kind.NIFTI:
        return read_nifti(path, sidecar_of(path)), {}
    if kind is Kind.RAW:
        return lcmodel.read_raw(path), {}
    if kind is Kind.JMRUI:
        return jmrui.read_jmrui(path, as_transients=scan.as_transients), {}
    if kind is Kind.SDAT:
        return philips.read_sdat(path), {}
    if kind in vendor.KINDS:
        return vendor.read_vendor(path, kind, scan.series.get(path))
    fix = "Give NIfTI-MRS, a scanner's file, LCModel .RAW or jMRUI text."
    raise input_error(path, f"it is not a spectrum: it is {kind.value}.", fix)


def _recordings(scan: Scan) -> tuple[Recording, dict[str, Recording]]:
    """The scan's signal and its references, checked. A reference that the user names replaces one inside the file."""
    fid, inner = _read(scan.file, scan)
    fid = checked(fid, scan)
    named = {role: _read(path, scan)[0] for role in ("water", "ecc") if (path := getattr(scan, role))}
    references = {role: checked(recording, scan, fid) for role, recording in {**inner, **named}.items()}
    if "water" in references:
        references["water"] = on_scale_of(references["water"], fid)
    return fid, references


def open_scan(scan: Scan) -> OpenScan:
    """Read the headers, the mask and the tissue maps."""
    fid, references = _recordings(scan)
    if fid.affine is not None and not np.isfinite(fid.affine).all():
        warn(f"{scan.file}: its affine holds NaN, so its maps have no position in space.")
    affine = np.full((4, 4), np.nan) if fid.affine is None else fid.affine
    try:
        inside = images.read_mask(scan.mask, affine, fid.grid) if scan.mask else np.ones(fid.grid, bool)
        options = {"labels": scan.labels, "psf": scan.psf}
        given = fsl.fractions_if_json(scan.tissue)
        maps = images.tissue_fractions(given, affine, fid.grid, **options) if given else {}
    except InputError as error:
        raise InputError(f"{error} (The scan is {scan.file}.)") from None
    tissue = {name: values[inside] for name, values in maps.items()}
    if tissue:
        images.report_coverage(scan.subject, tissue["coverage"])
    return OpenScan(scan, fid, references, np.flatnonzero(inside), tissue)
