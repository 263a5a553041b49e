"""Powers and logarithms of two, to within about two units in the last place."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchstable._kernels.vector.symbolic import (
    F32,
    Type,
    Value,
    full,
    maximum,
    multiply_add,
    where,
)

LOG2_E = 1 / math.log(2)


def limits(dtype: Type) -> "np.finfo[Any]":
    """Return NumPy's description of F32 or F64."""
    return np.finfo(np.float32 if dtype == F32 else np.float64)


def largest(dtype: Type) -> float:
    """Return the largest finite number of F32 or F64."""
    return float(limits(dtype).max)


def exp2(power: Value) -> Value:
    """Return 2^power, for powers up to 127 or NaN.

    It is 0 from about where it would be denormal.
    """
    info = limits(power.dtype)
    bias = info.maxexp - 1
    power = maximum(-bias, power)
    # Adding this rounds to a whole number, and leaves it in the low bits as a biased exponent.
    rounder = 1.5 * 2.0**info.nmant + bias
    shifted = power + rounder
    series = _polynomial(power - (shifted - rounder), _exp2_terms(power.dtype == F32))
    return series * (shifted.bits() << info.nmant).view(power.dtype)


@functools.cache
def _exp2_terms(is_single: bool) -> list[float]:
    """Return the coefficients of 2^x from -1/2 to 1/2. The first is exactly 1."""
    taylor = [math.log(2) ** power / math.factorial(power) for power in range(14)]
    if not is_single:
        return taylor
    # For float32, a Chebyshev series gets the same precision from fewer terms.
    series = np.polynomial.Polynomial(taylor[1:]).convert([-0.5, 0.5], np.polynomial.Chebyshev)
    return [1.0, *map(float, series.truncate(5).convert(kind=np.polynomial.Polynomial).coef)]


def log2(value: Value) -> Value:
    """Return the logarithm of a normal positive number. +inf and NaN stay as they are."""
    dtype = value.dtype
    mantissa = limits(dtype).nmant
    # Split the value into 2^twos and a factor from sqrt(1/2) to sqrt(2).
    twos = (value.bits() - full(math.sqrt(0.5), dtype).bits()) >> mantissa
    near_one = (value.bits() - (twos << mantissa)).view(dtype)
    # The logarithm of that factor is 2 * atanh(ratio), whose series converges quickly.
    ratio = (near_one - 1) / (near_one + 1)
    terms = [2 * LOG2_E / power for power in range(1, 10 if dtype == F32 else 22, 2)]
    result = multiply_add(ratio, _polynomial(ratio * ratio, terms), twos.to(dtype))
    return where(value < math.inf, result, value)


def _polynomial(value: Value, terms: Sequence[float]) -> Value:
    """Evaluate a polynomial whose coefficients start with the constant one."""
    result = full(terms[-1], value.dtype, value.lanes)
    for term in reversed(terms[:-1]):
        result = multiply_add(result, value, term)
    return result
