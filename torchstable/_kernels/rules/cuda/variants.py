"""What the kernel of any of the heads' operators is compiled for."""

import importlib
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstable._kernels.edition import EDITION
from torchstable._kernels.rules.checks import Call, Inputs
from torchstable._kernels.rules.contract import ADAMINSE, MINSE

MOST_CANDIDATES = 64  # The addresses and strides of more would crowd a launch's 4 KB of arguments.
MOST_POINTS = 2**31 - 1  # A grid has no more blocks, and a block may hold a single point.
FLOATS = torch.float16, torch.bfloat16, torch.float32, torch.float64


@dataclass(frozen=True, kw_only=True)
class HeadVariant:
    """All that a kernel's code depends on. Kernels take it as the constant `V`.

    A block of `warps` works on `points` points. `is_packed` says that the last stride of every
    input besides the outputs is 1. With `shares` above 1, so many blocks work on one point. The
    outputs' addresses, their last size and their other strides are multiples of `alignment`.
    """

    dtypes: Inputs
    count: int
    point_axes: int
    method: str
    is_packed: bool
    points: int
    warps: int
    shares: int = 1
    alignment: int = 1
    edition: str = EDITION  # The key of Triton's cache holds the fields, but not the properties.

    @property
    def width(self) -> int:
        return padded(self.count, self.method)

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if torch.float64 in self.dtypes.outputs else torch.float32

    @property
    def real(self) -> Any:
        language = importlib.import_module("triton.language")
        return language.float64 if self.dtype == torch.float64 else language.float32

    @property
    def largest(self) -> float:
        return torch.finfo(self.dtype).max

    @property
    def sources(self) -> tuple[int, ...]:
        """Return, for each of the outputs, the first that has its dtype."""
        return tuple(map(self.dtypes.outputs.index, self.dtypes.outputs))


def is_within_limits(call: Call) -> bool:
    return call.count <= MOST_CANDIDATES and math.prod(call.points) <= MOST_POINTS


def shared_fields(call: Call) -> dict[str, Any]:
    """Return the fields of a `HeadVariant` that do not depend on the kind of set."""
    others = call.inputs.besides_outputs()
    return {
        "dtypes": call.inputs.map(lambda tensor: tensor.dtype),
        "count": call.count,
        "point_axes": len(call.points),
        "method": call.method.method,
        "is_packed": all(tensor is None or tensor.stride(-1) == 1 for tensor in others),
    }


def layout_of(first: Tensor | list[Tensor], *others: Tensor | None) -> tuple[Any, ...]:
    """Return all that a variant takes from an operator's tensors, besides their signature."""
    outputs = first if isinstance(first, list) else [first]
    elements = outputs[0].numel()
    layout = [
        elements if elements > MOST_POINTS else None,  # Only then can there be too many points.
        outputs[0].data_ptr() % 16 == 0,
        all(map(Tensor.is_contiguous, outputs)),
    ]
    for tensor in others:
        if tensor is not None:
            layout.append(tensor.stride()[-1:] == (1,))
    return tuple(layout)


def inner_strides(call: Call, part: Tensor) -> tuple[int, int]:
    """Return the strides of an output's candidates and columns. An axis of 1 may be left out."""
    axes = range(len(call.points), part.ndim)
    inner = [part.stride(axis) for axis in axes if part.shape[axis] != 1]
    column = inner.pop() if call.columns > 1 else 0
    candidate = inner.pop() if inner else 0
    return candidate, column


def padded(count: int, method: str = "") -> int:
    """Return the length of a tile's axis for `count` entries. A draw needs at least 2."""
    return max(1 << (count - 1).bit_length(), 2 if method in (MINSE, ADAMINSE) else 1)
