"""What a design assumes, and the information that one scan at each echo time gives under those assumptions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from mrsx.basis.band import Axes
from mrsx.basis.brain import MACROMOLECULES, typical_concentration, typical_t2
from mrsx.basis.macromolecules import broad_signal
from mrsx.basis.reference import unpack
from mrsx.basis.sequences import FIRST_ECHO
from mrsx.basis.simulate import USUAL, seconds, simulate_basis
from mrsx.basis.spin_systems import known_systems, own_systems
from mrsx.checks import positive
from mrsx.errors import input_error
from mrsx.fitting.options import FitOptions, fit_options
from mrsx.fitting.plan import make_plan
from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.baseline import smoother
from mrsx.kernels.lcm.fitter import Fitter
from mrsx.kernels.lcm.information import information
from mrsx.kernels.lcm.model import GAUSS, LORENTZ
from mrsx.kernels.lcm.plan import Plan
from mrsx.names import SUMS, canonical, reported
from mrsx.schema.basis import make_basis
from mrsx.schema.cohort import WATER_PPM

_REFERENCE_WIDTH, _REFERENCE_ECHO = 0.045, 0.03
_SECONDS, _BANDWIDTH = 0.512, 16.2  # of the sampling: s, and ppm


@dataclass(frozen=True)
class Assumptions:
    """See `design_experiment`."""

    frequency: float = 123.2
    snr: float = 5.0
    linewidth: float = _REFERENCE_WIDTH
    t2: str = "prior"
    t2_values: Mapping[str, float] = field(default_factory=dict)
    concentrations: Mapping[str, float] = field(default_factory=dict)
    metabolites: Sequence[str] | None = None
    macromolecules: float = 1.0
    sampling: str = "half"
    shortest_echo_time: float = 0.02
    te1: float = FIRST_ECHO
    priors: bool = True
    baseline: bool = True
    stiffness: float = 1.0
    window: tuple[float, float] = (0.2, 4.0)
    spin_systems: Any = None

    def __post_init__(self) -> None:
        positive("frequency", self.frequency, "MHz", 2000)
        positive("snr", self.snr, "a ratio")
        positive("linewidth", self.linewidth, "the FWHM in ppm", 0.5)
        seconds("shortest_echo_time", self.shortest_echo_time)
        if self.sampling not in ("half", "maximum"):
            raise input_error("sampling", f"{self.sampling!r} is not known.", "Give 'half' or 'maximum'.")
        if not self.macromolecules >= 0 or not all(value >= 0 for value in self.concentrations.values()):
            raise input_error("concentrations", "one is negative or NaN.", "Give mM, or 0 to leave it out.")

    def options(self) -> FitOptions:
        shared = {
            name: getattr(self, name) for name in ("t2", "t2_values", "priors", "baseline", "stiffness", "window")
        }
        # A design is to be judged by what its data hold, and not by what is typical.
        return fit_options(**shared, macromolecules=False, ratio_priors=False, fixed="lineshape")

    def amounts(self, wanted: Sequence[str]) -> dict[str, float]:
        """mM of each signal. A sum's value is shared among its parts as they typically are."""
        known = {name.lower(): name for name in known_systems(own_systems(self.spin_systems))}
        given = {known.get(canonical(n).lower(), canonical(n)): v for n, v in self.concentrations.items()}
        listed = [known.get(canonical(n).lower(), n) for n in (*(self.metabolites or USUAL), *wanted)]
        out = {name: typical_concentration(name) for name in listed if name not in SUMS}
        out |= {name: value * self.macromolecules for name, value in MACROMOLECULES.items()}
        for total in given.keys() & SUMS.keys():
            parts, value = [part for part in SUMS[total] if part in out], given.pop(total)
            out |= {
                part: value * typical_concentration(part) / sum(map(typical_concentration, parts)) for part in parts
            }
        out |= given
        if unknown := [name for name in out if name.lower() not in known and name not in MACROMOLECULES]:
            raise input_error(
                unknown[0], "it is not a known metabolite.", f"Known are {', '.join([*known.values(), *SUMS])}."
            )
        return {name: value for name, value in out.items() if value > 0}


