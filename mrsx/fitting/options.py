"""The options of the fit, which every method that refits takes too."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mrsx.checks import positive, ppm_range
from mrsx.errors import input_error
from mrsx.names import canonical

PIECES = (
    "phase",
    "phase_slope",
    "shift",
    "lorentzian",
    "gaussian",
    "asymmetry",
    "signal_shift",
    "signal_damping",
    "lineshape",
)


@dataclass(frozen=True)
class FitOptions:
    """See `mrsx.fit`. Mappings are held as sorted pairs, so that options can key a cache."""

    window: tuple[float, float] = (0.2, 4.0)
    baseline: bool = True
    stiffness: float | None = None
    macromolecules: bool | None = None
    priors: bool = True
    ratio_priors: bool = True
    fixed: tuple[tuple[str, float], ...] = ()
    max_shift: float = 0.4
    noise: float | None = None
    reference: str | None = "tCr"
    t2: str = "prior"
    t2_values: tuple[tuple[str, float], ...] = ()
    signal_per_proton: float | None = None


def _fixed(value: Any) -> tuple[tuple[str, float], ...]:
    items = value.items() if isinstance(value, Mapping) else [value] if isinstance(value, str) else value
    pairs = dict((item, 0.0) if isinstance(item, str) else item for item in items)
    for name, at in pairs.items():
        if name not in PIECES or not np.isfinite(at) or (at != 0 and name in PIECES[5:]):
            fix = f"Take names from {', '.join(PIECES)}. The last four can only be fixed at 0."
            raise input_error("fixed", f"{name!r} cannot be fixed at {at!r}.", fix)
    return tuple(sorted((name, float(at)) for name, at in pairs.items()))


def fit_options(**given: Any) -> FitOptions:
    """Check what the user gave."""
    known = [field.name for field in fields(FitOptions)]
    if unknown := sorted(set(given) - set(known)):
        raise TypeError(f"{unknown[0]!r} is not an option. Those of the fit are {', '.join(known)}.")
    if "window" in given:
        given["window"] = ppm_range("window", given["window"])
    units = {"stiffness": "ppm", "max_shift": "ppm", "noise": "an SD", "signal_per_proton": "a number"}
    for name, unit in units.items():
        if given.get(name) is not None:
            given[name] = positive(name, given[name], unit, 10 if name == "max_shift" else np.inf)
    if given.get("reference") is not None:
        given["reference"] = canonical(str(given["reference"]))
    if given.get("t2", "prior") not in ("prior", "known", "free"):
        raise input_error("t2", f"{given['t2']!r} is not known.", "Give 'prior', 'known' or 'free'.")
    times = dict(given.get("t2_values") or {}).items()
    given["t2_values"] = tuple(sorted((canonical(n), positive(f"T2 of {n}", t, "seconds", 5)) for n, t in times))
    given["fixed"] = _fixed(given.get("fixed") or ())
    return FitOptions(**given)
