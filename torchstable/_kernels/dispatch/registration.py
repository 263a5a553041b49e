"""Register an operator whose points are independent: its schema, fake and batching rule."""

import inspect
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchstable._core.modes import (
    is_exporting_stock,
    is_forward_mode,
    is_transforming,
    is_unobserved,
    may_be_differentiated,
)
from torchstable._kernels.dispatch.backends import implementation, reference

library = torch.library.Library("torchstable", "FRAGMENT")

_SCHEMA_TYPES: dict[Any, str] = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    list[Tensor]: "Tensor[]",
    tuple[Tensor, Tensor]: "(Tensor, Tensor)",
    **{kind: kind.__name__ for kind in (bool, int, float, str)},
}


class Operator:
    """Turn a function into an operator in `torch.ops.torchstable`.

    Its signature gives the schema, tensors first, with each named tuple spread into its fields. Its
    body is the fake. The modules `reference`, `cpu` and `cuda` beside it have functions of the same
    name.
    """

    def __init__(self, fake: Callable[..., Any]) -> None:
        self.family, self.name, self.__doc__ = fake.__module__, fake.__name__, fake.__doc__
        self._types = inspect.get_annotations(fake)
        result = _SCHEMA_TYPES[self._types.pop("return")]
        self._tensors = sum("Tensor" in str(kind) for kind in self._types.values())
        fields = ", ".join(
            f"{_SCHEMA_TYPES[each]} {field}"
            for name, kind in self._types.items()
            for field, each in (kind.__annotations__ if _is_bundle(kind) else {name: kind}).items()
        )
        library.define(f"{self.name}({fields}) -> {result}", tags=(torch.Tag.pt2_compliant_tag,))
        self.overload = getattr(torch.ops.torchstable, self.name).default
        self._reference = getattr(reference(self.family), self.name)
        library.impl(
            self.name, lambda *flat: self._run(self._bundled(flat)), "CompositeExplicitAutograd"
        )
        torch.library.register_fake(
            self.overload, lambda *flat: fake(*self._bundled(flat)), lib=library
        )

    def __call__(self, *arguments: Any) -> Any:
        # The dispatcher is half of a small call, so it is skipped where it has nothing to do.
        if is_unobserved() and _are_plain(arguments[: self._tensors]):
            return self._implementation(arguments)(*arguments)
        if is_exporting_stock() or self._needs_reference(arguments):
            return self._reference(*arguments)
        return self.overload(
            *[part for each in arguments for part in (each if isinstance(each, tuple) else (each,))]
        )

    def prepare(self, arguments: tuple[Any, ...]) -> Callable[[list[int]], list[Tensor]] | None:
        """Return this call as a function of its tensors' addresses, if its kernel has that form."""
        function = self._implementation(arguments)
        return function.prepare(arguments)[0] if hasattr(function, "prepare") else None

    def _needs_reference(self, arguments: tuple[Any, ...]) -> bool:
        """Whether the call is differentiated or batched in a way that the operator lacks."""
        tensors = arguments[0] if isinstance(arguments[0], list) else arguments[:1]
        is_tracked = torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
        return is_tracked or (
            not torch.compiler.is_compiling() and (is_forward_mode() or is_transforming())
        )

    def _run(self, arguments: Any) -> Any:
        return self._implementation(arguments)(*arguments)

    def _implementation(self, arguments: Any) -> Any:
        first = arguments[0]
        rows = first[0] if type(first) is list else first
        return getattr(implementation(self.family, rows), self.name)

    def _bundled(self, flat: tuple[Any, ...]) -> list[Any]:
        values = iter(flat)
        return [
            kind(*itertools.islice(values, len(kind._fields))) if _is_bundle(kind) else next(values)
            for kind in self._types.values()
        ]


class RowOperator(Operator):
    """An operator that `vmap` can batch: its tensors start with the row axis, bar a prior [K]."""

    def __init__(self, fake: Callable[..., Tensor]) -> None:
        super().__init__(fake)
        self._has_backward = False
        torch.library.register_vmap(self.overload, self._run_batched, lib=library)

    def register_autograd(
        self, backward: Callable[..., Any], setup_context: Callable[..., None]
    ) -> None:
        """Torch uses this in plain reverse mode only, so other modes go through the reference."""
        torch.library.register_autograd(
            self.overload, backward, setup_context=setup_context, lib=library
        )
        self._has_backward = True

    def _needs_reference(self, arguments: tuple[Any, ...]) -> bool:
        return self._has_backward and _is_transformed(arguments)

    def _run_batched(
        self, info: Any, dims: tuple[int | None, ...], *arguments: Any
    ) -> tuple[Tensor, int]:
        stacked = [
            _batch_first(*pair, info.batch_size) for pair in zip(arguments, dims, strict=True)
        ]
        shape = stacked[0].shape
        for position, value in enumerate(stacked):
            if isinstance(value, Tensor):
                if self.overload._schema.arguments[position].name == "prior" and value.ndim == 2:
                    value = value[:, None].expand(shape)
                stacked[position] = value.flatten(0, 1)
        return self(*stacked).unflatten(0, shape[:2]), 0


def _is_bundle(kind: Any) -> bool:
    return hasattr(kind, "_fields")


def _are_plain(tensors: Sequence[Any]) -> bool:
    for each in tensors:
        if type(each) is Tensor:
            if each.requires_grad or each.is_neg():
                return False
        elif each is not None and not (type(each) is list and _are_plain(each)):
            return False
    return True


def _is_transformed(arguments: tuple[Any, ...]) -> bool:
    """Whether forward mode or `torch.func` is differentiating this call."""
    return not torch.compiler.is_compiling() and (
        is_forward_mode()
        or any(isinstance(value, Tensor) and may_be_differentiated(value) for value in arguments)
    )


def _batch_first(value: Any, dim: int | None, batch_size: int) -> Any:
    if not isinstance(value, Tensor):
        return value
    return value.expand(batch_size, *value.shape) if dim is None else value.movedim(dim, 0)
