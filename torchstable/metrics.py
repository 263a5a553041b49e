"""Measure the coverage and the size of prediction sets.

In the shapes here, N may stand for the axis of the examples followed by the axes of their
positions, such as tokens or pixels. Each example then counts once, by the mean over its labelled
positions. Metrics return Python numbers, so they wait for the device.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstable._core.checks import check_choice, check_count, check_level
from torchstable._core.distributed import Peers, ProcessGroup
from torchstable._core.inputs import TensorLike, as_tensor
from torchstable._sets.outcomes import Outcomes, TotalsByKey

__all__ = [
    "Coverage",
    "coverage",
    "coverage_by_group",
    "coverage_by_size",
    "interval_score",
    "mean_size",
    "selection_shares",
]


@dataclass(frozen=True)
class Coverage:
    """How many examples were covered, out of how many.

    The results of separate batches add up with `+` or `sum`. `float()` gives the rate, and `print`
    shows it with its 95% interval.

    Attributes:
        covered: The number of examples whose set held the target. An example with positions counts
            by the share of them that were covered, so this may be a fraction.
        points: The number of examples.
    """

    covered: float = 0
    points: int = 0

    @property
    def rate(self) -> float:
        """The share of the examples that were covered, or NaN if there were none."""
        return self.covered / self.points if self.points else math.nan

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Return the exact binomial (Clopper-Pearson) confidence interval for the coverage.

        The interval is for the coverage of this one calibration, so it may well leave out the
        promised level. For the range to expect, see `expected_coverage` of the head's summary. With
        positions, the interval is wider than it needs to be.

        Args:
            confidence: The probability that the interval holds the true coverage.

        Returns:
            The lower and the upper end of the interval.

        Raises:
            ValueError: If `confidence` is not strictly between 0 and 1.
        """
        from scipy.special import betaincinv

        tail = (1 - check_level("confidence", confidence)) / 2
        missed = self.points - self.covered
        lower = betaincinv(self.covered, missed + 1, tail) if self.covered else 0
        upper = betaincinv(self.covered + 1, missed, 1 - tail) if missed else 1
        return float(lower), float(upper)

    def __add__(self, other: "Coverage") -> "Coverage":
        return Coverage(self.covered + other.covered, self.points + other.points)

    def __radd__(self, zero: int) -> "Coverage":
        # The built-in `sum` starts from 0.
        return self if zero == 0 else NotImplemented

    def __float__(self) -> float:
        return self.rate

    def __str__(self) -> str:
        lower, upper = self.interval()
        return f"{self.rate:.4f} (95% interval {lower:.4f} to {upper:.4f}, {self.points:,} points)"


def coverage(
    sets: Any,
    targets: TensorLike,
    *,
    class_dim: int = -1,
    ignore_index: int | None = None,
    positions: str = "mean",
    process_group: ProcessGroup | None = None,
) -> Coverage:
    """Count the sets that hold their target.

    For the coverage at each position, call `coverage_by_group` with the positions' numbers as the
    groups.

    Args:
        sets: The result of a head, a selection or a vote. A tensor also serves: booleans of shape
            [N, C] for label sets, or floats of shape [N, 2] for intervals.
        targets: The true labels or values, of shape [N]. Masked entries count for nothing.
        class_dim: The axis of label sets that holds the classes.
        ignore_index: A label that marks the positions to leave out, such as -100.
        positions: With "mean" or "each", an example counts by the share of its positions that are
            covered. With "all", it counts only if all of them are.
        process_group: A `torch.distributed` group, to measure over the examples of all its ranks.
            Every rank must then make the call.

    Returns:
        A `Coverage`, whose `rate` is the share of the examples that were covered.

    Raises:
        ValueError: If the shapes do not fit each other, if a label is not a class, or if a target
            is NaN, or if `positions` is unknown.

    >>> print(ts.metrics.coverage(torch.tensor([[0.0, 1.0], [0.0, 1.0]]), [0.5, 2.0]))
    0.5000 (95% interval 0.0126 to 0.9874, 2 points)
    """

    def count() -> Coverage:
        check_choice("positions", positions, ("mean", "each", "all"))
        outcomes = Outcomes(sets, class_dim, targets, ignore_index)
        shares = outcomes.mean_by_example(outcomes.hits())
        covered = (shares == 1).sum() if positions == "all" else shares.sum()
        return Coverage(_int_if_whole(float(covered)), len(shares))

    return sum(_peers(process_group, sets).results_of(count), Coverage())


