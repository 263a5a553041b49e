"""The ranking in Numba, one example after another."""

import numpy as np
import torch
from torch import Tensor

from torchstable._core.arrays import Array
from torchstable._core.noise import SPLITMIX_ROUNDS, SPLITMIX_STEP
from torchstable._kernels.drift.contract import BINS, CELLS, ROUND
from torchstable._kernels.vector.jit import inline, kernel_on_scratch


def tally(values: Tensor, edges: Tensor, counts: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
    statistics, examples = values.shape
    # The kernel checks no bounds, and these views raise for any other shape.
    edges = edges.contiguous().view(statistics, BINS - 1)
    counts = counts.clone(memory_format=torch.contiguous_format).view(statistics, BINS + 1)
    hits = values.new_zeros(statistics, CELLS, examples // ROUND, dtype=torch.float32)
    _tally(values.contiguous().numpy(), edges.numpy(), int(first), counts.numpy(), hits.numpy())
    return hits, counts


@kernel_on_scratch
def _tally(values: Array, edges: Array, first: int, counts: Array, hits: Array) -> None:
    for s in range(len(values)):
        for i in range(hits.shape[2] * ROUND):
            own_bin = 0
            counts[s, 0] += 1
            for edge in range(BINS - 1):
                exceeds = values[s, i] > edges[s, edge]
                counts[s, edge + 1] += exceeds
                own_bin += exceeds
            greater = counts[s, own_bin + 1]
            equal = counts[s, own_bin] - greater
            p_value = (greater + _counted_uniform(first + i) * equal) / counts[s, 0]
            cell = min(max(int(p_value * CELLS), 0), CELLS - 1)
            hits[s, cell, i // ROUND] += 1


@inline
def _counted_uniform(place: int) -> float:
    bits = np.uint64(place) * np.uint64(SPLITMIX_STEP)
    for shift, factor in SPLITMIX_ROUNDS:
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return int(bits >> np.uint64(40)) * 2.0**-24
