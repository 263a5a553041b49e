"""The steps in plain torch, for any device."""

import torch
from torch import Tensor

from torchstable._core.devices import resident
from torchstable._core.noise import counted_uniforms
from torchstable._kernels.drift.contract import BINS, BITS, CELLS, MASK, ONES, ROUND

_SHIFTS = BITS * torch.arange(BINS + 1, device="cpu")


def sum_and_range(values: Tensor) -> Tensor:
    return torch.stack([values.nanmean(1) * values.shape[1], values.amax(1) - values.amin(1)])


def tally(values: Tensor, edges: Tensor, counts: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
    examples = values.shape[1] // ROUND * ROUND
    noise = counted_uniforms(first + torch.arange(examples, device=values.device))
    p_values, counts = rank(bins_of(values[:, :examples], edges), counts, noise)
    return hits_of(p_values), counts


def hits_of(p_values: Tensor) -> Tensor:
    """Return the hits of p-values [S, rounds, ROUND]."""
    cells = (p_values * CELLS).clamp_(max=CELLS - 1).long()
    hits = p_values.new_zeros(*cells.shape[:2], CELLS)
    hits.scatter_add_(2, cells, p_values.new_ones(()).expand_as(cells))
    return hits.mT.contiguous()


def bins_of(values: Tensor, edges: Tensor) -> Tensor:
    """Return the bins of values [S, n]."""
    return torch.searchsorted(edges, values.contiguous()).masked_fill_(values.isnan(), 0)


def tail_counts(bins: Tensor) -> Tensor:
    """Return how many of bins [S, n] are at least each number from 0 to BINS."""
    return torch.stack([(bins >= least).sum(1) for least in range(BINS + 1)], 1)


def rank(bins: Tensor, counts: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return the p-values [S, rounds, ROUND] of bins [S, n], and the counts after them."""
    bins = bins.unflatten(1, (-1, ROUND))
    shifts = bins * BITS
    packed = (ONES >> (BITS * (BINS - 1) - shifts)).cumsum_(-1)
    of_rounds = (packed[..., -1:] >> resident(_SHIFTS, bins.device)).bitwise_and_(MASK)
    totals = of_rounds.cumsum(1).add_(counts[:, None])
    before = (totals - of_rounds).float()

    packed >>= shifts
    at_least = before.gather(2, bins).add_((packed & MASK).float())
    packed >>= BITS
    greater = before[..., 1:].gather(2, bins).add_(packed.bitwise_and_(MASK).float())
    examples = torch.arange(1, bins[0].numel() + 1, device=bins.device).add_(counts[0, 0]).float()
    ranks = greater.lerp_(at_least, noise.unflatten(-1, (-1, ROUND)))
    return ranks.div_(examples.view(-1, ROUND)), totals[:, -1].clone()
