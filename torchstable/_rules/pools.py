"""Pools: the rules that merge the models' outputs into those of one new candidate.

To add one, subclass `LabelPool` or `IntervalPool`, write `combine` and either `without_data` or
`fit`, and enter it in `table.RULES`. A pool never switches, so split conformal proves its coverage.
"""

from __future__ import annotations  # Torch 2.6 cannot compile a union on an inner function.

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchstable._core.devices import probability_dtype
from torchstable._core.rowwise import in_chunks
from torchstable._kernels.intervals.contract import ROUNDING
from torchstable._kernels.rules.contract import MARGIN, Method
from torchstable._rules.base import AuxiliaryPoints, Draw, Rule, only_ballot
from torchstable._rules.proofs import SplitConformal
from torchstable._scores.base import NestedSets, Operands, Score
from torchstable._scores.intervals import RegressionScore
from torchstable._scores.label_base import LabelScore

LEARNED_BLEND = "learned blend"

_UNCOUNTED_MARGIN = 0.01  # A margin up to this share of a point's error is left out of its score.


@dataclasses.dataclass(frozen=True, eq=False)
class Pool(Rule):
    """The base of the pools for both tasks."""

    proof = SplitConformal()
    # Whether "auto" keeps this pool's fit unless another rule is clearly better.
    is_favourite: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        """No kernel or stored name is inherited, since it would bring the old formula back."""
        super().__init_subclass__()
        if hasattr(cls, "stored_name") and "stored_name" not in vars(cls):
            raise TypeError(f"{cls.__name__} needs a stored_name of its own")
        if "method" not in vars(cls):
            cls.method = Rule.method  # type: ignore[method-assign]
        cls.is_favourite = vars(cls).get("is_favourite", False)

    @classmethod
    def without_data(cls, score: Any, models: tuple[int, ...], index: int) -> list[Self]:
        """Return the pools of this kind that need no data, with the safest first."""
        return []

    @classmethod
    def fit(cls, points: AuxiliaryPoints) -> Fit | None:
        """Fit a pool of this kind, if it learns and the points allow it."""
        return None

    @abstractmethod
    def as_one_model(self, score: Any, outputs: Tensor) -> tuple[Score, Tensor]:
        """Return the pool's outputs [N, 1, D] as if they were one model's, and their score."""

    def score_of(self, all_models: Score) -> Score:
        score = all_models.among(self.models).for_pool()
        assert score is not None
        return score

    @classmethod
    def from_method(cls, method: Method, parameters: Tensor | None) -> Self:
        """Undo `method`, as far as the formula needs."""
        return cls(method.method, (), method.candidate, parameters)


class WeightedMean(NamedTuple):
    """A blend on the auxiliary points, in a form that can be tried cheaply on some of its models.

    Attributes:
        weights: Each model's weight [K, N].
        terms: What the blend averages, [K, m, N].
        log_size: Maps a mean of the terms [m, N] to the log of the sets' mean size.
        among: Maps some of the K to the same blend of only those.
    """

    weights: np.ndarray[Any, Any]
    terms: np.ndarray[Any, Any]
    log_size: Callable[[np.ndarray[Any, Any]], float]
    among: Callable[[tuple[int, ...]], Pool]


