"""Estimate a rule's mean size on auxiliary points, and how sure that estimate is."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstable._scoring.base import Scorer, stacked_source

_BAND = 2.5  # Sizes are averaged over levels within this many standard errors of alpha.
_LEVELS = 5
_LEAST_MISSES = 5  # Rules are compared at a level where at least this many points are missed.


class Trial(NamedTuple):
    """A rule's mean size, and each point's influence [N] on its logarithm."""

    size: float
    influence: Tensor


class Judge:
    """Measures rules at several levels around alpha, since one sample quantile is too noisy."""

    def __init__(
        self, targets: Tensor, noise: Tensor | None, examples: Tensor, alpha: float
    ) -> None:
        self._targets, self._noise, self._examples = targets, noise, examples
        points = len(targets)
        self.level = alpha = max(alpha, min(0.5, _LEAST_MISSES / points))
        reach = min(_BAND * math.sqrt(alpha * (1 - alpha) / points), 0.75 * min(alpha, 1 - alpha))
        levels = torch.linspace(
            1 - alpha - reach, 1 - alpha + reach, _LEVELS, dtype=torch.float64, device="cpu"
        )
        self._width = 2 * reach
        self._places = (levels * (points + 1) - 1).round().long().clamp(0, points - 1)

    def each(self, scorer: Scorer, outputs: Tensor) -> list[Trial]:
        """Try each candidate of outputs [N, K, D] alone."""
        return self.alone(scorer, outputs, *self.ranked(scorer, outputs))

    def ranked(self, scorer: Scorer, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sorted scores [K, N], and each point's ranks [K, N] from 0."""
        scores = scorer.scores(outputs, self._targets, self._noise).T.contiguous()
        ordered = torch.from_numpy(np.sort(scores.numpy()))
        return ordered, torch.searchsorted(ordered, scores)

    def alone(self, scorer: Scorer, outputs: Tensor, ordered: Tensor, ranks: Tensor) -> list[Trial]:
        sizes = self._sizes(scorer, outputs, ordered[:, self._places])
        return [self._trial(ranks[k], sizes[..., k]) for k in range(len(ranks))]

    def selected(
        self, scorer: Scorer, outputs: Tensor, ordered: Tensor, ranks: Tensor, index: Tensor
    ) -> Trial:
        """Try the recalibrated choice of the candidates `index` [N]."""
        effective = ranks.gather(0, index[None])[0]
        ascending = effective.sort().values
        sizes = self._sizes(scorer, outputs, ordered[:, ascending[self._places]])
        chosen = sizes.take_along_dim(index[None, :, None], 2)[..., 0]
        return self._trial(torch.searchsorted(ascending, effective), chosen)

    def error(self, trial: Trial, other: Trial) -> float:
        """Return the standard error of the log of their ratio. Only examples are independent."""
        gaps = (trial.influence - other.influence).nan_to_num(0, 0, 0)
        sums = self._examples.bincount(gaps - gaps.mean())
        return min(float(sums.norm()) / len(gaps), 100.0)

    def _sizes(self, scorer: Scorer, outputs: Tensor, thresholds: Tensor) -> Tensor:
        """Return the sizes [levels, N, K] at thresholds [K, levels]."""
        sources = [stacked_source(outputs, row) for row in thresholds.T.contiguous()]
        return torch.stack(
            [scorer.sizes(each, self._noise, self._targets).cpu() for each in sources]
        )

    def _trial(self, ranks: Tensor, sizes: Tensor) -> Trial:
        """Summarise ranks [N] and sizes [levels, N]."""
        sizes, places = sizes.double(), self._places
        logs = sizes.mean(1).clamp(min=1e-300).log()
        # A point counts through its own size, and through pushing up the thresholds below it.
        is_above = ranks > (places[1:, None] + places[:-1, None]) / 2
        influence = (logs.diff()[:, None] * is_above).sum(0) / self._width
        influence += (sizes / logs.exp()[:, None]).mean(0)
        return Trial(float(logs.mean().exp()) if sizes.any() else 0.0, influence)
