"""Solve and differentiate the smoothed programs row by row. `contract` explains the terms."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstable._core.arrays import Array
from torchstable._kernels.selection.contract import largest_safe
from torchstable._kernels.smoothed.contract import (
    CAPPED,
    FREE,
    LARGEST_FACTOR,
    LEAST_CURVATURE,
    OVER,
    WIDEST_GAP,
    ZERO,
    Program,
    check_belonging,
    full_prior,
    level_tolerance,
    with_probabilities,
)
from torchstable._kernels.vector.arrays import allocator, contiguous, view
from torchstable._kernels.vector.jit import inline, kernel, kernel_on_scratch
from torchstable._kernels.vector.threads import for_row_ranges

_REALS = {torch.float32: np.float32, torch.float64: np.float64}
_MOST_PAIRWISE = 32  # Up to here, K^2 compares without branches beat NumPy's sort.
_NO_ORDERS = np.empty((0, 0), np.int64)
# What a candidate costs here, in the elements of selection that the thread pool counts.
_SOLVE_COST, _BACKWARD_COST = 16, 4


# The lines of the working table, which holds one row. All but the keys are in order of size.
_KEY, _FLOOR, _WEIGHT, _CAP, _SURPLUS, _MASS = range(6)
_NUDGE = 1e-10  # A relative step off a jump, to read the slope on one side of it.


def smoothed_solution(
    sizes: Tensor, prior: Tensor, scale: float, tau: float, price: float, smoothing: float
) -> Tensor:
    rows, count = sizes.shape
    program = Program(scale, tau, price, max(smoothing, sys.float_info.min))
    bound = largest_safe(sizes.dtype)
    tolerance = level_tolerance(torch.float64, count)
    solution = allocator((rows, 3 * count + 1), sizes.dtype)()
    real = _REALS[sizes.dtype]
    weights = _weights(prior, sizes)
    all_sizes = view(sizes)
    output = view(solution)

    def work(part: slice) -> None:
        keys = contiguous(all_sizes[part], real)
        orders = np.argsort(keys) if count > _MOST_PAIRWISE else _NO_ORDERS
        own_prior = _prior_part(weights, part)
        table, order = working_arrays(count)
        solve(keys, own_prior, orders, program, bound, tolerance, table, order, output[part])

    for_row_ranges(work, rows, _SOLVE_COST * count)
    return solution


def smoothed_forward(sizes: Tensor, prior: Tensor | None, *program: float) -> tuple[Tensor, Tensor]:
    return with_probabilities(smoothed_solution(sizes, full_prior(prior, sizes), *program))


def smoothed_gradients(*arguments: Any) -> Tensor:
    return torch.stack(smoothed_backward(*arguments), 1)


def smoothed_backward(
    sizes: Tensor,
    prior: Tensor | None,
    solution: Tensor,
    grad: Tensor,
    price: float,
    smoothing: float,
) -> tuple[Tensor, Tensor]:
    check_belonging(sizes, solution, grad)
    rows, count = sizes.shape
    allocate = allocator((rows, count), sizes.dtype)
    results = allocate(), allocate()
    prior = full_prior(prior, sizes)
    real = _REALS[sizes.dtype]
    weights = _weights(prior, sizes)
    all_sizes, all_solutions, all_grads = map(view, (sizes, solution, grad))
    grad_sizes, grad_prior = map(view, results)
    inverse = 1 / max(smoothing, sys.float_info.min)

    def work(part: slice) -> None:
        _pull_back(
            contiguous(all_sizes[part], real),
            contiguous(all_solutions[part], real),
            contiguous(all_grads[part], real),
            _prior_part(weights, part),
            price,
            inverse,
            grad_sizes[part],
            grad_prior[part],
        )

    for_row_ranges(work, rows, _BACKWARD_COST * count)
    return results


def _weights(prior: Tensor, sizes: Tensor) -> Array:
    """Return the prior as an array [1, K] or [N, K], and check its shape, as no kernel does."""
    if prior.shape not in (sizes.shape[1:], sizes.shape):
        raise ValueError(f"prior must have shape [K] or [N, K], got {list(prior.shape)}")
    return view(prior).reshape(-1, sizes.shape[1])


def _prior_part(weights: Array, part: slice) -> Array:
    """Return the prior of some rows in float64. A prior of one row serves all."""
    return contiguous(weights[part] if len(weights) > 1 else weights, np.float64)


@kernel
def _pull_back(
    sizes: Array,
    solution: Array,
    grad: Array,
    prior: Array,
    price: float,
    inverse_smoothing: float,
    grad_sizes: Array,
    grad_prior: Array,
) -> None:
    """Fill the gradients in the sizes and in the prior, in two passes over each row.

    The reference's function of this name has the same formulas, in a form that is easier to read.
    """
    rows, count = sizes.shape
    for row in range(rows):
        prior_row = row if len(prior) > 1 else 0
        is_moving = False
        free_count = free_grad = over_count = over_grad = along = curvature = 0.0
        full_mass = over_mass = -price
        for i in range(count):
            role = solution[row, count + i]
            weight = prior[prior_row, i]
            given = np.float64(grad[row, i]) if role != ZERO else 0.0
            free_count += role == FREE
            over_count += role == OVER
            free_grad += given * (role == FREE)
            over_grad += given * (role == OVER)
            full_mass += weight * (role >= CAPPED)
            over_mass += weight * (role == OVER)
            along += given * weight * (role == CAPPED)
            curvature += weight * weight * (role == CAPPED)
            is_moving |= solution[row, 2 * count + i] > 0

        free_mean = free_grad / max(free_count, 1.0)
        over_mean = over_grad / max(over_count, 1.0)
        along += over_mass * over_mean - full_mass * free_mean
        step = 0.0
        if free_count == 0:
            free_mean = along / full_mass
        elif is_moving:
            free_velocity = -full_mass / free_count
            over_velocity = over_mass / over_count if over_count else 0.0
            curvature += over_mass * over_velocity - full_mass * free_velocity
            step = along / curvature if curvature > LEAST_CURVATURE else 0.0
            free_mean -= step * free_velocity
            over_mean -= step * over_velocity

        scale = solution[row, 3 * count]
        for i in range(count):
            role = solution[row, count + i]
            given = np.float64(grad[row, i])
            mean = given - step * prior[prior_row, i] if role == CAPPED else free_mean
            mean = over_mean if role == OVER else mean
            is_live = (role != ZERO) & (abs(sizes[row, i]) < np.inf)
            grad_sizes[row, i] = (mean - given) * inverse_smoothing if is_live else 0.0
            through_scale = step * solution[row, 2 * count + i]
            grad_prior[row, i] = (
                scale * (mean - free_mean) + through_scale if role >= CAPPED else 0.0
            )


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
