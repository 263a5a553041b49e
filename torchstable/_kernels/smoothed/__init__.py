"""The smoothed operators, on rows [N, K]. `contract` states what they compute."""

import inspect
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchstable._core.modes import is_eager, is_transforming
from torchstable._kernels.dispatch.registration import Operator, RowOperator
from torchstable._kernels.smoothed.contract import Program, full_prior, with_probabilities


@Operator
def smoothed_forward(
    sizes: Tensor, prior: Tensor | None, scale: float, tau: float, price: float, smoothing: float
) -> tuple[Tensor, Tensor]:
    """Return p [N, K] on its own, and the solution."""
    return sizes.new_empty(sizes.shape), sizes.new_empty((sizes.shape[0], 3 * sizes.shape[1] + 1))


@Operator
def smoothed_backward(
    sizes: Tensor,
    prior: Tensor | None,
    solution: Tensor,
    grad: Tensor,
    price: float,
    smoothing: float,
) -> tuple[Tensor, Tensor]:
    """Return the gradients [N, K] in the sizes and in each row's prior."""
    return sizes.new_empty(sizes.shape), sizes.new_empty(sizes.shape)


# The next two have one result each, so that `vmap` can batch them. Saved programs call them too.
@RowOperator
def smoothed_solution(
    sizes: Tensor, prior: Tensor, scale: float, tau: float, price: float, smoothing: float
) -> Tensor:
    """Return the solution [N, 3K + 1]."""
    return sizes.new_empty((sizes.shape[0], 3 * sizes.shape[1] + 1))


@RowOperator
def smoothed_gradients(
    sizes: Tensor, prior: Tensor, solution: Tensor, grad: Tensor, price: float, smoothing: float
) -> Tensor:
    """Return the two results of `smoothed_backward`, stacked as [N, 2, K]."""
    return sizes.new_empty((sizes.shape[0], 2, sizes.shape[1]))


class _Probabilities(torch.autograd.Function):
    """Solves the program, and returns p and the solution.

    Only p is differentiable, so no gradient of the whole solution is ever allocated.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(sizes: Tensor, prior: Tensor | None, program: Program) -> tuple[Tensor, Tensor]:
        sizes = sizes.detach()
        prior = None if prior is None else prior.detach()
        if not is_transforming():
            return smoothed_forward(sizes, prior, *program)
        return with_probabilities(smoothed_solution(sizes, full_prior(prior, sizes), *program))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        sizes, prior, program = inputs
        _, solution = output
        ctx.settings = program.price, program.smoothing
        ctx.save_for_backward(sizes, prior, solution)
        ctx.mark_non_differentiable(solution)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return None, None, None
        sizes, prior, solution = ctx.saved_tensors
        price, smoothing = ctx.settings
        if torch.is_grad_enabled() or is_transforming():
            both = _Gradients.apply(
                sizes, full_prior(prior, sizes), solution, grad, price, smoothing
            )
            grad_sizes, grad_prior = both.unbind(1)
        else:
            fixed_prior = None if prior is None else prior.detach()
            grad_sizes, grad_prior = smoothed_backward(
                sizes.detach(), fixed_prior, solution, grad, price, smoothing
            )
        is_learned = ctx.needs_input_grad[1]
        return grad_sizes, grad_prior.sum_to_size(prior.shape) if is_learned else None, None


# `apply` inspects this signature on every call, which takes as long as solving 200 rows.
_Probabilities.forward.__signature__ = inspect.signature(_Probabilities.forward)  # type: ignore[attr-defined]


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


def probabilities(sizes: Tensor, prior: Tensor | None, program: Program) -> Tensor:
    """Return p [N, K], differentiable once in the sizes and the prior."""
    is_learned = prior is not None and prior.requires_grad
    is_tracked = torch.is_grad_enabled() and (sizes.requires_grad or is_learned)
    run = _Probabilities.apply if is_tracked or not is_eager() else _Probabilities.forward
    return run(sizes, prior, program)[0]
