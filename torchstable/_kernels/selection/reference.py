"""MinSE and AdaMinSE in plain torch, by sorting. `contract` states what they compute.

The two differ only in their *budget*: the scale and the tau that a row may spend.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstable._core.devices import probability_dtype
from torchstable._core.rowwise import in_chunks, stable_sort
from torchstable._kernels.selection.contract import largest_noise, largest_safe, rank_keys

# Maps sorted sizes and their cumulative prior mass to the rows' (scale, tau).
Budget = Callable[[Tensor, Tensor], tuple[Tensor | float, Tensor | float]]


def minse(sizes: Tensor, prior: Tensor | None, scale: float, tau: float) -> Tensor:
    solve = partial(probabilities, fixed_budget(scale, tau))
    return in_chunks(solve, sizes, _prior_rows(prior, sizes))


def adaminse(sizes: Tensor, prior: Tensor | None, alpha: float, base_alpha: float) -> Tensor:
    solve = partial(probabilities, best_budget(alpha, base_alpha))
    return in_chunks(solve, sizes, _prior_rows(prior, sizes))


def minse_sample(
    sizes: Tensor, prior: Tensor | None, noise: Tensor, scale: float, tau: float
) -> Tensor:
    draw = partial(_draw, fixed_budget(scale, tau))
    return in_chunks(draw, sizes, _prior_rows(prior, sizes), noise)


def adaminse_sample(
    sizes: Tensor, prior: Tensor | None, noise: Tensor, alpha: float, base_alpha: float
) -> Tensor:
    draw = partial(_draw, best_budget(alpha, base_alpha))
    return in_chunks(draw, sizes, _prior_rows(prior, sizes), noise)


def fixed_budget(scale: float, tau: float) -> Budget:
    """Return MinSE's budget, which is the same for every row."""
    return lambda _, mass: (min(scale, largest_safe(mass.dtype)), tau)


def best_budget(alpha: float, base_alpha: float) -> Budget:
    """Return AdaMinSE's budget.

    It splits alpha = scale * base_alpha + tau so that each row's expected size is least.
    """

    def budget(keys: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        if keys.is_floating_point():
            keys = keys.clamp(-largest_safe(keys.dtype), largest_safe(keys.dtype))
        excess = mass[:, :-1] - base_alpha
        gain = (keys.diff().to(mass.dtype) * excess).cumsum(-1)
        # The best scale belongs to the first candidate at which the gain turns. The excess only
        # grows, so that one has the least. If there is none, an excess of 1 gives a scale of 1.
        turning = pad(excess.where((excess > 0) & (gain >= 0), 1.0), (0, 1), value=1.0)
        least = turning.min(-1, keepdim=True).values
        scale = ((1 - alpha) / least).clamp(1.0, alpha / base_alpha)
        return scale, base_alpha * (alpha / base_alpha - scale)

    return budget


def probabilities(budget: Budget, sizes: Tensor, prior: Tensor) -> Tensor:
    """Return the probabilities [N, K]. Autograd gives their true gradient in the prior."""
    order, _, shares = _fill_in_order(budget, sizes, prior)
    return torch.zeros_like(shares).scatter(-1, order, shares)


def _draw(budget: Budget, sizes: Tensor, prior: Tensor, noise: Tensor) -> Tensor:
    """Return the candidate [N] that each row's noise picks."""
    order, starts, shares = _fill_in_order(budget, sizes, prior)
    noise = noise.to(starts.dtype).clamp(max=largest_noise(starts.dtype))
    is_reached = (shares > 0) & (starts <= noise[:, None])
    ranks = torch.arange(sizes.shape[-1], device=sizes.device)
    return order.gather(-1, (ranks * is_reached).amax(-1, keepdim=True))[:, 0]


def _fill_in_order(budget: Budget, sizes: Tensor, prior: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the ranking, and in that order where each candidate starts and what it gets."""
    keys, order = stable_sort(rank_keys(sizes))
    weights = prior.to(probability_dtype(sizes)).gather(-1, order)
    mass = weights.cumsum(-1)
    scale, tau = budget(keys, mass)
    starts = pad(tau + scale * mass[:, :-1], (1, 0))
    caps = torch.cat([tau + scale * weights[:, :1], scale * weights[:, 1:]], -1)
    return order, starts, torch.minimum(caps, 1 - starts).clamp(min=0)


def _prior_rows(prior: Tensor | None, sizes: Tensor) -> Tensor:
    """Return the prior of each row, [N, K]."""
    if prior is None:
        prior = sizes.new_full((), 1 / sizes.shape[-1], dtype=probability_dtype(sizes))
    return prior.expand(sizes.shape)
