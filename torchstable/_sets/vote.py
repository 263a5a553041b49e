"""Replace the draw by a weighted majority vote."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstable._core.devices import moved_to
from torchstable._core.inputs import (
    TensorLike,
    as_tensor,
    axes_ending_in,
    check_distribution,
    check_intervals,
    check_masks,
)
from torchstable._core.names import check_axes
from torchstable._core.rowwise import in_chunks, stable_sort
from torchstable._core.sets import interval_contains, is_empty_interval, label_counts, widths


class VotedSets(NamedTuple):
    """The label sets that a vote kept.

    Attributes:
        sets: Booleans of shape [N, C], which are True for the labels in each set.
        size: The number of labels in each set, as float32 of shape [N].
    """

    sets: Tensor
    size: Tensor


class IntervalUnion(NamedTuple):
    """The values that a vote among intervals kept, as a union of intervals for each point.

    Attributes:
        intervals: Disjoint closed intervals as (lower, upper), of shape [N, K, 2]. They come in
            ascending order, and NaN fills the rows that a point does not need.
        size: The total length of each point's union, of shape [N].
    """

    intervals: Tensor
    size: Tensor

    def contains(self, targets: TensorLike) -> Tensor:
        """Return whether each point's union holds its target.

        Args:
            targets: One value for each point, of shape [N] or [N, 1].

        Returns:
            Booleans of shape [N].

        Raises:
            ValueError: If `targets` has another shape.
        """
        targets = moved_to(as_tensor("targets", targets), self.size.device)
        if targets.shape not in (self.size.shape, (*self.size.shape, 1)):
            raise ValueError(
                f"targets must have shape {list(self.size.shape)}, got {list(targets.shape)}"
            )
        return interval_contains(self.intervals, targets.reshape(*self.size.shape, 1)).any(-1)


def vote_sets(masks: TensorLike, probabilities: TensorLike) -> VotedSets:
    """Keep each label whose candidates together hold at least half of the probability.

    Nothing is random. Miscoverage is at most twice that of a draw from the same probabilities.

    Args:
        masks: The candidate sets, as booleans or as 0 and 1, of shape [N, K, C].
        probabilities: The weight of each candidate, such as a selector returns. The shape is
            [N, K], or [K] for weights that all points share.

    Returns:
        The kept `sets`, of shape [N, C], and their `size`, of shape [N].

    Raises:
        ValueError: If a shape is wrong, if `masks` holds values other than 0 and 1, or if the
            probabilities are negative or do not sum to 1. Values are checked only on the CPU.

    >>> ts.vote_sets(torch.tensor([[[1, 1, 0], [0, 1, 1]]]), torch.tensor([[0.7, 0.3]])).sets
    tensor([[ True,  True, False]])
    """
    _check_voters("masks", masks, probabilities)
    masks = check_masks(masks)
    weights, half = weights_and_half(probabilities, masks)

    def tally(masks: Tensor, weights: Tensor) -> Tensor:
        return (masks * weights[..., None]).sum(-2) >= half

    count, classes = masks.shape[-2:]
    rows = weights.reshape(-1, count)
    sets = in_chunks(tally, masks.reshape(rows.shape[0], count, classes), rows)
    sets = sets.view(*masks.shape[:-2], classes)
    return VotedSets(sets, label_counts(sets))


def vote_intervals(intervals: TensorLike, probabilities: TensorLike) -> IntervalUnion:
    """Keep each value whose candidates together hold at least half of the probability.

    Nothing is random. Miscoverage is at most twice that of a draw from the same probabilities.

    Args:
        intervals: The candidates as (lower, upper), of shape [N, K, 2]. An interval with crossed
            or NaN bounds is empty, and votes for nothing.
        probabilities: The weight of each candidate, such as a selector returns. The shape is
            [N, K], or [K] for weights that all points share.

    Returns:
        For each point, a union of up to K `intervals`, of shape [N, K, 2], and its total `size`,
        of shape [N]. A union may be empty.

    Raises:
        ValueError: If a shape is wrong, or if the probabilities are negative or do not sum to 1.
            Their values are checked only on the CPU.

    >>> union = ts.vote_intervals([[[0.0, 1.0], [2.0, 4.0]]], [[0.5, 0.5]])
    >>> union.size.tolist(), union.contains([1.5]).tolist()
    ([3.0], [False])
    """
    _check_voters("intervals", intervals, probabilities)
    intervals = check_intervals(intervals)
    weights, half = weights_and_half(probabilities, intervals)
    count = intervals.shape[-2]
    pieces = in_chunks(
        partial(_sweep, half=half),
        intervals.reshape(-1, count, 2),
        weights.reshape(-1, count),
    ).view(intervals.shape)
    return IntervalUnion(pieces, widths(pieces).sum(-1))


def _check_voters(name: str, candidates: TensorLike, probabilities: TensorLike) -> None:
    """Raise if labelled candidates and their probabilities disagree."""
    if axes := axes_ending_in(name, candidates, "models", "values"):
        found = axes_ending_in("probabilities", probabilities, "models")
        check_axes("probabilities", found, axes, name)


def _sweep(intervals: Tensor, weights: Tensor, half: float) -> Tensor:
    """Walk along the bounds, and record those at which the vote passes one half."""
    count = intervals.shape[1]
    weights = weights.masked_fill(is_empty_interval(intervals), 0)
    # Lower bounds come first in a tie, so that intervals which touch share that point.
    bounds, order = stable_sort(torch.cat(intervals.unbind(-1), -1))
    # A candidate's weight joins the vote at its lower bound, and leaves at its upper bound.
    votes = torch.cat([weights, -weights], -1).gather(-1, order).cumsum(-1)
    is_inside = votes >= half
    is_crossing = is_inside != pad(is_inside[:, :-1], (1, 0))
    # Crossings alternate between lower and upper bounds. Other bounds go to a spare last slot.
    slots = (is_crossing.cumsum(-1) - 1).where(is_crossing, 2 * count)
    pieces = pad(torch.full_like(bounds, torch.nan), (0, 1)).scatter(-1, slots, bounds)
    return pieces[:, :-1].unflatten(-1, (count, 2))


def weights_and_half(probabilities: TensorLike, candidates: Tensor) -> tuple[Tensor, float]:
    """Return weights [..., K] that sum to 1, and the least vote that counts as one half.

    That vote is a little below 0.5, so that an exact half is kept whatever the rounding.
    """
    probabilities = as_tensor("probabilities", probabilities).detach()
    shape = candidates.shape[:-1]
    if probabilities.shape not in (shape, shape[-1:]):
        raise ValueError(
            f"probabilities must have shape {list(shape)} or [{shape[-1]}], "
            f"got {list(probabilities.shape)}"
        )
    # The tolerance is looser than for a prior, since these add their own rounding to its error.
    weights = moved_to(check_distribution("probabilities", probabilities, 1e-4), candidates.device)
    rounding = 4 * math.sqrt(shape[-1]) * torch.finfo(weights.dtype).eps
    if probabilities.is_floating_point():
        rounding = max(rounding, torch.finfo(probabilities.dtype).eps / 2)
    weights = weights / weights.sum(-1, keepdim=True)
    return weights.expand(shape), 0.5 - rounding
