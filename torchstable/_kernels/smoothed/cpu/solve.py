"""Solve the smoothed programs row by row. `contract` explains the terms."""

import numpy as np

from torchstable._kernels.smoothed.contract import (
    CAPPED,
    FREE,
    LARGEST_FACTOR,
    OVER,
    WIDEST_GAP,
    ZERO,
    Program,
)
from torchstable._kernels.vector.arrays import Array
from torchstable._kernels.vector.jit import inline, kernel, kernel_on_scratch

# The lines of the working table, which holds one row. All but the keys are in order of size.
_KEY, _FLOOR, _WEIGHT, _CAP, _SURPLUS, _MASS = range(6)
_NUDGE = 1e-10  # A relative step off a jump, to read the slope on one side of it.


@kernel_on_scratch
def solve(
    sizes: Array,
    prior: Array,
    orders: Array,
    program: Program,
    bound: float,
    tolerance: float,
    table: Array,
    order: Array,
    solution: Array,
) -> None:
    """Fill `solution`, one row at a time.

    Args:
        sizes: [N, K].
        prior: [N, K], or [1, K] for all rows.
        orders: The order [N, K] of each row's sizes. If it is empty, the rows are sorted here.
        program: The program's constants.
        bound: The stand-in for an infinite size.
        tolerance: How far rounding may move a level.
        table, order: The `working_arrays`.
        solution: [N, 3K + 1].
    """
    rows, count = sizes.shape
    for row in range(rows):
        for i in range(count):
            size = np.float64(sizes[row, i])
            table[_KEY, i] = max(size, -bound) if size < bound else bound
            if len(orders):
                order[i] = orders[row, i]
        if not len(orders):
            _sort(table, order)
        _set_up(table, order, prior, row if len(prior) > 1 else 0, program.smoothing)

        scale = program.scale
        slope, _, lower, upper = _evaluate(table, program, scale)
        if slope > 0 and scale > 1:
            scale = _best_scale(table, program)
            _, _, lower, upper = _evaluate(table, program, scale)
        _write(table, order, program, scale, lower, upper, tolerance, solution, row)


def working_arrays(count: int) -> tuple[Array, Array]:
    """Return the `table` and `order` that one call of `solve` works in."""
    return np.zeros((6, count)), np.empty(count, np.int64)


@inline
def _sort(table: Array, order: Array) -> None:
    """Fill `order` by counting the keys that come before each, which needs no branch."""
    for i in range(len(order)):
        key, rank = table[_KEY, i], 0
        for j in range(len(order)):
            rank += (table[_KEY, j] < key) | ((table[_KEY, j] == key) & (j < i))
        order[rank] = i


@inline
def _set_up(table: Array, order: Array, prior: Array, prior_row: int, smoothing: float) -> None:
    """Fill the table with one row's vessels, all but their caps."""
    count = len(order)
    floor = mass = 0.0
    inverse = 1 / smoothing
    for i in range(count):
        gap = table[_KEY, order[min(i + 1, count - 1)]] - table[_KEY, order[i]]
        weight = prior[prior_row, order[i]]
        mass += weight
        table[_FLOOR, i] = floor
        table[_WEIGHT, i] = weight
        table[_MASS, i] = mass
        table[_SURPLUS, i] = max(gap - WIDEST_GAP * smoothing, 0.0)
        floor += min(gap * inverse, WIDEST_GAP)


@inline
def _tau(program: Program, scale: float) -> float:
    """Return how much probability may lie above the lids, at this c."""
    return program.tau + program.price * (program.scale - scale)


@kernel
def _evaluate(table: Array, program: Program, scale: float) -> tuple[float, float, float, float]:
    """Set the caps. Return the objective's slope and curvature in c, and the two levels."""
    count = table.shape[1]
    tau = _tau(program, scale)
    price = program.price
    for i in range(count):
        table[_CAP, i] = min(scale * table[_WEIGHT, i], WIDEST_GAP)
    lower, free_count = _lower_level(table, 1 - tau)
    upper, over_count = _upper_level(table, tau)
    if price == 0:
        return 0.0, 0.0, lower, upper

    gain = crossing = curvature = 0.0
    full_mass = over_mass = -price
    for i in range(count):
        weight = table[_WEIGHT, i]
        mass = table[_MASS, i]
        lid = table[_FLOOR, i] + table[_CAP, i]
        gain += weight * max(lower - max(lid, upper), 0.0)
        crossing += table[_SURPLUS, i] * (mass - price) * (tau + scale * mass < 1)
        full_mass += weight * (lid <= lower)
        over_mass += weight * (lid <= upper)
        curvature += weight * weight * ((lid <= lower) & (lid > upper))
    curvature += full_mass**2 / max(free_count, 1) + over_mass**2 / over_count
    slope = program.smoothing * (price * max(lower - upper, 0.0) - gain) - crossing
    return slope, program.smoothing * curvature, lower, upper


