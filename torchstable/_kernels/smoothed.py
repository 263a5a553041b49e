"""The smoothed operators, on rows [N, K]. `smoothed_conventions` states what they compute."""

from typing import Any, NoReturn

import torch
from torch import Tensor

from torchstable._kernels.registration import Operator


def _fake_solution(sizes: Tensor, *_: object) -> Tensor:
    return sizes.new_empty((sizes.shape[0], 3 * sizes.shape[1] + 1))


def _fake_gradients(sizes: Tensor, *_: object) -> Tensor:
    return sizes.new_empty((sizes.shape[0], 2, sizes.shape[1]))


_ROWS = "Tensor sizes, Tensor prior"
_SHARED = "float price, float smoothing"

smoothed_solution = Operator(
    f"smoothed_solution({_ROWS}, float scale, float tau, {_SHARED}) -> Tensor", _fake_solution
)
smoothed_gradients = Operator(
    f"smoothed_gradients({_ROWS}, Tensor solution, Tensor grad, {_SHARED}) -> Tensor",
    _fake_gradients,
)


class _Probabilities(torch.autograd.Function):
    """Only the p in a solution is differentiable, so its gradient alone is ever allocated."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        sizes: Tensor, prior: Tensor, scale: float, tau: float, price: float, smoothing: float
    ) -> tuple[Tensor, Tensor]:
        solution = smoothed_solution(sizes, prior, scale, tau, price, smoothing)
        return solution[:, : sizes.shape[1]].clone(memory_format=torch.contiguous_format), solution

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        sizes, prior, _, _, ctx.price, ctx.smoothing = inputs
        ctx.save_for_backward(sizes, prior, output[1])
        ctx.mark_non_differentiable(output[1])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * 6
        sizes, prior, solution = ctx.saved_tensors
        pull_back = _Gradients.apply if torch.is_grad_enabled() else smoothed_gradients
        both = pull_back(sizes, prior, solution, grad, ctx.price, ctx.smoothing)
        grad_prior = both[:, 1].sum_to_size(prior.shape) if ctx.needs_input_grad[1] else None
        return both[:, 0], grad_prior, None, None, None, None


class _Gradients(torch.autograd.Function):
    """Refuse a second derivative, which autograd would otherwise take for zero."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Tensor | float) -> Tensor:
        return smoothed_gradients(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        """Save nothing. `torch.func` needs this method to exist."""

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> NoReturn:
        raise NotImplementedError("the selection layers have first derivatives only")


def probabilities(sizes: Tensor, prior: Tensor, *program: float) -> Tensor:
    """Return p [N, K], differentiable once in the sizes and the prior."""
    return _Probabilities.apply(sizes, prior, *program)[0]
