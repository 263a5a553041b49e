"""The two operators, each as one launch. Importing this module needs Triton."""

import sys
from typing import Any

import torch
from torch import Tensor

from torchstable._kernels.edition import EDITION
from torchstable._kernels.probe.launch import Launch, Launcher, LaunchPlanner, bits_of
from torchstable._kernels.selection.contract import largest_safe
from torchstable._kernels.selection.cuda.variants import width_of
from torchstable._kernels.smoothed.contract import (
    Program,
    check_belonging,
    level_tolerance,
    search_rounds,
    search_width,
)
from torchstable._kernels.smoothed.cuda.backward import pull_back
from torchstable._kernels.smoothed.cuda.forward import solve

# The candidates in a block of one warp. Each thread's share of them fills its registers.
TILE = 128
OPTIONS = {"num_warps": 1, "enable_fp_fusion": False}


def halvings(program: Program, dtype: torch.dtype) -> int:
    return search_rounds(program.scale, search_width(dtype), 2) if program.is_searched else 0


class _ForwardLauncher(Launcher):
    result_count = 2

    def __init__(self, sizes: Tensor, program: Program) -> None:
        count = sizes.shape[1]
        width, self._points = _tile(count)
        program = program._replace(smoothing=max(program.smoothing, sys.float_info.min))
        limits = largest_safe(sizes.dtype), level_tolerance(torch.float64, count)
        self._settings = halvings(program, sizes.dtype), *bits_of(torch.float64, *program, *limits)
        self._constants = program.is_searched, count, width, self._points, EDITION

    def launch(self, *tensors: Any) -> Launch:
        sizes, prior = tensors
        rows, count = sizes.shape
        results = sizes.new_empty((rows, count)), sizes.new_empty((rows, 3 * count + 1))
        strides = *sizes.stride(), *_strides(prior, sizes)
        arguments = *results, *tensors, rows, *strides, *self._settings, *self._constants
        return Launch(solve, -(-rows // self._points), arguments, OPTIONS)


class _BackwardLauncher(Launcher):
    result_count = 2

    def __init__(self, count: int, price: float, smoothing: float) -> None:
        width, self._points = _tile(count)
        self._settings = bits_of(torch.float64, price, 1 / max(smoothing, sys.float_info.min))
        self._constants = count, width, self._points, EDITION

    def launch(self, *tensors: Any) -> Launch:
        sizes, prior, solution, grad = tensors
        rows, count = sizes.shape
        results = sizes.new_empty((rows, count)), sizes.new_empty((rows, count))
        strides = *sizes.stride(), *_strides(prior, sizes), *solution.stride(), *grad.stride()
        arguments = *results, *tensors, rows, *strides, *self._settings, *self._constants
        return Launch(pull_back, -(-rows // self._points), arguments, OPTIONS)


@LaunchPlanner
def smoothed_forward(sizes: Tensor, prior: Tensor | None, *program: float) -> Launcher:
    return _ForwardLauncher(sizes, Program(*program))


@LaunchPlanner
def smoothed_backward(
    sizes: Tensor,
    prior: Tensor | None,
    solution: Tensor,
    grad: Tensor,
    price: float,
    smoothing: float,
) -> Launcher:
    check_belonging(sizes, solution, grad)
    return _BackwardLauncher(sizes.shape[1], price, smoothing)


def _tile(count: int) -> tuple[int, int]:
    width = width_of(count)
    return width, TILE // width


def _strides(prior: Tensor | None, sizes: Tensor) -> tuple[int, ...]:
    """Expanding also refuses any shape that a kernel would read past."""
    return (0, 0) if prior is None else prior.expand(sizes.shape).stride()
