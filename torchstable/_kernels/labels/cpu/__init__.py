"""The label-set operators on the CPU. Each function checks its arguments and describes a job.

`kernels` and `masks` hold the kernels. `softmax` turns outputs into class weights for them, and
`scores` turns those into sets.
"""

from typing import Any

import torch

from torchstable._kernels.labels import checks
from torchstable._kernels.labels.checks import LabelCall
from torchstable._kernels.labels.contract import Scoring
from torchstable._kernels.labels.cpu import kernels
from torchstable._kernels.labels.cpu.masks import choose_mask
from torchstable._kernels.rules.cpu import head_slots, is_within_limits
from torchstable._kernels.vector.launch import Job, vector_planner
from torchstable._kernels.vector.layouts import Slot, describe, result_slot
from torchstable._kernels.vector.tiles import LANES

_MOST_CLASSES_IN_TILES = 32  # Longer rows fill the lanes by themselves.
_MOST_IN_A_BLOCK = 4096  # Of K * C. A block of points must stay in the cache.


@vector_planner
def label_head(*arguments: Any) -> Job | None:
    call = checks.label_head(*arguments)
    if not is_within_limits(call):
        return None
    slots = head_slots(call)
    sets = result_slot(torch.bool, call.points, call.classes, is_planar=call.classes_first)
    indices = result_slot(torch.int64, call.points)
    settings = _settings(call, call.scoring.lenient())
    return Job(
        kernels.head,
        arguments=(settings, slots),
        results=(sets, indices),
        lanes=_lanes(call, slots.outputs),
        cost=call.count * call.classes,
    )


@vector_planner
def label_sizes(*arguments: Any) -> Job:
    call = checks.label_sizes(*arguments)
    slots = head_slots(call)
    return Job(
        kernels.sizes,
        arguments=(_settings(call, call.scoring.lenient()), slots),
        results=(result_slot(torch.float32, call.points, call.count),),
        lanes=_lanes(call, slots.outputs),
        cost=call.count * call.classes,
    )


@vector_planner
def label_conformity(*arguments: Any) -> Job:
    call = checks.label_conformity(*arguments)
    slots = head_slots(call)
    return Job(
        kernels.conformity,
        arguments=(_settings(call, call.scoring), slots),
        results=(result_slot(call.dtype, call.points, call.candidates_left),),
        lanes=_lanes(call, slots.outputs),
        cost=call.count * call.classes,
    )


@vector_planner
def choose_set(*arguments: Any) -> Job | None:
    call = checks.choose_set(*arguments)
    if not is_within_limits(call):
        return None
    slots = head_slots(call)
    (masks,) = slots.outputs
    sets = result_slot(masks.dtype, call.points, call.classes)
    return Job(
        choose_mask,
        arguments=(masks, slots.picking, call.scoring.allow_empty),
        results=(sets, result_slot(torch.int64, call.points)),
        lanes=LANES,
        cost=call.count * (1 + call.classes // 8),
    )


def _lanes(call: LabelCall, outputs: list[Slot]) -> int:
    """Return how many points to take at a time: a whole vector of short rows, or one long row."""
    are_planes = all(describe(part)[0].tile == 1 for part in outputs)
    is_short = call.classes <= _MOST_CLASSES_IN_TILES or are_planes
    fits_the_cache = call.count * call.classes <= _MOST_IN_A_BLOCK
    return LANES if call.scoring.binary or (is_short and fits_the_cache) else 1


def _settings(call: LabelCall, scoring: Scoring) -> kernels.LabelSettings:
    # As floats, these two reach the kernel at run time and select no variant.
    numbers: dict[str, Any] = {
        "weight": float(scoring.weight),
        "free_ranks": float(scoring.free_ranks),
    }
    return kernels.LabelSettings(
        candidates=call.count,
        classes=call.classes,
        real=call.dtype,
        scoring=scoring._replace(**numbers),
        exponent=round(1 / call.method.power),
        absolute_margin=scoring.absolute_margin(call.dtype),
        by_class=call.by_class,
    )
