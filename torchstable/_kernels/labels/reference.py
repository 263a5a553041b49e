"""`choose_set` in plain torch. The scores and the rules hold the other operators' formulas."""

from torch import Tensor

from torchstable._core.sets import label_counts, rank_last, take_candidate
from torchstable._kernels.rules.contract import Method
from torchstable._kernels.rules.reference import draw_by_method


def choose_set(
    masks: Tensor, prior: Tensor | None, draws: Tensor | None, method: Method, allow_empty: bool
) -> tuple[Tensor, Tensor]:
    counts = label_counts(masks)
    sizes = counts if allow_empty else rank_last(counts, counts == 0)
    index = draw_by_method(sizes, prior, draws, method)
    return take_candidate(masks, index).contiguous(), index
