"""The steps of a drift monitor that are slow in plain torch.

`contract` says what they compute, `reference` has them in plain torch, and `cpu` in Numba.
"""

from types import ModuleType

from torch import Tensor

from torchstable._core.modes import is_readable
from torchstable._kernels.dispatch.backends import kernels_for
from torchstable._kernels.drift import reference


def sum_and_range(values: Tensor) -> Tensor:
    """Return those [2, n] of each row of values [n, M]."""
    return _back_end(values).sum_and_range(values)


def tally(values: Tensor, edges: Tensor, counts: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
    """Return the hits of the whole rounds among some examples, and the counts after them."""
    return _back_end(values).tally(values, edges, counts, first)


def _back_end(values: Tensor) -> ModuleType:
    return (kernels_for(__name__, values) if is_readable(values) else None) or reference
