"""Allocate the results of kernels, and pass tensors to scalar kernels as arrays."""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstable._core.arrays import Array
from torchstable._core.pages import empty_on_huge_pages, suits_huge_pages

_CPU = torch.device("cpu")
_BFLOAT16 = np.dtype([("bits", np.uint16)])  # NumPy has no such type.
_NAMES = "bool uint8 uint16 uint32 uint64 int8 int16 int32 int64 float16 float32 float64"
_DTYPES = {getattr(torch, name): np.dtype(name) for name in _NAMES.split()}
_DTYPES[torch.bfloat16] = _BFLOAT16
_EMPTY = {dtype: torch.empty(0, dtype=dtype, device=_CPU) for dtype in _DTYPES}
_Memory: Any = ctypes.c_char * (sys.maxsize // 2)  # Longer than any tensor.


def allocator(shape: tuple[int, ...], dtype: torch.dtype) -> Callable[[], Tensor]:
    """Return the quickest way to make such a tensor, again and again."""
    if suits_huge_pages(shape, dtype):
        return functools.partial(empty_on_huge_pages, shape, dtype)
    # Torch reads bare sizes faster than a tuple, or than a dtype and a device.
    return functools.partial(_EMPTY[dtype].new_empty, *shape)


def view(tensor: Tensor) -> Array:
    """Borrow the memory of a tensor that the caller keeps alive.

    `numpy()` would leave the user's tensor impossible to resize, and DLPack is slow.
    """
    if tensor.dtype not in _DTYPES:
        raise TypeError(f"the CPU kernels cannot read {tensor.dtype}: convert it with .float()")
    dtype = _DTYPES[tensor.dtype]
    if tensor.numel() == 0:
        return np.empty(tensor.shape, dtype)
    steps = None if tensor.is_contiguous() else [step * dtype.itemsize for step in tensor.stride()]
    return np.ndarray(tensor.shape, dtype, _Memory.from_address(tensor.data_ptr()), 0, steps)


def contiguous(array: Array, dtype: type) -> Array:
    """Return part of a `view` as `dtype`, copied only if need be.

    This runs in worker threads, where a torch operation would start threads of its own.
    """
    if array.dtype == _BFLOAT16:
        array = np.left_shift(array["bits"], 16, dtype=np.uint32).view(np.float32)
    return np.ascontiguousarray(array, dtype)
