"""The few numbers by which a monitor knows an example. Each is a function of that example alone."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchstable._core.devices import probability_dtype
from torchstable._core.rowwise import chunks
from torchstable._scores.base import Score
from torchstable._scores.intervals import RegressionScore
from torchstable._scores.label_base import LabelScore
from torchstable._scores.mixed import MixedScore

_HUGE = 1e30


class Statistics(ABC):
    """Describes examples by the outputs of M models, which give up to `width` values each."""

    value_cost = 1  # The elements that one value counts as, in a step's budget.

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
        per_point = self.models * self.width * self.value_cost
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

    value_cost = 2  # The transposition rereads its source, and is slow unless that stays in cache.

    def __init__(self, scores: list[RegressionScore], models: int, width: int) -> None:
        super().__init__(models, width)
        self._scores = scores

    def of_points(self, parts: list[Tensor]) -> Tensor:
        centres, spreads = [], []
        for score, predictions in zip(self._scores, self._copies_by_score(parts), strict=True):
            if score.columns() > 1:
                predictions.nan_to_num_(math.nan, 0, 0)  # An open end must not hide the other one.
                # What the columns of a user's score mean is unknown, so its last one stands in.
                last = predictions[..., score.columns() - 1]
                spreads.append(score.claimed_spreads(predictions) if score.has_spreads else last)
            centres.append(score.centres(predictions))
        joined = _joined(centres, 0)
        # This counts the numbers several times faster than `isnan` does.
        share_present = joined.clamp(1, 1).nansum(0).div_(self.models)
        found = [joined.nansum(0) / share_present]
        if self.models > 1:
            found.append(joined.amax(0) - joined.amin(0))
        if spreads:
            found.append(_joined(spreads, 0).nansum(0) / share_present)
        return torch.stack(found)

    def _copies_by_score(self, parts: list[Tensor]) -> list[Tensor]:
        """Return the predictions [models, n, columns] of each score."""
        dtype = probability_dtype(*parts)
        if len(self._scores) > 1:
            own = parts if len(parts) > 1 else parts[0].unbind(1)
            columns = [each[:, None] if each.ndim == 1 else each for each in own]
            return [each[None].to(dtype, copy=True) for each in columns]
        # Torch reduces over the models many times faster when the points lie side by side.
        copy = parts[0].new_empty(self.width, self.models, len(parts[0]), dtype=dtype)
        for place, stack in zip(copy.chunk(len(parts), 1), self._as_stacks(parts), strict=True):
            place.copy_(stack.permute(2, 1, 0))
        return [copy.movedim(0, -1)]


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
