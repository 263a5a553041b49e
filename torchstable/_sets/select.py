"""Draw one candidate set for each point."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstable._core.devices import moved_to, probability_dtype
from torchstable._core.inputs import (
    TensorLike,
    as_tensor,
    axes_ending_in,
    check_intervals,
    check_masks,
)
from torchstable._core.names import axes_of, check_axes
from torchstable._core.rowwise import in_chunks
from torchstable._core.sets import label_counts, rank_last, ranking_widths, take_candidate
from torchstable._kernels.dispatch.registration import Operator
from torchstable._kernels.intervals import choose_interval
from torchstable._kernels.intervals.reference import ranks_last
from torchstable._kernels.labels import choose_set
from torchstable._kernels.rules.contract import SMALLEST, Method
from torchstable._selectors.base import Selector, check_selector

SizeFunction = Callable[[Tensor], Tensor]


class SelectedSets(NamedTuple):
    """One label set for each point, and the candidate that it came from.

    Attributes:
        sets: Booleans of shape [N, C], which are True for the labels in each set. With positions,
            the shape is that of one model's logits.
        index: The number of the candidate behind each set, as int64 of shape [N], or one for each
            position. A head reports K where it pooled its K models.
    """

    sets: Tensor
    index: Tensor  # type: ignore[assignment]


class SelectedIntervals(NamedTuple):
    """One interval for each point, and the candidate that it came from.

    Attributes:
        intervals: Closed intervals as (lower, upper), of shape [N, 2]. Any positions come before
            the last axis. An interval whose lower bound is above its upper bound is empty.
        index: The number of the candidate behind each interval, as int64 of shape [N], or one for
            each position. A head reports K where it pooled its K models.
    """

    intervals: Tensor
    index: Tensor  # type: ignore[assignment]


def select_sets(
    masks: TensorLike,
    selector: Selector,
    *,
    generator: torch.Generator | None = None,
    size: SizeFunction | TensorLike | None = None,
    allow_empty: bool = False,
) -> SelectedSets:
    """Choose one of K label sets for each point.

    If each candidate misses with probability at most `base_alpha`, the chosen set misses with
    probability at most `selector.miscoverage_bound(base_alpha, K)`.

    Args:
        masks: The candidate sets, as booleans or as 0 and 1, of shape [N, K, C]. N may stand for
            several axes.
        selector: The selector that makes the choice, such as `MinSE(eta)`.
        generator: The source of the random draw. None uses torch's default generator.
        size: How to measure a set. Pass a cost for each class, of shape [C], or a function from
            the masks to sizes of shape [N, K]. None counts the labels.
        allow_empty: If True, an empty set is ranked by its size like any other. By default it
            ranks last, because it is certain to miss.

    Returns:
        The chosen `sets`, of shape [N, C], and their `index` among the candidates, of shape [N].

    Raises:
        ValueError: If `masks` has the wrong shape or holds values other than 0 and 1, or if `size`
            or the selector's prior does not fit it.
        TypeError: If `selector` is not a selector.

    >>> masks = torch.tensor([[[0, 0, 0], [1, 1, 0], [0, 0, 1]]])
    >>> ts.select_sets(masks, ts.Smallest())
    SelectedSets(sets=tensor([[False, False,  True]]), index=tensor([2]))
    """
    check_selector(selector)
    if axes := axes_ending_in("masks", masks, "models", "classes"):
        selector._check_names("masks", axes)
        check_axes("size", axes_of("size", size, ["classes"]), axes, "masks")
    masks = check_masks(masks)
    if size is None and masks.shape[-1] and (method := selector._method(masks.shape[-2])):
        sets, index = _choose_in_kernel(choose_set, masks, selector, method, generator, allow_empty)
        return SelectedSets(sets, index)
    counts = label_counts(masks)
    if size is None:
        sizes = counts
    elif callable(size):
        sizes = _sizes_from_function(size, masks)
    else:
        sizes = _total_costs(size, masks)
    if not allow_empty:
        sizes = rank_last(sizes, counts == 0)
    index = selector.sample(sizes, generator=generator)
    return SelectedSets(take_candidate(masks, index), index)


def select_intervals(
    intervals: TensorLike,
    selector: Selector,
    *,
    generator: torch.Generator | None = None,
    size: SizeFunction | None = None,
    allow_empty: bool = False,
) -> SelectedIntervals:
    """Choose one of K closed intervals for each point.

    If each candidate misses with probability at most `base_alpha`, the chosen interval misses with
    probability at most `selector.miscoverage_bound(base_alpha, K)`.

    Args:
        intervals: The candidates as (lower, upper), of shape [N, K, 2]. N may stand for several
            axes. An interval with crossed or NaN bounds is empty.
        selector: The selector that makes the choice, such as `MinSE(eta)`.
        generator: The source of the random draw. None uses torch's default generator.
        size: A function from the intervals to sizes of shape [N, K]. None takes the widths.
        allow_empty: If True, an interval with crossed bounds is ranked by its size, which is 0 by
            default. Otherwise it ranks last, because it is certain to miss. An interval with a NaN
            bound always ranks last.

    Returns:
        The chosen `intervals`, of shape [N, 2], and their `index` among the candidates, of shape
        [N].

    Raises:
        ValueError: If `intervals` has the wrong shape, or if the result of `size` or the
            selector's prior does not fit it.
        TypeError: If `selector` is not a selector.

    >>> ts.select_intervals(torch.tensor([[[0.0, 3.0], [1.0, 2.0]]]), ts.Smallest())
    SelectedIntervals(intervals=tensor([[1., 2.]]), index=tensor([1]))
    """
    check_selector(selector)
    if axes := axes_ending_in("intervals", intervals, "models", "values"):
        selector._check_names("intervals", axes)
    intervals = check_intervals(intervals)
    if size is None and (method := selector._method(intervals.shape[-2])):
        chosen, index = _choose_in_kernel(
            choose_interval, intervals, selector, method, generator, allow_empty
        )
        return SelectedIntervals(chosen.to(intervals.dtype), index)
    is_last = ranks_last(intervals, allow_empty)
    sizes = (
        ranking_widths(intervals, is_last)
        if size is None
        else _sizes_from_function(size, intervals)
    )
    index = selector.sample(rank_last(sizes, is_last), generator=generator)
    return SelectedIntervals(take_candidate(intervals, index), index)


def _choose_in_kernel(
    operator: Operator,
    candidates: Tensor,
    selector: Selector,
    method: Method,
    generator: torch.Generator | None,
    allow_empty: bool,
) -> tuple[Tensor, Tensor]:
    """Measure the candidates [..., K, D], draw one and copy it out, all in one kernel."""
    points = candidates.shape[:-2]
    rows = candidates if len(points) == 1 else candidates.reshape(-1, *candidates.shape[-2:])
    noise = None
    if method.method != SMALLEST:
        noise = selector._noise.draw(rows.shape[:1], rows, generator)
    prior = selector._prior_on(candidates.device)
    chosen, index = operator(rows, prior, noise, method, bool(allow_empty))
    if len(points) == 1:
        return chosen, index
    return chosen.view(*points, candidates.shape[-1]), index.view(points)


def _sizes_from_function(size: SizeFunction, candidates: Tensor) -> Tensor:
    """Call the user's size function, and check the shape of its result."""
    sizes = as_tensor("the result of size", size(candidates))
    if sizes.shape != candidates.shape[:-1]:
        raise ValueError(
            f"size must return one size per candidate, shape {list(candidates.shape[:-1])}, "
            f"got {list(sizes.shape)}"
        )
    return sizes


def _total_costs(costs: TensorLike, masks: Tensor) -> Tensor:
    """Return the summed cost [..., K] of the classes in each set."""
    costs = as_tensor("size", costs)
    if costs.shape != masks.shape[-1:]:
        raise ValueError(
            f"size must hold one cost per class, shape [{masks.shape[-1]}], got {list(costs.shape)}"
        )
    weights = moved_to(costs.to(probability_dtype(costs)), masks.device)
    totals = in_chunks(lambda part: weights.where(part, 0).sum(-1), masks.flatten(0, -2))
    return totals.view(masks.shape[:-1])
