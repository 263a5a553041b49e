"""Split a kernel's arguments into a variant and words of memory, and compile each variant.

A compiled kernel is a C function of one array of 64-bit words, which hold in this order:

1. A counter of the blocks that threads have taken. Any number of threads may share one array.
2. The run-time arguments, as `encode` lays them out.
3. The schedule: the number of blocks in all, of blocks in a chunk, and of an example's positions.
4. The addresses of the inputs, and then those of the results.
"""

import array
import dataclasses
import functools
import hashlib
import struct
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba.extending import intrinsic

from torchstable._kernels.vector.jit import c_function
from torchstable._kernels.vector.layouts import Form, Slot, describe
from torchstable._kernels.vector.memory import STORAGE, Pointer, Vectors, leave
from torchstable._kernels.vector.symbolic import (
    F64,
    I64,
    Code,
    Index,
    Value,
    Variable,
    loop,
    minimum,
    while_true,
)
from torchstable._kernels.vector.tiles import PointBlock, View, Views

# A tensor has six words: the place of its address, four strides, and its form's number in a list.
ADDRESS, EXAMPLE, POSITION, RUN, ELEMENT = range(5)
_SCHEDULE_WORDS = 3


@dataclasses.dataclass(frozen=True)
class RuntimeInt:
    """An integer that reaches the kernel at run time. A plain `int` would select a variant."""

    value: int


@dataclasses.dataclass(frozen=True)
class _Word:
    """Where a run-time argument starts among the words, and what it is."""

    place: int
    kind: type | Form | tuple[Form, ...]


class _Variant(NamedTuple):
    """All that decides a kernel's code.

    Attributes:
        arguments: The kernel's arguments, with a `_Word` for each that comes at run time.
        lanes: The number of points in a block.
        is_flat: Whether all points can be treated as the positions of one example.
        schedule: Where the schedule starts among the words.
    """

    arguments: Any
    lanes: int
    is_flat: bool
    schedule: int


def encode(
    arguments: tuple[Any, ...], results: tuple[Slot, ...], inputs: int, lanes: int
) -> tuple[_Variant, "array.array[int]", list[tuple[Slot, int]]]:
    """Return the variant for flat points, the words before the schedule, and each slot's place.

    The kernel takes the arguments and then the results. `inputs` counts the operator's tensors.
    """
    words = array.array("q", [0])  # The first word counts the blocks that threads have taken.
    places: list[tuple[Slot, int]] = []

    def encode_one(value: Any) -> Any:
        place = len(words)
        if isinstance(value, RuntimeInt):
            words.append(value.value)
            return _Word(place, int)
        if isinstance(value, float):
            words.frombytes(struct.pack("d", value))
            return _Word(place, float)
        if not isinstance(value, Slot | list):
            return value
        forms: list[Form] = []
        for slot in value if isinstance(value, list) else [value]:
            form, strides = describe(slot)
            forms.append(form)
            places.append((slot, len(words)))
            form_number = list(dict.fromkeys(forms)).index(form)
            words.extend((0, *strides, form_number))  # The place of the address is set below.
        return _Word(place, tuple(forms) if isinstance(value, list) else forms[0])

    encoded = _map_leaves(encode_one, (*arguments, *results))
    first_address = len(words) + _SCHEDULE_WORDS
    result_numbers = iter(range(inputs, inputs + len(results)))
    for slot, place in places:
        number = next(result_numbers) if slot.is_result else slot.number
        words[place + ADDRESS] = first_address + number
    return _Variant(encoded, lanes, is_flat=True, schedule=len(words)), words, places


def _map_leaves(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to all that nested tuples hold, and keep their types. A slot is a leaf."""
    if not isinstance(value, tuple) or isinstance(value, Slot):
        return function(value)
    parts = [_map_leaves(function, part) for part in value]
    return getattr(type(value), "_make", tuple)(parts)


class Grid:
    """The points of a launch. `for points in grid` loops over this thread's blocks of them."""

    def __init__(self, words: Vectors, variant: _Variant) -> None:
        self._words = words
        self._variant = variant
        self.lanes = variant.lanes

    def __iter__(self) -> Iterator[PointBlock]:
        schedule = self._words.after(self._variant.schedule)
        blocks, chunk, positions = (schedule[place] for place in range(_SCHEDULE_WORDS))
        lanes = self.lanes
        first = Variable(blocks)  # The first block of the chunk at hand.

        def take_chunk() -> Value:
            taken = Code.builder.atomic_rmw("add", self._words.start.ir, chunk.ir, "monotonic")
            return first.set(Value(taken)) < blocks

        for _ in while_true(take_chunk):
            for block in loop(minimum(first + chunk, blocks), first):
                example: Index = 0
                if not self._variant.is_flat:
                    blocks_per_example = (positions + lanes - 1) // lanes
                    example = block // blocks_per_example
                    block = block % blocks_per_example
                left = positions - block * lanes
                yield PointBlock(
                    example=example,
                    position=block * lanes,
                    live=1 if lanes == 1 else minimum(left, lanes),
                    left=left,
                    lanes=lanes,
                )


@functools.cache
def compiled(kernel: Callable[..., None], variant: _Variant) -> Any:
    """Return the variant as a ctypes function, which runs without the GIL."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        signature = ir.FunctionType(ir.VoidType(), [I64])
        function = ir.Function(builder.module, signature, "kernel")
        function.linkage = "internal"
        Code.builder = ir.IRBuilder(function.append_basic_block())
        _, _, Code.features = context.codegen().magic_tuple()
        Code.allocations = []
        # The entry block is kept apart, for the variables and the scratch memory.
        body = function.append_basic_block()
        Code.builder.branch(body)
        Code.builder.position_at_end(body)
        words = Vectors(Pointer(Value(function.args[0]), I64), 1)
        decode = functools.partial(_decode, words)
        kernel(Grid(words, variant), *_map_leaves(decode, variant.arguments))
        leave()
        builder.call(function, arguments)

    body = intrinsic(lambda _, address: (numba.void(address), generate))
    # Numba's cache goes by a function's name and closure, so the body comes in as a global.
    entry = types.FunctionType(_entry.__code__, {"__name__": __name__, "_body": body})
    digest = hashlib.blake2b(repr((kernel.__module__, variant)).encode(), digest_size=8)
    entry.__qualname__ = f"{kernel.__name__}_{digest.hexdigest()}"
    native = c_function(entry)
    function = native.ctypes
    function.owner = native  # The code lives as long as this does.
    return function


_body: Any


def _entry(address: int) -> None:
    """The Python function that Numba compiles. `compiled` copies it with a `_body` of its own."""
    _body(address)  # noqa: F821


def _decode(words: Vectors, word: Any) -> Any:
    """Return what the kernel gets for an argument: a `Value`, a `View`, `Views` or a constant."""
    if not isinstance(word, _Word):
        return word
    if isinstance(word.kind, type):
        return words[word.place].view(I64 if word.kind is int else F64)
    if not isinstance(word.kind, Form):
        return Views(word.kind, words.after(word.place), words)
    start = Pointer(words[words[word.place + ADDRESS]], STORAGE[word.kind.dtype])
    strides = [words[word.place + axis] for axis in (EXAMPLE, POSITION, RUN, ELEMENT)]
    return View(word.kind, start, strides)
