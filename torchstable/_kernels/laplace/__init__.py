"""The Laplace mechanism's quadrature as an operator, so that it stays in chunks when compiled."""

from typing import Any

from torch import Tensor

from torchstable._kernels.dispatch.registration import RowOperator
from torchstable._kernels.laplace.reference import laplace_backward


@RowOperator
def laplace(handicaps: Tensor) -> Tensor:
    """Return the chance [N, K] that each entry is the least, once Laplace noise is added."""
    return handicaps.new_empty(handicaps.shape)


def _save_input(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _backward(ctx: Any, grad: Tensor) -> Tensor:
    return laplace_backward(ctx.saved_tensors[0], grad)


laplace.register_autograd(_backward, _save_input)
