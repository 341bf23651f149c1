"""Philips SDAT and SPAR files: a single voxel, or a grid in 2D or 3D."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mrsx import limits
from mrsx.errors import input_error, warn
from mrsx.formats import nifti_header
from mrsx.formats.recording import Indices, Recording, Signals, stamp_of
from mrsx.text import as_number, file_size, read_text, reading

SUFFIXES = (".sdat", ".spar")
_AGAIN = "Copy or export the SDAT and SPAR files again."
_AXES = ("lr", "ap", "cc")
_TO_SCANNER = np.array([-1.0, -1.0, 1.0])  # Philips counts to the left and the back, and NIfTI to the right and front
# The settings of the one real grid on which the directions of the axes were established.
_KNOWN_LAYOUT = {
    "patient_position": "head_first",
    "patient_orientation": "supine",
    "spec.image in plane transf": "plusb-mina",
}


def pair_of(path: Path) -> list[Path]:
    """The SDAT and the SPAR file, from either."""
    with reading(path):
        namesakes = [file for file in path.parent.iterdir() if file.stem.lower() == path.stem.lower()]
    found = {file.suffix.lower(): file for file in sorted(namesakes, key=lambda file: file.stem == path.stem)}
    if missing := [ending for ending in SUFFIXES if ending not in found]:
        raise input_error(path, f"its {missing[0].upper()} file is not beside it.", "Keep the two together.")
    return [found[ending] for ending in SUFFIXES]


def _from_vax(words: NDArray[np.uint16]) -> NDArray[np.float32]:
    """A VAX float is an IEEE float with its two halves swapped, and a quarter of its value."""
    bits = (words[..., ::2].astype(np.uint32) << 16) | words[..., 1::2]
    with np.errstate(invalid="ignore"):
        return np.where(bits & 0x7F800000, bits.view(np.float32) / 4, np.float32(0))


@dataclass(frozen=True)
class SdatValues:
    """Rows of complex VAX floats. In a grid i runs fastest; a single voxel's rows are its transients."""

    path: str
    stamp: tuple[int, int]
    grid: tuple[int, int, int]
    transients: int
    points: int

    def read(self, voxels: Indices, run: slice) -> Signals:
        rows = np.ravel_multi_index(np.unravel_index(voxels[run], self.grid), self.grid, order="F")
        words = np.empty((len(rows), 4 * self.transients * self.points), "<u2")
        with reading(self.path), open(self.path, "rb") as file:
            for row, out in zip(rows, words, strict=True):
                file.seek(int(row) * out.nbytes)
                if file.readinto(out.data) < out.nbytes:
                    raise input_error(self.path, "it is truncated.", _AGAIN)
        signals = _from_vax(words).view(np.complex64).conj()
        return signals.reshape(len(rows), 1, self.transients, self.points)


class _Spar:
    """The lines ``key : value`` of a SPAR file, in lower case."""

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = read_text(path, limit=limits.HEADER_BYTES).lower().split("\n")
        pairs = (line.split(":", 1) for line in lines if ":" in line and not line.lstrip().startswith("!"))
        self.entries = {key.strip(): value.strip().strip("\"' ") for key, value in pairs}

    def text(self, key: str) -> str:
        return self.entries.get(key, "")

    def number(self, key: str, default: float = np.nan) -> float:
        if not self.text(key):
            return default
        if not np.isfinite(value := as_number(self.text(key))):
            raise input_error(self.path, f"its {key} is {self.text(key)[:20]!r}, not a number.", _AGAIN)
        return value

    def count(self, key: str, default: float = np.nan) -> int:
        if not (value := self.number(key, default)) >= 1 or value != int(value):
            raise input_error(self.path, f"it does not give {key} as a whole number above 0.", _AGAIN)
        return int(value)

    def vector(self, pattern: str) -> NDArray[np.float64]:
        """Along the left-right, front-back and foot-head axes."""
        return np.array([self.number(pattern.format(axis)) for axis in _AXES])


def _box(angles: NDArray, sides: NDArray, centre: NDArray) -> NDArray[np.float64] | None:
    """The affine from the cube -0.5 to 0.5. Degrees and mm, as Philips counts them."""
    from scipy.spatial.transform import Rotation

    if not np.isfinite([angles, sides, centre]).all() or not sides.all():
        return None
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("XYZ", angles * _TO_SCANNER, degrees=True).as_matrix() * sides
    affine[:3, 3] = centre * _TO_SCANNER
    return affine


def _volume(spar: _Spar, directions: NDArray | float = 1.0) -> NDArray[np.float64] | None:
    if spar.text("volume_selection_enable") != "yes":
        return None
    return _box(spar.vector("{}_angulation"), spar.vector("{}_size") * directions, spar.vector("{}_off_center"))


def _grid(spar: _Spar) -> tuple[int, int, int]:
    if spar.text("phase_encoding_enable") != "yes":
        if not spar.text("phase_encoding_enable") and spar.number("dim3_pnts", 1) > 1:
            raise input_error(spar.path, "it has three dims, but does not give phase_encoding_enable.", _AGAIN)
        return 1, 1, 1
    slices = spar.count("nr_of_slices_for_multislice", spar.number("dim4_pnts", 1))
    return spar.count("dim2_pnts"), spar.count("dim3_pnts"), slices


