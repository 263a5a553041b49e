"""What torch is doing around a call: tracing, transforming, or just running it.

Torch keeps the answers under private names, which any release may drop. Each has a slower stand-in
here that relies on public behaviour alone, so that such a loss costs speed and never a result.
"""

import contextlib
import pkgutil
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.compiler import is_compiling

_exporting_threads: set[int] = set()
_SAMPLE = torch.empty(0, device="cpu")


def _private(name: str) -> Any:
    """Return what torch has under this name, or None."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


def _yes_unless_denied(question: Callable[[], bool]) -> Callable[[], bool]:
    """Answer yes wherever the question cannot be asked, since yes leads to the general path."""

    def answer() -> bool:
        if is_compiling():
            return True
        try:
            return question()
        except Exception:
            return True

    return answer


@_yes_unless_denied
def _refuses_requires_grad() -> bool:
    """Every transform of `torch.func` makes this method raise."""
    _SAMPLE.requires_grad_(False)
    return False


@_yes_unless_denied
def _unpacks_duals() -> bool:
    """Outside forward mode there is nothing to unpack, and the tensor itself comes back."""
    return forward_ad.unpack_dual(_SAMPLE).primal is not _SAMPLE


@_yes_unless_denied
def _records_or_fakes() -> bool:
    """This finds the dispatch modes that forbid reading values, but not those that only watch."""
    from torch.fx.experimental.proxy_tensor import get_proxy_mode

    return get_proxy_mode() is not None or type(torch.empty(0, device="cpu")) is not Tensor


_transforms_flag = _private("torch._C:_are_functorch_transforms_active")
_dispatch_modes_flag = _private("torch._C:_len_torch_dispatch_stack")
_tracing_flag = _private("torch._C:_is_tracing")
if _tracing_flag is None and _private("torch.jit:trace") is None:
    _tracing_flag = bool  # This always says no, as a torch with no TorchScript never traces.
_profiler_flag = _private("torch._C:_autograd._profiler_enabled")
_HAS_ALL_FLAGS = all([_transforms_flag, _dispatch_modes_flag, _tracing_flag, _profiler_flag])

# Whether a transform of `torch.func`, such as `vmap` or `grad`, is running.
is_transforming: Callable[[], bool] = _transforms_flag or _refuses_requires_grad
# Whether a dispatch mode, such as that of fake tensors, takes torch's operations.
is_intercepted: Callable[[], int] = _dispatch_modes_flag or _records_or_fakes
_is_tracing = _tracing_flag or _yes_unless_denied(torch.jit.is_tracing)  # type: ignore[attr-defined]
_is_grad_wrapper = _private("torch._C:_functorch.is_gradtrackingtensor")
_is_fake = _private("torch._subclasses.fake_tensor:is_fake")


def is_eager() -> bool:
    """Whether code is simply running, and not being traced, transformed or intercepted."""
    return not (
        is_compiling()
        or is_transforming()
        or is_intercepted()
        or _is_tracing()
        or is_forward_mode()
    )


def is_unobserved() -> bool:
    """Whether the code is eager and no profiler runs, so that a call may skip torch's dispatcher.

    Only torch's own flags can vouch for that. Every small call asks, so they are read in place.
    """
    return _HAS_ALL_FLAGS and not (
        is_compiling()
        or _transforms_flag()
        or _dispatch_modes_flag()
        or _tracing_flag()
        or getattr(forward_ad, "_current_level", 0) >= 0
        or _profiler_flag()
    )


def is_forward_mode() -> bool:
    """Whether forward-mode differentiation is running."""
    level = getattr(forward_ad, "_current_level", None)
    return _unpacks_duals() if level is None else level >= 0


def is_readable(tensor: Tensor) -> bool:
    """Whether reading the values costs no device sync and breaks no trace."""
    return is_eager() and tensor.is_cpu and type(tensor) in (Tensor, torch.nn.Parameter)


def may_be_differentiated(tensor: Tensor) -> bool:
    """Whether `torch.func` may be taking a derivative through this tensor."""
    return is_transforming() if _is_grad_wrapper is None else _is_grad_wrapper(tensor)


def may_be_fake(tensor: Tensor) -> bool:
    """Whether the tensor may be a stand-in that has a shape but no values."""
    return not is_eager() if _is_fake is None else _is_fake(tensor)


def version_of(tensor: Tensor) -> object:
    """Return something that differs after each change in place, and at worst on every call."""
    return getattr(tensor, "_version", object())


def is_exporting_stock() -> bool:
    """Whether this thread is tracing a program that may hold only torch's own operators."""
    return bool(_exporting_threads) and threading.get_ident() in _exporting_threads


@contextlib.contextmanager
def exporting_stock() -> Iterator[None]:
    """Make `is_exporting_stock` true in this thread, inside a `with` block."""
    _exporting_threads.add(threading.get_ident())  # Dynamo cannot trace a `ContextVar`.
    try:
        yield
    finally:
        _exporting_threads.discard(threading.get_ident())
