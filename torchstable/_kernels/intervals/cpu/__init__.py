"""Describe the job of each interval kernel."""

from typing import Any

import torch

from torchstable._kernels.intervals import checks
from torchstable._kernels.intervals.checks import IntervalCall
from torchstable._kernels.intervals.contract import HIDDEN, MOST_POOLED
from torchstable._kernels.intervals.cpu import kernels
from torchstable._kernels.rules.contract import MEDIAN, NETWORK
from torchstable._kernels.rules.cpu import head_slots, is_within_limits
from torchstable._kernels.vector.launch import Job, vector_planner
from torchstable._kernels.vector.layouts import Slot, result_slot
from torchstable._kernels.vector.tiles import LANES


@vector_planner
def interval_head(*arguments: Any) -> Job | None:
    call = checks.interval_head(*arguments)
    method = call.method.method
    if not is_within_limits(call) or (method in (MEDIAN, NETWORK) and call.count > MOST_POOLED):
        return None
    return Job(
        kernels.head,
        arguments=(_settings(call), head_slots(call)),
        results=_intervals_and_indices(call),
        lanes=LANES,
        cost=call.count * (HIDDEN if method == NETWORK else 2),
    )


@vector_planner
def interval_sizes(*arguments: Any) -> Job:
    call = checks.interval_sizes(*arguments)
    return Job(
        kernels.sizes,
        arguments=(_settings(call), head_slots(call)),
        results=(result_slot(call.dtype, call.points, call.count),),
        lanes=LANES,
        cost=2 * call.count,
    )


@vector_planner
def choose_interval(*arguments: Any) -> Job | None:
    call = checks.choose_interval(*arguments)
    if not is_within_limits(call):
        return None
    return Job(
        kernels.choose,
        arguments=(_settings(call), head_slots(call), call.allow_empty),
        results=_intervals_and_indices(call),
        lanes=LANES,
        cost=2 * call.count,
    )


def _settings(call: IntervalCall) -> kernels.IntervalSettings:
    score, ranks_half_lines = call.scoring
    return kernels.IntervalSettings(call.count, call.columns, call.dtype, score, ranks_half_lines)


def _intervals_and_indices(call: IntervalCall) -> tuple[Slot, Slot]:
    return result_slot(call.dtype, call.points, 2), result_slot(torch.int64, call.points)
