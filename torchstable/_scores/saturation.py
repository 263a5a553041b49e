"""Scores of labels whose probability is too small for `1 - p` to show, as in naive Bayes.

A threshold is 1 less a conformity, and float64 cannot tell 1 - 1e-20 from 1. So conformities below
LEAST_MARGIN are *stretched*, in their order, over the range just below it. The kernels' margin
covers that whole range, so they keep every class at such a threshold, which is valid. A *saturated*
score works in float64 instead, undoes the stretch, and keeps only the classes that it must.
"""

import math

from torch import Tensor

from torchstable._kernels.labels.contract import LEAST_MARGIN

SATURATED = 100 * LEAST_MARGIN  # Below this conformity, the kernels' margin makes sets larger.

_DEEPEST = 720.0  # No positive float64 lies this many e-folds below LEAST_MARGIN.
_ROUNDING_OF_A_THRESHOLD = 2.0**-52
_DEEPEST_PLAIN_LOGIT, _SQUEEZE = -200.0, 20.0


def is_saturated(conformities: Tensor) -> Tensor:
    return (conformities > 0) & (conformities < SATURATED)


def stretched(conformities: Tensor) -> Tensor:
    depths = math.log(LEAST_MARGIN) - conformities.log()
    is_deep = (conformities > 0) & (conformities < LEAST_MARGIN)
    return (LEAST_MARGIN * (1 - depths / _DEEPEST)).where(is_deep, conformities)


def unstretched(cuts: Tensor) -> Tensor:
    """Undo `stretched` for 1 - threshold, on the low side of that threshold's rounding."""
    cuts = cuts - _ROUNDING_OF_A_THRESHOLD
    depths = _DEEPEST * (1 - cuts / LEAST_MARGIN)
    return (LEAST_MARGIN * (-depths).exp()).where(cuts < LEAST_MARGIN, cuts)


def squeezed(logits: Tensor) -> Tensor:
    """Bring logits far below their row's top of 0 closer, so that `exp` keeps their order."""
    excess = (_DEEPEST_PLAIN_LOGIT - logits).clamp(min=0)
    return logits.clamp(min=_DEEPEST_PLAIN_LOGIT) - _SQUEEZE * (1 + excess / _SQUEEZE).log()
