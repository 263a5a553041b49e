"""What the selection kernel is compiled for."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstable._kernels.probe.launch import dtype_of


class SelectionVariant(NamedTuple):
    """Everything on which an operator's compiled code depends."""

    candidates: int
    sizes: torch.dtype
    prior: torch.dtype | None
    noise: torch.dtype | None
    is_dense: bool

    @classmethod
    def of(
        cls, sizes: Tensor, prior: Tensor | None, noise: Any = None, *_: float
    ) -> "SelectionVariant":
        noise = noise if isinstance(noise, Tensor) else None
        dtypes = sizes.dtype, dtype_of(prior), dtype_of(noise)
        return cls(sizes.shape[-1], *dtypes, is_dense(sizes, prior, noise))


def is_dense(sizes: Tensor, prior: Tensor | None, noise: Tensor | None = None) -> bool:
    """Whether the tensors are as the kernel's IS_DENSE promises."""
    return (
        sizes.is_contiguous()
        and sizes.data_ptr() % 16 == 0
        and (prior is None or (prior.shape == sizes.shape[-1:] and prior.is_contiguous()))
        and (noise is None or (noise.shape == sizes.shape[:1] and noise.is_contiguous()))
    )


def width_of(count: int) -> int:
    return max(2, 1 << (count - 1).bit_length())


def block_of(variant: SelectionVariant) -> tuple[int, int]:
    """Return the points and the warps of a block.

    A thread holds as many points as its registers allow, which then share its fixed costs, or else
    a part of one. Keys or addresses of 64 bits leave room for half as many.
    """
    is_lean = variant.is_dense and variant.sizes.is_floating_point and variant.sizes.itemsize <= 4
    width, room = width_of(variant.candidates), 32 if is_lean else 16
    return (128 * (room // max(width, 8)), 4) if width <= room else (256 // width, 1)
