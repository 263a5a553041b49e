"""Check each operator's arguments, and choose its variant."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstable._kernels.labels.contract import LAC, POWERS, Scoring, is_by_class
from torchstable._kernels.rules.contract import BLEND, GIVEN, Method
from torchstable._kernels.rules.cuda.call import FLOATS, Call, Inputs, Variant, padded

MOST_RANKED_BY_CLASS = 256  # With a threshold each, APS and SAPS compare every pair of classes.
MOST_CLASSES = 2**30  # Their numbers have 32 bits, padding included.
SHORT = 16  # A longer row is shared among the threads of a warp.
_MOST_WARPS = 8


@dataclass(frozen=True)
class LabelVariant(Variant):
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


class LabelCall(Call):
    def __init__(
        self,
        inputs: Inputs,
        method: Method | None,
        scoring: Scoring,
        point_axes: int = 1,
        classes_first: bool = False,
    ) -> None:
        shape, table = inputs.outputs[0].shape, inputs.thresholds
        self.scoring, self.classes_first = scoring, classes_first
        self.classes = scoring.classes(shape)
        self.by_class = table is not None and is_by_class(table.shape, inputs.groups is not None)
        row = (self.classes,) * self.by_class
        super().__init__(inputs, scoring.width(shape), point_axes, method, classes=row)
        if self.method.power not in POWERS:
            raise ValueError(f"power must be among {POWERS}, got {self.method.power}")

    def variant(self) -> LabelVariant | None:
        form, scoring, outputs = self.form(), self.scoring, self.inputs.outputs
        name, length = self.method.method, padded(self.classes)
        is_paired = self.by_class and scoring.kind != LAC
        is_unit = length > SHORT and all(self.strides(part)[-1] == 1 for part in outputs)
        # How many entries of a tile a thread has registers for.
        is_lean = self.dtype == torch.float32 and not self.by_class
        room = (64 if scoring.kind == LAC and is_unit else 32) if is_lean else 16
        width = 1 if name == GIVEN else padded(self.count, name)
        is_along_rows = is_unit or (is_paired and length > SHORT)
        points, warps, chunk = block_of(width, length, room, is_along_rows)
        if (
            not self.fits()
            or not {*form[0].outputs} <= {*FLOATS, torch.bool}
            or self.classes > (min(chunk, MOST_RANKED_BY_CLASS) if is_paired else MOST_CLASSES)
        ):
            return None
        return LabelVariant(
            *(*form, points, warps, chunk, chunk == length, is_unit),
            scoring._replace(weight=0.0, free_ranks=0),
            round(1 / self.method.power) if name == BLEND else 1,
            *(self.by_class, self.classes_first),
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


def head(outputs: list[Tensor], *rest: Any) -> LabelCall:
    return LabelCall(Inputs(outputs, *rest[:7]), *rest[7:])


def sizes(outputs: list[Tensor], *rest: Any) -> LabelCall:
    thresholds, groups, ids, noise, scoring, point_axes = rest
    inputs = Inputs(outputs, thresholds, groups, ids, noise=noise)
    return LabelCall(inputs, None, scoring, point_axes)


def conformity(outputs: Tensor, labels: Tensor, gate: Tensor | None, *rest: Any) -> LabelCall:
    noise, power, scoring = rest
    inputs = Inputs([outputs], parameters=gate, noise=noise, labels=labels)
    return LabelCall(inputs, None if gate is None else Method(BLEND, power=power), scoring)


def choice(masks: Tensor, *rest: Any) -> LabelCall:
    prior, draws, method, allow_empty = rest
    inputs = Inputs([masks], prior=prior, draws=draws)
    return LabelCall(inputs, method, Scoring(LAC, 0.0, 0, False, allow_empty))
