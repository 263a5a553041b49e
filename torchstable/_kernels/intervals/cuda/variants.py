"""Choose the variant of an interval kernel for a call."""

from dataclasses import dataclass

import torch

from torchstable._kernels.intervals.checks import IntervalCall
from torchstable._kernels.intervals.contract import COLUMNS
from torchstable._kernels.probe.toolchain import is_interpreted
from torchstable._kernels.rules.contract import POOLS
from torchstable._kernels.rules.cuda.variants import (
    FLOATS,
    HeadVariant,
    is_within_limits,
    padded,
    shared_fields,
)


@dataclass(frozen=True, kw_only=True)
class IntervalVariant(HeadVariant):
    """`is_dense` promises contiguous outputs: one for each candidate, or one at 16 bytes."""

    is_dense: bool
    score: str
    ranks_half_lines: bool
    allow_empty: bool

    @property
    def columns(self) -> int:
        return COLUMNS[self.score]

    @property
    def is_pool(self) -> bool:
        return self.method in POOLS

    @property
    def has_quick_log(self) -> bool:
        return self.dtype == torch.float32 and not (torch.version.hip or is_interpreted())

    @property
    def eps(self) -> float:
        return torch.finfo(self.dtype).eps


def variant_of(call: IntervalCall) -> IntervalVariant | None:
    """Return None if the call is beyond the limits of the kernels."""
    outputs = call.inputs.outputs
    if not (is_within_limits(call) and all(part.dtype in FLOATS for part in outputs)):
        return None
    is_dense = all(part.is_contiguous() for part in outputs) and (
        len(outputs) == call.count or (len(outputs) == 1 and outputs[0].data_ptr() % 16 == 0)
    )
    room = 32 // call.columns if is_dense and call.dtype == torch.float32 else 8
    points, warps = block_of(padded(call.count, call.method.method), room)
    return IntervalVariant(
        **shared_fields(call),
        points=points,
        warps=warps,
        is_dense=is_dense,
        score=call.scoring.score,
        ranks_half_lines=call.scoring.ranks_half_lines,
        allow_empty=call.allow_empty,
    )


def block_of(width: int, room: int) -> tuple[int, int]:
    """Return the points and the warps of a block, if a thread has room for so many candidates."""
    return (128 * (room // max(width, 8)), 4) if width <= room else (32 * 8 // width, 1)
