"""Share work among as many threads as torch uses.

Vector kernels run on torch's own OpenMP threads where it has them. Those spin for a while after a
model's last operation, so they start at once, and any other thread would have to fight them for a
core. Elsewhere, and after a fork, which OpenMP does not survive, a plain pool takes their place.
"""

import contextlib
import ctypes
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch

LEAST_SHARED = 2**15  # Less work than this, in elements, is done before another thread can help.
_LEAST_POOLED = 2**17  # A thread of the pool takes longer to wake.
_MOST_CHUNK_ELEMENTS = 2**20  # This bounds the copies of inputs that need converting.
_CHUNKS_PER_THREAD = 4  # A thread that starts late takes fewer.


def _find_openmp() -> Any:
    """Return the function that starts torch's OpenMP threads, or None if it has none."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel


def _new_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchstable")


def _after_fork() -> None:
    global _openmp, _pool
    _openmp = None
    _pool = _new_pool()  # The child has the pool, but not its threads.


_openmp = _find_openmp()
_pool = _new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def on_all_threads(kernel: Any, elements: int, address: int) -> None:
    """Call a C function of one address on as many threads as `elements` of work can keep busy."""
    least = _LEAST_POOLED if _openmp is None else LEAST_SHARED
    threads = min(torch.get_num_threads(), 1 + elements // least)
    if _openmp is None or threads == 1:
        _on_pool(lambda: kernel(address), threads)
    else:  # A smaller team would make OpenMP end the other threads.
        _openmp(kernel, address, torch.get_num_threads(), 0)


def for_row_ranges(work: Callable[[slice], None], rows: int, row_cost: int) -> None:
    """Call `work` on slices that cover the rows. `row_cost` is the number of elements in one."""
    elements = rows * row_cost
    if elements < _LEAST_POOLED:
        work(slice(0, rows))
        return
    threads = torch.get_num_threads()
    chunk = min(_MOST_CHUNK_ELEMENTS, elements // (threads * _CHUNKS_PER_THREAD))
    step = max(1, max(chunk, _LEAST_POOLED // 2) // row_cost)
    starts = deque(range(0, rows, step))  # Unlike an iterator, it is safe to share without the GIL.

    def drain() -> None:
        while True:
            try:
                start = starts.popleft()
            except IndexError:
                return
            work(slice(start, start + step))

    _on_pool(drain, min(threads, len(starts)))


def _on_pool(drain: Callable[[], None], threads: int) -> None:
    """Run `drain` on this many threads, counting the present one, and wait for all.

    It must take work until none is left, since a thread that has not started by then is cancelled.
    """
    others: list[Future[None]] = []
    with contextlib.suppress(RuntimeError):  # The pool refuses work while Python exits.
        for _ in range(threads - 1):
            others.append(_pool.submit(drain))
    try:
        drain()
    finally:
        for other in others:
            if not other.cancel():
                other.result()
