"""The steps in Numba, on one thread. More would fight torch's, which spin between its steps."""

import math

import numpy as np
import torch
from torch import Tensor

from torchstable._core.arrays import Array
from torchstable._core.noise import SPLITMIX_ROUNDS, SPLITMIX_STEP
from torchstable._kernels.drift.contract import BINS, BITS, CELLS, MASK, ONES, ROUND
from torchstable._kernels.vector.jit import inline, kernel


def sum_and_range(values: Tensor) -> Tensor:
    found = values.new_empty(2, len(values))
    _sum_and_range(values.numpy(), *found.numpy())
    return found


@kernel
def _sum_and_range(values: Array, sums: Array, ranges: Array) -> None:
    models = values.shape[1]
    for i in range(len(values)):
        total = lowest = highest = values[i, 0]
        for k in range(1, models):
            value = values[i, k]
            total += value
            lowest = value if value < lowest else lowest
            highest = value if value > highest else highest
        sums[i], ranges[i] = total, highest - lowest
        if math.isnan(total):  # To look for NaN in the loop would double its time.
            sums[i], ranges[i] = np.nanmean(values[i]) * models, values[i].max() - values[i].min()


def tally(values: Tensor, edges: Tensor, counts: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
    statistics, examples = values.shape
    # The kernel checks no bounds, and these views raise for any other shape.
    edges = edges.contiguous().view(statistics, BINS - 1)
    counts = counts.clone(memory_format=torch.contiguous_format).view(statistics, BINS + 1)
    hits = values.new_zeros(statistics, CELLS, examples // ROUND, dtype=torch.float32)
    _tally(values.contiguous().numpy(), edges.numpy(), int(first), counts.numpy(), hits.numpy())
    return hits, counts


@kernel
def _tally(values: Array, edges: Array, first: int, counts: Array, hits: Array) -> None:
    rounds = hits.shape[2]
    noise = np.empty(rounds * ROUND)
    for i in range(len(noise)):
        noise[i] = _counted_uniform(first + i)
    for s in range(len(values)):
        bins, row = np.zeros(len(noise), np.uint8), values[s]
        for edge in edges[s]:
            for i in range(len(bins)):
                bins[i] += row[i] > edge
        for r in range(rounds):
            _tally_round(bins[r * ROUND :], noise[r * ROUND :], counts[s], hits[s, :, r])


@inline
def _tally_round(bins: Array, noise: Array, counts: Array, hits: Array) -> None:
    packed, earlier = 0, counts[0]
    for i in range(ROUND):
        own = bins[i]
        packed += ONES >> BITS * (BINS - 1 - own)
        at_least = counts[own] + (packed >> BITS * own & MASK)
        greater = counts[own + 1] + (packed >> BITS * (own + 1) & MASK)
        p_value = (greater + noise[i] * (at_least - greater)) / (earlier + i + 1)
        hits[min(max(int(p_value * CELLS), 0), CELLS - 1)] += 1
    for each in range(BINS):
        counts[each] += packed >> BITS * each & MASK


@inline
def _counted_uniform(place: int) -> float:
    bits = np.uint64(place) * np.uint64(SPLITMIX_STEP)
    for shift, factor in SPLITMIX_ROUNDS:
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return int(bits >> np.uint64(40)) * 2.0**-24
