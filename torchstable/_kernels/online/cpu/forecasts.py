"""Combine the K regressors' outputs for one stream, and learn from their errors.

The functions hand each other arrays [K], which are the rows of a kernel's scratch space.
"""

import math
import sys

from torchstable._core.arrays import Array
from torchstable._kernels.intervals.contract import LEAST_WEIGHT
from torchstable._kernels.online.contract import (
    ABSOLUTE,
    COUNT,
    CQR,
    EXACT_LOSS,
    HALF_WEIGHT,
    HEADROOM,
    INTERVAL_LOSS_RATE,
    STRAY,
)
from torchstable._kernels.online.cpu.trends import (
    expect_losses,
    follow,
    leader_of,
    normalise,
    weigh,
)
from torchstable._kernels.vector.jit import inline

# The rows of the scratch space. `read_models` fills the first four.
SCRATCH_ROWS = 8
IS_PRESENT, CENTRES, SPREADS, TEMPERED, EXPECTED, COSTS, WEIGHTS, OWN_ERRORS = range(SCRATCH_ROWS)

_LARGEST = sys.float_info.max * HEADROOM


@inline
def bounded(value: float) -> float:
    """Clip a value so that sums stay finite. A NaN stays as it is."""
    if value > _LARGEST:
        return _LARGEST
    return -_LARGEST if value < -_LARGEST else value


@inline
def read_models(outputs: Array, score: int, scratch: Array) -> bool:
    """Read outputs [K, D], and return whether any model says how unsure it is."""
    spreads = scratch[SPREADS]
    tempered = scratch[TEMPERED]
    widest = 0.0
    for k in range(len(outputs)):
        first = outputs[k, 0]
        last = outputs[k, -1]  # With one column, this is the first again.
        is_present = math.isfinite(first) and math.isfinite(last)
        if score == ABSOLUTE:
            centre = first
            spread = 1.0
        elif score == CQR:
            centre = first * 0.5 + last * 0.5
            spread = abs(last - first)
        else:
            centre = first
            spread = last
        scratch[IS_PRESENT, k] = is_present
        scratch[CENTRES, k] = centre if is_present else 0.0
        spreads[k] = spread if math.isfinite(spread) else 0.0
        tempered[k] = 1.0
        widest = max(widest, spreads[k])
    if score == ABSOLUTE:
        return True

    total_log = 0.0
    for k in range(len(outputs)):
        if spreads[k] <= 0:  # A model that claims no error at all counts as the least sure.
            spreads[k] = widest if widest > 0 else 1.0
        total_log += math.log(spreads[k])
    root_of_mean = math.exp(total_log / len(outputs) / 2)
    for k in range(len(outputs)):
        tempered[k] = math.sqrt(spreads[k]) * root_of_mean
    return widest > 0


@inline
def weigh_models(losses: Array, scratch: Array) -> int:
    """Weigh the models that were read, leave out the strays, and return the leader."""
    centres = scratch[CENTRES]
    costs = scratch[COSTS]
    weights = scratch[WEIGHTS]
    expect_losses(losses, scratch[EXPECTED])
    lowest = least_cost = math.inf
    highest = -math.inf
    for k in range(len(costs)):
        costs[k] = bounded(scratch[EXPECTED, k] * scratch[TEMPERED, k])
        least_cost = min(least_cost, costs[k])
        lowest = min(lowest, centres[k])
        highest = max(highest, centres[k])
    weigh(losses, costs, scratch[IS_PRESENT], weights)

    # As a rule, all forecasts are too close for a stray, which saves the search for the median.
    if highest - lowest > STRAY * 2 * least_cost:
        median = _weighted_median(centres, weights)
        for k in range(len(costs)):
            have_records = losses[k, COUNT] > 0 and losses[median, COUNT] > 0
            reach = STRAY * (costs[k] + costs[median])
            if have_records and abs(centres[k] - centres[median]) > reach:
                weights[k] = 0.0
        normalise(weights)
    return leader_of(weights)


@inline
def _weighted_median(centres: Array, weights: Array) -> int:
    """Return the first model, in the order of a stable sort, that completes half of the weight.

    Each model that is tried narrows the range in which the median can lie, so few are tried.
    """
    median = 0
    low = -math.inf
    high = math.inf
    for k in range(len(centres)):
        centre = centres[k]
        if low <= centre < high:
            weight_so_far = 0.0
            for j in range(len(centres)):
                is_no_later = (centres[j] < centre) | ((centres[j] == centre) & (j <= k))
                weight_so_far += weights[j] * is_no_later
            if weight_so_far >= HALF_WEIGHT:
                median = k
                high = centre
            else:
                low = centre
    return median


@inline
def combine(leader: int, blend: bool, scratch: Array) -> tuple[float, float, float]:
    """Return the weighed models' centre, their disagreement, and how far they expect to be off."""
    centres = scratch[CENTRES]
    weights = scratch[WEIGHTS]
    expected = scratch[EXPECTED]
    shift = 0.0
    least_expected = math.inf
    for k in range(len(weights)):
        least_expected = min(least_expected, expected[k])
        if blend and weights[k] >= LEAST_WEIGHT:
            shift += weights[k] * bounded(centres[k] - centres[leader])
    centre = centres[leader] + shift

    disagreement = doubt = 0.0
    for k in range(len(weights)):
        if not weights[k] < LEAST_WEIGHT:  # With no model present, this lets the NaN through.
            disagreement += weights[k] * abs(bounded(centres[k] - centre))
        own_doubt = bounded(expected[k] / least_expected * scratch[SPREADS, k])
        if blend:
            doubt += weights[k] * own_doubt
        elif k == leader:
            doubt = own_doubt
    return centre if scratch[IS_PRESENT, leader] else math.nan, disagreement, doubt


@inline
def learn_losses(losses: Array, label: float, scratch: Array) -> None:
    """Move the trends [K, 3] of the losses by the errors of the models that were read."""
    errors = scratch[OWN_ERRORS]
    least = math.inf
    for k in range(len(errors)):
        error = bounded(abs(label - scratch[CENTRES, k])) / scratch[TEMPERED, k]
        errors[k] = error if scratch[IS_PRESENT, k] else math.nan
        if errors[k] > 0:
            least = min(least, errors[k])
    exact_loss = EXACT_LOSS * least if least < math.inf else 0.0
    for k in range(len(errors)):
        loss = exact_loss if errors[k] == 0 else errors[k]
        follow(losses[k], bounded(loss), INTERVAL_LOSS_RATE, 0.0, 1.0)