@dataclass(frozen=True)
class Experiment:
    """A brain, and a grid of echo times. `x` holds the true parameters, in units of one scan's noise."""

    assumptions: Assumptions
    echo_times: Array
    starts: Array
    basis: xr.DataArray
    amounts: dict[str, float]
    plan: Plan
    x: Array
    noise: float  # SD of one channel of one scan, per time point

    @property
    def labels(self) -> list[str]:
        return list(reported(self.plan.names))

    def envelope(self, tau: Array) -> Array:
        shared = self.x[self.plan.size :]
        return np.exp(-shared[LORENTZ] * np.abs(tau) - shared[GAUSS] * tau**2)

    def information(self) -> tuple[Array, Array]:
        """The Fisher matrix of one scan at each echo time (echo, parameter, parameter), and that of the priors."""
        plan, model, count = self.plan, self.plan.model, len(self.x)
        smooth, scans = smoother(plan.spline, float(self.assumptions.stiffness)), []
        for e in range(len(self.echo_times)):
            one = {name: getattr(model, name)[e : e + 1] for name in ("basis", "tau", "elapsed", "shapes")}
            fitter = Fitter(replace(plan, model=model._replace(**one)))
            scans.append(fitter.fisher(fitter.blank_problem(np.ones(1))._replace(smooth=smooth), self.x))
        priors = plan.priors
        ratios = priors.ratios / (priors.denominators @ self.x[: plan.size])[:, None]
        nothing = np.zeros((count, count)), np.zeros((0, count, 0)), smooth
        return np.array(scans), information(*nothing, ratios, priors.precision)


def _voigt(linewidth: float, frequency: float) -> tuple[float, float]:
    """Lorentzian and Gaussian decay that together give this FWHM in ppm."""
    decay = np.pi * linewidth * frequency
    return 0.5 * decay, (0.695 * decay) ** 2 / (4 * np.log(2))


def _noise(assumptions: Assumptions, dwell: float, points: int) -> float:
    """Fixed by a standard spectrum, so that changing a concentration, a T2 or the linewidth leaves it alone."""
    time, (lorentz, gauss) = np.arange(points) * dwell, _voigt(_REFERENCE_WIDTH, assumptions.frequency)
    singlet = 3 * typical_concentration("tNAA") * np.exp(-_REFERENCE_ECHO / typical_t2("NAA", assumptions.frequency))
    return float(singlet * (np.exp(-lorentz * time - gauss * time**2).sum() - 0.5) / assumptions.snr / np.sqrt(points))


def make_experiment(assumptions: Assumptions, echo_times: Array, wanted: Sequence[str]) -> Experiment:
    a, amounts = assumptions, assumptions.amounts(wanted)
    if echo_times.min() < a.shortest_echo_time - 1e-9:
        cause = f"{echo_times.min():g} s is below the shortest, {a.shortest_echo_time:g} s."
        raise input_error("echo_times", cause, "Lower shortest_echo_time (--shortest-te) if the scanner allows it.")
    # Maximum-echo sampling starts as soon after the last pulse as it does at the shortest echo time.
    starts = (a.shortest_echo_time - echo_times).round(7) / 2 * (a.sampling == "maximum") + 0.0
    points = 2 ** round(np.log2(_SECONDS * _BANDWIDTH * a.frequency))
    sampling: dict[str, Any] = {
        "frequency": a.frequency,
        "dwell": _SECONDS / points,
        "echo_time": echo_times,
        "acquisition_start": starts,
    }
    broad = [name for name in amounts if name in MACROMOLECULES]
    own = [name for name in amounts if name not in MACROMOLECULES]
    spins = simulate_basis("press", te1=a.te1, points=points, metabolites=own, spin_systems=a.spin_systems, **sampling)
    tau = starts[:, None] + spins["time"].values
    lines = np.array([[broad_signal(name, times, a.frequency, WATER_PPM) for name in broad] for times in tau])
    signals = np.concatenate([spins.values, lines.reshape(len(tau), -1, points)], axis=1)
    basis = make_basis(signals, [*own, *broad], **sampling, **spins.attrs)
    axes = Axes(sampling["dwell"], points, a.frequency, WATER_PPM, tuple(echo_times.tolist()), tuple(starts.tolist()))
    plan, noise = make_plan(unpack(basis), axes, a.options(), True), _noise(a, axes.dwell, points)
    x = plan.model.mean.copy()
    x[: plan.size] = np.array([amounts[name] for name in plan.names]) * plan.scale / (noise * np.sqrt(points))
    x[plan.size + LORENTZ], x[plan.size + GAUSS] = _voigt(a.linewidth, a.frequency)
    return Experiment(a, echo_times, starts, basis, amounts, plan, x, noise)
