"""A score of its own for each model."""

import dataclasses
from collections.abc import Sequence
from typing import NoReturn

import torch
from torch import Tensor

from torchstable._core.sets import take_candidate
from torchstable._scores.base import NestedSets, Operands, Score


@dataclasses.dataclass(frozen=True)
class MixedScore(Score):
    """Gives each model's outputs to that model's score, and joins the results."""

    parts: tuple[Score, ...]

    def _has_no_formula(self, *_: object) -> NoReturn:
        raise TypeError("a mixed score has no one formula: use its methods for whole batches")

    sets = sizes = _has_no_formula  # type: ignore[assignment]

    def prepare(self, outputs: Tensor) -> Tensor:
        return outputs  # Each part prepares its own.

    def as_result(self, sets: Tensor, classes_first: bool) -> Tensor:
        return self.parts[0].as_result(sets, classes_first)

    def nested_sets(self, values: Tensor, noise: Tensor | None) -> NestedSets:
        nested = [
            part.nested_sets(part.prepare(values[:, k : k + 1, : part.columns()]), noise)
            for k, part in enumerate(self.parts)
        ]
        return lambda thresholds: torch.cat(
            [sets_at(thresholds[:, k : k + 1]) for k, sets_at in enumerate(nested)], 1
        )

    def score_targets(self, outputs: Tensor, targets: Tensor, noise: Tensor | None) -> Tensor:
        scores = [
            part.score_targets(outputs[:, k : k + 1, : part.columns()], targets, noise)
            for k, part in enumerate(self.parts)
        ]
        return torch.cat(scores, 1)

    def is_regression(self) -> bool:
        return self.parts[0].is_regression()

    def is_random(self) -> bool:
        return any(part.is_random() for part in self.parts)

    def columns(self) -> int | None:
        return max(part.columns() or 0 for part in self.parts) or None

    def classes(self, width: int) -> int:
        return self.parts[0].classes(width)

    def among(self, models: tuple[int, ...]) -> Score:
        return one_or_mixed([self.parts[k] for k in models])

    def for_pool(self) -> Score | None:
        """Probabilities are pooled under the first score. Predictions of unlike kinds are not."""
        return None if self.is_regression() else self.parts[0]

    def as_in_version1(self) -> Score:
        return MixedScore(tuple(part.as_in_version1() for part in self.parts))

    def saturates_at(self, thresholds: Tensor) -> bool:
        return any(part.saturates_at(thresholds) for part in self.parts)

    def saturated(self) -> Score:
        return MixedScore(tuple(part.saturated() for part in self.parts))

    def keeps_everything(self, thresholds: Tensor, width: int, device: torch.device) -> Tensor:
        pairs = zip(self.parts, thresholds.split(1, 1), strict=True)
        return torch.cat([part.keeps_everything(own, width, device) for part, own in pairs], 1)

    def candidate_sizes(self, operands: Operands, noise: Tensor | None) -> Tensor:
        sizes = [part.candidate_sizes(own, noise) for part, own in self._split(operands)]
        return torch.cat(sizes, -1)

    def candidate_sets(self, operands: Operands, noise: Tensor | None) -> Tensor:
        sets = [part.candidate_sets(own, noise) for part, own in self._split(operands)]
        return torch.cat(sets, -2)

    def chosen_sets(self, operands: Operands, noise: Tensor | None, index: Tensor | None) -> Tensor:
        assert index is not None, "one model has one score"
        sets = [part.chosen_sets(own, noise, None) for part, own in self._split(operands)]
        chosen = take_candidate(torch.stack(sets, -2), index)
        return chosen.mT.contiguous() if operands.classes_first else chosen

    def _split(self, operands: Operands) -> list[tuple[Score, Operands]]:
        """Pair each score with its own model's outputs and thresholds."""
        axes = operands.point_axes
        pairs = []
        for k, part in enumerate(self.parts):
            is_stacked = len(operands.outputs) == 1
            outputs = operands.outputs[0].select(axes, k) if is_stacked else operands.outputs[k]
            if outputs.ndim > axes:  # In a stack, a model with fewer columns is padded.
                outputs = outputs[..., : part.columns()]
            own = operands.replace(
                outputs=[outputs],
                thresholds=operands.thresholds.narrow(int(operands.groups is not None), k, 1),
                width=part.columns() or operands.width,
                classes_first=False,
            )
            pairs.append((part, own))
        return pairs


def one_or_mixed(scores: Sequence[Score]) -> Score:
    return scores[0] if len(scores) == 1 else MixedScore(tuple(scores))
