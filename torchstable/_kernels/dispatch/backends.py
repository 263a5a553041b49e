"""Choose the implementation that runs an operator."""

import contextlib
import functools
import importlib
import importlib.util
import os
from collections.abc import Iterator
from contextvars import ContextVar
from types import ModuleType

from torch import Tensor

from torchstable._core.checks import check_choice
from torchstable._core.inputs import TensorLike, check_sizes

_CHOICES = ("auto", "reference", "cpu", "cuda")
_VARIABLE = "TORCHSTABLE_BACKEND"
_DEFAULT = check_choice(_VARIABLE, os.environ.get(_VARIABLE) or "auto", _CHOICES)
_forced = ContextVar("torchstable_backend", default=_DEFAULT)
forced_backend = _forced.get


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Force one implementation of the operators, in this thread, inside a `with` block.

    The environment variable `TORCHSTABLE_BACKEND` sets the default for the whole process.

    Args:
        name: "reference" for plain torch, "cpu" for the Numba kernels, "cuda" for the Triton
            kernels, or "auto" to choose by the device of the inputs.

    Returns:
        A context manager, which restores the earlier choice when the block ends.

    Raises:
        ValueError: If `name` is unknown. A call inside the block also raises it if the forced
            implementation cannot serve its tensors.

    >>> with ts.use_backend("reference"):
    ...     ts.active_backend(torch.rand(5, 3))
    'reference'
    """
    token = _forced.set(check_choice("name", name, _CHOICES))
    try:
        yield
    finally:
        _forced.reset(token)


def active_backend(sizes: TensorLike) -> str:
    """Return the name of the implementation that would select among these sizes.

    Args:
        sizes: The candidates' sizes, of shape [..., K], on the device that you are asking about.

    Returns:
        "reference" for plain torch, "cpu" for the Numba kernels, or "cuda" for the Triton kernels.

    Raises:
        ValueError: If `sizes` has the wrong shape, or if `use_backend` has forced an
            implementation that cannot serve it.
    """
    module = implementation("torchstable._kernels.selection", check_sizes(sizes))
    return module.__name__.rpartition(".")[2]


@contextlib.contextmanager
def sparing_the_compiler(is_brief: bool) -> Iterator[None]:
    """Give brief work to the reference, which ends it before a kernel would have compiled."""
    with use_backend("reference" if is_brief and _forced.get() == "auto" else _forced.get()):
        yield


def implementation(family: str, rows: Tensor) -> ModuleType:
    """Return the module that runs a family's operators on `rows`. The reference fills any gap."""
    forced = _forced.get()
    if forced == "auto" and rows.is_cpu:
        return _load(family, "cpu") or reference(family)
    name = rows.device.type if forced == "auto" else forced
    if name not in ("cpu", "cuda") or (kernels := _load(family, name)) is None:
        return reference(family)
    if forced == "auto":
        return kernels if kernels.is_trusted(rows) else reference(family)
    elsewhere = None if rows.is_cpu else f"the input is on {rows.device}"
    if obstacle := kernels.obstacle(rows) if name == "cuda" else elsewhere:
        raise ValueError(f"the {forced!r} backend is forced, but {obstacle}: use 'auto'")
    return kernels


def reference(family: str) -> ModuleType:
    return importlib.import_module(f"{family}.reference")


@functools.cache
def _load(family: str, backend: str) -> ModuleType | None:
    name = f"{family}.{backend}"
    return importlib.import_module(name) if importlib.util.find_spec(name) else None
