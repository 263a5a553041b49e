"""Scores for classification. Each is a function of one model's class probabilities.

To add one, subclass `LabelScore`, write `score_classes`, and enter it in `LABEL_SCORES`. It gets
noise only if it also returns True from `is_random`. If it has settings, make it a frozen dataclass.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstable import scores
from torchstable._core.checks import check_choice
from torchstable._core.devices import probability_dtype, widest_float
from torchstable._core.modes import is_exporting_stock
from torchstable._core.rowwise import in_chunks, stable_sort
from torchstable._kernels import labels as operators
from torchstable._kernels.labels import contract
from torchstable._kernels.labels.contract import NEGLIGIBLE, Scoring
from torchstable._kernels.rules.contract import MARGIN, Method
from torchstable._scores import saturation
from torchstable._scores.base import HeadKernel, NestedSets, Operands, Score

LabelScoreArgument = str | scores.RAPS | scores.SAPS | Callable[[Tensor], Tensor]

LOOK_LIKE_PROBABILITIES = (
    "look like probabilities, which as logits give valid but poor sets: build the head with "
    "from_logits=False"
)

# Gives the probabilities [n, M, C] of outputs [n, K, D], under a score.
ToProbabilities = Callable[[Any, Tensor], Tensor]

_ULPS_OF_MARGIN = 64  # A softmax differs by a few units in the last place between devices.


@dataclasses.dataclass(frozen=True, kw_only=True)
class LabelScore(Score):
    """A score of each class, computed in the widest type that the device has.

    The methods work with the *conformity*, which is `offset` less the score. Unless empty sets are
    allowed, the top class has an infinite conformity, so every set holds it. So has every class
    of a row with a NaN.

    Attributes:
        from_logits: Whether the outputs are logits, and not probabilities.
        allow_empty: Whether a set may leave out the top class.
        binary: Whether a model gives one number, for class 1 of two.
        is_saturated: Whether this is the form that `saturation` describes.
    """

    from_logits: bool = True
    allow_empty: bool = False
    binary: bool = False
    is_saturated: bool = False

    offset: ClassVar[float] = 0.0
    # Whether the sets depend on the probabilities' values, and not only on their order.
    needs_true_probabilities: ClassVar[bool] = True

    def score_classes(self, probabilities: Tensor, noise: Tensor | None) -> Tensor:
        """Return the score of every class, for probabilities [n, M, C] and noise [n] or None.

        Every subclass defines this, except a `RankScore`, which works with conformities instead.
        """
        raise NotImplementedError(f"{type(self).__name__} must define score_classes")

    def classes(self, width: int) -> int:
        return 2 if self.binary else width

    def on_probabilities(self) -> Self:
        """Return the same score for outputs that are the probabilities of all classes."""
        return dataclasses.replace(self, from_logits=False, binary=False)

    def scoring(self) -> Scoring | None:
        """Return the score as the kernels know it, if they do."""
        return None

    def working_dtype(self, outputs: Tensor) -> torch.dtype:
        return widest_float(outputs.device)

    def with_all_classes(self, outputs: Tensor) -> Tensor:
        """Return the outputs [..., C] of every class, which a binary model gives only one of."""
        if not self.binary:
            return outputs
        outputs = outputs.to(probability_dtype(outputs))
        other = torch.zeros_like(outputs) if self.from_logits else 1 - outputs
        return torch.cat([other, outputs], -1)

    def probabilities(self, outputs: Tensor) -> Tensor:
        """Return probabilities [..., C] in the outputs' type. A row with a NaN is all NaN."""
        outputs = self.with_all_classes(outputs)
        if self.from_logits:
            logits = below_top(outputs)
            return normalise_((saturation.squeezed(logits) if self.is_saturated else logits).exp_())
        probabilities = outputs.clamp(min=0)
        return probabilities + probabilities.sum(-1, keepdim=True) * 0  # This spreads a NaN.

    def prepare(self, outputs: Tensor) -> Tensor:
        return self.probabilities(outputs.to(self.working_dtype(outputs)))

    def conformities(self, probabilities: Tensor, noise: Tensor | None) -> Tensor:
        """Return the conformity of every class, [n, M, C]."""
        found = self.score_classes(probabilities, self.own_noise(noise))
        found = found.detach().to(probabilities.dtype)
        is_kept = found.isnan() | probabilities[..., :1].isnan()
        if not self.allow_empty:
            is_top = _class_numbers(probabilities) == probabilities.argmax(-1, keepdim=True)
            is_kept = is_kept | is_top
        return (-found).masked_fill(is_kept, torch.inf)

    def label_conformities(
        self, probabilities: Tensor, outputs: Tensor, labels: Tensor, noise: Tensor | None
    ) -> Tensor:
        """Return the conformity [n, M] of labels [n]. The probabilities come from `outputs`."""
        found = self.conformities(probabilities, noise)
        return found.take_along_dim(labels[:, None, None], -1)[..., 0]

    def plain_label_conformities(
        self,
        outputs: Tensor,
        labels: Tensor,
        noise: Tensor | None,
        to_probabilities: ToProbabilities,
    ) -> Tensor:
        """Apply `label_conformities` to a whole batch, a chunk at a time."""

        def formula(outputs: Tensor, labels: Tensor, noise: Tensor | None) -> Tensor:
            probabilities = to_probabilities(self, outputs.to(self.working_dtype(outputs)))
            return self.label_conformities(probabilities, outputs, labels, noise)

        return in_chunks(formula, outputs, labels, noise)

    def score_targets(self, outputs: Tensor, targets: Tensor, noise: Tensor | None) -> Tensor:
        labels = targets.to(outputs.device)
        to_probabilities: ToProbabilities = type(self).probabilities
        if (scoring := self.scoring()) is None:
            found = self.plain_label_conformities(outputs, labels, noise, to_probabilities)
        else:
            found = operators.label_conformity(
                outputs, labels, None, self.own_noise(noise), 1.0, scoring
            )
        return self.scores_from(self.refined(found, outputs, labels, noise, to_probabilities))

    def refined(
        self,
        conformities: Tensor,
        outputs: Tensor,
        labels: Tensor,
        noise: Tensor | None,
        to_probabilities: ToProbabilities,
    ) -> Tensor:
        """Work out again the labels' conformities [n, M] that are too near 0, and stretch them."""
        if not self.may_saturate():
            return conformities
        conformities = conformities.to(widest_float(conformities.device))
        is_near_zero = (conformities >= 0) & (conformities < saturation.SATURATED)
        (rows,) = is_near_zero.any(1).nonzero(as_tuple=True)
        if len(rows):
            noise = None if noise is None or not self.is_random() else noise[rows]
            exact = self.saturated().plain_label_conformities(
                outputs[rows], labels[rows], noise, to_probabilities
            )
            conformities[rows] = saturation.stretched(exact).where(
                is_near_zero[rows], conformities[rows]
            )
        return conformities

    def may_saturate(self) -> bool:
        """Whether a tiny conformity is a tiny probability, whose digits can be worked out."""
        return False

    def saturates_at(self, thresholds: Tensor) -> bool:
        return self.may_saturate() and bool(saturation.is_saturated(1 - thresholds).any())

    def saturated(self) -> Self:
        return dataclasses.replace(self, is_saturated=self.may_saturate())

    def keeps_everything(self, thresholds: Tensor, width: int, device: torch.device) -> Tensor:
        """Scores are highest where a model is sure of another class, or else knows nothing."""
        classes = self.classes(width)
        extremes = torch.zeros(3, 1, classes, dtype=widest_float(device), device="cpu")
        extremes[0, 0, 0] = extremes[1, 0, -1] = 1
        extremes[2] = 1 / classes
        least = self.conformities(extremes.to(device), None).min().cpu().double()
        if least == torch.inf:  # There is only one class, or the score is undefined there.
            return super().keeps_everything(thresholds, width, device)
        return self.offset - thresholds <= least + self._slack(least)

    def _slack(self, conformity: Tensor) -> Tensor:
        """Return how far above a conformity a threshold may put its cut, and still keep it."""
        return MARGIN * conformity.abs().nan_to_num(0, 0, 0)

    def scores_from(self, conformities: Tensor, error: float = 0.0) -> Tensor:
        """Return float64 scores on the CPU, raised for this relative error in the probabilities."""
        conformities = conformities.cpu().double()
        return self.offset - conformities + error * self._sensitivity(conformities)

    def _sensitivity(self, conformities: Tensor) -> Tensor:
        """Return how far conformities move with a relative error in the probabilities."""
        return conformities.abs().nan_to_num(0, 0)

    def own_noise(self, noise: Tensor | None) -> Tensor | None:
        """Drop noise that is there for another model's score."""
        return noise if self.is_random() else None

    def sets(self, values: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
        return self.nested_sets(values, noise)(thresholds)

    def nested_sets(self, values: Tensor, noise: Tensor | None) -> NestedSets:
        scores = -self.conformities(values, noise)
        margin = _ULPS_OF_MARGIN * torch.finfo(values.dtype).eps
        return lambda limits: scores <= torch.atleast_3d(limits * (1 + margin * limits.sign()))

    def sizes(self, values: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
        return self.sets(values, thresholds, noise).sum(-1, dtype=torch.float32)

    def as_result(self, sets: Tensor, classes_first: bool) -> Tensor:
        return sets.mT.contiguous() if classes_first else sets


@dataclasses.dataclass(frozen=True)
class OwnLabelScore(LabelScore):
    """A user's function from probabilities [n, C] to scores [n, C]."""

    function: Callable[[Tensor], Tensor]

    def score_classes(self, probabilities: Tensor, noise: Tensor | None) -> Tensor:
        rows = probabilities.flatten(0, -2)
        found = self.function(rows)
        if found.shape != rows.shape:
            raise ValueError(
                f"score must map probabilities {list(rows.shape)} to scores of the same shape, "
                f"got {list(found.shape)}"
            )
        return found.reshape(probabilities.shape)


class Ranked(NamedTuple):
    """Some classes of each row, by their place in the order of falling probability.

    Attributes:
        row: The probabilities [n, M, C] of all classes.
        ranks: How many classes come before each.
        own: Each one's probability.
        after: The probability of all classes that come after it.
        uniform: The row's noise [n, 1, 1], or 1.
    """

    row: Tensor
    ranks: Tensor
    own: Tensor
    after: Tensor
    uniform: Tensor | float


@dataclasses.dataclass(frozen=True)
class RankScore(LabelScore):
    """A score that grows with a class's rank, and that the kernels know.

    It is computed in float32 unless the outputs have more. The conformity is 1 - score, worked out
    from the probability ranked after a class, which keeps its digits where the score is nearly 1.
    """

    offset: ClassVar[float] = 1.0

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "scoring" not in vars(cls):
            raise TypeError(
                f"{cls.__name__} would inherit a kernel, which would run in place of its own "
                "formula: subclass LabelScore, or give it kernels and a `scoring` of its own"
            )

    @abstractmethod
    def conformity(self, classes: Ranked) -> Tensor:
        """Return 1 - score."""

    @abstractmethod
    def scoring(self) -> Scoring: ...

    @classmethod
    @abstractmethod
    def from_scoring(cls, scoring: Scoring) -> Self:
        """Undo `scoring`."""

    def working_dtype(self, outputs: Tensor) -> torch.dtype:
        return widest_float(outputs.device) if self.is_saturated else probability_dtype(outputs)

    def conformities(self, probabilities: Tensor, noise: Tensor | None) -> Tensor:
        own, order = stable_sort(probabilities, descending=True)
        ranks = torch.arange(own.shape[-1], dtype=own.dtype, device=own.device)
        after = pad(own, (0, 1)).flip(-1).cumsum(-1).flip(-1)[..., 1:]
        found = self._conformity_at(probabilities, ranks, own, after, noise)
        return found.scatter(-1, order, found)

    def label_conformities(
        self, probabilities: Tensor, outputs: Tensor, labels: Tensor, noise: Tensor | None
    ) -> Tensor:
        """Rank the label with no sort, and behind every class that rounding could put first.

        A class with exactly the label's outputs is its twin on every back end, so the lower index
        decides between those two.
        """
        labels = labels[:, None, None]
        own = probabilities.take_along_dim(labels, -1)
        classes = _class_numbers(probabilities)
        outputs = self.with_all_classes(outputs)
        is_twin = outputs == outputs.take_along_dim(labels, -1)
        if probabilities.shape[1] < outputs.shape[1]:  # In a pool, every model must agree.
            is_twin = is_twin.all(1, keepdim=True)
        negligible = torch.finfo(own.dtype).tiny if self.is_saturated else NEGLIGIBLE
        may_lead = probabilities >= own * (1 - MARGIN) - negligible
        is_before = (classes < labels).where(is_twin, may_lead)
        ranks = is_before.sum(-1, keepdim=True, dtype=probabilities.dtype)
        after = probabilities.masked_fill(is_before | (classes == labels), 0).sum(-1, keepdim=True)
        found = self._conformity_at(probabilities, ranks, own, after, noise)
        return found.masked_fill(probabilities[..., :1].isnan(), torch.inf)[..., 0]

    def _conformity_at(
        self, row: Tensor, ranks: Tensor, own: Tensor, after: Tensor, noise: Tensor | None
    ) -> Tensor:
        uniform = 1.0 if noise is None else noise.to(row.dtype)[:, None, None]
        found = self.conformity(Ranked(row, ranks, own, after, uniform))
        return found if self.allow_empty else found.masked_fill(ranks == 0, torch.inf)

    def nested_sets(self, values: Tensor, noise: Tensor | None) -> NestedSets:
        lenient = self.from_scoring(self.scoring().lenient())
        conformities = lenient.conformities(values, self.own_noise(noise))
        # A NaN is below nothing, so its row keeps every class.
        return lambda thresholds: ~(conformities < self._least_kept(thresholds, values.dtype))

    def _least_kept(self, thresholds: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the least conformity that a set keeps, with the margins for rounding."""
        exact = (1 - torch.atleast_3d(thresholds)).to(dtype)
        lowered = torch.minimum(exact * (1 - MARGIN), exact * (1 + MARGIN))
        least = lowered - self.scoring().absolute_margin(dtype)
        if not self.is_saturated:
            return least
        return (saturation.unstretched(exact) * (1 - MARGIN)).where(
            saturation.is_saturated(exact), least
        )

    def _slack(self, conformity: Tensor) -> Tensor:
        margin = 0.0 if self.may_saturate() else self.scoring().absolute_margin(torch.float32)
        return super()._slack(conformity) + margin

    def kernel(self, method: Method, point_axes: int, classes_first: bool) -> HeadKernel | None:
        if self.is_saturated:
            return None
        settings = method, self.scoring(), point_axes, classes_first
        return HeadKernel(operators.label_head, True, settings)

    def candidate_sizes(self, operands: Operands, noise: Tensor | None) -> Tensor:
        if self.is_saturated:
            return self.plain_candidate_sizes(operands, self.own_noise(noise))
        return operators.label_sizes(
            *operands.tensors(), self.own_noise(noise), self.scoring(), operands.point_axes
        )

    def chosen_sets(self, operands: Operands, noise: Tensor | None, index: Tensor | None) -> Tensor:
        return super().chosen_sets(operands, self.own_noise(noise), index)

    def candidate_sets(self, operands: Operands, noise: Tensor | None) -> Tensor:
        candidates = range(operands.count_candidates())
        sets = [self.chosen_sets(operands, noise, operands.same_index(k)) for k in candidates]
        return torch.stack(sets, -2)

    def _as_scoring(self, kind: int, weight: float = 0.0, free_ranks: int = 0) -> Scoring:
        return Scoring(kind, weight, free_ranks, self.from_logits, self.allow_empty, self.binary)


@dataclasses.dataclass(frozen=True)
class LACScore(RankScore):
    """1 - p, where p is the class's probability."""

    needs_true_probabilities: ClassVar[bool] = False

    def may_saturate(self) -> bool:
        return True

    def conformity(self, classes: Ranked) -> Tensor:
        return classes.own

    def conformities(self, probabilities: Tensor, noise: Tensor | None) -> Tensor:
        """Only the top class needs its rank, so there is no sort."""
        if self.allow_empty:
            return probabilities
        return probabilities.scatter(-1, probabilities.argmax(-1, keepdim=True), torch.inf)

    def sets(self, values: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
        is_out = values < self._least_kept(thresholds, values.dtype)
        if not self.allow_empty:  # This copies a mask, where `conformities` would copy floats.
            is_out = is_out.scatter(-1, values.argmax(-1, keepdim=True), False)
        return ~is_out

    def scoring(self) -> Scoring:
        return self._as_scoring(contract.LAC)

    @classmethod
    def from_scoring(cls, scoring: Scoring) -> Self:
        return cls(**_flags_of(scoring))


@dataclasses.dataclass(frozen=True)
class APSScore(RankScore):
    """m + u * p, where m is the probability ranked before the class, and u the noise.

    RAPS adds a `penalty` for each rank past the first `free_ranks`.
    """

    penalty: float = 0.0
    free_ranks: int = 0

    def is_random(self) -> bool:
        return True

    def may_saturate(self) -> bool:
        """Given probabilities miss a sum of 1 by more than the tiny ones weigh."""
        return self.from_logits

    def conformity(self, classes: Ranked) -> Tensor:
        found = classes.after + (1 - classes.uniform) * classes.own
        if self.penalty:
            found = found - self.penalty * (classes.ranks + (1 - self.free_ranks)).clamp(min=0)
        if not self.from_logits:  # Given probabilities need not sum to exactly 1.
            found = found + (1 - classes.row.sum(-1, keepdim=True))
        return found

    def scoring(self) -> Scoring:
        return self._as_scoring(contract.APS, self.penalty, self.free_ranks)

    @classmethod
    def from_scoring(cls, scoring: Scoring) -> Self:
        return cls(scoring.weight, scoring.free_ranks, **_flags_of(scoring))


@dataclasses.dataclass(frozen=True)
class SAPSScore(RankScore):
    """u * max(p) for the top class, and max(p) + (r - 1 + u) * weight at a later rank r."""

    weight: float = scores.SAPS().weight

    def is_random(self) -> bool:
        return True

    def conformity(self, classes: Ranked) -> Tensor:
        top = classes.row.amax(-1, keepdim=True)
        later = top + (classes.ranks - 1 + classes.uniform) * self.weight
        return 1 - (classes.uniform * top).where(classes.ranks == 0, later)

    def _sensitivity(self, conformities: Tensor) -> Tensor:
        """The score errs by a share of max(p), however small its conformity is."""
        return super()._sensitivity(conformities) + 1

    def scoring(self) -> Scoring:
        return self._as_scoring(contract.SAPS, self.weight)

    @classmethod
    def from_scoring(cls, scoring: Scoring) -> Self:
        return cls(scoring.weight, **_flags_of(scoring))


# The scores that users may name. A head sets their flags.
LABEL_SCORES: dict[str, LabelScore] = {
    "lac": LACScore(),
    "aps": APSScore(),
    "raps": APSScore(scores.RAPS().penalty, scores.RAPS().free_ranks),
    "saps": SAPSScore(),
}

_BY_KIND: dict[int, type[RankScore]] = {
    contract.LAC: LACScore,
    contract.APS: APSScore,
    contract.SAPS: SAPSScore,
}


def label_score(
    argument: LabelScoreArgument, *, from_logits: bool, allow_empty: bool, binary: bool = False
) -> LabelScore:
    """Return the score that a user's `score` argument stands for."""
    score: LabelScore
    if isinstance(argument, scores.RAPS):
        score = APSScore(argument.penalty, argument.free_ranks)
    elif isinstance(argument, scores.SAPS):
        score = SAPSScore(argument.weight)
    elif callable(argument):
        score = OwnLabelScore(argument)
    else:
        score = LABEL_SCORES[check_choice("score", argument, LABEL_SCORES)]
    return dataclasses.replace(
        score, from_logits=from_logits, allow_empty=allow_empty, binary=binary
    )


def score_from_scoring(scoring: Scoring) -> RankScore:
    """Return the score that an operator's arguments stand for."""
    if scoring.kind not in _BY_KIND:
        raise ValueError(f"kind must be one of {list(_BY_KIND)}, got {scoring.kind}")
    return _BY_KIND[scoring.kind].from_scoring(scoring)


def _flags_of(scoring: Scoring) -> dict[str, Any]:
    return {
        "from_logits": scoring.from_logits,
        "allow_empty": scoring.allow_empty,
        "binary": scoring.binary,
    }


def check_probabilities(name: str, outputs: Tensor) -> None:
    """Raise if outputs that are said to be probabilities are not. This waits for the device."""
    if not outputs.numel():
        return
    lowest, highest = outputs.amin(), outputs.amax()
    if highest.isnan():  # It would hide the others.
        lowest, highest = outputs.nan_to_num(0).aminmax()
    if lowest < 0 or highest > 1.001:
        raise ValueError(
            f"{name} must hold probabilities from 0 to 1, since the head has from_logits=False"
        )


def look_like_probabilities(logits: Tensor, binary: bool = False) -> bool:
    """Whether all rows of some model's logits [N, K, C] could be probabilities, but for NaN."""
    logits = logits.float()
    totals = logits.sum(-1)
    if binary:  # A few logits can lie from 0 to 1 by chance.
        could_be = (totals >= 0) & (totals <= 1) & (len(logits) >= 30)
    else:
        could_be = (logits.amin(-1) >= 0) & ((totals - 1).abs() < 0.02) & (logits.shape[-1] > 1)
    return bool(((could_be | totals.isnan()).all(0) & could_be.any(0)).any())


def below_top(logits: Tensor) -> Tensor:
    """Return a new tensor of logits less each row's largest. Infinite ones tie among themselves."""
    # ONNX makes every constant in float32 first.
    largest = torch.finfo(torch.float32 if is_exporting_stock() else logits.dtype).max
    logits = logits.clamp(-largest, largest)
    return logits.sub_(logits.amax(-1, keepdim=True))


def normalise_(weights: Tensor) -> Tensor:
    """Divide rows by their sums, in place. `softmax` would lose the tail of a long row."""
    return weights.div_(weights.sum(-1, keepdim=True))


def _class_numbers(probabilities: Tensor) -> Tensor:
    return torch.arange(probabilities.shape[-1], device=probabilities.device)
