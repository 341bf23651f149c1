"""Simulate a basis."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mrsx import limits
from mrsx.basis.sequences import MIXING_TIME, sequence_name, steps
from mrsx.basis.spin_systems import known_systems, own_systems
from mrsx.checks import positive
from mrsx.errors import input_error
from mrsx.kernels.jit import Array, one_blas_thread
from mrsx.kernels.spins import synthesise, transitions
from mrsx.names import canonical
from mrsx.schema.basis import make_basis
from mrsx.schema.cohort import LONGEST_ECHO_TIME, WATER_PPM
from mrsx.text import PathLike

# Glycine is left out because at short echo times it cannot be told from myo-inositol.
USUAL = (
    *("Ala", "Asc", "Asp", "Cr", "GABA", "Glc", "Gln", "Glu", "GPC", "GSH"),
    *("Ins", "Lac", "NAA", "NAAG", "PCh", "PCr", "PE", "Scyllo", "Tau"),
)
_MOST_VALUES = 2**28


def check_sampling(frequency: float, dwell: float, points: int, linewidth: float) -> None:
    positive("frequency", frequency, "MHz", 2000)
    positive("dwell", dwell, "seconds", 0.02)
    limits.within("points", "points", int(points), limits.POINTS, limits.LEAST_POINTS)
    if not 0 <= linewidth < 1000:
        raise input_error("linewidth", f"{linewidth!r} is not usable.", "Give the FWHM in Hz.")


def seconds(name: str, value: ArrayLike, longest: float = LONGEST_ECHO_TIME) -> Array:
    times = np.asarray(value, float)
    if times.ndim > 1 or not times.size or not ((times >= 0) & (times <= longest)).all():
        raise input_error(name, f"{value!r:.60} is not within 0 to {longest:g} s.", "Give it in seconds, not ms.")
    return times


def simulate_basis(
    sequence: str,
    *,
    frequency: float,
    echo_time: ArrayLike | None = None,
    te1: float | None = None,
    mixing_time: float = MIXING_TIME,
    dwell: float = 2.5e-4,
    points: int = 4096,
    centre: float = WATER_PPM,
    acquisition_start: ArrayLike = 0.0,
    linewidth: float = 0.0,
    metabolites: Sequence[str] | None = None,
    spin_systems: PathLike | Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Simulate the signals of brain metabolites, with strong coupling and ideal pulses. One proton gives 1.

    Parameters
    ----------
    sequence : "press", "steam", "slaser", "spin_echo" or "fid" (pulse-acquire).
    frequency : MHz.
    echo_time : seconds. A list adds the dim `echo_time`. For "fid" it is the delay before the first point.
    te1 : the first echo time of PRESS; by default 12 ms, or half the echo time if that is less.
    mixing_time : that of STEAM.
    acquisition_start : the first point, counted from the echo top; one value, or one for each echo time.
    linewidth : Lorentzian FWHM in Hz. The fit needs none.
    metabolites : names; by default 19 that the healthy brain shows, and all of `spin_systems`.
    spin_systems : a YAML file, or its content, that adds to ours or replaces them.

    >>> basis = simulate_basis("press", echo_time=0.03, frequency=123.2, metabolites=["Cr"])
    >>> round(abs(basis.values[0, 0]), 6)
    np.float64(5.0)
    """
    sequence = sequence_name(sequence)
    check_sampling(frequency, dwell, points, linewidth)
    if echo_time is None and sequence != "fid":
        raise input_error("echo_time", f"{sequence} needs one.", "Give it in seconds.")
    given, mixing = (seconds("echo_time", 0 if echo_time is None else echo_time), seconds("mixing_time", mixing_time))
    echoes = np.atleast_1d(given)
    starts = np.broadcast_to(np.asarray(acquisition_start, float), echoes.shape)
    own = own_systems(spin_systems)
    systems = known_systems(own)
    wanted = [metabolites] if isinstance(metabolites, str) else metabolites
    spelt = {name.lower(): name for name in systems}
    names = list(dict.fromkeys(spelt.get(canonical(n).lower(), n) for n in wanted or (*USUAL, *own)))
    if unknown := [name for name in names if name not in systems]:
        raise input_error("metabolites", f"{unknown[0]!r} is not known.", f"Known are {', '.join(systems)}.")
    limits.within("basis", "values", len(echoes) * len(names) * points, _MOST_VALUES)
    sequences = [steps(sequence, te, te1, float(mixing), start) for te, start in zip(echoes, starts, strict=True)]
    signals = np.zeros((len(echoes), len(names), points), complex)
    with one_blas_thread():
        unit = transitions(np.zeros(1), np.zeros((1, 1)), sequences)[1]
        for n, name in enumerate(names):
            for group in systems[name]:
                offsets = (centre - group.shifts) * frequency + group.offsets
                hertz, amplitudes = transitions(offsets, group.couplings, sequences)
                # What lies beyond the bandwidth is filtered out by a receiver, not folded in.
                amplitudes *= group.times / unit * (np.abs(hertz) * dwell < 0.5)
                signals[:, n] += synthesise(hertz, amplitudes, dwell, points)
    signals *= np.exp(-np.pi * linewidth * np.abs(starts[:, None, None] + np.arange(points) * dwell))
    timing = {"press": f", TE1 {2e3 * sequences[0][0][2]:g} ms", "steam": f", TM {mixing * 1e3:g} ms"}
    span = f"{echoes.min() * 1e3:g}" + f" to {echoes.max() * 1e3:g}" * (len(echoes) > 1)
    return make_basis(
        signals if given.ndim else signals[0],
        names,
        dwell=dwell,
        frequency=frequency,
        centre=centre,
        echo_time=given,
        acquisition_start=starts if given.ndim else starts[0],
        source=f"simulated {sequence} basis (TE {span} ms{timing.get(sequence, '')})",
        kind="simulated",
        sequence=sequence,
        linewidth=float(linewidth),
    )
