"""Compile Python functions with Numba, with the options and the disk cache that kernels need."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.ccallback import CFunc

from torchstable._kernels.vector.cache import cache_for


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Make a scalar kernel, which is compiled on first use and runs without the GIL."""
    dispatcher = numba.njit(function, error_model="numpy", nogil=True, **options)
    dispatcher._cache = cache_for(function)
    return dispatcher


def c_function(function: Callable[[int], None]) -> Any:
    """Compile a function of one address at once, so that C can call it.

    It cannot allocate arrays.
    """
    signature = (numba.int64,), numba.void
    native = CFunc(function, signature, locals={}, options={"error_model": "numpy", "_nrt": False})
    native._cache = cache_for(function)  # type: ignore[attr-defined]
    native.compile()
    return native


def kernel_on_scratch(function: Callable[..., Any]) -> Any:
    """Compile a kernel that allocates nothing, and so like `inline` counts no references."""
    return kernel(function, _nrt=False)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a part of a scalar kernel, for LLVM to inline.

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
