"""Measure candidate sets, and pick among them."""

import torch
from torch import Tensor

from torchstable._core.devices import probability_dtype
from torchstable._core.rowwise import in_chunks


def label_counts(masks: Tensor) -> Tensor:
    """Return the sizes of sets [..., C] as float32."""
    # `sum` first copies its input to the wider type, so it gets a chunk at a time.
    rows = torch.atleast_2d(masks).flatten(0, -2)
    return in_chunks(lambda part: part.sum(-1, dtype=torch.float32), rows).view(masks.shape[:-1])


def widths(intervals: Tensor) -> Tensor:
    """Return the lengths of intervals [..., 2], at least in float32. An empty one has 0."""
    lower, upper = intervals.to(probability_dtype(intervals)).unbind(-1)
    return (upper - lower).where(upper > lower, 0)


def is_empty_interval(intervals: Tensor) -> Tensor:
    """Whether no real number lies between the bounds: crossed, NaN, or the same infinity twice."""
    return ~(intervals[..., 1] - intervals[..., 0] >= 0)


def interval_contains(intervals: Tensor, targets: Tensor) -> Tensor:
    """Whether closed intervals [..., 2] hold targets that broadcast to [...]."""
    return (intervals[..., 0] <= targets) & (targets <= intervals[..., 1])


def take_candidate(candidates: Tensor, index: Tensor) -> Tensor:
    """Pick row `index` [...] of candidates [..., K, D], or [N] of [N, K, ...]."""
    if index.ndim == 1:  # Whole rows copy faster than `gather` moves their elements.
        return candidates[torch.arange(index.shape[0], device=index.device), index]
    return candidates.take_along_dim(index[..., None, None], dim=-2).squeeze(-2)


def rank_last(sizes: Tensor, is_last: Tensor) -> Tensor:
    """Rank the marked candidates behind all others, even those of infinite size."""
    if sizes.is_floating_point():
        finite = sizes.clamp(max=torch.finfo(sizes.dtype).max)
        others = finite.where(is_last.any(-1, keepdim=True), sizes)
        return others.masked_fill_(is_last, torch.inf)
    return sizes.long().masked_fill(is_last, torch.iinfo(torch.int64).max)


def ranking_widths(intervals: Tensor, is_last: Tensor) -> Tensor:
    """Return the sizes [..., K] by which to rank intervals, which are usually their widths.

    If a row has no bounded interval, apart from those that `is_last` marks, its half-lines rank by
    their finite end, so that the tighter one comes first.
    """
    sizes = widths(intervals)
    lower, upper = intervals.to(sizes.dtype).unbind(-1)
    has_bounded = ((sizes < torch.inf) & ~is_last).any(-1, keepdim=True)
    return sizes.where(has_bounded, upper.where(lower == -torch.inf, -lower))
