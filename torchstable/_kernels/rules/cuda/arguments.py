"""Hand a call to a kernel as one tuple, and read it there.

Triton tunes code to each integer and pointer in a tuple (is it 1, a multiple of 16, of 32 bits),
whatever `do_not_specialize` says, and no probe would have checked that code. So all of them travel
as odd integers of 64 bits.
"""

# mypy: disable-error-code="no-untyped-def"

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchstable._kernels.dispatch.registration import Operator
from torchstable._kernels.probe import toolchain
from torchstable._kernels.probe.launch import Launch, Launcher, bits_of
from torchstable._kernels.rules.checks import Call, Inputs
from torchstable._kernels.rules.contract import ADAMINSE, Method
from torchstable._kernels.rules.cuda.variants import HeadVariant, inner_strides
from torchstable._kernels.selection.contract import largest_safe
from torchstable._kernels.selection.cuda.tiles import from_bits

_TAG = tl.constexpr(2**62)
_SEAL = _TAG.value + 1
_ABSENT = -1  # The place of a None that follows the tensors.

# This makes a named tuple without the Python call that its own constructor is.
_new_tuple: Any = tuple.__new__


class View(NamedTuple):
    """A tensor: an empty one of its dtype, and its address and then its strides.

    The dtype is no constant, because Triton 3.5 gives all the constants in a tuple the value of the
    first. So the only constant among the arguments is None.
    """

    like: Any
    numbers: tuple[int, ...]


class Arguments(NamedTuple):
    """`inputs` holds views, `rows` counts the thresholds' rows, and `levels` are a draw's.

    `board` is zeroed memory for programs that share a point, or else None.
    """

    inputs: Inputs
    board: Tensor | None
    points: int
    positions: int
    rows: int
    candidate: int
    levels: tuple[tuple[int, int], ...]
    own: Any


class Result(NamedTuple):
    """A result with this `shape` for each point. If planar, its last point axis follows that."""

    dtype: torch.dtype
    shape: tuple[int, ...] = ()
    is_planar: bool = False


INDICES = Result(torch.int64)


class _Reading(NamedTuple):
    """How to make a tensor's `View`: read its first `axes` strides, and append `other_strides`."""

    like: Tensor
    axes: int
    other_strides: tuple[int, ...] = ()


