"""`choose_interval` in plain torch. The scores and the rules hold the other operators' formulas."""

from torch import Tensor

from torchstable._core.devices import probability_dtype
from torchstable._core.sets import is_empty_interval, rank_last, ranking_widths, take_candidate
from torchstable._kernels.rules.contract import Method
from torchstable._kernels.rules.reference import draw_by_method


def choose_interval(
    intervals: Tensor, prior: Tensor | None, draws: Tensor | None, method: Method, allow_empty: bool
) -> tuple[Tensor, Tensor]:
    is_last = ranks_last(intervals, allow_empty)
    sizes = rank_last(ranking_widths(intervals.detach(), is_last), is_last)
    index = draw_by_method(sizes, prior, draws, method)
    return take_candidate(intervals, index).to(probability_dtype(intervals)).contiguous(), index


def ranks_last(intervals: Tensor, allow_empty: bool) -> Tensor:
    """Mark the intervals with a NaN, and the empty ones unless those are allowed."""
    return intervals.isnan().any(-1) if allow_empty else is_empty_interval(intervals)
