"""What both heads learn in the same way: trends, the models' weights, and the excess of misses."""

import math

from torchstable._core.arrays import Array
from torchstable._kernels.online.contract import (
    CLIP,
    COUNT,
    FAST,
    FAST_RATE,
    LAG,
    PATIENCE,
    SHARPNESS,
    SLOW,
)
from torchstable._kernels.vector.jit import inline


@inline
def follow(trend: Array, value: float, rate: float, trusted: float, pace: float) -> None:
    """Move a trend [3] by a value, which up to `trusted` is never clipped."""
    if not value > 0:
        return
    slow = trend[SLOW]
    fast = trend[FAST]
    count = trend[COUNT]
    if count > 0:
        value = min(value, max(CLIP * max(slow, fast), trusted))
    even_rate = 1 / (count + 1)
    fast += max(even_rate, FAST_RATE * pace) * (value - fast)
    slow += max(even_rate, rate * pace) * (value - slow)
    trend[SLOW] = min(slow, LAG * fast)
    trend[FAST] = fast
    trend[COUNT] = count + 1


@inline
def expect_losses(trends: Array, expected: Array) -> None:
    """Write each model's mean loss [K]. One with no record counts as the worst."""
    worst = 0.0
    for k in range(len(expected)):
        worst = max(worst, trends[k, SLOW])
    if worst == 0:
        worst = 1.0
    for k in range(len(expected)):
        expected[k] = trends[k, SLOW] if trends[k, SLOW] > 0 else worst


@inline
def weigh(trends: Array, costs: Array, is_present: Array, weights: Array) -> None:
    """Write weights [K] that fall with the costs. They are NaN if no model is present."""
    count = 0.0
    least = math.inf
    for k in range(len(weights)):
        count = max(count, trends[k, COUNT])
        if is_present[k]:
            least = min(least, costs[k])
    power = -SHARPNESS * count / (count + PATIENCE)
    log_least = math.log(least)
    for k in range(len(weights)):
        if not is_present[k]:
            weights[k] = 0.0
        elif costs[k] == least:
            weights[k] = 1.0
        else:
            weights[k] = math.exp(power * (math.log(costs[k]) - log_least))
    normalise(weights)


@inline
def normalise(values: Array) -> None:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    for i in range(len(values)):
        values[i] /= total


@inline
def leader_of(weights: Array) -> int:
    """Return the first model of most weight."""
    leader = 0
    for k in range(len(weights)):
        if weights[k] > weights[leader]:
            leader = k
    return leader


@inline
def next_excess(excess: float, is_missed: bool, alpha: float, floor: float) -> float:
    return max(excess + (is_missed - alpha), min(excess, floor))
