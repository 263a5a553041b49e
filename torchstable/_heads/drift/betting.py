"""Test by betting whether a stream of statistics is exchangeable with a reference.

Each example is ranked among the reference and all earlier examples, with ties broken at random.
Under exchangeability, the p-values of one statistic are then independent uniforms. So a wealth that
is multiplied by a density at each of them is a martingale, and by Ville's inequality it ever grows
x-fold with probability at most 1/x. Two things are easy to get wrong.

- A density may depend on that statistic's earlier p-values, but not on the earlier examples.
- Each statistic's wealth is a martingale only in its own past, so their mean need not be one. We
  take the largest, and divide it by their number.

Bets are settled in rounds of a fixed number of examples, and the noise is a function of an
example's number. So it does not matter how the stream is cut into batches.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstable._core.devices import resident, widest_float
from torchstable._kernels.drift import tally
from torchstable._kernels.drift.contract import BINS, CELLS, ROUND

_MEMORIES = 16, 128  # In rounds. The short one follows a sudden change, and the long a faint one.
_CAUTION = 40  # A wave of j half periods counts half once it rests on this many examples times j.
_LEAST_DENSITY = 0.05
_FIRST_STAKE = 0.5  # The share of the capital that bets on drift from the very start.
_STAKING_ROUNDS = 16  # The rest is staked round by round, at a pace that slows after this many.
_FEE = 1e-4  # Each round's log wealth pays this, which is more than float32's rounding can add.

_HALF_PERIODS = torch.arange(1, CELLS, dtype=torch.float32, device="cpu")[:, None]
_MIDDLES = (torch.arange(CELLS, dtype=torch.float32, device="cpu") + 0.5) / CELLS
_WAVES = math.sqrt(2) * torch.cos(math.pi * _HALF_PERIODS * _MIDDLES)  # They are orthonormal.


class Game(NamedTuple):
    """All that the test knows, for S statistics. No tensor is ever changed in place.

    Attributes:
        edges: [S, BINS - 1]. A value's bin is the number of edges that it exceeds, so NaN's is 0.
        reference_counts: [S, BINS + 1], how many reference examples are in each bin or a later one.
        counts: The same for the reference and the settled examples together.
        unsettled: [S, less than a round], the statistics of the latest examples.
        history: [S, cells, rounds], running totals of the p-values in each cell, after each of the
            latest rounds. They are shifted so that the last is 0.
        log_wealth: [S, memories].
        log_evidence: The most that any statistic's wealth has been, over S. It is at least 0.
        rounds: How many have been settled.
        seed: That of the noise.
    """

    edges: Tensor
    reference_counts: Tensor
    counts: Tensor
    unsettled: Tensor
    history: Tensor
    log_wealth: Tensor
    log_evidence: Tensor
    rounds: Tensor
    seed: Tensor

    @staticmethod
    def start(edges: Tensor, reference_counts: Tensor, seed: Tensor) -> "Game":
        """Return a game that has seen only the reference."""
        count, wide = len(edges), widest_float(edges.device)
        return Game(
            edges=edges,
            reference_counts=reference_counts,
            counts=reference_counts.clone(),
            unsettled=edges.new_empty(count, 0),
            history=edges.new_zeros(count, CELLS, max(_MEMORIES) + 1, dtype=torch.float32),
            log_wealth=edges.new_full((count, len(_MEMORIES)), math.log(_FIRST_STAKE), dtype=wide),
            log_evidence=edges.new_zeros((), dtype=wide),
            rounds=torch.zeros_like(seed),
            seed=seed,
        )

    def restarted(self) -> "Game":
        """Forget the stream. The noise goes on from where it was."""
        return Game.start(self.edges, self.reference_counts, self.seed + ROUND * self.rounds)

    def after(self, statistics: Tensor) -> "Game":
        """Return the game after more examples [S, n]."""
        values = torch.cat([self.unsettled, statistics.to(self.edges.dtype)], 1)
        new_rounds = values.shape[1] // ROUND
        if not new_rounds:
            return self._replace(unsettled=values)
        hits, counts = tally(values, self.edges, self.counts, self.seed + ROUND * self.rounds)
        gains, history = bet(hits, self.history)
        log_wealth = compound(self.log_wealth, gains, self.rounds)
        best = mean_over_memories(log_wealth).amax() - math.log(len(log_wealth))
        return self._replace(
            counts=counts,
            unsettled=values[:, new_rounds * ROUND :].clone(),
            history=history,
            log_wealth=log_wealth[..., -1].clone(),
            log_evidence=torch.maximum(self.log_evidence, best),
            rounds=self.rounds + new_rounds,
        )


def bin_edges(statistics: Tensor) -> Tensor:
    """Return edges that share out the distinct values among statistics [S, n] on the CPU."""
    rows = []
    for values in statistics:
        distinct = values[values.isfinite()].unique()
        if not len(distinct):
            distinct = values.new_zeros(1)
        places = (torch.arange(1, BINS, device="cpu") * len(distinct) + BINS // 2) // BINS
        edges = distinct[places.clamp(max=len(distinct) - 1)]
        # Rounding can differ with the size of a batch, so an edge keeps clear of a value that may
        # be tied. Those past the last value go above it, so that a constant has a bin on each side.
        limits = torch.finfo(edges.dtype)
        margins = 4 * limits.eps * edges.abs() + 1e-4 * (edges[-1] - edges[0]) + limits.tiny
        rows.append(edges + margins.where(places == len(distinct), -margins))
    return torch.stack(rows)


def bet(hits: Tensor, history: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log gains [S, memories, rounds] on the hits of some rounds, and the new history.

    A round's density is constant on each cell. It is a cosine series, fitted to the p-values of the
    rounds before. Fine waves are shrunk more than coarse ones, since most changes are smooth.
    """
    totals = torch.cat([history, hits.cumsum(2)], 2)
    rounds, now = hits.shape[2], history.shape[2] - 1
    starts = torch.stack([totals.narrow(2, now - memory, rounds) for memory in _MEMORIES], 1)
    seen = totals.narrow(2, now, rounds)[:, None] - starts

    waves, half_periods = resident(_WAVES, hits.device), resident(_HALF_PERIODS, hits.device)
    examples = seen[:1].sum(2, keepdim=True)
    heights = _product(waves, seen).div_(examples.add(half_periods, alpha=_CAUTION))
    densities = _product(waves.T, heights).add_(1).clamp_(min=_LEAST_DENSITY)
    densities /= densities.mean(2, keepdim=True)
    gains = densities.log_().mul_(hits[:, None]).sum(2).sub_(_FEE)
    return gains, totals[..., rounds:] - totals[..., -1:]


