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
    rows = check_sizes(sizes)
    kernels = kernels_for("torchstable._kernels.selection", rows)
    if kernels is None:
        return "reference"
    name = kernels.__name__.rpartition(".")[2]
    if name == "cuda" and _forced.get() == "auto" and not kernels.passes_a_probe(rows):
        return "reference"
    return name


@contextlib.contextmanager
def sparing_the_compiler(is_brief: bool) -> Iterator[None]:
    """Give brief work to the reference, which ends it before a kernel would have compiled."""
    with use_backend("reference" if is_brief and _forced.get() == "auto" else _forced.get()):
        yield


def kernels_for(family: str, rows: Tensor) -> ModuleType | None:
    """Return the module whose kernels run a family's operators on `rows`, or None if none does."""
    forced = _forced.get()
    name = rows.device.type if forced == "auto" else forced
    if name not in ("cpu", "cuda") or (kernels := family_module(family, name)) is None:
        return None
    if forced == "auto":
        return kernels if rows.is_cpu or kernels.is_trusted(rows) else None
    if name == "cuda":
        obstacle = kernels.obstacle(rows)
    else:
        obstacle = None if rows.is_cpu else f"the input is on {rows.device}"
    if obstacle:
        raise ValueError(f"the {forced!r} backend is forced, but {obstacle}: use 'auto'")
    return kernels


@functools.cache
def family_module(family: str, name: str) -> ModuleType | None:
    """Import one of a family's modules, if it has one of that name."""
    path = f"{family}.{name}"
    return importlib.import_module(path) if importlib.util.find_spec(path) else None
