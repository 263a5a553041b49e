"""Intervals in plain torch, differentiable in the outputs."""

import dataclasses

import torch
from torch import Tensor

from torchstable._core.devices import probability_dtype
from torchstable._core.sets import (
    is_empty_interval,
    rank_last,
    ranking_widths,
    take_candidate,
    widths,
)
from torchstable._kernels.intervals.contract import (
    SCORES,
    Bounds,
)
from torchstable._kernels.intervals.pools import pooled
from torchstable._kernels.rules.contract import NETWORK, SHAPED, Method, Pool
from torchstable._kernels.rules.reference import Source, all_sizes, draw, follow
from torchstable.scores import IntervalScore


def interval_head(
    outputs: list[Tensor],
    thresholds: Tensor,
    groups: Tensor | None,
    group_ids: Tensor | None,
    parameters: Tensor | None,
    prior: Tensor | None,
    draws: Tensor | None,
    method: Method,
    bounds: Bounds,
    point_axes: int,
) -> tuple[Tensor, Tensor]:
    kind = Intervals(*bounds)
    source = Source(outputs, thresholds, groups, group_ids, kind.definition.columns, point_axes)
    intervals, index = follow(kind.under(method), source, parameters, prior, None, draws, method)
    lower, upper = intervals[..., :1], intervals[..., 1:]
    return ((lower + upper) / 2).nan_to_num(0).where(lower > upper, intervals), index


def interval_sizes(
    outputs: list[Tensor],
    thresholds: Tensor,
    groups: Tensor | None,
    group_ids: Tensor | None,
    bounds: Bounds,
    point_axes: int,
) -> Tensor:
    kind = Intervals(*bounds)
    source = Source(outputs, thresholds, groups, group_ids, kind.definition.columns, point_axes)
    return all_sizes(kind, source, None)


def choose_interval(
    intervals: Tensor, prior: Tensor | None, draws: Tensor | None, method: Method, allow_empty: bool
) -> tuple[Tensor, Tensor]:
    is_last = ranks_last(intervals, allow_empty)
    sizes = rank_last(ranking_widths(intervals.detach(), is_last), is_last)
    index = draw(sizes, prior, draws, method)
    return take_candidate(intervals, index).to(probability_dtype(intervals)).contiguous(), index


def ranks_last(intervals: Tensor, allow_empty: bool) -> Tensor:
    return intervals.isnan().any(-1) if allow_empty else is_empty_interval(intervals)


@dataclasses.dataclass(frozen=True)
class Intervals:
    """The `SetKind` of a score. Its candidates are outputs, or a pool's with its margin."""

    score: str | IntervalScore
    ranks_half_lines: bool = True
    reads: str | None = None  # The models' own score, where a pool gives another.

    def under(self, method: Method) -> "Intervals":
        """Return the kind of set that a method gives."""
        has_own_scale = method.method in (SHAPED, NETWORK) and isinstance(self.score, str)
        return Intervals("scaled", reads=str(self.score)) if has_own_scale else self

    @property
    def definition(self) -> IntervalScore:
        return SCORES[self.score] if isinstance(self.score, str) else self.score

    def candidates(self, outputs: Tensor, pool: Pool | None) -> Tensor:
        outputs = outputs.to(probability_dtype(outputs))
        if pool is None:
            return outputs
        mixed, margin, _ = pooled(self.reads or str(self.score), outputs, pool)
        return torch.cat([mixed, margin.detach()], -1)

    def sizes(self, candidates: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
        if self.score == "absolute":
            doubled = (2 * thresholds).to(candidates.dtype).expand(candidates.shape[:2])
            return rank_last(doubled, ~candidates[..., 0].isfinite())
        intervals = self.sets(candidates, thresholds, None)
        is_last = is_empty_interval(intervals)
        return rank_last(
            ranking_widths(intervals, is_last) if self.ranks_half_lines else widths(intervals),
            is_last,
        )

    def sets(self, candidates: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
        """Return intervals [..., 2], crossed where they are empty."""
        columns, thresholds = self.definition.columns, thresholds.to(candidates.dtype)
        outputs, thresholds = candidates[..., :columns], thresholds.expand(candidates.shape[:-1])
        lower, upper = self.definition.interval(outputs, thresholds)
        if candidates.shape[-1] > columns:
            lower, upper = lower - candidates[..., -1], upper + candidates[..., -1]
        is_unknown = (upper - lower).isnan()
        return torch.stack(
            [lower.masked_fill(is_unknown, -torch.inf), upper.masked_fill(is_unknown, torch.inf)],
            -1,
        )
