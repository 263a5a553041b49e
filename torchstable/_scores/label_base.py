"""What every score for classification does, given the score of each class. See `labels`."""

from __future__ import annotations  # Torch 2.6 cannot compile a union on an inner function.

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchstable._core.devices import probability_dtype, widest_float
from torchstable._core.modes import is_exporting_stock
from torchstable._core.rowwise import in_chunks
from torchstable._kernels import labels as operators
from torchstable._kernels.labels.contract import Scoring
from torchstable._kernels.rules.contract import MARGIN
from torchstable._scores import saturation
from torchstable._scores.base import NestedSets, Score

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
            is_top = class_numbers(probabilities) == probabilities.argmax(-1, keepdim=True)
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


def below_top(logits: Tensor) -> Tensor:
    """Return a new tensor of logits less each row's largest. Infinite ones tie among themselves."""
    # ONNX makes every constant in float32 first.
    largest = torch.finfo(torch.float32 if is_exporting_stock() else logits.dtype).max
    logits = logits.clamp(-largest, largest)
    return logits.sub_(logits.amax(-1, keepdim=True))


def normalise_(weights: Tensor) -> Tensor:
    """Divide rows by their sums, in place. `softmax` would lose the tail of a long row."""
    return weights.div_(weights.sum(-1, keepdim=True))


def class_numbers(probabilities: Tensor) -> Tensor:
    return torch.arange(probabilities.shape[-1], device=probabilities.device)