@inline
def _lower_level(table: Array, volume: float) -> tuple[float, int]:
    """Return the level of `volume` under the lids, and how many vessels are partly full."""
    # Bisect for the last floor that the volume reaches.
    last, beyond = 0, table.shape[1]
    while beyond - last > 1:
        middle = (last + beyond) >> 1
        filled = 0.0
        for i in range(middle):
            filled += min(table[_FLOOR, middle] - table[_FLOOR, i], table[_CAP, i])
        last, beyond = (middle, beyond) if filled < volume else (last, middle)

    # Past the last floor the volume is concave in the level, so Newton's method ends exactly.
    level, previous = table[_FLOOR, last], -1
    while True:
        filling, left = 0, volume
        for i in range(last + 1):
            depth = level - table[_FLOOR, i]
            filling += depth < table[_CAP, i]
            left -= min(depth, table[_CAP, i])
        if filling == 0 or filling == previous:
            return level, filling
        level += max(left, 0.0) / filling
        previous = filling


@inline
def _upper_level(table: Array, volume: float) -> tuple[float, int]:
    """Return the level of `volume` above the lids, and how many it covers.

    Newton's method approaches it from above.
    """
    lowest = np.inf
    for i in range(table.shape[1]):
        lowest = min(lowest, table[_FLOOR, i] + table[_CAP, i])
    height, previous = volume, 1
    while height > 0:
        covered, total = 0, volume
        for i in range(table.shape[1]):
            lid = table[_FLOOR, i] + table[_CAP, i] - lowest
            covered += lid <= height
            total += lid * (lid <= height)
        if covered == previous:
            return lowest + height, covered
        height = min(height, total / covered)
        previous = covered
    return lowest, 1


@inline
def _single_level(table: Array) -> float:
    """Return the level at which all probability would stand if there were no lids."""
    level, total = 1.0, 1.0
    for i in range(1, table.shape[1]):
        if table[_FLOOR, i] >= level:
            break
        total += table[_FLOOR, i]
        level = total / (i + 1)
    return level


@kernel
def _best_scale(table: Array, program: Program) -> float:
    """Find where the slope changes sign, given that it is positive at the largest scale."""
    # It can jump only where the first few vessels are just full, so search those scales first.
    spare = 1 - program.tau - program.price * program.scale
    low, high = 1.0, program.scale
    first, beyond = 0, table.shape[1] - 1
    while first < beyond:
        middle = (first + beyond) >> 1
        jump = spare / max(table[_MASS, middle] - program.price, 0.0)
        before = jump * (1 - _NUDGE)
        if before >= high or (jump > low and _evaluate(table, program, before)[0] > 0):
            high = min(high, before)
            first = middle + 1
        else:
            low = max(low, jump)
            beyond = middle

    scale = low * (1 + _NUDGE)
    if scale >= high:
        return min(low, program.scale)
    slope, curvature, _, _ = _evaluate(table, program, scale)
    if slope >= 0:
        return low
    # From here on it is continuous and piecewise linear.
    for _ in range(100):
        low, high = (scale, high) if slope < 0 else (low, scale)
        newton = scale - slope / curvature
        if slope == 0 or min(abs(newton - scale), high - low) < 1e-14 * scale:
            break
        scale = newton if low < newton < high else np.sqrt(low * high)
        slope, curvature, _, _ = _evaluate(table, program, scale)
    return scale


@inline
def _write(
    table: Array,
    order: Array,
    program: Program,
    scale: float,
    lower: float,
    upper: float,
    tolerance: float,
    solution: Array,
    row: int,
) -> None:
    """Write one row's solution, in the candidates' own order."""
    count = len(order)
    tau = _tau(program, scale)
    single = _single_level(table)
    is_slack = upper >= single - tolerance
    is_moving = 1 < scale < program.scale and not is_slack
    level = single if is_slack else lower
    has_free = False
    last, last_lid = 0, -1.0  # The full vessel with the highest lid.
    reach = 0.0  # The surplus of the later gaps that some probability crosses.
    for i in range(count - 1, -1, -1):
        cap = np.inf if is_slack and tau > 0 else table[_CAP, i]
        depth = level - table[_FLOOR, i]
        lid = table[_FLOOR, i] + cap
        share = min(depth, cap)
        role = CAPPED if depth >= cap - tolerance else FREE
        multiplier = 0.0
        if depth <= tolerance:
            share, role = 0.0, ZERO
        if upper - lid > tolerance:
            share += upper - lid
            role = OVER
        if is_moving:
            reach += table[_SURPLUS, i] * (tau + scale * table[_MASS, i] < 1)
            multiplier = max(lower - max(lid, upper), 0.0) + reach / program.smoothing
        has_free |= role == FREE
        if role == CAPPED and lid >= last_lid:
            last, last_lid = i, lid
        solution[row, order[i]] = share
        solution[row, count + order[i]] = role
        solution[row, 2 * count + order[i]] = min(multiplier, LARGEST_FACTOR)
    # At a kink with c fixed, the last vessel to fill up is the one that gives way.
    if not (has_free or is_moving):
        solution[row, count + order[last]] = FREE
    solution[row, 3 * count] = scale