class HeadLauncher(Launcher):
    """Launches `kernel(*results, arguments, variant)` on an operator's tensors.

    Args:
        operator: Its schema gives the order of the tensors.
        kernel: The Triton function.
        call: The checked arguments of one call of this variant.
        variant: None, which raises, if the call is beyond the limits of the kernels.
        results: What the kernel fills.
        sizes: The dtype of the sizes that the kernel selects among.
        own: Any arguments that only this family's kernels have.
        board: How many words of memory the programs that share a point need.
    """

    def __init__(
        self,
        operator: Operator,
        kernel: Any,
        call: Call,
        variant: HeadVariant | None,
        results: Sequence[Result],
        sizes: torch.dtype,
        own: Any = None,
        board: int = 0,
    ) -> None:
        if variant is None:
            raise ValueError("the call is beyond the limits of the kernels")
        self.result_count = len(results)
        self._kernel = kernel
        self._variant = variant
        self._results = results
        # Bounds must round as the reference's do, and weights alike in every pass over a row.
        self._options = {"num_warps": variant.warps, "enable_fp_fusion": False}
        self._options["launch_cooperative_grid"] = variant.shares > 1
        # The interpreter has no code to load, and ROCm's also depends on the sizes of the results.
        is_fixed = not (toolchain.is_interpreted() or torch.version.hip)
        self._loaded: list[Any] | None = [] if is_fixed else None
        self._board = board
        self._most_teams = toolchain.processors(call.inputs.outputs[0].device) // variant.shares

        inputs = call.inputs
        rows = 1 if inputs.groups is None else len(inputs.thresholds)
        levels = _sealed_levels(call.method, sizes)
        self._settings = sealed(rows), sealed(call.method.candidate), levels, own
        self._outputs = [
            _Reading(
                _empty_like(part),
                variant.point_axes,
                tuple(map(sealed, inner_strides(call, part))),
            )
            for part in inputs.outputs
        ]
        # For each other field of `Inputs`: the place of its tensor in a call, and how to read it.
        names = ["parameters" if name == "gate" else name for name in operator.tensor_names]
        self._places = [
            _ABSENT if tensor is None else names.index(name)
            for name, tensor in zip(Inputs._fields[1:], inputs.besides_outputs(), strict=True)
        ]
        self._others = [
            None
            if tensor is None
            else _Reading(_empty_like(tensor), tensor.ndim - variant.is_packed)
            for tensor in inputs.besides_outputs()
        ]

    def launch(self, *tensors: Any) -> Launch:
        variant = self._variant
        outputs = tensors[0] if isinstance(tensors[0], list) else tensors[:1]
        others = map((*tensors, None).__getitem__, self._places)
        inputs = _new_tuple(Inputs, (_views(outputs, self._outputs), *_views(others, self._others)))
        points = outputs[0].shape[: variant.point_axes]
        count = math.prod(points)
        programs, board = -(-count // variant.points), None
        if variant.shares > 1:
            teams = min(count, self._most_teams)
            programs = teams * variant.shares
            board = outputs[0].new_zeros(teams * self._board, dtype=torch.int64)
        lengths = 2 * count + _SEAL, 2 * points[-1] + _SEAL
        arguments = _new_tuple(Arguments, (inputs, board, *lengths, *self._settings))
        results = []
        for dtype, inner, is_planar in self._results:
            shape = (*points[:-1], *inner, points[-1]) if is_planar else (*points, *inner)
            results.append(outputs[0].new_empty(shape, dtype=dtype))
        arguments = *results, arguments, variant
        return _new_tuple(Launch, (self._kernel, programs, arguments, self._options, self._loaded))


def _views(tensors: Iterable[Any], readings: Sequence[_Reading | None]) -> tuple[View | None, ...]:
    """`sealed` is written out here, since it would cost a Python call for each number."""
    views: list[View | None] = []
    for tensor, reading in zip(tensors, readings, strict=True):
        if reading is None:
            views.append(None)
            continue
        numbers = [2 * tensor.data_ptr() + _SEAL]
        for stride in tensor.stride()[: reading.axes]:
            numbers.append(2 * stride + _SEAL)
        views.append(_new_tuple(View, (reading.like, (*numbers, *reading.other_strides))))
    return tuple(views)


def _empty_like(tensor: Tensor) -> Tensor:
    return tensor.new_empty(0, dtype=torch.uint8 if tensor.dtype == torch.bool else tensor.dtype)


def _sealed_levels(method: Method, dtype: torch.dtype) -> tuple[tuple[int, int], ...]:
    """Return the scale, the level and the base_alpha that `draw` takes."""
    if method.method == ADAMINSE:
        level, base_alpha = method.first_level, method.second_level
        scale = level / base_alpha
    else:
        scale, level, base_alpha = method.first_level, method.second_level, 0.0
    scale = min(scale, largest_safe(dtype))
    return tuple(sealed_real(value, dtype) for value in (scale, level, base_alpha))


def sealed(whole: int) -> int:
    return 2 * whole + _SEAL


def sealed_real(value: float, dtype: torch.dtype) -> tuple[int, int]:
    high, low = divmod(bits_of(dtype, value)[0], 2**32)
    return sealed(high), sealed(low)


@triton.jit
def whole(number):
    """Undo `sealed`."""
    return (number - _TAG) >> 1


@triton.jit
def real(halves, FLOAT: tl.constexpr):
    """Undo `sealed_real`."""
    return from_bits((whole(halves[0]) << 32) + whole(halves[1]), FLOAT)


@triton.jit
def start_of(view):
    return whole(view.numbers[0]).to(view.like.dtype)


@triton.jit
def stride_of(view, AXIS: tl.constexpr):
    """A stride that was left out is 1."""
    if len(view.numbers) > AXIS + 1:
        stride = whole(view.numbers[1 + AXIS])
    else:
        stride = tl.full((), 1, tl.int64)
    return stride
