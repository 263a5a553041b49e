"""What a rule is fitted for and judged by. No objective bears on coverage.

A fit of regressors gives errors e and scales s, each [..., n]. The threshold t of the scores
|e| / s makes intervals of half-width t * s. One sample quantile is noisy and has no useful
gradient, so a loss averages over the ranks that t might have, by `rank_weights`.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstable._core.arrays import Array
from torchstable._core.sets import widths
from torchstable._rules.base import AuxiliaryPoints
from torchstable._rules.fitting import rank_weights, weights_by_rank
from torchstable._scores.base import Operands, Score

_HALF_LINE = 1e6  # Any interval with two ends should count as shorter than one with one.
_DAMPING = 0.75
_SPREAD_OF_LEVELS = 0.5  # The fits' levels lie mostly within a factor of e ** 0.5 of alpha.


class ShapePrior(NamedTuple):
    """What the learned blend of regressors expects before it has seen a point.

    Attributes:
        slopes: Those of the log width in the log spread, the log disagreement and the level.
        slope_scales: How far from there each may well lie.
        gate_weight: How much one point counts against the prior of the models' weights.
    """

    slopes: tuple[float, float, float]
    slope_scales: tuple[float, float, float]
    gate_weight: float


class Objective(ABC):
    """A measure of a rule's sets, of which less is better."""

    prior: ClassVar[ShapePrior]

    @abstractmethod
    def miss_cost(self, alpha: float) -> float:
        """Return what it costs, in units of width, to miss a target by one unit."""

    @abstractmethod
    def log_loss(self, errors: Array, scales: Array, alpha: float) -> float:
        """Return the log of the loss that a fit makes small, for errors and scales [n]."""

    @abstractmethod
    def gradients(self, errors: Array, scales: Array, alpha: float) -> tuple[Array, Array]:
        """Return the loss's gradients in the errors and in the log scales, per unit of width."""

    def judged_sizes(
        self, score: Score, operands: Operands, noise: Tensor | None, targets: Tensor, alpha: float
    ) -> Tensor:
        """Return the sizes [N, K], on the CPU, by whose mean rules are compared."""
        if not score.is_regression():
            return score.fit_for(operands.thresholds).candidate_sizes(operands, noise).cpu()
        intervals = score.candidate_sets(operands, None).cpu().double()
        lower, upper = intervals.unbind(-1)
        targets = targets[:, None]
        # Crossed ends meet at their middle. No rule can reach an infinite target, so it is free.
        outside = torch.maximum(lower - targets, targets - upper) - (lower - upper).clamp(min=0) / 2
        misses = outside.clamp(min=0).nan_to_num(0, 0)
        cost = self.miss_cost(alpha)
        # A half-line counts by how far it reaches past the target, and has one end to miss by.
        reach = (upper - targets).where(lower == -torch.inf, targets - lower).clamp(min=0)
        of_half_lines = _HALF_LINE * (reach + max(cost / 2 - 1, 0) * misses)
        is_half_line = lower.isinf() != upper.isinf()
        return of_half_lines.where(is_half_line, widths(intervals) + cost * misses)


class LeastWidth(Objective):
    """The mean size of the sets. It is least where the rule gives up on the hardest points."""

    # Even for true normal laws, the least mean width grows more slowly than the spread.
    prior = ShapePrior(slopes=(0.7, 0.0, 0.0), slope_scales=(0.2, 0.05, 0.03), gate_weight=1.5)

    def miss_cost(self, alpha: float) -> float:
        return 0.0

    def log_loss(self, errors: Array, scales: Array, alpha: float) -> float:
        threshold = np.sort(np.abs(errors) / scales)[::-1] @ self._rank_weights(len(errors), alpha)
        return float(np.log(threshold * scales.mean()))

    def gradients(self, errors: Array, scales: Array, alpha: float) -> tuple[Array, Array]:
        scores = np.abs(errors) / scales
        near = weights_by_rank(-scores, self._rank_weights(scores.shape[-1], alpha))
        near /= _above_zero(_total(near * scores))
        return near * np.sign(errors) / scales, scales / _total(scales) - near * scores

    def _rank_weights(self, count: int, alpha: float) -> Array:
        """The worst third of the misses are out of reach, and must not steer a fit."""
        return rank_weights(count, alpha, hopeless_share=1 / 3)


class LeastIntervalScore(Objective):
    """The width, plus 2 / alpha times the distance by which the target is missed.

    It is least where each point is missed with chance alpha / 2 on either side, and that stays so
    if points are weighted by anything known beforehand. The fits weigh them by s ** -_DAMPING, so
    that a few points of large scale do not decide everything.
    """

    # With few points, the width follows both the models' spread and their disagreement.
    prior = ShapePrior(slopes=(0.6, 0.6, 0.0), slope_scales=(0.3, 0.2, 0.1), gate_weight=0.25)

    def miss_cost(self, alpha: float) -> float:
        return 2 / alpha

    def log_loss(self, errors: Array, scales: Array, alpha: float) -> float:
        scores = np.abs(errors) / scales
        order = (-scores).argsort()
        scores, scales = scores[order], scales[order]
        weights, levels = self._weights_and_levels(scores, alpha)
        misses = (scales * scores).cumsum() - scores * scales.cumsum()
        return float(np.log(weights @ (scores * scales.sum() + misses / levels) / len(scores)))

    def gradients(self, errors: Array, scales: Array, alpha: float) -> tuple[Array, Array]:
        scores = np.abs(errors) / scales
        order = (-scores).argsort()
        scores = np.take_along_axis(scores, order, -1)
        shares = np.take_along_axis(scales, order, -1) ** (1 - _DAMPING)
        shares /= _total(shares)
        weights, levels = self._weights_and_levels(scores, alpha)
        threshold = _above_zero(_total(weights * scores))

        # A point pays as a miss at every lower threshold, and is itself one of the thresholds.
        as_threshold = weights * (1 - shares.cumsum(-1) / levels)
        by_score = shares * _sums_from_here(weights / levels) + as_threshold
        by_log_scale = shares * (threshold - _sums_from_here(weights * scores / levels))
        by_log_scale -= as_threshold * scores
        ranks = order.argsort()
        return (
            np.take_along_axis(by_score / threshold, ranks, -1) * np.sign(errors) / scales,
            np.take_along_axis(by_log_scale / threshold, ranks, -1),
        )

    def _weights_and_levels(self, scores: Array, alpha: float) -> tuple[Array, Array]:
        """Return the weight and the miscoverage of each rank [n], from the worst score on."""
        count = scores.shape[-1]
        weights = rank_weights(count, alpha, spread=_SPREAD_OF_LEVELS).astype(scores.dtype)
        return weights, np.arange(1, count + 1, dtype=scores.dtype) / count


OBJECTIVES: dict[str, Objective] = {"interval_score": LeastIntervalScore(), "width": LeastWidth()}


def objective_of(points: AuxiliaryPoints) -> Objective:
    return OBJECTIVES[points.objective]


def _total(values: Array) -> Array:
    return values.sum(-1, keepdims=True)


def _sums_from_here(values: Array) -> Array:
    return values[..., ::-1].cumsum(-1)[..., ::-1]


def _above_zero(values: Array) -> Array:
    return np.maximum(values, np.finfo(values.dtype).tiny ** 0.5)
