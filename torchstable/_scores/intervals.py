"""Scores for regression. Each comes with its inverse, the interval at a threshold.

To add one, subclass `RegressionScore`, write `score_predictions` and `interval`, and enter it in
`REGRESSION_SCORES`. If it reads several columns, override `columns` too. The pools take column 0 as
the centre and average every column. Where that is wrong, override `centres` and `locations`, or
return None from `for_pool`.
"""

import dataclasses
from abc import abstractmethod
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchstable._core.checks import check_choice
from torchstable._core.devices import moved_to, probability_dtype, widest_float
from torchstable._core.sets import (
    interval_contains,
    is_empty_interval,
    rank_last,
    ranking_widths,
    widths,
)
from torchstable._kernels import intervals as operators
from torchstable._kernels.intervals.contract import LEAST_SCALE, IntervalScoring
from torchstable._kernels.rules.contract import Method
from torchstable._scores.base import HeadKernel, Operands, Score
from torchstable.scores import IntervalScore

_MAX_NUDGES = 70  # A step that grows fourfold crosses float32's range in this many.


@dataclasses.dataclass(frozen=True, kw_only=True)
class RegressionScore(Score):
    """A score of a real target, given one model's predictions [..., columns].

    Attributes:
        ranks_half_lines: Where no interval of a row is bounded, rank the tighter half-line first.
    """

    ranks_half_lines: bool = True

    kernel_name: ClassVar[str | None] = None  # What the kernels call the score, if they know it.
    has_spreads: ClassVar[bool] = False  # Whether the predictions say how unsure a model is.

    def __init_subclass__(cls) -> None:
        """A kernel is not inherited, since it would run in place of the subclass's own formula."""
        super().__init_subclass__()
        cls.kernel_name = vars(cls).get("kernel_name")

    @abstractmethod
    def score_predictions(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """Return the scores [...] of targets [...]."""

    @abstractmethod
    def interval(self, predictions: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        """Return the lowest and the highest target [...] that score at most the thresholds."""

    def columns(self) -> int:
        return 1

    def is_regression(self) -> bool:
        return True

    # What the pools read. The defaults suit a point forecast.

    def centres(self, predictions: Tensor) -> Tensor:
        """Return the middle [...] of each model's interval."""
        return predictions[..., 0]

    def claimed_spreads(self, predictions: Tensor) -> Tensor:
        """Return how unsure each model says that it is [...]."""
        return torch.ones_like(predictions[..., 0])

    def with_spreads(self, predictions: Tensor, spreads: Tensor) -> Tensor:
        """Return the predictions that a blend averages, once it has corrected their spreads."""
        return predictions

    def locations(self, predictions: Tensor) -> Tensor:
        """Return the columns that move with the target, whose rounding moves the interval."""
        return predictions

    def in_score_units(self, predictions: Tensor, distances: Tensor) -> Tensor:
        """Return by how much scores change when targets move by these distances."""
        return distances

    def spreads(self, predictions: Tensor) -> Tensor:
        """Return the models' positive spreads [..., K], for predictions [..., K, columns]."""
        claimed = self.claimed_spreads(predictions)
        return without_certainty(claimed).clamp(min=LEAST_SCALE) if self.has_spreads else claimed

    # Sets and sizes.

    def prepare(self, outputs: Tensor) -> Tensor:
        return outputs.to(probability_dtype(outputs))

    def sets(
        self, values: Tensor, thresholds: Tensor, noise: Tensor | None, margin: Tensor | None = None
    ) -> Tensor:
        """Return intervals [..., 2], wider by any `margin`, and crossed where they are empty.

        One whose width is NaN becomes everything.
        """
        thresholds = thresholds.to(values.dtype).expand(values.shape[:-1])
        lower, upper = self.interval(values, thresholds)
        if margin is not None:
            lower = lower - margin
            upper = upper + margin
        is_unknown = (upper - lower).isnan()
        lower = lower.masked_fill(is_unknown, -torch.inf)
        upper = upper.masked_fill(is_unknown, torch.inf)
        return torch.stack([lower, upper], -1)

    def sizes(self, values: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
        """Return the widths. An empty interval is a certain miss, so it ranks last."""
        intervals = self.sets(values, thresholds, None)
        is_empty = is_empty_interval(intervals)
        if self.ranks_half_lines:
            return rank_last(ranking_widths(intervals, is_empty), is_empty)
        return rank_last(widths(intervals), is_empty)

    def as_result(self, sets: Tensor, classes_first: bool) -> Tensor:
        """Give an empty interval a width of 0, at its middle."""
        lower, upper = sets[..., :1], sets[..., 1:]
        return ((lower + upper) / 2).nan_to_num(0).where(lower > upper, sets)

    # Calibration.

    def score_targets(self, outputs: Tensor, targets: Tensor, noise: Tensor | None) -> Tensor:
        return self.covering_scores(self.prepare(outputs).cpu(), targets)

    def covering_scores(
        self,
        predictions: Tensor,
        targets: Tensor,
        margin: Tensor | None = None,
        counted: Tensor | None = None,
    ) -> Tensor:
        """Return scores [N, M], raised where rounding would leave a target outside its interval.

        Otherwise tied targets, such as counts, could all fall just outside a bound. If the
        intervals get a `margin` [N, M], the scores start lower by the part of it that is `counted`.
        """
        wide = widest_float(predictions.device)
        targets = targets.to(wide)[:, None].expand(predictions.shape[:2])
        scores = self.score_predictions(predictions.to(wide), targets)
        if scores.shape != targets.shape:
            raise ValueError(
                f"score must return shape {list(targets.shape)}, got {list(scores.shape)}"
            )
        scores = scores.detach().to(wide).nan_to_num(torch.inf, torch.inf, -torch.inf)
        if counted is not None:
            scores = scores - self.in_score_units(predictions, counted)
        if margin is None:
            margin = predictions.new_zeros(()).expand(scores.shape)

        def is_out(rows: Any) -> Tensor:
            return ~self._covers(predictions[rows], scores[rows], targets[rows], margin[rows])

        missed = is_out(...).nonzero(as_tuple=True)
        limits = torch.finfo(predictions.dtype)
        steps = scores[missed].abs() * limits.eps + limits.tiny
        for _ in range(_MAX_NUDGES):
            if not len(steps):
                break
            scores[missed] += steps
            is_still_out = is_out(missed)
            missed = tuple(axis[is_still_out] for axis in missed)
            steps = 4 * steps[is_still_out]
        scores[missed] = torch.inf
        return scores.nan_to_num(torch.inf, torch.inf, -torch.inf)

    def _covers(
        self, predictions: Tensor, thresholds: Tensor, targets: Tensor, margin: Tensor
    ) -> Tensor:
        """Whether the intervals hold the targets, however a back end rounds them."""
        return interval_contains(self.sets(predictions, thresholds, None, margin), targets)

    def as_in_version1(self) -> Self:
        return dataclasses.replace(self, ranks_half_lines=False)

    # The kernels.

    def kernel(self, method: Method, point_axes: int, classes_first: bool) -> HeadKernel | None:
        if self.kernel_name is None:
            return None
        scoring = IntervalScoring(self.kernel_name, self.ranks_half_lines)
        return HeadKernel(operators.interval_head, False, (method, scoring, point_axes))

    def candidate_sizes(self, operands: Operands, noise: Tensor | None) -> Tensor:
        if self.kernel_name is None:
            return self.plain_candidate_sizes(operands, None)
        detached = operands.replace(outputs=[part.detach() for part in operands.outputs])
        scoring = IntervalScoring(self.kernel_name, self.ranks_half_lines)
        return operators.interval_sizes(*detached.tensors(), scoring, operands.point_axes)


@dataclasses.dataclass(frozen=True)
class AbsoluteScore(RegressionScore):
    """|y - forecast|."""

    kernel_name: ClassVar[str] = "absolute"

    def score_predictions(self, predictions: Tensor, targets: Tensor) -> Tensor:
        return (targets - predictions[..., 0]).abs()

    def interval(self, predictions: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        return predictions[..., 0] - thresholds, predictions[..., 0] + thresholds

    def sizes(self, values: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
        """Return twice the thresholds, so that rounding does not part equal widths."""
        doubled = (2 * thresholds).to(values.dtype).expand(values.shape[:2])
        return rank_last(doubled, ~values[..., 0].isfinite())


@dataclasses.dataclass(frozen=True)
class ScaledScore(RegressionScore):
    """|y - mean| / scale, for predictions (mean, scale)."""

    kernel_name: ClassVar[str] = "scaled"
    has_spreads: ClassVar[bool] = True

    def columns(self) -> int:
        return 2

    def score_predictions(self, predictions: Tensor, targets: Tensor) -> Tensor:
        return self.in_score_units(predictions, (targets - predictions[..., 0]).abs())

    def interval(self, predictions: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        radii = thresholds * self._scales(predictions)
        return predictions[..., 0] - radii, predictions[..., 0] + radii

    def claimed_spreads(self, predictions: Tensor) -> Tensor:
        return predictions[..., 1]

    def with_spreads(self, predictions: Tensor, spreads: Tensor) -> Tensor:
        return torch.stack([predictions[..., 0], spreads], -1)

    def locations(self, predictions: Tensor) -> Tensor:
        return predictions[..., :1]

    def in_score_units(self, predictions: Tensor, distances: Tensor) -> Tensor:
        return distances / self._scales(predictions)

    def _scales(self, predictions: Tensor) -> Tensor:
        return predictions[..., 1].clamp(min=LEAST_SCALE)

    def _covers(
        self, predictions: Tensor, thresholds: Tensor, targets: Tensor, margin: Tensor
    ) -> Tensor:
        """A compiler may fuse the product and the sum, and so round only once."""
        dtype, wide = predictions.dtype, widest_float(predictions.device)
        fused = self.sets(predictions.to(wide), thresholds.to(dtype), None).to(dtype)
        fused = fused + torch.stack([-margin, margin], -1)
        rounded_twice = super()._covers(predictions, thresholds, targets, margin)
        return rounded_twice & interval_contains(fused, targets)


@dataclasses.dataclass(frozen=True)
class CQRScore(RegressionScore):
    """max(lower - y, y - upper), for predicted quantiles (lower, upper)."""

    kernel_name: ClassVar[str] = "cqr"
    has_spreads: ClassVar[bool] = True

    def columns(self) -> int:
        return 2

    def score_predictions(self, predictions: Tensor, targets: Tensor) -> Tensor:
        return torch.maximum(predictions[..., 0] - targets, targets - predictions[..., 1])

    def interval(self, predictions: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        return predictions[..., 0] - thresholds, predictions[..., 1] + thresholds

    def centres(self, predictions: Tensor) -> Tensor:
        return predictions[..., 0] * 0.5 + predictions[..., 1] * 0.5

    def claimed_spreads(self, predictions: Tensor) -> Tensor:
        """Crossed quantiles count by their distance too."""
        return (predictions[..., 1] - predictions[..., 0]).abs()


@dataclasses.dataclass(frozen=True)
class OwnRegressionScore(RegressionScore):
    """A user's `IntervalScore`. What its columns mean is unknown, so it is never pooled."""

    definition: IntervalScore

    def columns(self) -> int:
        return self.definition.columns

    def score_predictions(self, predictions: Tensor, targets: Tensor) -> Tensor:
        return self.definition.score(predictions, targets)

    def interval(self, predictions: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        return self.definition.interval(predictions, thresholds)

    def score_targets(self, outputs: Tensor, targets: Tensor, noise: Tensor | None) -> Tensor:
        """Work on the outputs' device, where the user's functions may keep tensors."""
        targets = moved_to(targets, outputs.device)
        return self.covering_scores(self.prepare(outputs), targets).cpu().double()

    def for_pool(self) -> None:
        return None


# The scores that users may name.
REGRESSION_SCORES: dict[str, RegressionScore] = {
    "absolute": AbsoluteScore(),
    "scaled": ScaledScore(),
    "cqr": CQRScore(),
}


def regression_score(argument: str | IntervalScore) -> RegressionScore:
    """Return the score that a user's `score` argument stands for."""
    if isinstance(argument, IntervalScore):
        return OwnRegressionScore(argument)
    return REGRESSION_SCORES[check_choice("score", argument, REGRESSION_SCORES)]


def score_from_interval_scoring(scoring: IntervalScoring) -> RegressionScore:
    """Return the score that an operator's arguments stand for."""
    return type(regression_score(scoring.score))(ranks_half_lines=scoring.ranks_half_lines)


def without_certainty(spreads: Tensor) -> Tensor:
    """Count a model that claims no error at all as the least sure of its row [..., K].

    It would otherwise take all the weight in a blend.
    """
    return spreads.amax(-1, keepdim=True).where(spreads <= 0, spreads)
