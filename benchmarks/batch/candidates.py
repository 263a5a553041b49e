"""The K models' conformal sets at any threshold, and the coverage and size of a set.

A label set is a mask [n, C]. A regression set is a union of J intervals [n, J, 2], where an
interval whose lower end lies above its upper end is empty. Nothing here uses torchstable, so that
the baselines share no fault with the methods that they are compared with.
"""

import math
from typing import Self

import torch
from torch import Tensor


class Regressors:
    """Models with the score |y − mean| / scale, from outputs [n, K, 2]."""

    def __init__(self, outputs: Tensor) -> None:
        self.outputs = outputs
        self.means, self.scales = outputs.unbind(2)

    def ensemble(self) -> Self:
        return type(self)(self.outputs.mean(1, keepdim=True))

    def scores(self, targets: Tensor) -> Tensor:
        return (targets[:, None] - self.means).abs() / self.scales

    def sizes(self, thresholds: Tensor) -> Tensor:
        return 2 * self.scales * thresholds

    def sets(self, index: Tensor, thresholds: Tensor) -> Tensor:
        """Return the set of model `index[i]` for each point i."""
        rows = torch.arange(len(index))
        mean, radius = self.means[rows, index], self.scales[rows, index] * thresholds[index]
        return torch.stack([mean - radius, mean + radius], dim=1)[:, None]


class Classifiers:
    """Models with the score 1 − probability, from logits [n, K, C].

    The top class scores 0, so that no set is empty, as in `ConformalClassifier` by default.
    """

    def __init__(self, logits: Tensor) -> None:
        self.probabilities = logits.softmax(2)
        top = logits.max(2, keepdim=True).indices
        self.label_scores = (1 - self.probabilities).scatter_(2, top, 0.0)

    def ensemble(self) -> Self:
        return type(self)(self.probabilities.mean(1, keepdim=True).log())

    def scores(self, targets: Tensor) -> Tensor:
        return self.label_scores[torch.arange(len(targets)), :, targets]

    def sizes(self, thresholds: Tensor) -> Tensor:
        return (self.label_scores <= thresholds[:, None]).sum(2)

    def sets(self, index: Tensor, thresholds: Tensor) -> Tensor:
        """Return the set of model `index[i]` for each point i."""
        return self.label_scores[torch.arange(len(index)), index] <= thresholds[index, None]


Candidates = Regressors | Classifiers


def measure(sets: Tensor, targets: Tensor) -> tuple[float, float]:
    """Return the coverage and the mean size: labels in a mask, or the length of a union."""
    if sets.dtype == torch.bool:
        covered, sizes = sets[torch.arange(len(targets)), targets], sets.sum(1)
    else:
        lower, upper = sets.take_along_dim(sets[..., :1].argsort(1), dim=1).unbind(2)
        covered = ((lower <= targets[:, None]) & (targets[:, None] <= upper)).any(1)
        # From left to right, an interval adds only what lies beyond the earlier ones.
        reached = upper.cummax(1).values.roll(1, dims=1)
        reached[:, 0] = -math.inf
        start = lower.maximum(reached)
        sizes = torch.where(upper > start, upper - start, 0).sum(1)
    return covered.double().mean().item(), sizes.double().mean().item()
