"""What every implementation of the label-set operators agrees on. See also `rules.contract`.

The classes in `_scores.labels` define each score, and `_rules.label_blend` the blend.

Outputs are logits or probabilities of C classes. Classes rank by falling probability, with ties to
the lower index. Scores grow with the rank, so a set is the top few classes, unless each class has
its own threshold [M, C]. A row with a NaN gives the set of all classes. Without noise, a point's
uniform is 1.

Implementations work with the conformity, 1 - score, from the probability ranked after a class. In
float32 that keeps its digits where the score is nearly 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchstable._kernels.rules.contract import MARGIN

LAC, APS, SAPS = range(3)
POWERS = (1.0, 0.5, 0.25, 0.125)  # Those of a blend that the kernels can undo.

NEGLIGIBLE = 1e-30  # Smaller probabilities may come out as 0, and so rank in any order.
LEAST_MARGIN = 1e-12  # Below this, a probability's relative error could pass MARGIN.


class Scoring(NamedTuple):
    """A score, as the operators take it.

    Attributes:
        kind: LAC, APS or SAPS.
        weight: What a further rank costs: the penalty of RAPS, or the weight of SAPS.
        free_ranks: How many ranks RAPS does not charge for.

    The rest are the flags of a `LabelScore`.
    """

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
        """Return the scoring that sets are built with, whose weight allows for rounding."""
        return Scoring(self.kind, self.weight * (1 - MARGIN), *self[2:])

    def absolute_margin(self, real: torch.dtype) -> float:
        """A set keeps conformities down to c - MARGIN * |c| - this, where c = 1 - threshold."""
        if self.kind == SAPS:
            return MARGIN
        if self.kind == APS and not self.from_logits:  # They need not sum to exactly 1.
            return max(LEAST_MARGIN, 16 * torch.finfo(real).eps)
        return LEAST_MARGIN


def is_by_class(thresholds: Sequence[int], has_groups: bool) -> bool:
    """Whether thresholds of this shape hold one for each class."""
    return len(thresholds) - has_groups == 2
