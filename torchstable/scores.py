"""Nonconformity scores that have settings, for a head's `score` argument.

A head also takes a score by name, with its default settings. The names are "lac", "aps", "raps"
and "saps" for labels, and "absolute", "scaled" and "cqr" for intervals.
"""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchstable._core.checks import MAX_CLASSES, check_count, check_number, check_positive

__all__ = ["RAPS", "SAPS", "IntervalScore"]


@dataclass(frozen=True)
class RAPS:
    """The score of regularised adaptive prediction sets (Angelopoulos et al., 2021).

    A label's score is its APS score, the probability of the labels down to it, plus a penalty that
    grows with its rank. The penalty keeps long tails of unlikely labels out of the sets.

    Attributes:
        penalty: What each rank past the free ones adds to the score, from 0 to 1e6.
        free_ranks: How many of the likeliest labels have no penalty. It may be 0.

    Raises:
        ValueError: If `penalty` is out of range, or if `free_ranks` is negative or not whole.
    """

    penalty: float = 0.01
    free_ranks: int = 5

    def __post_init__(self) -> None:
        # A frozen dataclass can store the checked values only through `object`.
        object.__setattr__(self, "penalty", check_number("penalty", self.penalty, 0, 1e6))
        if self.free_ranks:
            free_ranks = check_count("free_ranks, unless it is 0,", self.free_ranks, MAX_CLASSES)
            object.__setattr__(self, "free_ranks", free_ranks)


@dataclass(frozen=True)
class SAPS:
    """The score of sorted adaptive prediction sets (Huang et al., 2024).

    A label's score is the top probability, plus a fixed amount for each rank below the top. All
    other probabilities matter only through their order.

    Attributes:
        weight: What each rank adds to the score.

    Raises:
        ValueError: If `weight` is not positive and finite.
    """

    weight: float = 0.2

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", check_positive("weight", self.weight))


@dataclass(frozen=True)
class IntervalScore:
    """A regression score of your own.

    Attributes:
        score: A function from one model's outputs [..., columns] and the targets [...] to the
            scores [...]. A lower score means a better fit.
        interval: A function from the outputs [..., columns] and thresholds [...] to the bounds
            (lower, upper), each [...], of the targets that score at most the threshold. The
            interval must widen as the threshold grows.
        columns: How many numbers one model outputs for a point.

    Raises:
        ValueError: If `columns` is not a positive whole number.

    >>> relative = ts.scores.IntervalScore(
    ...     score=lambda mean, y: (y / mean[..., 0]).log().abs(),
    ...     interval=lambda mean, q: (mean[..., 0] / q.exp(), mean[..., 0] * q.exp()),
    ... )
    >>> head = ts.ConformalRegressor(0.5, score=relative).calibrate([[1.0]], [2.0])
    >>> head(torch.tensor([[10.0]])).intervals
    tensor([[ 5., 20.]])
    """

    score: Callable[[Tensor, Tensor], Tensor]
    interval: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    columns: int = 1

    def __post_init__(self) -> None:
        check_count("columns", self.columns)
