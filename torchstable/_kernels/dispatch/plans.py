"""Work out once what a call needs, and repeat it on any number of points.

On a small batch the checks and the dispatch take longer than the kernel. A plan is what is left of
an operator after them: a function of its tensors alone. One plan serves all calls whose tensors
have the same signature.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Plan = Callable[..., Any]
_Kept = TypeVar("_Kept")

MOST_PLANS = 1024
_STRIDED = torch.strided


class Plans(dict[Hashable, Any]):
    """A cache that starts afresh when it is full. A copy or a pickle of it is empty.

    Each step is a single operation on a dict, so threads need no lock. At worst two of them make
    the same plan.
    """

    def add(self, key: Hashable, plan: _Kept) -> _Kept:
        """Keep a plan under this key, and return it."""
        if len(self) >= MOST_PLANS:
            self.clear()
        self[key] = plan
        return plan

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


def signature(tensors: Sequence[Tensor | None], point_axes: int) -> tuple[Any, ...] | None:
    """Return all that a plan may assume about tensors whose first axes count the same points.

    That is each tensor's device and dtype, and the sizes and strides of its other axes. A plan
    reads the rest on every call: the addresses, and the sizes and strides of the point axes. With
    no point axes, the signature holds the whole shape and all strides.

    Returns None if the tensors differ in their points, or if one is not a plain, strided `Tensor`.
    """
    key: list[Any] = [point_axes]
    points = None
    for tensor in tensors:
        if tensor is None:
            key.append(None)
            continue
        if type(tensor) is not Tensor or tensor.layout is not _STRIDED or tensor.is_neg():
            return None
        try:
            shape = (*tensor.shape,)  # A tuple is quicker to slice than a `torch.Size`.
        except RuntimeError:  # A nested tensor has no shape.
            return None
        if points is None:
            points = shape[:point_axes]
            if len(points) != point_axes:
                return None
        elif shape[:point_axes] != points:
            return None
        device = tensor.is_cpu or tensor.device  # This spares the CPU an object.
        key += device, tensor.dtype, shape[point_axes:], tensor.stride()[point_axes:]
    return tuple(key)


class Planner:
    """An operator's implementation that can do part of its work ahead of the call.

    Args:
        plan: Takes the operator's whole arguments and returns a plan, or None if they are beyond
            the kernel's limits. The plan must not keep the tensors alive.
    """

    def __init__(self, plan: Callable[..., Plan | None]) -> None:
        self.plan = plan

    def __call__(self, *arguments: Any) -> Any:
        """Make a plan and use it once."""
        plan = self.plan(*arguments)
        if plan is None:
            raise ValueError("the call is beyond the limits of the kernel")
        tensors, _ = split_arguments(arguments)
        return plan(*tensors)


def plan_with(implementation: Callable[..., Any], arguments: Sequence[Any]) -> Plan | None:
    """Return an implementation's plan. That of a plain function only binds the settings."""
    if isinstance(implementation, Planner):
        return implementation.plan(*arguments)
    _, settings = split_arguments(arguments)
    return lambda *tensors: implementation(*tensors, *settings)


def split_arguments(arguments: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
    """Return an operator's tensors, which come first, and its settings."""
    count = sum(each is None or isinstance(each, Tensor | list) for each in arguments)
    return arguments[:count], arguments[count:]


def first_tensor(arguments: Sequence[Any]) -> Tensor:
    """Return the tensor that decides the device. An operator's first argument may be a list."""
    first = arguments[0]
    return first[0] if isinstance(first, list) else first
