"""The header of a NIfTI-MRS file (github.com/wtclarke/mrs_nifti_standard)."""

import gzip
import math
import os
import re
import struct
from collections.abc import Mapping
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.spatialimages import HeaderDataError
from numpy.typing import NDArray

from mrsx import limits
from mrsx.errors import input_error, warn
from mrsx.formats import nifti_header
from mrsx.formats.nifti_values import NiftiValues, stream
from mrsx.formats.recording import Recording, stamp_of
from mrsx.formats.volumes import DEFLATE_RATIO, MM_PER_UNIT
from mrsx.text import PathLike, as_number, decode, file_size, parse_json

MRS_EXTENSION = 44
_COMPLEX = {32: "c8", 1792: "c16"}
_SECONDS = {0: 1.0, 8: 1.0, 16: 1e-3, 24: 1e-6}
_UNTAGGED = ("DIM_COIL", "DIM_DYN", "DIM_INDIRECT_0")
_REPEATS = ("DIM_DYN", "DIM_MEAS", "DIM_PHASE_CYCLE")
# Transients that differ in one of these do not measure the same signal.
_CONTRASTS = (
    *("EditCondition", "RepetitionTime", "InversionTime", "MixingTime", "Bval", "WaterSuppressed"),
    *("ExcitationFlipAngle", "RxOffset", "SpecFreqChemShift"),
)
_AGAIN = "Copy it again, or convert the scan with spec2nii."


def _header(file: Any, path: str) -> Any:
    start = file.read(4)
    for order in "<>":
        size = struct.unpack(f"{order}i", start)[0] if len(start) == 4 else 0
        if size in (348, 540):
            if len(block := start + file.read(size - 4)) < size:
                raise EOFError("it ends inside its header")
            return (nib.Nifti1Header if size == 348 else nib.Nifti2Header)(block, order, check=False)
    raise input_error(path, "it has no NIfTI header.", _AGAIN)


def _extension(file: Any, header: Any, offset: int, path: str) -> dict[str, Any]:
    length = limits.within(path, "bytes of header", offset - header.sizeof_hdr, limits.HEADER_BYTES, least=0)
    block, at = file.read(length), 4
    while at + 8 <= len(block):
        size, code = struct.unpack_from(f"{header.endianness}ii", block, at)
        if code == MRS_EXTENSION:
            meta = parse_json(decode(block[at + 8 : at + size].rstrip(b"\0")), path)
            return meta if isinstance(meta, dict) else {}
        at += size if size >= 8 else len(block)
    return {}


def _check_length(file: Any, path: str, needed: int) -> None:
    """gzip records the length modulo 2^32 in its last bytes. Only if that differs is the file unpacked."""
    size = file_size(path)
    if isinstance(file, gzip.GzipFile) and needed <= size * DEFLATE_RATIO:
        with open(path, "rb") as raw:
            raw.seek(-4, os.SEEK_END)
            size = needed if struct.unpack("<I", raw.read())[0] == needed % 2**32 else file.seek(needed)
    if size < needed:
        cause = f"it is truncated or damaged: its header claims {needed:,} bytes, more than it holds."
        raise input_error(path, cause, _AGAIN)


