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
from torchstable._core.rowwise import stable_sort
from torchstable._kernels import labels as operators
from torchstable._kernels.labels import contract
from torchstable._kernels.labels.contract import NEGLIGIBLE, Scoring
from torchstable._kernels.rules.contract import MARGIN, Method
from torchstable._scores import saturation
from torchstable._scores.base import HeadKernel, NestedSets, Operands
from torchstable._scores.label_base import LabelScore, class_numbers

LabelScoreArgument = str | scores.RAPS | scores.SAPS | Callable[[Tensor], Tensor]

LOOK_LIKE_PROBABILITIES = (
    "look like probabilities, which as logits give valid but poor sets: build the head with "
    "from_logits=False"
)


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
        classes = class_numbers(probabilities)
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


def look_like_probabilities(logits: Tensor, binary: bool = False, tolerance: float = 0.02) -> bool:
    """Whether all rows of some model's logits [N, K, C] could be probabilities, but for NaN."""
    logits = logits.float()
    totals = logits.sum(-1)
    if binary:  # A few logits can lie from 0 to 1 by chance.
        could_be = (totals >= 0) & (totals <= 1) & (len(logits) >= 30)
    else:
        sums_to_1 = (totals - 1).abs() < tolerance
        could_be = (logits.amin(-1) >= 0) & sums_to_1 & (logits.shape[-1] > 1)
    return bool(((could_be | totals.isnan()).all(0) & could_be.any(0)).any())
