"""Check settings: numbers, counts and choices.

These checks take the argument's name, for the error, and return the value in a plain Python type.
"""

import math
import numbers
from collections.abc import Collection

MAX_CANDIDATES = 2**20
MAX_CLASSES = 2**20
MAX_CALIBRATION_POINTS = 2**28


def check_number(name: str, value: float, low: float, high: float = math.inf) -> float:
    """Return `value` as a float in the closed range from `low` to `high`."""
    number = _as_float(name, value)
    if not low <= number <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {allowed}, got {value}")
    return number


def check_positive(name: str, value: float) -> float:
    """Return a positive, finite float."""
    number = _as_float(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return number


def check_level(name: str, value: float) -> float:
    """Return a miscoverage level as a float."""
    number = _as_float(name, value)
    if not 0 < number < 1:
        raise ValueError(
            f"{name} must be strictly between 0 and 1 (0.1 means 90% coverage), got {value}"
        )
    return number


def check_chance(name: str, value: float, example: float = 0.95) -> float:
    """Return a probability that is neither 0 nor 1, as a float."""
    number = _as_float(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must be strictly between 0 and 1, such as {example}, got {value}")
    return number


def check_levels(alpha: float, base_alpha: float) -> tuple[float, float]:
    """Return the miscoverage after selection, and the candidates' own, which may not be higher."""
    alpha = check_level("alpha", alpha)
    base_alpha = check_level("base_alpha", base_alpha)
    if base_alpha > alpha:
        raise ValueError(
            f"base_alpha must be at most alpha ({alpha}), got {base_alpha}: "
            "selection cannot cover more than its candidates do"
        )
    return alpha, base_alpha


def _as_float(name: str, value: float) -> float:
    if type(value) is float:
        return value
    if not hasattr(value, "__float__") or isinstance(value, str):
        raise TypeError(f"{name} must be a number, got {value!r}")
    return float(value)


def check_count(name: str, value: int, limit: int = MAX_CANDIDATES) -> int:
    """Return a whole number from 1 to `limit`."""
    if not isinstance(value, numbers.Integral) or not 1 <= int(value) <= limit:
        raise ValueError(f"{name} must be a whole number from 1 to {limit:,}, got {value!r}")
    return int(value)


def check_whole(name: str, value: int) -> int:
    """Return a whole number of any sign."""
    if not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    return int(value)


def check_choice(name: str, value: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def check_calibration_size(name: str, count: int) -> None:
    """Raise if there are more calibration points than the library takes."""
    if count > MAX_CALIBRATION_POINTS:
        raise ValueError(
            f"{name} has {count:,} calibration points, and the limit is "
            f"{MAX_CALIBRATION_POINTS:,}: calibrate on a random subset"
        )