def _along(entry: Any, size: int, path: str) -> list[Any]:
    """A value of dim_N_header, one for each index."""
    entry = entry.get("Value", entry) if isinstance(entry, dict) else entry
    if isinstance(entry, dict):
        return list(as_number(entry.get("start")) + as_number(entry.get("increment")) * np.arange(size))
    if isinstance(entry, list) and len(entry) not in (1, size):
        raise input_error(path, f"a dim of size {size} has {len(entry)} values in its header.", _AGAIN)
    values = entry if isinstance(entry, list) else [entry]
    return values * (size // len(values))


def _dim_headers(meta: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [h if isinstance(h := meta.get(f"dim_{n}_header"), dict) else {} for n in (5, 6, 7)]


def _tags(meta: Mapping[str, Any], sizes: tuple[int, ...], path: str) -> list[str]:
    """The tag of dims 5 to 7. Refuses any that could not be averaged."""
    tags = [str(meta.get(f"dim_{n + 5}") or _UNTAGGED[n]).upper() for n in range(3)]
    for tag, size, varying in zip(tags, sizes, _dim_headers(meta), strict=True):
        differ = [k for k in _CONTRASTS if k in varying and len({*map(str, _along(varying[k], size, path))}) > 1]
        if size > 1 and (tag == "DIM_EDIT" or "EditCondition" in differ):
            raise nifti_header.edited(path)
        if size > 1 and (differ or (tag not in ("DIM_COIL", *_REPEATS) and "EchoTime" not in varying)):
            cause = (
                f"its dim {tag[:30]} of size {size} varies {differ[0] if differ else 'something unknown'}, "
                "so it cannot be averaged."
            )
            raise input_error(
                path, cause, "Split it with `mrs_tools split`, or tag it DIM_DYN if it holds plain repeats."
            )
    return tags


def _per_transient(key: str, meta: Mapping[str, Any], sizes: tuple[int, ...], order: list[int], path: str) -> NDArray:
    values = np.full([sizes[n] for n in order], as_number(meta.get(key)))
    for axis, n in enumerate(order):
        if key in (varying := _dim_headers(meta)[n]):
            np.moveaxis(values, axis, -1)[...] = [as_number(v) for v in _along(varying[key], sizes[n], path)]
    return values.ravel()


def _affine(header: Any) -> NDArray[np.float64] | None:
    form = "qform" if header["qform_code"] else "sform" if header["sform_code"] else None
    if form is None:
        return None
    try:
        affine = np.array(getattr(header, f"get_{form}")(), float)
    except (ValueError, HeaderDataError):
        return np.full((4, 4), np.nan)
    affine[:3] *= MM_PER_UNIT.get(int(header["xyzt_units"]) % 8, 1.0)
    return affine


def _shape(header: Any, path: str) -> tuple[int, ...]:
    count, *sizes = (int(n) for n in header["dim"])
    if int(header["datatype"]) not in _COMPLEX or not 4 <= count <= 7:
        cause = "it is not NIfTI-MRS: it holds no complex signals along a fourth dim."
        raise input_error(path, cause, "Give the spectroscopy file; masks and tissue maps have options of their own.")
    shape = (*sizes[:count], 1, 1, 1)[:7]
    limits.within(path, "values along one dim", min(shape), limits.VOXELS)
    limits.within(path, "voxels", math.prod(shape[:3]), limits.VOXELS)
    limits.within(path, "points", shape[3], limits.POINTS, limits.LEAST_POINTS)
    limits.within(path, "bytes in one voxel", 8 * math.prod(shape[3:]), limits.VOXEL_BYTES)
    return shape


def _dwell(header: Any, meta: Mapping[str, Any]) -> float:
    seconds = float(header["pixdim"][4]) * _SECONDS.get(int(header["xyzt_units"]) & 56, np.nan)
    if seconds in (0, 1) and (width := nifti_header.number(meta, "SpectralWidth")) > 0:
        seconds = 1 / width  # the writer left pixdim at its default
    # Seven digits, so that NIfTI-1's single precision gives the dwell time that NIfTI-2 would.
    return float(f"{seconds:.7g}")


def _constant(key: str, meta: Mapping[str, Any], sizes: tuple[int, ...], path: str) -> float:
    """A number that the header gives once, or for each index of a dim. `_tags` has refused one that varies."""
    for size, varying in zip(sizes, _dim_headers(meta), strict=True):
        if key in varying:
            return as_number(_along(varying[key], size, path)[0])
    return nifti_header.number(meta, key)


def _check_reconstructed(meta: Mapping[str, Any], shape: tuple[int, ...], path: str) -> None:
    if isinstance(meta.get("kSpace"), list) and any(meta["kSpace"]):
        raise input_error(path, "it is still in k-space.", "Reconstruct it first.")
    is_grid = math.prod(shape[:3]) > 1
    if is_grid and nifti_header.is_from_twix(meta) and re.search(r"_empty\.nii", os.path.basename(path)):
        cause = "it is twix MRSI, which is not reconstructed: spec2nii writes only its header, with zeros."
        raise input_error(path, cause, "Export the reconstructed scan as DICOM or RDA.")
    named_grid = re.search(r"csi|mrsi|(?<![a-z0-9])s?[23]d", str(meta.get("ProtocolName", "")), re.IGNORECASE)
    if not is_grid and named_grid and shape[4] >= 16 and "philips" in str(meta.get("Manufacturer", "")).lower():
        warn(
            f"{path}: its protocol is named like MRSI, but it holds one voxel of {shape[4]} transients. "
            "spec2nii converts a Philips grid that way. If it is a grid, give mrsx the SDAT file itself."
        )


@np.errstate(all="ignore")
def read_nifti(source: PathLike, sidecar: Mapping[str, Any] | None = None) -> Recording:
    """Read the header only. The keys of a JSON `sidecar` fill in what it lacks."""
    path = str(source)
    with stream(path) as file:
        header = _header(file, path)
        shape = _shape(header, path)
        offset = int(np.nan_to_num(header["vox_offset"], posinf=0, neginf=0))
        own = nifti_header.known_keys(_extension(file, header, offset, path))
        dtype = header.endianness + _COMPLEX[int(header["datatype"])]
        _check_length(file, path, offset + math.prod(shape) * np.dtype(dtype).itemsize)
    meta = nifti_header.merged(own, dict(sidecar or {}), path)
    _check_reconstructed(meta, shape, path)
    dwell = _dwell(header, meta)
    nifti_header.check_axis(meta, dwell, shape[3], path)

    sizes = shape[4:]
    tags = _tags(meta, sizes, path)
    coil_dims = [n for n in range(3) if tags[n] == "DIM_COIL"]
    others = sorted(set(range(3)) - set(coil_dims), key=lambda n: (tags[n] == "DIM_PHASE_CYCLE", -n))
    coils = limits.within(path, "coils", math.prod(sizes[n] for n in coil_dims), limits.COILS)
    transients = limits.within(path, "transients", math.prod(sizes) // coils, limits.TRANSIENTS)
    slope = float(header["scl_slope"])
    slope = slope if np.isfinite(slope) and slope else 1.0
    return Recording(
        path,
        NiftiValues(path, stamp_of(path), offset, dtype, slope, shape, (*coil_dims, *others), coils),
        shape[3],
        grid=(shape[0], shape[1], shape[2]),
        coils=coils,
        transients=transients,
        cycle_length=math.prod(sizes[n] for n in others if tags[n] == "DIM_PHASE_CYCLE"),
        dwell=dwell,
        frequency=nifti_header.number(meta, "SpectrometerFrequency"),
        centre=nifti_header.centre(meta),
        nucleus=str(nifti_header.first(meta.get("ResonantNucleus")) or "1H").strip().upper()[:8],
        sequence=nifti_header.sequence(meta, path),
        affine=_affine(header),
        excited_box=nifti_header.excited_box(meta, path),
        repetition_time=_constant("RepetitionTime", meta, sizes, path),
        mixing_time=_constant("MixingTime", meta, sizes, path),
        flip_angle=_constant("ExcitationFlipAngle", meta, sizes, path),
        inversion_time=_constant("InversionTime", meta, sizes, path),
        receive_gain=nifti_header.number(meta, "ReceiveGain"),
        # spec2nii marks the references inside an XA twix file as suppressed.
        suppressed=None if nifti_header.is_from_twix(meta) else nifti_header.flag(meta, "WaterSuppressed"),
        processing=nifti_header.processing(meta, path),
        may_start_early=nifti_header.may_start_early(meta),
        echo_time=_per_transient("EchoTime", meta, sizes, others, path),
        acquisition_start=np.nan_to_num(_per_transient("AcquisitionStartTime", meta, sizes, others, path)),
    )