def compound(log_wealth: Tensor, gains: Tensor, rounds_before: Tensor) -> Tensor:
    """Return the log wealth [..., rounds] after each round, where W becomes (W + stake) * gain.

    Wealth wastes away while nothing drifts, so new stakes are what finds a late change. With the
    first one, they sum to less than 1.
    """
    gains = gains.to(log_wealth.dtype)
    numbers = torch.arange(1, gains.shape[-1] + 1, device=gains.device) + rounds_before
    pace = (1 - _FIRST_STAKE) / (2 * _STAKING_ROUNDS)
    stakes = math.log(pace) - 1.5 * (numbers.to(gains.dtype) / _STAKING_ROUNDS).log1p()
    growth = gains.cumsum(-1)
    present_values = torch.cat([log_wealth[..., None], stakes - growth + gains], -1)
    return present_values.logcumsumexp(-1)[..., 1:] + growth


def mean_over_memories(log_wealth: Tensor) -> Tensor:
    """Return each statistic's log wealth [S, rounds]."""
    short, long = log_wealth.unbind(1)
    return torch.logaddexp(short, long) - math.log(2)


def _product(matrix: Tensor, columns: Tensor) -> Tensor:
    """Multiply in float32 even under autocast, which leaves a call with `out` alone."""
    flat = columns.flatten(0, 1)
    product = flat.new_empty(len(flat), len(matrix), flat.shape[2])
    product = torch.bmm(matrix.expand(len(flat), -1, -1), flat, out=product)
    return product.unflatten(0, columns.shape[:2])
