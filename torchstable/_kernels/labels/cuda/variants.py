"""Choose the variant of a label kernel for a call."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstable._kernels.labels.checks import LabelCall
from torchstable._kernels.labels.contract import LAC, Scoring
from torchstable._kernels.probe import toolchain
from torchstable._kernels.rules.checks import EVERY_CANDIDATE
from torchstable._kernels.rules.contract import BLEND, GIVEN
from torchstable._kernels.rules.cuda.variants import (
    FLOATS,
    HeadVariant,
    inner_strides,
    is_within_limits,
    layout_of,
    padded,
    shared_fields,
)

MOST_RANKED_BY_CLASS = 256  # With a threshold each, APS and SAPS compare every pair of classes.
MOST_CLASSES = 2**30  # Their numbers have 32 bits, padding included.
SHORT = 16  # A longer row is shared among the threads of a warp.
LONG = 4096  # A longer row is worth a variant with wide loads.
SHARES = 32  # So many programs share a row that one cannot hold, if there are at most FEW points.
FEW = 32
_MOST_WARPS = 8
_MOST_ROOM = 64
MOST_HELD = _MOST_WARPS * 32 * _MOST_ROOM  # No program holds a longer row.
_IN_A_WARP = 1024  # The classes that a warp takes of a row that is held in turn.


@dataclass(frozen=True, kw_only=True)
class LabelVariant(HeadVariant):
    """A tile holds `chunk` classes. If `is_held`, a program has no others, and they stay in
    registers. If `in_turn`, a tile holds only one candidate.

    `scoring` has no weight and no free ranks, since those are arguments. `exponent` is the inverse
    of a blend's power, and `is_unit` says that threads read along rows of stride 1.
    """

    chunk: int
    is_held: bool
    in_turn: bool
    is_unit: bool
    scoring: Scoring
    exponent: int
    by_class: bool
    classes_first: bool

    @property
    def squarings(self) -> int:
        return self.exponent.bit_length() - 1

    @property
    def has_logits(self) -> bool:
        return self.scoring.from_logits or self.exponent > 1

    @property
    def absolute_margin(self) -> float:
        return self.scoring.absolute_margin(self.dtype)


def variant_of(call: LabelCall) -> LabelVariant | None:
    """Return None if the call is beyond the limits of the kernels."""
    scoring, outputs, method = call.scoring, call.inputs.outputs, call.method.method
    length = padded(call.classes)
    is_paired = call.by_class and scoring.kind != LAC
    is_unit = length > SHORT and all(inner_strides(call, part)[-1] == 1 for part in outputs)
    # The room is how many entries of a tile a thread has registers for.
    is_lean = call.dtype == torch.float32 and not call.by_class
    room = (_MOST_ROOM if scoring.kind == LAC and is_unit else 32) if is_lean else 16
    width = 1 if method == GIVEN else padded(call.count, method)
    is_along_rows = is_unit or (is_paired and length > SHORT)
    points, warps, chunk = block_of(width, length, room, is_along_rows)
    in_a_block = _MOST_WARPS * 32 * room
    shares = SHARES if length > in_a_block and _may_share(call) else 1
    # Conformities and choices among masks compare candidates, and so need them side by side.
    may_turn = is_unit and not is_paired and call.inputs.thresholds is not None
    in_turn = may_turn and chunk < length <= shares * in_a_block
    if in_turn:
        chunk = length // shares
        warps = min(max(1, chunk // _IN_A_WARP), _MOST_WARPS)

    most_classes = min(chunk, MOST_RANKED_BY_CLASS) if is_paired else MOST_CLASSES
    is_readable = all(part.dtype in (*FLOATS, torch.bool) for part in outputs)
    if not (is_within_limits(call) and is_readable and call.classes <= most_classes):
        return None
    return LabelVariant(
        **shared_fields(call),
        points=points,
        warps=warps,
        shares=shares if in_turn else 1,
        alignment=_alignment(outputs) if is_unit and call.classes > LONG else 1,
        chunk=chunk,
        is_held=in_turn or chunk == length,
        in_turn=in_turn,
        is_unit=is_unit,
        scoring=scoring._replace(weight=0.0, free_ranks=0),
        exponent=round(1 / call.method.power) if method == BLEND else 1,
        by_class=call.by_class,
        classes_first=call.classes_first,
    )


def layout_of_rows(first: Tensor | list[Tensor], *others: Tensor | None) -> tuple[Any, ...]:
    """The variant for long rows also depends on their alignment, and on whether they are few."""
    layout = layout_of(first, *others)
    outputs = first if isinstance(first, list) else [first]
    shape = outputs[0].shape
    if shape[-1] <= LONG or len(shape) == 1:  # Binary outputs may have no axis of classes.
        return layout
    return layout, _alignment(outputs), min(shape[0], FEW + 1), min(shape[1], FEW + 1)


def _alignment(outputs: list[Tensor]) -> int:
    for part in outputs:
        if math.gcd(part.data_ptr(), part.shape[-1], *part.stride()[:-1]) % 16:
            return 1
    return 16


def _may_share(call: LabelCall) -> bool:
    is_head = call.method is not EVERY_CANDIDATE
    processors = toolchain.processors(call.inputs.outputs[0].device)
    return is_head and math.prod(call.points) <= FEW and processors >= SHARES


def block_of(width: int, length: int, room: int, is_along_rows: bool) -> tuple[int, int, int]:
    """Return the points, warps and chunk of a block, for rows [width, length].

    A warp's threads take one point each, or share one. More warps split the classes.
    """
    points = 1 if is_along_rows else 32
    in_a_warp = 32 * room // points
    chunk = min(length, max(2, _MOST_WARPS * in_a_warp // width))
    if chunk < length and is_along_rows:  # Each pass then also holds what it reads.
        chunk //= 4
    warps = max(width * chunk // in_a_warp, 1 if chunk == length else 4)
    return points, min(warps, _MOST_WARPS), chunk
