"""Numba decorators."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, without the GIL, and keep the code on disk if anywhere is writable."""
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True, **options)
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy", **options)


def kernel_on_scratch(function: Callable[..., Any]) -> Any:
    """Compile a kernel that allocates nothing, and so like `inline` counts no references."""
    return kernel(function, _nrt=False)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel. LLVM inlines it, so that vectors stay in registers.

    It counts no references, whose atomic updates would cost more than a short row does. So it can
    neither allocate nor return an array.
    """
    return numba.njit(
        function,
        error_model="numpy",
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
    )


def allocator(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel that returns a new array."""
    return numba.njit(function, no_cpython_wrapper=True, no_cfunc_wrapper=True)
