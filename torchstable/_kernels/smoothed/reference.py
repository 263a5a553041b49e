"""The smoothed programs by sorting and searching. `contract` explains the terms.

On the CPU this is the oracle, in float64. Elsewhere it keeps to the type of the sizes, and tries
many values of c at once, since there an operation costs more than its arithmetic.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstable._core.rowwise import in_chunks
from torchstable._kernels.selection.contract import largest_safe, rank_keys
from torchstable._kernels.smoothed.contract import (
    CAPPED,
    FREE,
    LARGEST_FACTOR,
    LEAST_CURVATURE,
    OVER,
    WIDEST_GAP,
    ZERO,
    Program,
    arithmetic,
    full_prior,
    level_tolerance,
    search_rounds,
    search_width,
    with_probabilities,
)

_CPU_PARTS, _ACCELERATOR_PARTS = 3, 15  # What one round of the search cuts the range of c into.
_FLOAT32_WIDTH = 2e-5  # In float32 arithmetic, rounding hides the slope's sign any closer in.
_ROUNDING_SHORTFALL = 2.0**-21  # Less than this of missing probability is rounding.


class _Vessels(NamedTuple):
    """The vessels of N rows, in order of size.

    Attributes:
        floors: Their floors [N, K], with wide gaps cut.
        weights: The prior [N, K].
        surplus: What was cut from each gap [N, K - 1], in the unit of the sizes.
        mass: The prior mass before each gap [N, K - 1].
    """

    floors: Tensor
    weights: Tensor
    surplus: Tensor
    mass: Tensor


def smoothed_solution(
    sizes: Tensor, prior: Tensor, scale: float, tau: float, price: float, smoothing: float
) -> Tensor:
    program = Program(scale, tau, price, smoothing)
    cost = 2 * sizes.shape[-1] * (_parts(sizes) + 1 if program.is_searched else 1)
    return in_chunks(partial(_solve, program), sizes, prior.expand(sizes.shape), row_cost=cost)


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
    weights = full_prior(prior, sizes).expand(sizes.shape)
    return in_chunks(partial(_pull_back, price, smoothing), sizes, weights, solution, grad)


def _parts(sizes: Tensor) -> int:
    return _CPU_PARTS if sizes.is_cpu else _ACCELERATOR_PARTS


def _solve(program: Program, sizes: Tensor, prior: Tensor) -> Tensor:
    """Return the solution [n, 3K + 1] of some rows."""
    real = arithmetic(sizes)
    bound = largest_safe(sizes.dtype)
    program = program._replace(smoothing=max(program.smoothing, torch.finfo(real).tiny))
    tolerance = level_tolerance(real, sizes.shape[-1])

    # Set up the vessels, and find c.
    keys, order = rank_keys(sizes).clamp(-bound, bound).sort(dim=-1, stable=True)
    gaps = keys.to(real).diff()
    weights = prior.to(real).gather(-1, order)
    vessels = _Vessels(
        floors=pad((gaps / program.smoothing).clamp(max=WIDEST_GAP).cumsum(-1), (1, 0)),
        weights=weights,
        surplus=(gaps - WIDEST_GAP * program.smoothing).clamp(min=0),
        mass=weights[:, :-1].cumsum(-1),
    )
    scale = torch.full_like(weights[:, :1], program.scale)
    if program.is_searched:
        width = search_width(sizes.dtype) if real == torch.float64 else _FLOAT32_WIDTH
        scale = _best_scale(program, vessels, width, _parts(sizes))

    # Fill them. The constraint is slack where a single level keeps it.
    caps, lower, upper = _levels(program, vessels, scale)
    single = _open_level(vessels.floors, 1.0)
    is_slack = upper >= single - tolerance
    depth = lower - vessels.floors
    if real == torch.float32:
        depth = _refined(depth, caps, 1 - _tau(program, scale))
    depth = (single - vessels.floors).where(is_slack, depth)
    excess = upper - vessels.floors - caps
    limits = caps
    caps = caps.masked_fill(is_slack & (_tau(program, scale) > 0), torch.inf)
    is_filled = depth > tolerance
    is_over = (excess > tolerance) & ~is_slack
    shares = depth.minimum(caps).where(is_filled, 0) + excess.where(is_over, 0)
    if real == torch.float32:
        shares = _feasible(shares, limits, _tau(program, scale))

    # Record what the backward pass needs.
    roles = torch.full_like(shares, FREE).masked_fill(depth >= caps - tolerance, CAPPED)
    roles = roles.masked_fill(~is_filled, ZERO).masked_fill(is_over, OVER)
    is_moving = (scale > 1) & (scale < program.scale) & ~is_slack
    # At a kink with c fixed, the last vessel to fill up is the one that gives way.
    last = (vessels.floors + caps).where(roles == CAPPED, -1).argmax(-1, keepdim=True)
    is_last = torch.arange(sizes.shape[-1], device=sizes.device) == last
    is_kink = ~(roles == FREE).any(-1, keepdim=True) & ~is_moving
    roles = roles.masked_fill(is_last & is_kink, FREE)

    multipliers = torch.zeros_like(shares)
    if program.is_searched:
        reach = pad(_open_surplus(program, vessels, scale), (0, 1)).flip(-1).cumsum(-1).flip(-1)
        multipliers = _multipliers(vessels, caps, lower, upper) + reach / program.smoothing
        multipliers = multipliers.clamp(max=LARGEST_FACTOR).where(is_moving, 0)
    parts = [
        torch.empty_like(part).scatter(-1, order, part) for part in (shares, roles, multipliers)
    ]
    return torch.cat([*parts, scale], -1).to(sizes.dtype)


def _refined(depth: Tensor, caps: Tensor, volume: Tensor) -> Tensor:
    """Take a Newton step on the depths, which are small, and so more precise than a level."""
    held = depth.clamp(min=0).minimum(caps)
    filling = (held == depth).sum(-1, keepdim=True).clamp(min=1)
    return depth + (volume - held.sum(-1, keepdim=True)) / filling


def _feasible(shares: Tensor, caps: Tensor, tau: Tensor) -> Tensor:
    """Undo what rounded levels do to the constraints. The guarantee rests on these alone."""
    under = shares.minimum(caps)
    over = shares - under
    shares = under + over * (tau / over.sum(-1, keepdim=True)).nan_to_num(0.0).clamp(0, 1)
    total = shares.sum(-1, keepdim=True)
    # What is missing goes under the lids, in order of size.
    room = caps - under
    wanted = 1 - total - pad(room[:, :-1].cumsum(-1), (1, 0))
    return shares / total.clamp(min=1) + wanted.where(wanted > _ROUNDING_SHORTFALL, 0).minimum(room)


def _tau(program: Program, scale: Tensor) -> Tensor:
    """Return how much probability may lie above the lids, at this c."""
    return program.tau + program.price * (program.scale - scale)


def _levels(program: Program, vessels: _Vessels, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the caps c * b, and the lower and upper levels."""
    tau = _tau(program, scale)
    caps = (scale * vessels.weights).clamp(max=WIDEST_GAP)
    lids = vessels.floors + caps
    kinks, order = torch.cat([vessels.floors.expand_as(lids), lids], -1).sort(dim=-1, stable=True)
    filling = torch.where(order < caps.shape[-1], 1, -1).cumsum(-1)
    filled = pad((filling[..., :-1] * kinks.diff()).cumsum(-1), (1, 0))
    piece = (filled[..., 1:] < 1 - tau).sum(-1, keepdim=True)
    rise = (1 - tau - filled.gather(-1, piece)) / filling.gather(-1, piece).clamp(min=1)
    return caps, kinks.gather(-1, piece) + rise, _open_level(lids.sort().values, tau)


