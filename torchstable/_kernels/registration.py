"""Register an operator whose rows are independent: its kernel, its fake and its batching rule."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstable._kernels.backends import implementation

# `Library` calls cost a few microseconds, where `custom_op` costs tens.
_library = torch.library.Library("torchstable", "FRAGMENT")


def register(schema: str, fake: Callable[..., Tensor]) -> Any:
    """Define an operator whose tensors all start with the row axis, bar a shared `prior`."""
    name = _library.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
    operator = getattr(torch.ops.torchstable, name).default
    argument_names = [argument.name for argument in operator._schema.arguments]

    def run(rows: Tensor, *arguments: Any) -> Tensor:
        return implementation(name, rows)(rows, *arguments)

    def run_batched(info: Any, dims: tuple[int | None, ...], *arguments: Any) -> tuple[Tensor, int]:
        stacked = [
            _batch_first(*pair, info.batch_size) for pair in zip(arguments, dims, strict=True)
        ]
        shape = stacked[0].shape
        for position, value in enumerate(stacked):
            if isinstance(value, Tensor):
                if argument_names[position] == "prior" and value.ndim == 2:
                    value = value[:, None].expand(shape)
                stacked[position] = value.flatten(0, 1)
        return operator(*stacked).unflatten(0, shape[:2]), 0

    _library.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(operator, fake, lib=_library)
    torch.library.register_vmap(operator, run_batched, lib=_library)
    return operator


def _batch_first(value: Any, dim: int | None, batch_size: int) -> Any:
    if not isinstance(value, Tensor):
        return value
    return value.expand(batch_size, *value.shape) if dim is None else value.movedim(dim, 0)
