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
    """Fill in the hits, and add the examples to the counts.

    Each step has its own loop. In a single one, every count would wait for a p-value's division.
    """
    rounds = hits.shape[2]
    noise = np.empty(rounds * ROUND, np.float32)
    for i in range(len(noise)):
        noise[i] = _counted_uniform(first + i)
    for s in range(len(values)):
        earlier = counts[s, 0]
        bins = _bins_of(values[s, : len(noise)], edges[s])
        greater, at_least = _rank(bins.reshape(rounds, ROUND), counts[s])
        cells = _cells_of(greater, at_least, noise, earlier).reshape(rounds, ROUND)
        for r in range(rounds):
            for i in range(ROUND):
                hits[s, cells[r, i], r] += 1


@kernel
def _bins_of(values: Array, edges: Array) -> Array:
    bins = np.empty(len(values), np.uint8)
    for i in range(len(values)):
        exceeded = np.int32(0)  # Numba widens every sum to 64 bits, which would halve the lanes.
        for each in range(BINS - 1):
            exceeded = np.int32(exceeded + (values[i] > edges[each]))
        bins[i] = exceeded
    return bins


@kernel
def _rank(bins: Array, counts: Array) -> tuple[Array, Array]:
    """Add bins [rounds, ROUND] to the counts. Return how many were above each, and not below it."""
    greater, at_least = np.empty(bins.shape, np.float32), np.empty(bins.shape, np.float32)
    for r in range(len(bins)):
        packed = 0
        for i in range(ROUND):
            own = bins[r, i]
            packed += ONES >> BITS * (BINS - 1 - own)
            at_least[r, i] = counts[own] + (packed >> BITS * own & MASK)
            greater[r, i] = counts[own + 1] + (packed >> BITS * (own + 1) & MASK)
        for each in range(BINS):
            counts[each] += packed >> BITS * each & MASK
    return greater.ravel(), at_least.ravel()


@kernel
def _cells_of(greater: Array, at_least: Array, noise: Array, earlier: int) -> Array:
    """Return the cell of each example's p-value, given how many examples came `earlier`.

    The casts stop Numba from widening to 64 bits, which would halve the lanes.
    """
    cells = np.empty(len(noise), np.uint8)
    for i in range(len(cells)):
        rank = greater[i] + noise[i] * (at_least[i] - greater[i])
        examples_so_far = np.float32(earlier) + np.float32(np.int32(i + 1))
        p_value = rank / examples_so_far
        cell = np.int32(p_value * np.float32(CELLS))
        cells[i] = min(max(cell, np.int32(0)), np.int32(CELLS - 1))
    return cells


@inline
def _counted_uniform(place: int) -> np.float32:
    bits = np.uint64(place) * np.uint64(SPLITMIX_STEP)
    for shift, factor in SPLITMIX_ROUNDS:
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return np.float32(np.int32(bits >> np.uint64(40))) * np.float32(2**-24)
