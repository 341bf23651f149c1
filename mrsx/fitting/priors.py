"""Where the fit's parameters start, their bounds, and their priors."""

from typing import NamedTuple

import numpy as np

from mrsx.basis.brain import typical_concentration, typical_t2
from mrsx.basis.macromolecules import BROAD, CREATINE_CH2
from mrsx.basis.reference import Signals
from mrsx.fitting.options import PIECES, FitOptions
from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.lineshape import WIDEST
from mrsx.kernels.lcm.model import SHARED
from mrsx.kernels.lcm.plan import Priors
from mrsx.names import SUMS, is_metabolite

SIGNAL_SHIFT = 0.005  # ppm
SIGNAL_DAMPING = 0.4  # 1/s at 3 T; it grows as the root of the field
RATE_SD = 0.4  # of the expected 1/T2
TYPICAL_WIDTH = 0.045  # ppm
_PHASE_SLOPE = 0.1  # rad/ppm
_MEASURED_WIDTH = 0.01  # ppm: the SD of the width of a basis's own macromolecules and lipids
_LN16 = 4 * np.log(2)


class Parameter(NamedTuple):
    start: float  # and the mean of its prior
    sd: float  # of its prior. Where it has none, this still keeps its steps in hand.
    lower: float = -np.inf
    stride: float = np.inf
    free: bool = True
    has_prior: bool = True


class Ratio(NamedTuple):
    """A soft constraint on one amplitude over a sum of others."""

    top: str
    bottom: tuple[str, ...]
    expected: float
    sd: float
    yields: bool = False  # whether it pulls no harder beyond one SD, so that clear data overrule it


# Signals that noise and their neighbours can hide. Those that mark a tumour or hypoxia have no prior.
_WEAK = ("Asc", "Asp", "GABA", "Glc", "GSH", "PE", "Scyllo", "Tau")
_STRONG = ("tNAA", "tCr", *SUMS["tNAA"], *SUMS["tCr"])
_TYPICAL_SHARE = {
    name: typical_concentration(name) / (typical_concentration("tNAA") + typical_concentration("tCr")) for name in _WEAK
}
RATIOS = (
    Ratio("MM12", ("MM09",), 0.3, 0.1),
    Ratio("MM14", ("MM09",), 0.75, 0.45),
    Ratio("MM17", ("MM09",), 0.375, 0.3),
    Ratio("MM20", ("MM09",), 1.5, 0.375),
    Ratio("MM23", ("MM09",), 0.05, 0.05),
    Ratio("MM32", ("MM09",), 0.015, 0.015),
    Ratio("Lip09", ("Lip13a", "Lip13b"), 0.267, 0.1),
    Ratio("Lip20", ("Lip13a", "Lip13b"), 0.15, 0.07),
    Ratio(CREATINE_CH2, ("tCr", *SUMS["tCr"]), 0.0, 0.03, yields=True),
    Ratio("NAAG", ("NAA",), 0.15, 0.1, yields=True),
    Ratio("Gln", ("Glu",), 0.3, 0.17, yields=True),
    *(Ratio(name, _STRONG, share, share / 2, yields=True) for name, share in _TYPICAL_SHARE.items()),
)


def _own_shift_sd(name: str, frequency: float) -> float:
    """In rad/s."""
    usual = SIGNAL_SHIFT / (2 if name in SUMS["tNAA"] else 1)
    return 2 * np.pi * frequency * (BROAD[name].shift_sd if name in BROAD else usual)


def _own_damping_sd(name: str, frequency: float) -> float:
    """In 1/s."""
    if name in BROAD:
        return np.pi * frequency * BROAD[name].width_sd
    if is_metabolite(name) or name == CREATINE_CH2:
        return float(SIGNAL_DAMPING * np.sqrt(frequency / 123.2))
    return np.pi * frequency * _MEASURED_WIDTH


def _rates(names: tuple[str, ...], frequency: float, options: FitOptions) -> list[float]:
    given = dict(options.t2_values)
    shared = {part: given[total] for total, parts in SUMS.items() if total in given for part in parts}
    shared |= {name: given["MM"] for name in names if name.startswith("MM") and "MM" in given}
    return [1 / (shared | given).get(name, typical_t2(name, frequency)) for name in names]


