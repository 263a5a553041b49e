"""Choose a candidate by an operator's method, in plain torch."""

from torch import Tensor

from torchstable._core.checks import check_choice
from torchstable._kernels.rules.contract import ADAMINSE, MINSE, SMALLEST, Method
from torchstable._kernels.selection import reference as selection
from torchstable._kernels.selection.contract import rank_keys


def draw_by_method(
    sizes: Tensor, prior: Tensor | None, draws: Tensor | None, method: Method
) -> Tensor:
    """Return the candidate [n] for each row of sizes [n, K]."""
    name = check_choice("method", method.method, (SMALLEST, MINSE, ADAMINSE))
    if name == SMALLEST:
        return rank_keys(sizes).argmin(-1)
    assert draws is not None
    sample = selection.minse_sample if name == MINSE else selection.adaminse_sample
    return sample(sizes, prior, draws, method.first_level, method.second_level)
