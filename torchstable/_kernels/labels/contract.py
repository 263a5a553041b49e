"""What every implementation of the label-set operators agrees on. See also `rules.contract`.

Outputs are logits or probabilities of C classes. Classes rank by falling probability, ties to the
lower index. With p a class's probability, r its rank from 0, m the probability ranked before it and
u the point's noise, which is 1 if there is none, the scores are

    LAC   1 - p
    APS   m + u * p + weight * max(0, r + 1 - free_ranks), which is RAPS if weight > 0
    SAPS  u * max(p) if r = 0, else max(p) + (r - 1 + u) * weight

Unless empty sets are allowed, rank 0 scores -inf. Scores grow with the rank, so a set is the top
few classes, unless each has its own threshold [M, C]. A row with a NaN gives the set of all
classes.

Implementations work with the conformity, 1 - score, from the probability ranked after a class. In
float32 that keeps its digits where the score is nearly 1.

In a blend, a model's logits are multiplied by its factor, and its weight w is exp(bias) *
max(p) ** sharpness. The blend is the mean of p by those weights, and probabilities then ignore the
factor. With another `power` r among POWERS, it is in proportion to (sum of w * p ** r) ** (1 / r),
and probabilities are first turned into logits.

With `binary`, a model gives one number: the logit or the probability of class 1 of two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchstable._kernels.rules.contract import MARGIN, Pool, split_gate

LAC, APS, SAPS = range(3)
POWERS = (1.0, 0.5, 0.25, 0.125)

NEGLIGIBLE = 1e-30  # Smaller probabilities may come out as 0, and so rank in any order.
_LEAST_MARGIN = 1e-12  # Below this, a probability's relative error could pass MARGIN.


class Scoring(NamedTuple):
    kind: int
    weight: float
    free_ranks: int
    from_logits: bool
    allow_empty: bool
    binary: bool = False

    def width(self, shape: Sequence[int]) -> int:
        """Return how many numbers a model gives for a point, in outputs of this shape."""
        return 1 if self.binary else shape[-1]

    def classes(self, shape: Sequence[int]) -> int:
        return 2 if self.binary else shape[-1]

    def lenient(self) -> "Scoring":
        """Return the scoring that sets are built with."""
        return Scoring(self.kind, self.weight * (1 - MARGIN), *self[2:])

    def absolute_margin(self, real: torch.dtype) -> float:
        """A set keeps conformities down to c - MARGIN * |c| - this, where c = 1 - threshold."""
        if self.kind == SAPS:
            return MARGIN
        if self.kind == APS and not self.from_logits:  # They need not sum to exactly 1.
            return max(_LEAST_MARGIN, 16 * torch.finfo(real).eps)
        return _LEAST_MARGIN


def blend_error(pool: Pool | None, real: torch.dtype) -> float:
    """Return the share by which a blend's probabilities may differ, beyond MARGIN.

    Undoing the power magnifies rounding twice: in each model's max(p), and in the blend.
    """
    if pool is None or pool.parameters is None:
        return 0.0
    sharpness = abs(float(split_gate(pool.parameters)[1]))
    return 4 * torch.finfo(real).eps * (1 + sharpness) / pool.method.power**2


def is_by_class(thresholds: Sequence[int], has_groups: bool) -> bool:
    """Whether thresholds of this shape hold one for each class."""
    return len(thresholds) - has_groups == 2
