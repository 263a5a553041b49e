"""A weighted mean of the regressors' predictions, in which a surer model counts for more."""

import dataclasses
from typing import Self

import torch
from torch import Tensor

from torchstable._kernels.intervals.contract import LEAST_WEIGHT
from torchstable._kernels.rules.contract import BLEND, Method
from torchstable._rules.pools import IntervalPool, Pooled, Rounding, plain_gate, split_gate
from torchstable._scores.intervals import RegressionScore

USUAL_SHARPNESS = 4.0


@dataclasses.dataclass(frozen=True, eq=False)
class IntervalBlend(IntervalPool):
    """The parameters are a gate. A model's weight is exp(bias) / (factor * spread) ** sharpness."""

    stored_name = BLEND

    @classmethod
    def without_data(
        cls, score: RegressionScore, models: tuple[int, ...], index: int
    ) -> list[Self]:
        mean = plain_gate(len(models), 0.0)
        if not score.has_spreads:  # No model is surer than another, so the blend is the mean.
            return [cls("blend", models, index, mean)]
        sharp = plain_gate(len(models), USUAL_SHARPNESS)
        return [cls("blend", models, index, sharp), cls("mean", models, index, mean)]

    def combine(self, score: RegressionScore, outputs: Tensor) -> Pooled:
        assert self.parameters is not None
        spreads, weights = weigh_by_spread(score, outputs, self.parameters.to(outputs.dtype))
        weights = weights[..., None]
        predictions = score.with_spreads(outputs, spreads)
        # A second pass takes out the rounding of the first, which would grow with K.
        rough = weighted_mean(weights, predictions)
        gaps = predictions - rough
        rest = weighted_mean(weights, gaps)
        rounding = Rounding(
            base=score.locations(rough),
            shift=score.locations(rest),
            sensitivity=weighted_mean(weights, score.locations(gaps).abs()).amax(-1),
            magnitude=weighted_mean(weights, score.locations(predictions).abs()).amax(-1),
        )
        return Pooled(rough + rest, rounding)

    def method(self) -> Method:
        return Method(BLEND, self.index)


def weigh_by_spread(score: RegressionScore, outputs: Tensor, gate: Tensor) -> tuple[Tensor, Tensor]:
    """Return the models' spreads times their factors, and their weights, each [n, K]."""
    biases, sharpness, factors = split_gate(gate)
    spreads = score.spreads(outputs) * factors
    # The logarithm of this ratio is small where the weight is large, and so is its error.
    ratios = spreads / spreads.amin(1, keepdim=True).detach()
    return spreads, torch.softmax(biases - sharpness * ratios.log(), 1)


def weighted_mean(weights: Tensor, terms: Tensor, axis: int = 1) -> Tensor:
    """Average over the models' axis, and keep it. A model with no weight may predict anything."""
    return (weights * terms).masked_fill(weights < LEAST_WEIGHT, 0).sum(axis, keepdim=True)
