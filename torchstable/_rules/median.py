"""The median of the regressors, which no single wild prediction can move."""

import dataclasses
from typing import Self

import torch
from torch import Tensor

from torchstable._kernels.intervals.contract import MOST_POOLED
from torchstable._kernels.rules.contract import MEDIAN, Method
from torchstable._rules.pools import IntervalPool, Pooled
from torchstable._scores.intervals import RegressionScore


@dataclasses.dataclass(frozen=True, eq=False)
class Median(IntervalPool):
    """Each column's median over the models. It has no parameters."""

    stored_name = MEDIAN

    @classmethod
    def without_data(
        cls, score: RegressionScore, models: tuple[int, ...], index: int
    ) -> list[Self]:
        """The median of two is their mean, which is tried anyway."""
        return [cls("median", models, index)] if 2 < len(models) <= MOST_POOLED else []

    def combine(self, score: RegressionScore, outputs: Tensor) -> Pooled:
        return Pooled(median_of_models(outputs))

    def method(self) -> Method:
        return Method(MEDIAN, self.index)


def median_of_models(values: Tensor) -> Tensor:
    """Return the median [n, 1, ...] of values [n, K, ...], and NaN if any of them is."""
    count = values.shape[1]
    ordered = values.sort(1).values
    middle = (ordered[:, (count - 1) // 2, None] + ordered[:, count // 2, None]) * 0.5
    return middle.masked_fill(values.isnan().any(1, keepdim=True), torch.nan)
