"""The variants of the smoothed kernels, and the small fixed inputs that check each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstable._kernels.probe.launch import dtype_of
from torchstable._kernels.probe.trust import Probe
from torchstable._kernels.selection.cuda.probe import hard_rows
from torchstable._kernels.smoothed import smoothed_backward, smoothed_forward
from torchstable._kernels.smoothed.contract import FREE, Program, full_prior

# At this price no sum of priors in 256ths leaves the objective flat in c, where rounding would
# choose among optima and so fail a sound kernel.
_SEARCHED, _FIXED = Program(2.3, 0.0, 195 / 1024, 1.7), Program(1.3, 0.07, 0.0, 1.7)

Results = tuple[Tensor, Tensor]


class Forward(NamedTuple):
    candidates: int
    sizes: torch.dtype
    prior: torch.dtype | None
    is_searched: bool

    @classmethod
    def of(cls, sizes: Tensor, prior: Tensor | None, *program: float) -> "Forward":
        return cls(sizes.shape[-1], sizes.dtype, dtype_of(prior), Program(*program).is_searched)


class Backward(NamedTuple):
    candidates: int
    sizes: torch.dtype
    prior: torch.dtype | None
    solution: torch.dtype
    grad: torch.dtype

    @classmethod
    def of(
        cls, sizes: Tensor, prior: Tensor | None, solution: Tensor, grad: Tensor, *_: float
    ) -> "Backward":
        return cls(sizes.shape[-1], sizes.dtype, dtype_of(prior), solution.dtype, grad.dtype)


def _rows(variant: Forward | Backward, device: torch.device) -> tuple[Tensor, Tensor | None]:
    """Make more rows than a block takes."""
    sizes, prior = hard_rows(
        5 + 256 // max(variant.candidates, 2), variant.candidates, variant.sizes
    )
    return sizes.to(device), prior.to(device, variant.prior) if variant.prior else None


def _forward_example(variant: Forward, device: torch.device) -> tuple[Any, ...]:
    return *_rows(variant, device), *(_SEARCHED if variant.is_searched else _FIXED)


def _backward_example(variant: Backward, device: torch.device) -> tuple[Any, ...]:
    sizes, prior = _rows(variant, torch.device("cpu"))
    solution = smoothed_forward.reference(sizes, prior, *_SEARCHED)[1]
    grad = torch.from_numpy(np.random.default_rng(1).uniform(-1, 1, sizes.shape))
    tensors = solution.to(device, variant.solution), grad.to(device, variant.grad)
    return *_rows(variant, device), *tensors, _SEARCHED.price, _SEARCHED.smoothing


def _solves(results: Results, solve: Callable[..., Results], *arguments: Any) -> bool:
    """Only p is unique. So c has to allow it, and the rest has to give the same gradients."""
    sizes, prior, top, least_tau, price, smoothing = arguments
    (shares, solution), (wanted, oracle) = results, solve(*arguments)
    grad = torch.from_numpy(np.random.default_rng(1).uniform(-1, 1, sizes.shape))
    (in_sizes, in_prior), (wanted_in_sizes, wanted_in_prior) = (
        smoothed_backward.reference(sizes, prior, each, grad, price, smoothing)
        for each in (solution, oracle)
    )
    copy, _, _, scale = solution.split(sizes.shape[1], -1)
    _, roles, pulls, _ = oracle.split(sizes.shape[1], -1)
    is_sliding = (pulls > 0).any(-1) & (roles == FREE).any(-1)
    over = (shares - scale * full_prior(prior, sizes)).clamp(min=0).sum(-1, keepdim=True)
    is_allowed = (over <= least_tau + price * (top - scale) + 1e-5) & (scale <= top + 1e-5)
    return bool(is_allowed.all()) and _are_close(
        (shares, copy, in_sizes, in_prior[is_sliding]),
        (wanted, wanted, wanted_in_sizes, wanted_in_prior[is_sliding]),
    )


def _pulls_back(results: Results, pull_back: Callable[..., Results], *arguments: Any) -> bool:
    return _are_close(results, pull_back(*arguments))


def _are_close(actual: tuple[Tensor, ...], expected: tuple[Tensor, ...]) -> bool:
    tolerance = 1e-8 if actual[0].dtype == torch.float64 else 1e-5
    pairs = zip(actual, expected, strict=True)
    return all(torch.allclose(*pair, rtol=tolerance, atol=tolerance) for pair in pairs)


FORWARD = Probe(Forward.of, _forward_example, _solves)
BACKWARD = Probe(Backward.of, _backward_example, _pulls_back)
