"""A simulated cohort."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import ArrayLike

from mrsx import limits
from mrsx.basis.sequences import MIXING_TIME, sequence_name
from mrsx.basis.simulate import seconds, simulate_basis
from mrsx.checks import positive, whole_number
from mrsx.errors import input_error
from mrsx.kernels.jit import Array
from mrsx.names import SUMS, canonical, reported
from mrsx.schema.build import from_array
from mrsx.schema.cohort import COHORT
from mrsx.schema.core import SIGNAL, VOXEL, describe
from mrsx.simulate.scan import Scan, Settings
from mrsx.simulate.whole_slice import WholeSlice, head_of

GROUPS = ("control", "patient")
_LINESHAPES = ("voigt", "lorentzian", "split")
_MOST_SCAN_BYTES = 2**32


def _block(part: str, scan: Scan, signals: Array) -> Array:
    return getattr(scan, part)(signals)[None]


def _lazy(part: str, scans: list[Scan], signals: Array, shape: tuple[int, ...]) -> Any:
    """One task for each scan. The basis enters the graph once."""
    token = tokenize(repr(scans[0]), signals)
    name, key = f"simulate-{part}-{token}", f"basis-{token}"
    graph = {(name, n, *[0] * len(shape)): (_block, part, scan, key) for n, scan in enumerate(scans)}
    chunks = ((1,) * len(scans), *((size,) for size in shape))
    return dask.array.Array(graph | {key: signals}, name, chunks, np.complex64)


def _effects(effect: Mapping[str, float] | None) -> tuple[tuple[str, float], ...]:
    named = {canonical(n): float(v) for n, v in ({"tNAA": -0.12} if effect is None else effect).items()}
    return tuple((part, value) for name, value in named.items() for part in SUMS.get(name, (name,)))


def simulate_cohort(
    subjects: int = 12,
    *,
    seed: int = 0,
    grid: Sequence[int] = (8, 8),
    transients: int = 16,
    coils: int = 1,
    snr: float = 40.0,
    sequence: str = "press",
    echo_time: ArrayLike = 0.03,
    acquisition_start: ArrayLike = 0.0,
    repetition_time: float = 2.0,
    frequency: float = 123.2,
    dwell: float = 5e-4,
    points: int = 1024,
    metabolites: Sequence[str] | None = None,
    macromolecules: float = 1.0,
    water: bool = True,
    linewidth: float = 0.045,
    lineshape: str = "voigt",
    field_variation: float = 1.0,
    subject_scatter: float = 0.06,
    voxel_scatter: float = 0.03,
    group_effect: Mapping[str, float] | None = None,
    drift: float = 0.0,
    phase_scatter: float = 0.0,
    amplitude_jitter: float = 0.0,
    dropouts: int = 0,
    motion: float = 0.0,
    residual_water: float = 0.0,
    lipid: float = 0.0,
    blur: float = 0.0,
    scalp: float | None = None,
    psf: str | None = None,
    box: Sequence[float] | None = None,
    displacement: Sequence[float] | None = None,
    rim_shift: float | None = None,
    lesion: float | None = None,
    scan_type: Callable[[Settings, tuple[str, ...], int], Scan] = Scan,
) -> xr.Dataset:
    """A lazy, seeded cohort of brain-like slices, with `true_amplitude` and `true_concentration`.

    Subjects alternate between the groups "control" and "patient". A subject is the same however many there are.
    `basis_for` gives the basis that the signals were made with.

    Parameters
    ----------
    grid : voxels along i and j.
    snr : of the average of all transients, in an even mix of grey and white matter.
    echo_time, acquisition_start : seconds; one value, or one for each transient, which sets their number.
    macromolecules, field_variation : multiples of the usual. The field varies shift, phase and linewidth.
    linewidth : FWHM in ppm.
    lineshape : "voigt", "lorentzian", or "split": two unequal lines, which the fitter's model cannot match.
    subject_scatter, voxel_scatter : relative SD of each metabolite among subjects, and among voxels.
    group_effect : the patients' relative change by name; by default {"tNAA": -0.12}.
    drift : Hz either side, linear over the scan.
    phase_scatter, amplitude_jitter : SD over transients, in radians and relative.
    dropouts : transients that hold only noise.
    motion : Hz by which the lines shift and broaden from some point late in the scan.
    residual_water, lipid : height relative to that of NAA.
    blur : SD of a Gaussian point-spread function, in voxels. It correlates the noise too.
    scalp, psf, box, displacement, rim_shift, lesion : any of these makes a slice through the whole head, with air
        round it. It needs a grid of about (16, 16) or more, of 10 mm voxels, and has neither `blur` nor
        `field_variation`. It adds `true_brain`, `true_scalp` and `true_lesion` (shares of each voxel),
        `true_field_offset` (Hz) and `true_excited_share`. The true amplitudes are those of full excitation.
    scalp : height of the scalp's lipid, relative to that of NAA. By default there is no scalp.
    psf : "sinc", the default, for plain phase encoding; "hamming" for a filter in k-space; or "box" for plain means.
    box : mm along i and j of the excited box, which is recorded as `excited_box`. By default all is excited.
    displacement : mm/ppm along i and j by which the box moves as the chemical shift rises. By default 0.
    rim_shift : Hz by which the field is off, either way, at the scalp. By default 0.
    lesion : a tumour with little NAA, much choline and lactate, and lipid of this height relative to NAA.
    scan_type : for mrsx's other simulators, which bring an anatomy of their own.

    >>> dict(simulate_cohort(subjects=2).fid.sizes)
    {'subject': 2, 'voxel': 64, 'acquisition': 16, 'time': 1024}
    """
    given = dict(locals())
    echoes, sequence = seconds("echo_time", echo_time), sequence_name(sequence)
    count = whole_number("transients", transients, 1) if echoes.ndim == 0 else len(echoes)
    sides = tuple(whole_number("grid", n, 1) for n in np.ravel(grid).tolist())
    if len(sides) != 2 or lineshape not in _LINESHAPES:
        raise input_error(
            "simulate_cohort", "the grid or the lineshape is not usable.", f"Give (i, j), and one of {_LINESHAPES}."
        )
    shape = (sides[0] * sides[1], whole_number("coils", coils, 1), count, whole_number("points", points, 16))
    limits.within("simulate_cohort", "bytes in one scan", 8 * int(np.prod(shape, dtype=float)), _MOST_SCAN_BYTES)
    echoes, starts = (np.broadcast_to(np.asarray(v, float), count) for v in (echoes, acquisition_start))
    given |= {"grid": sides, "echo_time": tuple(echoes.tolist()), "acquisition_start": tuple(starts.tolist())}
    given |= {"group_effect": _effects(group_effect), "seed": whole_number("seed", seed, 0)}
    given |= {"snr": snr if snr == np.inf else positive("snr", snr, "a ratio")}
    settings = Settings(**{name: given[name] for name in Settings.__dataclass_fields__})
    distinct, first = np.unique(echoes, return_index=True)
    sampling: dict[str, Any] = {"frequency": frequency, "dwell": dwell}
    timing: dict[str, Any] = {"echo_time": distinct, "acquisition_start": starts[first]}
    basis = simulate_basis(sequence, points=points, metabolites=metabolites, **timing, **sampling)
    names = tuple(basis["metabolite"].values)
    if group_effect and (unknown := {name for name, _ in settings.group_effect} - {*names, "Cho"}):
        raise input_error("group_effect", f"{min(unknown)} is not simulated.", f"Take names from {', '.join(names)}.")
    if head := head_of(scalp, psf, box, displacement, rim_shift, lesion):
        limits.within("simulate_cohort", "bytes in one fine slice", 8 * 16 * shape[0] * points, _MOST_SCAN_BYTES // 4)
        scan_type = partial(WholeSlice, head=head)
    scans = [scan_type(settings, names, n) for n in range(whole_number("subjects", subjects, 1))]
    ds = from_array(
        _lazy("fid", scans, basis.values, shape),
        ("subject", "voxel", "coil", "acquisition", "time"),
        water=_lazy("water", scans, basis.values, (*shape[:2], points)) if water else None,
        echo_time=echoes,
        acquisition_start=starts,
        repetition_time=repetition_time,
        sequence=sequence,
        **sampling,
    )
    ds = _with_truth(ds.isel(coil=0) if coils == 1 else ds, scans)
    if head and head.box:
        boxes = np.tile(np.diag([*head.box, 15.0, 1.0]), (len(scans), 1, 1))
        ds = describe(ds.assign_coords(excited_box=(COHORT["excited_box"].dims, boxes)), COHORT)
    record = asdict(settings) | (asdict(head) if head else {}) | {"metabolites": names}
    return ds.assign_attrs(simulate_cohort=json.dumps(record, default=float))


def _with_truth(ds: xr.Dataset, scans: list[Scan]) -> xr.Dataset:
    settings, truths, labels = scans[0].settings, [scan.truth() for scan in scans], reported(scans[0].names)
    sums = np.array([np.isin(scans[0].names, parts) for parts in labels.values()], float).T
    for name in ("amplitude", "concentration"):
        ds[f"true_{name}"] = SIGNAL, np.array([truth[name] @ sums for truth in truths])
    for n, name in enumerate(("gm", "wm", "csf")):
        ds[name] = VOXEL, np.array([truth["tissue"][:, n] for truth in truths])
    further = [scan.further_truth() for scan in scans]
    for name, values in further[0].items():
        ds[name] = SIGNAL[: values.ndim + 1], np.array([truth[name] for truth in further])
    i, j = np.indices(settings.grid).reshape(2, -1)
    affine = np.diag([10.0, 10.0, 15.0, 1.0])
    affine[:2, 3] = -5.0 * (np.array(settings.grid) - 1)
    same = {"i": i, "j": j, "grid": (*settings.grid, 1), "affine": affine, "water_echo_time": min(settings.echo_time)}
    same |= {"mixing_time": MIXING_TIME} if ds["sequence"].values[0] == "steam" else {}
    coords = {name: (COHORT[name].dims, np.array([value] * len(scans))) for name, value in same.items()}
    groups = np.array([GROUPS[scan.number % 2] for scan in scans], dtype=object)
    ds = ds.assign_coords(coords).assign_coords(
        group=("subject", groups), metabolite=np.array(list(labels), dtype=object)
    )
    return describe(ds, COHORT)