def _slice_thickness(spar: _Spar, slices: int) -> float:
    """slice_thickness is that of the whole slab."""
    slab = spar.number("slice_thickness")
    if slices > 1:
        return spar.number("slice_distance", 0) or slab / slices
    selected = spar.number("cc_size") if spar.text("volume_selection_enable") == "yes" else np.nan
    return min((size for size in (slab, selected) if size > 0), default=np.nan)


def _grid_affine(spar: _Spar, grid: tuple[int, int, int]) -> NDArray[np.float64] | None:
    if not spar.text("phase_encoding_direction").startswith("trans"):
        warn(f"{spar.path}: mrsx can place only a transverse Philips grid, so this one has no position in space.")
        return None
    unusual = [f"{key} {spar.text(key)[:20]}" for key, known in _KNOWN_LAYOUT.items() if spar.text(key) != known]
    if grid[0] != grid[1]:
        unusual.append("a grid that is not square, whose voxels are taken as square")
    if unusual:
        warn(f"{spar.path}: its geometry is untested for {'; '.join(unusual)}. Check a map against the anatomy.")
    side = spar.number("phase_encoding_fov") / max(grid[:2])
    sides = np.array([side, side, _slice_thickness(spar, grid[2])]) * _TO_SCANNER
    own = spar.vector("si_{}_off_angulation"), spar.vector("si_{}_off_center")
    of_volume = spar.vector("{}_angulation"), spar.vector("{}_off_center")
    angles, centre = np.where(np.isnan(own), of_volume, own)
    affine = _box(angles, sides, centre)
    if affine is None:
        warn(f"{spar.path}: it lacks the field of view, the thickness or the centre, so its grid has no position.")
        return None
    affine[:3, 3] -= affine[:3, :3] @ (np.array(grid) - 1) / 2
    return affine


def _check_kind(spar: _Spar, rows: int) -> None:
    if spar.text("scan_id") == "hyper":
        raise nifti_header.edited(spar.path)
    if spar.text("dim1_ext") in ("[hz]", "[ppm]"):
        raise input_error(spar.path, "it holds spectra, not signals in time.", "Export the raw data.")
    for time in ("t1", "t2"):
        if rows > 1 and spar.text(f"{time}_measurement_enable") == "yes":
            cause = f"its rows are a {time.upper()} measurement, so they cannot be averaged."
            raise input_error(spar.path, cause, "Convert it with spec2nii, and record each row's timing.")


def _transients(spar: _Spar, sdat: Path, grid: tuple[int, int, int], points: int) -> int:
    """`rows` counts one slice of a grid, or all of them."""
    rows, voxels = spar.count("rows"), math.prod(grid)
    if voxels > 1 and rows not in (voxels, voxels // grid[2]):
        cause = f"it has {rows} rows for a grid of {grid}, so it holds more or less than one signal for each voxel."
        raise input_error(spar.path, cause, "Export one reconstructed grid, with its coils and dynamics combined.")
    transients = limits.within(spar.path, "transients", rows if voxels == 1 else 1, limits.TRANSIENTS)
    size, needed = file_size(sdat), 8 * voxels * transients * points
    if size != needed:
        cause = f"it holds {size:,} bytes, but its SPAR file describes {needed:,}: it is truncated, or of another scan."
        raise input_error(sdat, cause, _AGAIN)
    return transients


def read_sdat(path: Path) -> Recording:
    """Read the SPAR file only. `path` is either of the two."""
    sdat, spar_path = pair_of(path)
    spar = _Spar(spar_path)
    points = limits.within(spar_path, "points", spar.count("samples"), limits.POINTS, limits.LEAST_POINTS)
    grid = _grid(spar)
    is_grid = limits.within(spar_path, "voxels", math.prod(grid), limits.VOXELS) > 1
    transients = _transients(spar, sdat, grid, points)
    _check_kind(spar, transients)
    sequence = nifti_header.sequence({"ProtocolName": spar.text("scan_id")}, str(sdat))
    starts_early = spar.number("t0_mu1_direction", 0) > 0
    return Recording(
        str(sdat),
        SdatValues(str(sdat), stamp_of(str(sdat)), grid, transients, points),
        points,
        grid=grid,
        transients=transients,
        dwell=float(f"{1 / (spar.number('sample_frequency') or np.nan):.7g}"),
        frequency=spar.number("synthesizer_frequency") / 1e6,
        nucleus=spar.text("nucleus").upper()[:8] or "1H",
        sequence=sequence,
        affine=_grid_affine(spar, grid) if is_grid else _volume(spar),
        excited_box=_volume(spar, _TO_SCANNER) if is_grid else None,
        repetition_time=spar.number("repetition_time") / 1e3,
        inversion_time=spar.number("spectrum_inversion_time") / 1e3,
        may_start_early="its echo top does not lie at the first point (t0_mu1_direction)" if starts_early else "",
        echo_time=np.array([spar.number("echo_time") / 1e3]),
    )