def _open_level(floors: Tensor, volume: Tensor | float) -> Tensor:
    """Return the level of `volume` in vessels that have ascending floors and no lids."""
    counts = torch.arange(1, floors.shape[-1] + 1, device=floors.device)
    return ((volume + floors.cumsum(-1)) / counts).amin(-1, keepdim=True)


def _multipliers(vessels: _Vessels, caps: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Return the multiplier of each lid: how far the lower level would rise past it."""
    return (lower - (vessels.floors + caps).maximum(upper)).clamp(min=0)


def _open_surplus(program: Program, vessels: _Vessels, scale: Tensor) -> Tensor:
    """Return the surplus of the gaps that some probability has to cross."""
    return vessels.surplus.where(_tau(program, scale) + scale * vessels.mass < 1, 0)


def _slope(program: Program, vessels: _Vessels, scale: Tensor) -> Tensor:
    """Return the derivative of the least objective in c."""
    caps, lower, upper = _levels(program, vessels, scale)
    gain = (vessels.weights * _multipliers(vessels, caps, lower, upper)).sum(-1, keepdim=True)
    loss = program.price * (lower - upper).clamp(min=0)
    crossing = _open_surplus(program, vessels, scale) * (vessels.mass - program.price)
    return program.smoothing * (loss - gain) - crossing.sum(-1, keepdim=True)


def _best_scale(program: Program, vessels: _Vessels, width: float, parts: int) -> Tensor:
    """Find where the slope changes sign. The number of rounds is fixed, so nothing syncs."""
    broadcast = _Vessels(*(each[:, None] for each in vessels))
    fractions = torch.arange(parts + 1, dtype=vessels.floors.dtype, device=vessels.floors.device)
    fractions = fractions[:, None] / parts
    pair = torch.arange(2, device=fractions.device)[:, None]
    low = torch.ones_like(broadcast.floors[..., :1])
    high = low * program.scale
    for round_number in range(search_rounds(program.scale, width, parts)):
        scales = (low * (high / low) ** fractions).where(fractions < 1, high)
        slopes = _slope(program, broadcast, scales)
        if round_number == 0:
            is_lowest, is_highest = slopes[:, 0] >= 0, slopes[:, -1] <= 0
        ends = (slopes[:, 1:-1] <= 0).sum(1, keepdim=True) + pair
        low, high = scales.gather(1, ends).split(1, 1)
    low, high = low[:, 0], high[:, 0]
    low_slope, high_slope = slopes.gather(1, ends).unbind(1)

    # The slope is piecewise linear, and can jump only where the first few vessels are just full.
    root = low.lerp(high, (low_slope / (low_slope - high_slope)).nan_to_num(0.0).clamp(0, 1))
    spare = 1 - program.tau - program.price * program.scale
    jumps = pad(spare / (vessels.mass - program.price), (0, 1))
    margin = 1 + level_tolerance(low.dtype, vessels.floors.shape[-1])
    jump = jumps.where((jumps >= low / margin) & (jumps <= high * margin), 0).amax(-1, keepdim=True)
    best = jump.where(jump > 0, root).clamp(1, program.scale)
    return best.masked_fill(is_lowest, 1).masked_fill(is_highest, program.scale)


def _pull_back(
    price: float, smoothing: float, sizes: Tensor, prior: Tensor, solution: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor]:
    """Differentiate the optimality conditions at fixed roles, in the sizes and in the prior."""
    real = arithmetic(sizes)
    _, roles, multipliers, scale = solution.to(real).split(sizes.shape[-1], -1)
    weights, grad = prior.to(real), grad.to(real)
    is_free, is_capped, is_over = roles == FREE, roles == CAPPED, roles == OVER
    is_full = is_capped | is_over
    free_count = is_free.sum(-1, keepdim=True)
    over_count = is_over.sum(-1, keepdim=True)

    # The velocity is the derivative of p in c.
    full_mass = _total(weights, is_full) - price
    over_mass = _total(weights, is_over) - price
    velocity = (-full_mass / free_count).where(is_free, weights.where(is_capped, 0))
    velocity = (over_mass / over_count).where(is_over, velocity)
    curvature = _total(velocity.square(), roles != ZERO)
    along = _total(velocity * grad, roles != ZERO)
    # With no free candidate, c sits on a jump and depends on the prior alone.
    is_sliding = (multipliers > 0).any(-1, keepdim=True) & (free_count > 0)
    step = (along / curvature).where(is_sliding & (curvature > LEAST_CURVATURE), 0)

    rest = grad - step * velocity
    free_mean = (_total(rest, is_free) / free_count).where(free_count > 0, along / full_mass)
    means = (_total(rest, is_over) / over_count).where(is_over, rest.where(is_capped, free_mean))
    grad_sizes = (means - grad).where((roles != ZERO) & sizes.isfinite(), 0)
    grad_prior = (scale * (means - free_mean) + step * multipliers).where(is_full, 0)
    grad_sizes = grad_sizes / max(smoothing, torch.finfo(real).tiny)
    return grad_sizes.to(sizes.dtype), grad_prior.to(sizes.dtype)


def _total(values: Tensor, is_counted: Tensor) -> Tensor:
    return values.where(is_counted, 0).sum(-1, keepdim=True)
