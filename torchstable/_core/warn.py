"""Warnings that point at the user's own line."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_LIBRARIES = ("torchstable", "torch")
_is_muted = ContextVar("torchstable_muted", default=False)


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in this package or in torch the call is."""
    if _is_muted.get():
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Drop this package's warnings in this thread. Python's own filters are global."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)
