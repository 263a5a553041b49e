"""The few numbers by which a monitor knows an example. Each is a function of that example alone."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchstable._core.devices import probability_dtype
from torchstable._core.rowwise import chunks
from torchstable._kernels.drift import sum_and_range
from torchstable._scores.base import Score
from torchstable._scores.intervals import RegressionScore
from torchstable._scores.label_base import LabelScore
from torchstable._scores.mixed import MixedScore

_HUGE = 1e30


class Statistics(ABC):
    """Describes examples by the outputs of M models, which give up to `width` values each."""

    def __init__(self, models: int, width: int) -> None:
        self.models = models
        self.width = width

    @abstractmethod
    def of_points(self, parts: list[Tensor]) -> Tensor:
        """Return S statistics [S, n] of a stack [n, M, ...], or of M tensors [n, ...]."""

    def of_examples(self, parts: list[Tensor], has_positions: bool) -> Tensor:
        """Return the statistics [S, B] of outputs as `Layout.arrange` gives them.

        An example with positions gets the mean over those that are not NaN.
        """
        per_point = self.models * self.width
        if not has_positions:
            return _joined([self.of_points(some) for some in chunks(parts, per_point)], 1)
        positions, means = parts[0].shape[1], []
        for some in chunks(parts, per_point * max(1, positions)):
            of_points = self.of_examples([part.flatten(0, 1) for part in some], False)
            means.append(of_points.unflatten(1, (len(some[0]), positions)).nanmean(-1))
        return _joined(means, 1)

    def _as_stacks(self, parts: list[Tensor]) -> list[Tensor]:
        shape = len(parts[0]), self.models // len(parts), self.width
        return [part.reshape(shape) for part in parts]


class LabelStatistics(Statistics):
    """Each model's top class, and the probability that the next model gives to that class.

    The second falls when the models grow less sure, and also when they agree less.
    """

    def __init__(self, score: LabelScore, models: int, width: int) -> None:
        super().__init__(models, width)
        self._score = score

    def of_points(self, parts: list[Tensor]) -> Tensor:
        outputs = _joined(self._as_stacks(parts), 1).to(probability_dtype(*parts))
        outputs = self._score.with_all_classes(outputs)
        gaps = outputs - outputs.amax(-1, keepdim=True)
        numbers = torch.arange(gaps.shape[-1], dtype=gaps.dtype, device=gaps.device)
        # Only the top class has no gap. This is several times quicker than `argmax`, and keeps NaN.
        classes = numbers.add(gaps, alpha=_HUGE).amax(-1)
        named = classes.roll(1, 1).nan_to_num_(0).long()[..., None]
        if self._score.from_logits:
            support = gaps.exp_().gather(-1, named)[..., 0].div_(gaps.sum(-1))
        else:
            support = outputs.gather(-1, named)[..., 0]
        return torch.cat([classes.T, support.T])


class IntervalStatistics(Statistics):
    """The sum of the models' centres, their range, and the sum of the spreads that they claim.

    In a sum, a NaN counts as the mean of the others, since behind a router only some models run.
    The range keeps it, and so shows a model that has begun to fail.
    """

    def __init__(self, scores: list[RegressionScore], models: int, width: int) -> None:
        super().__init__(models, width)
        self._scores = scores

    def of_points(self, parts: list[Tensor]) -> Tensor:
        centres, spreads, dtype = [], [], probability_dtype(*parts)
        for score, given in zip(self._scores, self._by_score(parts), strict=True):
            predictions = given.to(dtype)
            if score.columns() > 1:
                # An open end must not hide the other one.
                predictions = predictions.nan_to_num(math.nan, 0, 0)
                # What the columns of a user's score mean is unknown, so its last one stands in.
                last = predictions[..., score.columns() - 1]
                spreads.append(score.claimed_spreads(predictions) if score.has_spreads else last)
            centres.append(score.centres(predictions))
        found = [sum_and_range(_joined(centres, 1))[: 2 if self.models > 1 else 1]]
        if spreads:
            found.append(sum_and_range(_joined(spreads, 1))[:1])
        return _joined(found, 0)

    def _by_score(self, parts: list[Tensor]) -> list[Tensor]:
        """Return the predictions [n, models, columns] of each score."""
        if len(self._scores) == 1:
            return [_joined(self._as_stacks(parts), 1)]
        own = parts if len(parts) > 1 else parts[0].unbind(1)
        return [each[:, None, None] if each.ndim == 1 else each[:, None] for each in own]


def statistics_for(score: Score, models: tuple[int, ...], width: int) -> Statistics:
    """Return the statistics for these models of a head."""
    score = score.among(models)
    scores = score.parts if isinstance(score, MixedScore) else (score,)
    if isinstance(scores[0], LabelScore):  # All of a head's scores read its outputs alike.
        return LabelStatistics(scores[0], len(models), width)
    of_intervals = [each for each in scores if isinstance(each, RegressionScore)]
    return IntervalStatistics(of_intervals, len(models), score.columns() or width)


def _joined(tensors: list[Tensor], axis: int) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors, axis)
