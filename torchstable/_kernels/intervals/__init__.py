"""The interval operators. `contract` states what they compute."""

import torch
from torch import Tensor

from torchstable._core.checks import check_choice
from torchstable._core.devices import probability_dtype
from torchstable._kernels.dispatch.registration import Operator
from torchstable._kernels.intervals.contract import COLUMNS, IntervalScoring
from torchstable._kernels.rules.contract import Method, count_candidates


@Operator
def interval_head(
    outputs: list[Tensor],
    thresholds: Tensor,
    groups: Tensor | None,
    group_ids: Tensor | None,
    parameters: Tensor | None,
    prior: Tensor | None,
    draws: Tensor | None,
    method: Method,
    scoring: IntervalScoring,
    point_axes: int,
) -> tuple[Tensor, Tensor]:
    """Return the intervals [*points, 2], and their candidates."""
    first, points = outputs[0], outputs[0].shape[:point_axes]
    intervals = first.new_empty((*points, 2), dtype=probability_dtype(*outputs))
    return intervals, first.new_empty(points, dtype=torch.int64)


@Operator
def interval_sizes(
    outputs: list[Tensor],
    thresholds: Tensor,
    groups: Tensor | None,
    group_ids: Tensor | None,
    scoring: IntervalScoring,
    point_axes: int,
) -> Tensor:
    """Return the sizes [*points, K] that a selector sees."""
    columns = COLUMNS[check_choice("score", scoring.score, COLUMNS)]
    count = count_candidates([part.shape for part in outputs], point_axes, columns)
    shape = (*outputs[0].shape[:point_axes], count)
    return outputs[0].new_empty(shape, dtype=probability_dtype(*outputs))


@Operator
def choose_interval(
    intervals: Tensor, prior: Tensor | None, draws: Tensor | None, method: Method, allow_empty: bool
) -> tuple[Tensor, Tensor]:
    """Choose among finished intervals [N, K, 2], and return them in float32 or float64.

    One with a NaN ranks last, and so does an empty one unless that is allowed.
    """
    chosen = intervals.new_empty(intervals.shape[::2], dtype=probability_dtype(intervals))
    return chosen, intervals.new_empty(intervals.shape[:1], dtype=torch.int64)
