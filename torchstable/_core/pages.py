"""Put large CPU tensors on huge pages, since page faults can cost more than filling them does."""

import ctypes
import math
import mmap

import torch
from torch import Tensor

_HUGE_PAGE = 2**21
_madvise = ctypes.CDLL(None).madvise if hasattr(mmap, "MADV_HUGEPAGE") else None


def suits_huge_pages(shape: tuple[int, ...], dtype: torch.dtype) -> bool:
    """Whether the system has huge pages, and such a tensor would fill one wherever it starts."""
    return _madvise is not None and math.prod(shape) * dtype.itemsize >= 2 * _HUGE_PAGE


def empty_on_huge_pages(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Return a new CPU tensor, of a shape and a type that `suits_huge_pages` accepts."""
    assert _madvise is not None
    result = torch.empty(shape, dtype=dtype, device="cpu")
    skip = -result.data_ptr() % mmap.PAGESIZE
    start = ctypes.c_void_p(result.data_ptr() + skip)
    length = result.nbytes - skip
    _madvise(start, ctypes.c_size_t(length - length % mmap.PAGESIZE), mmap.MADV_HUGEPAGE)
    return result
