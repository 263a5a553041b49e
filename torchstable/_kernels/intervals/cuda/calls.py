"""Check each operator's arguments, and choose its variant."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstable._core.checks import check_choice
from torchstable._kernels.intervals.contract import SCORES, Bounds, network_size, shaped_size
from torchstable._kernels.probe.toolchain import is_interpreted
from torchstable._kernels.rules.contract import MEDIAN, NETWORK, POOLS, SHAPED, Method
from torchstable._kernels.rules.cuda.call import FLOATS, Call, Inputs, Variant, padded

_POOLS = {MEDIAN: None, SHAPED: shaped_size, NETWORK: network_size}


@dataclass(frozen=True)
class IntervalVariant(Variant):
    """`is_dense` promises contiguous outputs: one for each candidate, or one at 16 bytes."""

    is_dense: bool
    score: str
    ranks_half_lines: bool
    allow_empty: bool

    @property
    def columns(self) -> int:
        return SCORES[self.score].columns

    @property
    def is_pool(self) -> bool:
        return self.method in POOLS

    @property
    def has_quick_log(self) -> bool:
        return self.dtype == torch.float32 and not (torch.version.hip or is_interpreted())

    @property
    def eps(self) -> float:
        return torch.finfo(self.dtype).eps


class IntervalCall(Call):
    def __init__(
        self,
        inputs: Inputs,
        method: Method | None,
        bounds: Bounds,
        point_axes: int = 1,
        allow_empty: bool = False,
    ) -> None:
        columns = SCORES[check_choice("score", bounds.score, SCORES)].columns
        super().__init__(inputs, columns, point_axes, method, _POOLS)
        self._settings = *bounds, allow_empty

    def variant(self) -> IntervalVariant | None:
        form, outputs = self.form(), self.inputs.outputs
        if not (self.fits() and {*form[0].outputs} <= {*FLOATS}):
            return None
        is_dense = all(part.is_contiguous() for part in outputs) and (
            len(outputs) == self.count or (len(outputs) == 1 and outputs[0].data_ptr() % 16 == 0)
        )
        room = 32 // self.columns if is_dense and self.dtype == torch.float32 else 8
        points, warps = block_of(padded(self.count, self.method.method), room)
        return IntervalVariant(*form, points, warps, is_dense, *self._settings)


def block_of(width: int, room: int) -> tuple[int, int]:
    """Return the points and the warps of a block, if a thread has room for so many candidates."""
    return (128 * (room // max(width, 8)), 4) if width <= room else (32 * 8 // width, 1)


def head(outputs: list[Tensor], *rest: Any) -> IntervalCall:
    *rule, draws, method, bounds, point_axes = rest
    return IntervalCall(Inputs(outputs, *rule)._replace(draws=draws), method, bounds, point_axes)


def sizes(outputs: list[Tensor], *rest: Any) -> IntervalCall:
    return IntervalCall(Inputs(outputs, *rest[:3]), None, *rest[3:])


def choice(intervals: Tensor, *rest: Any) -> IntervalCall:
    prior, draws, method, allow_empty = rest
    inputs = Inputs([intervals], prior=prior, draws=draws)
    return IntervalCall(inputs, method, Bounds("cqr"), allow_empty=allow_empty)
