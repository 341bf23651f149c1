"""Checks of the numbers that users give as arguments."""

from typing import Any

import numpy as np

from mrsx.errors import input_error


def positive(name: str, value: Any, unit: str, most: float = np.inf) -> float:
    """Check a number that must lie above zero."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not 0 < value < most:
        limit = "" if most == np.inf else f" and below {most:g}"
        raise input_error(name, f"{value!r} is not usable.", f"Give {unit}, above 0{limit}.")
    return float(value)


def start_time(name: str, value: Any) -> float:
    """Check the seconds from the echo top to the first point. Only a whole echo starts long before its top."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not np.isfinite(value):
        raise input_error(name, f"{value!r} is not a number.", "Give seconds from the echo top to the first point.")
    if not -0.3 < value < 0.05:
        raise input_error(name, f"{value:g} cannot be in seconds.", f"If that is ms, give {value / 1000:g}.")
    return float(value)


def whole_number(name: str, value: Any, least: int) -> int:
    """Check a count or a seed."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise input_error(name, f"{value!r} is not usable.", f"Give a whole number of at least {least}.")
    return int(value)


def number_between(name: str, value: Any, low: float, high: float) -> float:
    """Check that low <= value < high."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not low <= value < high:
        raise input_error(name, f"{value!r} is not usable.", f"Give a fraction from {low:g} to below {high:g}.")
    return float(value)


def ppm_range(name: str, value: Any) -> tuple[float, float]:
    try:
        low, high = sorted(float(end) for end in value)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -50 < low < high < 50:
        raise input_error(name, f"{value!r} is not a range.", "Give two different values in ppm.")
    return low, high
