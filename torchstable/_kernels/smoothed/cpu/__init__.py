"""Launch the smoothed solver, and differentiate its solutions."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstable._kernels.selection.contract import largest_safe
from torchstable._kernels.smoothed.contract import (
    CAPPED,
    FREE,
    LEAST_CURVATURE,
    OVER,
    ZERO,
    Program,
    check_belonging,
    full_prior,
    level_tolerance,
    with_probabilities,
)
from torchstable._kernels.smoothed.cpu.solve import solve, working_arrays
from torchstable._kernels.vector.arrays import Array, allocator, contiguous, view
from torchstable._kernels.vector.jit import kernel
from torchstable._kernels.vector.threads import for_row_ranges

_REALS = {torch.float32: np.float32, torch.float64: np.float64}
_MOST_PAIRWISE = 32  # Up to here, K^2 compares without branches beat NumPy's sort.
_NO_ORDERS = np.empty((0, 0), np.int64)
# What a candidate costs here, in the elements of selection that the thread pool counts.
_SOLVE_COST, _BACKWARD_COST = 16, 4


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
