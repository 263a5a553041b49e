"""Prepare sizes for a general convex solver, and check and repair what it returns.

Such a solver needs finite costs of a moderate range, and meets the constraints only roughly. The
guarantee needs them met exactly. Throughout, c is the program's scale e^eta, and a cap is c times
an entry of the prior. `_kernels/smoothed/contract.py` states the program.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstable._kernels import selection
from torchstable._kernels.selection.contract import largest_safe, rank_keys
from torchstable._kernels.smoothed.contract import WIDEST_GAP, Program

# If the costs span more than this, the smoothing term is too small for a solver to see.
_MAX_SURPLUS = 1e4
# Without smoothing, each gap is at least this share of their total, which breaks ties.
_MIN_GAP = 1e-5
# Gaps are divided by their leverage, so it must stay away from zero.
_MIN_LEVERAGE = 1e-3
# This is ten times the error of a solve with loose tolerances, and far below that of a failure.
_MAX_ERROR = 0.02


def costs_of(sizes: Tensor, prior: Tensor, program: Program) -> Tensor:
    """Return finite costs [N, K] of a moderate range that give the same solution as the sizes.

    The costs are in units of the smoothing, so the solver uses a smoothing of 1, or 0 if the
    program has none. They are built by sorting each row, narrowing its gaps and adding those up.
    """
    keys, order = rank_keys(sizes).sort(dim=-1, stable=True)
    is_finite = keys.isfinite()
    bound = largest_safe(keys.dtype)
    gaps = keys.clamp(-bound, bound).diff()
    is_infinite = (gaps > 0) & ~(is_finite[:, 1:] & is_finite[:, :-1])
    # A gap's pull on the choice of c is its width times its leverage.
    mass = prior.detach().gather(-1, order).cumsum(-1)[:, :-1]
    leverage = (mass - program.price).abs().clamp(min=_MIN_LEVERAGE)
    gaps = _without_outlier(gaps.masked_fill(is_infinite, 0), leverage, program)
    if program.smoothing > 0:
        gaps = _smoothed_gaps(gaps, program).masked_fill(is_infinite, WIDEST_GAP)
    else:  # The gradient is zero, where a solver would return noise.
        gaps = _exact_gaps(gaps.detach(), program) + 0 * gaps
    if program.price > 0:  # In the choice of c, an infinite gap must outweigh all the others.
        rest = 1 + gaps.detach().sum(-1, keepdim=True)
        gaps = gaps.where(~is_infinite, 2 * rest / leverage)
    return torch.zeros_like(keys).scatter(-1, order, pad(gaps.cumsum(-1), (1, 0)))


def _without_outlier(gaps: Tensor, leverage: Tensor, program: Program) -> Tensor:
    """Narrow the widest gap, but only so far that it still outweighs all the others."""
    others = gaps.detach().sort().values[:, :-1].sum(-1, keepdim=True)
    enough = 2 * (others + 2 * WIDEST_GAP * program.smoothing) / leverage
    return enough.where((enough > 0) & (gaps > enough), gaps)


def _smoothed_gaps(gaps: Tensor, program: Program) -> Tensor:
    """Return the gaps in units of the smoothing, and shrink their surplus over `WIDEST_GAP`."""
    near = gaps.clamp(max=WIDEST_GAP * program.smoothing)
    if program.price == 0:  # The surplus matters only in the choice of c.
        return near / program.smoothing
    surplus = gaps - near
    unit = (surplus.detach().sum(-1, keepdim=True) / _MAX_SURPLUS).clamp(min=program.smoothing)
    return near / program.smoothing + surplus / unit


def _exact_gaps(gaps: Tensor, program: Program) -> Tensor:
    """Return gaps of a moderate range for a program without smoothing."""
    if program.price == 0:  # Only the order matters.
        return torch.ones_like(gaps)
    return (gaps / gaps.sum(-1, keepdim=True)).nan_to_num(1.0).clamp(min=_MIN_GAP)


def at_unit_gradient(solve: Callable[..., tuple[Tensor, ...]], *rows: Tensor) -> tuple[Tensor, ...]:
    """Return `solve(*rows)`, with each row's gradient scaled to 1 during its backward pass.

    diffcp treats a gradient below 1e-8 as zero. Its backward pass is linear and keeps rows apart,
    so a factor can be taken out before it and put back after. Only the first result has a gradient.
    """
    factor: Tensor | None = None

    def take_out(grad: Tensor | None) -> Tensor | None:
        nonlocal factor
        if grad is None:
            return None
        largest = grad.detach().abs().amax(-1, keepdim=True)
        factor = largest.where((largest > 0) & largest.isfinite(), 1)
        return grad / factor

    def put_back(grad: Tensor | None) -> Tensor | None:
        return grad if grad is None or factor is None else grad * factor

    # The hooks go on copies, so that they do not scale the gradient from other uses of the rows.
    inputs = [each.clone() for each in rows]
    first, *rest = solve(*inputs)
    if first.requires_grad:
        first.register_hook(take_out)
        for each in inputs:
            if each.requires_grad:
                each.register_hook(put_back)
    return first, *(each.detach() for each in rest)


def _caps_and_tau(scale: Tensor, prior: Tensor, program: Program) -> tuple[Tensor, Tensor]:
    """Return the caps [N, K] and tau [N, 1] at the solver's c, once that is clipped to range."""
    scale = scale.clamp(1, program.scale)
    caps = (scale * prior).clamp(max=1)
    tau = program.tau + program.price * (program.scale - scale)
    return caps, tau


def failed_rows(
    solution: Tensor, scale: Tensor, costs: Tensor, prior: Tensor, program: Program
) -> Tensor:
    """Mark the rows that are far from feasible or from optimal. Clarabel reports neither."""
    caps, tau = _caps_and_tau(scale, prior, program)
    errors = [
        (solution.sum(-1) - 1).abs(),
        -solution.amin(-1),
        (solution - caps).clamp(min=0).sum(-1) - tau[:, 0],
    ]
    # At the optimum, no feasible point is downhill along the objective's gradient.
    slopes = costs + solution if program.smoothing > 0 else costs
    if program.price > 0:
        best = selection.adaminse(slopes, prior, program.scale * program.price, program.price)
    else:
        best = selection.minse(slopes, prior, program.scale, program.tau)
    errors.append((slopes * (solution - best)).sum(-1) / (1 + costs.amax(-1)))
    return ~(torch.stack(errors) <= _MAX_ERROR).all(0)


def repaired(solution: Tensor, scale: Tensor, prior: Tensor, program: Program) -> Tensor:
    """Return feasible probabilities, moving `solution` about as far as it is from feasible."""
    caps, tau = _caps_and_tau(scale, prior, program)
    under = solution.clamp(min=0).minimum(caps)
    over = (solution - caps).clamp(min=0)
    shares = under + over * _fraction(tau, over.sum(-1, keepdim=True))
    total = shares.sum(-1, keepdim=True)
    # Shrinking breaks no constraint, and since c >= 1 there is room under the caps to grow.
    room = caps - under
    return shares / total.clamp(min=1) + room * _fraction(1 - total, room.sum(-1, keepdim=True))


def _fraction(wanted: Tensor, available: Tensor) -> Tensor:
    """Return the share of what is available that is wanted, from 0 to 1."""
    return (wanted / available).nan_to_num(0.0).clamp(0, 1)