def coverage_by_group(
    sets: Any,
    targets: TensorLike,
    groups: TensorLike,
    *,
    class_dim: int = -1,
    ignore_index: int | None = None,
    process_group: ProcessGroup | None = None,
) -> dict[int, Coverage]:
    """Count the sets that hold their target, within each group.

    Args:
        sets: The result of a head, a selection or a vote. A tensor also serves: booleans of shape
            [N, C] for label sets, or floats of shape [N, 2] for intervals.
        targets: The true labels or values, of shape [N]. Masked entries count for nothing.
        groups: An integer id for each example, or one for each position. Pass the labels to get
            the coverage of each class.
        class_dim: The axis of label sets that holds the classes.
        ignore_index: A label that marks the positions to leave out, such as -100.
        process_group: A `torch.distributed` group, to measure over the examples of all its ranks.
            Every rank must then make the call.

    Returns:
        A `Coverage` for each id that occurs, in ascending order of the ids.

    Raises:
        ValueError: If the shapes do not fit each other, if a label is not a class, or if a target
            is NaN.
    """

    def count() -> TotalsByKey:
        outcomes = Outcomes(sets, class_dim, targets, ignore_index)
        return outcomes.totals_by_key(outcomes.hits(), outcomes.read_keys("groups", groups))

    return _merged(_peers(process_group, sets).results_of(count))


def coverage_by_size(
    sets: Any,
    targets: TensorLike,
    *,
    edges: Sequence[float] | None = None,
    class_dim: int = -1,
    ignore_index: int | None = None,
    process_group: ProcessGroup | None = None,
) -> dict[float, Coverage]:
    """Count the sets that hold their target, among the sets of each size.

    This is a diagnostic: no method here promises coverage for a given size.

    Args:
        sets: The result of a head, a selection or a vote. A tensor also serves: booleans of shape
            [N, C] for label sets, or floats of shape [N, 2] for intervals.
        targets: The true labels or values, of shape [N]. Masked entries count for nothing.
        edges: The upper edges of bins of sizes. A size equal to an edge falls in that edge's bin,
            and a last bin reaches to infinity. None keeps each number of labels apart.
        class_dim: The axis of label sets that holds the classes.
        ignore_index: A label that marks the positions to leave out, such as -100.
        process_group: A `torch.distributed` group, to measure over the examples of all its ranks.
            Every rank must then make the call.

    Returns:
        A `Coverage` for each size that occurs, or for the upper edge of each bin that holds a set.

    Raises:
        ValueError: If the shapes do not fit each other, if a label is not a class, or if a target
            is NaN, or if intervals come without `edges`.
    """

    def count() -> TotalsByKey:
        outcomes = Outcomes(sets, class_dim, targets, ignore_index)
        if edges is None:
            if not outcomes.are_labels:
                raise ValueError("edges is needed for intervals: pass the upper edges of the bins")
            return outcomes.totals_by_key(outcomes.hits(), outcomes.sizes().long())
        ascending = [*sorted(map(float, edges)), math.inf]
        upper_edges = torch.tensor(ascending, dtype=torch.float64, device="cpu")
        bins = torch.bucketize(outcomes.sizes().double(), upper_edges)
        return outcomes.totals_by_key(outcomes.hits(), upper_edges[bins])

    return _merged(_peers(process_group, sets).results_of(count))


def mean_size(
    sets: Any,
    targets: TensorLike | None = None,
    *,
    class_dim: int = -1,
    ignore_index: int | None = None,
    process_group: ProcessGroup | None = None,
) -> float:
    """Return the mean number of labels in the sets, or the mean length of the intervals.

    Args:
        sets: The result of a head, a selection or a vote. A tensor also serves: booleans of shape
            [N, C] for label sets, or floats of shape [N, 2] for intervals.
        targets: The true labels or values, of shape [N]. They serve only to leave out the
            positions that are masked or ignored. None counts every position.
        class_dim: The axis of label sets that holds the classes.
        ignore_index: A label that marks the positions to leave out, such as -100.
        process_group: A `torch.distributed` group, to measure over the examples of all its ranks.
            Every rank must then make the call.

    Returns:
        The mean over the examples, or NaN if there are none. An empty set has size 0.

    Raises:
        ValueError: If the shapes do not fit each other, if a label is not a class, or if a target
            is NaN.
    """

    def sizes() -> Tensor:
        outcomes = Outcomes(sets, class_dim, targets, ignore_index)
        return outcomes.mean_by_example(outcomes.sizes())

    return _mean(sizes, _peers(process_group, sets))


