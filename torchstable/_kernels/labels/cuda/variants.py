"""Choose the variant of a label kernel for a call."""

from dataclasses import dataclass

import torch

from torchstable._kernels.labels.checks import LabelCall
from torchstable._kernels.labels.contract import LAC, Scoring
from torchstable._kernels.rules.contract import BLEND, GIVEN
from torchstable._kernels.rules.cuda.variants import (
    FLOATS,
    HeadVariant,
    inner_strides,
    is_within_limits,
    padded,
    shared_fields,
)

MOST_RANKED_BY_CLASS = 256  # With a threshold each, APS and SAPS compare every pair of classes.
MOST_CLASSES = 2**30  # Their numbers have 32 bits, padding included.
SHORT = 16  # A longer row is shared among the threads of a warp.
_MOST_WARPS = 8


@dataclass(frozen=True)
class LabelVariant(HeadVariant):
    """A tile holds `chunk` classes. If `is_held`, that is all of them, and it stays in registers.

    `scoring` has no weight and no free ranks, since those are arguments. `exponent` is the inverse
    of a blend's power, and `is_unit` says that threads read along rows of stride 1.
    """

    chunk: int
    is_held: bool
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
    room = (64 if scoring.kind == LAC and is_unit else 32) if is_lean else 16
    width = 1 if method == GIVEN else padded(call.count, method)
    is_along_rows = is_unit or (is_paired and length > SHORT)
    points, warps, chunk = block_of(width, length, room, is_along_rows)

    most_classes = min(chunk, MOST_RANKED_BY_CLASS) if is_paired else MOST_CLASSES
    is_readable = all(part.dtype in (*FLOATS, torch.bool) for part in outputs)
    if not (is_within_limits(call) and is_readable and call.classes <= most_classes):
        return None
    return LabelVariant(
        **shared_fields(call),
        points=points,
        warps=warps,
        chunk=chunk,
        is_held=chunk == length,
        is_unit=is_unit,
        scoring=scoring._replace(weight=0.0, free_ranks=0),
        exponent=round(1 / call.method.power) if method == BLEND else 1,
        by_class=call.by_class,
        classes_first=call.classes_first,
    )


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