def _shared(basis: Signals, frequency: float, fixed: dict[str, float]) -> list[Parameter]:
    own, width = basis.singlet, np.pi * TYPICAL_WIDTH * frequency
    lorentz, gauss = max(0.5 * width - own.lorentz, 0), max(0.5 * width**2 / _LN16 - own.gauss, 0)
    if "lorentzian" in fixed:
        lorentz = np.pi * fixed["lorentzian"] - own.lorentz
    if "gaussian" in fixed:
        gauss = (np.pi * fixed["gaussian"]) ** 2 / _LN16 - own.gauss
    shared = [
        Parameter(0.0, np.pi, stride=0.5),
        Parameter(fixed.get("phase_slope", 0.0), _PHASE_SLOPE, stride=0.4),
        Parameter(0.0, 4 * width, stride=width),
        Parameter(lorentz, 3 * width, lower=-own.lorentz, stride=2 * width),
        Parameter(gauss, 3 * width**2, lower=-own.gauss, stride=2 * width**2),
        Parameter(0.0, 0.05 * width**3),
    ]
    return [one._replace(free=piece not in fixed) for one, piece in zip(shared, PIECES[:SHARED], strict=True)]


def parameters(
    names: tuple[str, ...], basis: Signals, frequency: float, options: FitOptions, relaxing: bool, shapes: int
) -> list[Parameter]:
    """In the order of the model."""
    fixed = dict(options.fixed)
    alone = len(names) > 1 and options.priors  # otherwise a signal's own shift and damping repeat the shared ones
    found = [Parameter(0.0, np.inf, lower=-np.inf if name == CREATINE_CH2 else 0.0) for name in names]
    found += _shared(basis, frequency, fixed)
    for name in names:
        found.append(Parameter(0.0, _own_shift_sd(name, frequency), free=alone and "signal_shift" not in fixed))
    for name in names:
        sd = _own_damping_sd(name, frequency)
        found.append(Parameter(0.0, sd, lower=-3 * sd, free=alone and "signal_damping" not in fixed))
    found = [one._replace(has_prior=options.priors) for one in found]
    for rate in _rates(names, frequency, options) if relaxing else ():
        found.append(Parameter(rate, RATE_SD * rate, 0.0, free=options.t2 != "known", has_prior=options.t2 == "prior"))
    found += [Parameter(0.0, WIDEST)] * shapes
    return [one if one.free else one._replace(lower=-np.inf) for one in found]


# For a window that leaves out MM09. Left free, MM32 would take a tenth of choline.
_WITHOUT_MM09 = (Ratio("MM23", ("MM20",), 0.033, 0.033), Ratio("MM32", ("MM20",), 0.01, 0.01))


def _applies(row: Ratio, names: tuple[str, ...], options: FitOptions) -> bool:
    if is_metabolite(row.top) and not options.ratio_priors:
        return False
    if row.bottom == _STRONG:  # a basis with only some of them would make the expected share wrong
        return row.top in names and all({total, SUMS[total][0]} & set(names) for total in ("tNAA", "tCr"))
    return row.top in names and bool(set(row.bottom) & set(names))


def priors_of(found: list[Parameter], names: tuple[str, ...], scale: Array, options: FitOptions) -> Priors:
    """`scale` is what each signal was divided by."""
    known = RATIOS if "MM09" in names else RATIOS + _WITHOUT_MM09
    rows = [row for row in known if options.priors and _applies(row, names, options)]
    ratios, denominators = np.zeros((2, len(rows), len(names)))
    for n, row in enumerate(rows):
        below = np.isin(names, row.bottom) / scale
        ratios[n] = np.isin(names, row.top) / scale - row.expected * below
        denominators[n] = row.sd * below
    return Priors(
        precision=np.array([one.sd**-2 if one.has_prior and one.free else 0.0 for one in found]),
        free=np.array([one.free for one in found]),
        caution=np.array([0.0 if one.has_prior else one.sd**-2 for one in found]),
        ratios=ratios,
        denominators=denominators,
        tails=np.array([row.yields for row in rows], float),
        least_spread=3 * denominators.sum(axis=1),
    )