def interval_score(
    intervals: Any, targets: TensorLike, alpha: float, *, process_group: ProcessGroup | None = None
) -> float:
    """Return the mean interval score, which charges for both length and misses. Lower is better.

    An interval's score is its length, plus 2 / alpha times its distance to a target that it misses.

    Args:
        intervals: The result of a head, a selection or a vote, or floats of shape [N, 2]. An
            interval with crossed bounds counts as the point at its middle.
        targets: The true values, of shape [N]. Masked entries count for nothing.
        alpha: The miscoverage that the intervals aim at, strictly between 0 and 1.
        process_group: A `torch.distributed` group, to measure over the examples of all its ranks.
            Every rank must then make the call.

    Returns:
        The mean over the examples, or NaN if there are none.

    Raises:
        ValueError: If `intervals` holds label sets, if the shapes do not fit each other, if a
            target is NaN, or if `alpha` is out of range.

    >>> ts.metrics.interval_score(torch.tensor([[0.0, 1.0], [0.0, 1.0]]), [0.5, 2.0], alpha=0.1)
    11.0
    """

    def scores() -> Tensor:
        price = 2 / check_level("alpha", alpha)
        outcomes = Outcomes(intervals, class_dim=-1, targets=targets, ignore_index=None)
        return outcomes.mean_by_example(outcomes.sizes() + price * outcomes.distances())

    return _mean(scores, _peers(process_group, intervals))


def selection_shares(
    index: TensorLike, num_candidates: int, *, process_group: ProcessGroup | None = None
) -> list[float]:
    """Return how often each candidate was chosen.

    Args:
        index: The `index` of a result, as integers of any shape.
        num_candidates: The number of candidates, K.
        process_group: A `torch.distributed` group, to measure over the examples of all its ranks.
            Every rank must then make the call.

    Returns:
        K shares that sum to 1. If any point has the index K, which marks a pool of the models, that
        share is added at the end. The shares are NaN if there are no points.

    Raises:
        ValueError: If `num_candidates` is not a positive whole number, or if `index` holds anything
            but integers from 0 to K.

    >>> ts.metrics.selection_shares([0, 2, 2, 2], num_candidates=3)
    [0.25, 0.0, 0.75]
    """

    def count() -> Counter[int]:
        most = check_count("num_candidates", num_candidates)
        ids, counts = as_tensor("index", index).cpu().unique(return_counts=True)
        if len(ids) and (ids.is_floating_point() or ids[0] < 0 or ids[-1] > most):
            raise ValueError(f"index must hold integers from 0 to {most}")
        return Counter(dict(zip(ids.tolist(), counts.tolist(), strict=True)))

    counts: Counter[int] = sum(_peers(process_group, index).results_of(count), Counter())
    total = counts.total() or math.nan
    has_pool = num_candidates in counts
    length = num_candidates + 1 if has_pool else num_candidates
    return [counts[candidate] / total for candidate in range(length)]


def _peers(group: ProcessGroup | None, sets: Any) -> Peers:
    """Return the ranks that measure together. They communicate on the device of the sets."""
    values = sets[0] if isinstance(sets, tuple) and sets else sets
    return Peers(group, values.device if isinstance(values, Tensor) else None)


def _int_if_whole(count: float) -> float:
    return int(count) if count.is_integer() else count


def _mean(values_by_example: Callable[[], Tensor], peers: Peers) -> float:
    """Return the mean over the examples of all ranks."""

    def add_up() -> tuple[float, int]:
        values = values_by_example()
        return float(values.sum(dtype=torch.float64)), len(values)

    totals, counts = zip(*peers.results_of(add_up), strict=True)
    return sum(totals) / sum(counts) if sum(counts) else math.nan


def _merged(ranks: list[TotalsByKey]) -> dict[Any, Coverage]:
    """Add up the totals of all ranks, in ascending order of the keys."""
    result: dict[Any, Coverage] = {}
    for key, covered, examples in sorted(row for rows in ranks for row in rows):
        result[key] = result.get(key, Coverage()) + Coverage(_int_if_whole(covered), examples)
    return result
