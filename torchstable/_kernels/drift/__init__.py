"""The ranking of a drift monitor's examples.

`contract` says what it computes, `reference` has it in plain torch, and `cpu` in Numba.
"""

from torch import Tensor

from torchstable._core.modes import is_readable
from torchstable._kernels.dispatch.backends import kernels_for
from torchstable._kernels.drift import reference


def tally(values: Tensor, edges: Tensor, counts: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
    """Return the hits of the whole rounds among some examples, and the counts after them."""
    kernels = kernels_for(__name__, values) if is_readable(values) else None
    return (kernels or reference).tally(values, edges, counts, first)
