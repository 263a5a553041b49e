"""The four operators, each as one launch of the kernel. Importing this module needs Triton."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstable._core.devices import probability_dtype
from torchstable._kernels.probe.launch import Launch, Launcher, LaunchPlanner, bits_of
from torchstable._kernels.selection.contract import largest_safe
from torchstable._kernels.selection.cuda.kernel import select
from torchstable._kernels.selection.cuda.variants import SelectionVariant, block_of, width_of

# Without fused multiply-adds of the compiler's choosing, a draw rounds as the probabilities do.
OPTIONS = {"enable_fp_fusion": False}


class Budget(NamedTuple):
    """The levels that `draw` takes."""

    scale: float
    level: float
    base_alpha: float = 0.0
    is_adaptive: bool = False


def best_budget(alpha: float, base_alpha: float) -> Budget:
    return Budget(alpha / base_alpha, alpha, base_alpha, is_adaptive=True)


class SelectionLauncher(Launcher):
    """Launches the kernel for probabilities, or for draws if there is noise."""

    def __init__(
        self, sizes: Tensor, prior: Tensor | None, noise: Tensor | None, budget: Budget
    ) -> None:
        variant = SelectionVariant.of(sizes, prior, noise)
        count = variant.candidates
        self._dtype = probability_dtype(sizes)
        self._points, warps = block_of(variant)
        self._options = OPTIONS | {"num_warps": warps}
        scale = min(budget.scale, largest_safe(self._dtype))
        self._levels = bits_of(self._dtype, scale, budget.level, budget.base_alpha)
        self._constants = budget.is_adaptive, variant.is_dense, count, width_of(count), self._points

    def launch(self, *tensors: Any) -> Launch:
        sizes, prior = tensors[:2]
        noise = tensors[2] if len(tensors) > 2 else None
        rows, count = sizes.shape
        if noise is None:
            result = sizes.new_empty((rows, count), dtype=self._dtype)
        else:
            result = sizes.new_empty(rows, dtype=torch.int64)
        # Expanding also refuses any shape that the kernel would read past.
        prior_strides = (0, 0) if prior is None else prior.expand(rows, count).stride()
        noise_stride = 0 if noise is None else noise.expand(rows).stride(0)
        strides = *sizes.stride(), *prior_strides, noise_stride
        arguments = result, sizes, prior, noise, rows, *strides, *self._levels, *self._constants
        return Launch(select, -(-rows // self._points), arguments, self._options)


@LaunchPlanner
def minse(sizes: Tensor, prior: Tensor | None, scale: float, tau: float) -> Launcher:
    return SelectionLauncher(sizes, prior, None, Budget(scale, tau))


@LaunchPlanner
def adaminse(sizes: Tensor, prior: Tensor | None, alpha: float, base_alpha: float) -> Launcher:
    return SelectionLauncher(sizes, prior, None, best_budget(alpha, base_alpha))


@LaunchPlanner
def minse_sample(
    sizes: Tensor, prior: Tensor | None, noise: Tensor, scale: float, tau: float
) -> Launcher:
    return SelectionLauncher(sizes, prior, noise, Budget(scale, tau))


@LaunchPlanner
def adaminse_sample(
    sizes: Tensor, prior: Tensor | None, noise: Tensor, alpha: float, base_alpha: float
) -> Launcher:
    return SelectionLauncher(sizes, prior, noise, best_budget(alpha, base_alpha))