class Fit(ABC):
    """A pool that was learned from the auxiliary points."""

    pool: Pool

    @abstractmethod
    def without_folds(self) -> list[Pool]:
        """Return the pool as fitted without each fold, by which "auto" judges it on that fold."""

    def weighted_mean(self) -> WeightedMean:
        """Return the blend by which `max_models` picks its models. Only a favourite is asked."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class LabelPool(Pool):
    """A pool of classifiers."""

    @abstractmethod
    def combine(self, score: LabelScore, outputs: Tensor) -> Tensor:
        """Return probabilities [n, 1, C] for outputs [n, K, D], in their type.

        `score.probabilities(outputs)` gives those of the models. A row with a NaN must stay NaN.
        """

    def rounding_error(self, dtype: torch.dtype) -> float:
        """Return the share by which two back ends' probabilities may differ, beyond MARGIN."""
        return 0.0

    @classmethod
    def serves(cls, score: Score) -> bool:
        return not score.is_regression()

    def label_conformities(
        self, score: LabelScore, outputs: Tensor, labels: Tensor, noise: Tensor | None
    ) -> Tensor:
        return score.plain_label_conformities(outputs, labels, noise, self.combine)

    def measure(
        self, score: Score, outputs: Tensor, targets: Tensor, noise: Tensor | None, draw: Draw
    ) -> tuple[Tensor, None]:
        assert isinstance(score, LabelScore)
        labels = targets.to(outputs.device)
        pool = self.on(outputs.device)
        found = pool.label_conformities(score, outputs, labels, score.own_noise(noise))
        error = self.rounding_error(found.dtype)
        found = score.refined(found, outputs, labels, noise, pool.combine)
        return score.scores_from(found, error), None

    def sets(
        self, score: Score, operands: Operands, noise: Tensor | None, draw: Draw
    ) -> tuple[Tensor, Tensor]:
        def formula(outputs: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
            return score.sets(self._probabilities(score, outputs), thresholds, noise)[:, 0]

        sets = score.as_result(operands.map(formula, noise), operands.classes_first)
        return sets, operands.same_index(self.index)

    def ballots(self, score: Score, operands: Operands) -> tuple[Tensor, Tensor]:
        method = self.method()
        kernel = None if method is None else score.kernel(method, operands.point_axes, False)
        if kernel is None:
            return only_ballot(self.sets(score, operands, None, None)[0].unsqueeze(-2))
        return only_ballot(kernel.run(operands, self.parameters, None, None).unsqueeze(-2))

    def nested_sets(self, score: Score, outputs: Tensor, noise: Tensor | None) -> NestedSets:
        return score.nested_sets(self._probabilities(score, outputs), noise)

    def _probabilities(self, score: Score, outputs: Tensor) -> Tensor:
        assert isinstance(score, LabelScore)
        return self.combine(score, outputs.to(score.working_dtype(outputs)))

    def as_one_model(self, score: LabelScore, outputs: Tensor) -> tuple[Score, Tensor]:
        pool = self.on(outputs.device)

        def formula(outputs: Tensor) -> Tensor:
            return pool.combine(score, outputs.to(probability_dtype(outputs)))

        return score.on_probabilities(), in_chunks(formula, outputs)


class Rounding(NamedTuple):
    """How far another back end may move a pool's locations, which are its first L columns.

    Attributes:
        base, shift: Each [n, 1, L]. Every back end ends by rounding their sum.
        sensitivity: [n, 1]. Before that, its sum may differ by MARGIN times this.
        magnitude: The size [n, 1] of the numbers that were added up.
    """

    base: Tensor
    shift: Tensor
    sensitivity: Tensor
    magnitude: Tensor

    def margin(self) -> Tensor:
        """Return by how much [n, 1] the interval is widened on each side."""
        return ROUNDING * torch.finfo(self.magnitude.dtype).eps * self.magnitude.detach()

    def extremes(self, predictions: Tensor) -> list[Tensor]:
        """Return the lowest and the highest predictions that any back end can give."""
        reach = MARGIN * self.sensitivity[..., None]
        others = predictions[..., self.base.shape[-1] :]
        return [torch.cat([self.base + (self.shift + way), others], -1) for way in (-reach, reach)]


class Pooled(NamedTuple):
    """What a pool of regressors gives: predictions [n, 1, D], and their rounding if it has any."""

    predictions: Tensor
    rounding: Rounding | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class IntervalPool(Pool):
    """A pool of regressors."""

    # The score of the pool's predictions, if it is not the models' own.
    own_score: ClassVar[RegressionScore | None] = None

    @abstractmethod
    def combine(self, score: RegressionScore, outputs: Tensor) -> Pooled:
        """Pool predictions [n, K, D] in float32 or float64, whose meaning `score` gives."""

    @classmethod
    def serves(cls, score: Score) -> bool:
        return score.is_regression()

    def score_after(self, score: RegressionScore) -> RegressionScore:
        return score if self.own_score is None else self.own_score

    def measure(
        self, score: Score, outputs: Tensor, targets: Tensor, noise: Tensor | None, draw: Draw
    ) -> tuple[Tensor, None]:
        assert isinstance(score, RegressionScore)
        predictions, rounding = self.combine(score, score.prepare(outputs).cpu())
        after = self.score_after(score)
        scores = after.covering_scores(predictions, targets)
        # Another back end may round both the centre and the radius differently.
        may_move = 2 * scores.abs()
        if rounding is not None:
            may_move = after.in_score_units(predictions, rounding.sensitivity) + may_move
        scores = scores + (MARGIN * may_move).nan_to_num(0, 0)
        if rounding is not None:
            _count_wide_margins_(scores, after, predictions, rounding, targets)
        return scores, None

    def sets(
        self, score: Score, operands: Operands, noise: Tensor | None, draw: Draw
    ) -> tuple[Tensor, Tensor]:
        intervals = self._intervals(score, operands)[..., 0, :]
        return score.as_result(intervals, False), operands.same_index(self.index)

    def ballots(self, score: Score, operands: Operands) -> tuple[Tensor, Tensor]:
        return only_ballot(self._intervals(score, operands))

    def nested_sets(self, score: Score, outputs: Tensor, noise: Tensor | None) -> NestedSets:
        assert isinstance(score, RegressionScore)
        predictions, rounding = self.combine(score, score.prepare(outputs))
        margin = None if rounding is None else rounding.margin()
        after = self.score_after(score)
        return lambda thresholds: after.sets(predictions, thresholds, None, margin)

    def _intervals(self, score: Score, operands: Operands) -> Tensor:
        """Return the intervals [*points, 1, 2], crossed where they are empty."""

        def formula(outputs: Tensor, thresholds: Tensor) -> Tensor:
            return self.nested_sets(score, outputs, None)(thresholds)

        return operands.map(formula)

    def as_one_model(self, score: RegressionScore, outputs: Tensor) -> tuple[Score, Tensor]:
        pooled = self.combine(score, score.prepare(outputs.cpu()))
        return self.score_after(score), pooled.predictions


def _count_wide_margins_(
    scores: Tensor, score: RegressionScore, predictions: Tensor, rounding: Rounding, targets: Tensor
) -> None:
    """Lower the scores [n, 1] of the points whose margin is a real part of their interval.

    That happens where forecasts are far larger than their errors, and it would add to the coverage.
    A small margin stays on top of the score, so that targets at the same distance still tie.
    """
    errors = (targets[:, None] - score.centres(predictions).double()).abs()
    margin = rounding.margin() * (1 - MARGIN)
    counted = (margin - _UNCOUNTED_MARGIN * errors).minimum(errors)
    (rows,) = (counted[:, 0] > 0).nonzero(as_tuple=True)
    lowered = [
        score.covering_scores(extreme[rows], targets[rows], margin[rows], counted[rows])
        for extreme in rounding.extremes(predictions)
    ]
    on_any_back_end = torch.maximum(*lowered)
    on_any_back_end += (2 * MARGIN * on_any_back_end.abs()).nan_to_num(0, 0)
    scores[rows] = scores[rows].minimum(on_any_back_end)


def plain_gate(count: int, sharpness: float) -> Tensor:
    """Return the gate of a blend that treats its models alike. See `split_gate`."""
    values = [0.0] * count + [sharpness] + [1.0] * count
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def split_gate(gate: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the parts of a *gate* [..., 2K + 1], which weighs the models of a blend.

    Returns:
        The biases [..., K], which are the logs of fixed weights. The sharpness [..., 1], which says
        how much more a model counts where it is surer. The factors [..., K], which correct a model
        that is too sure or too unsure of itself.
    """
    count = gate.shape[-1] // 2
    return gate[..., :count], gate[..., count : count + 1], gate[..., count + 1 :]


def gate_among(gate: Tensor, models: tuple[int, ...]) -> Tensor:
    """Return the gate of only these models."""
    biases, sharpness, factors = split_gate(gate)
    return torch.cat([biases[list(models)], sharpness, factors[list(models)]])
