"""Split a kernel's arguments into a variant and words of memory, and compile each variant.

A kernel is a C function of one array of 64-bit words: what `encode` gives, then the schedule, and
then the addresses of the inputs and of the results. The schedule is the number of blocks, of those
in a chunk, and of positions. Any number of threads may call a kernel at once.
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

from torchstable._kernels.vector.control import loop, while_true
from torchstable._kernels.vector.jit import c_function
from torchstable._kernels.vector.layouts import Form, Slot, describe
from torchstable._kernels.vector.memory import STORAGE, Block, Pointer, leave
from torchstable._kernels.vector.tiles import Points, View, Views
from torchstable._kernels.vector.values import F64, I64, Code, Index, Value, Variable, minimum

# A tensor has six words: the place of its address, four strides, and its form's number in a list.
ADDRESS, EXAMPLE, POSITION, RUN, ELEMENT = range(5)
_SCHEDULE_WORDS = 3


@dataclasses.dataclass(frozen=True)
class Whole:
    """An integer argument that should not select a variant."""

    value: int


@dataclasses.dataclass(frozen=True)
class _Word:
    """Where a run-time argument starts among the words, and what it is."""

    place: int
    kind: type | Form | tuple[Form, ...]


class _Variant(NamedTuple):
    arguments: Any
    lanes: int
    is_flat: bool
    schedule: int  # The place of the schedule.


def encode(
    arguments: tuple[Any, ...], results: tuple[Slot, ...], inputs: int, lanes: int
) -> tuple[_Variant, "array.array[int]", list[tuple[Slot, int]]]:
    """Return the variant for flat points, the words before the schedule, and each slot's place.

    The kernel takes the arguments and then the results. `inputs` counts the operator's tensors.
    """
    words = array.array("q", [0])  # The first word counts the blocks that threads have taken.
    places: list[tuple[Slot, int]] = []

    def leaf(value: Any) -> Any:
        place = len(words)
        if isinstance(value, Whole):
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
            words.extend((0, *strides, list(dict.fromkeys(forms)).index(form)))
        return _Word(place, tuple(forms) if isinstance(value, list) else forms[0])

    encoded = _map_leaves(leaf, (*arguments, *results))
    first_address = len(words) + _SCHEDULE_WORDS
    result_numbers = iter(range(inputs, inputs + len(results)))
    for slot, place in places:
        number = next(result_numbers) if slot.is_result else slot.number
        words[place + ADDRESS] = first_address + number
    return _Variant(encoded, lanes, is_flat=True, schedule=len(words)), words, places


def _map_leaves(function: Callable[[Any], Any], value: Any) -> Any:
    if not isinstance(value, tuple) or isinstance(value, Slot):
        return function(value)
    parts = [_map_leaves(function, part) for part in value]
    return getattr(type(value), "_make", tuple)(parts)


class Grid:
    """The points of a launch. Iterating gives this thread's share of them."""

    def __init__(self, words: Block, variant: _Variant) -> None:
        self._words, self._variant, self.lanes = words, variant, variant.lanes

    def __iter__(self) -> Iterator[Points]:
        schedule = self._words.after(self._variant.schedule)
        blocks, chunk, positions = (schedule[place] for place in range(_SCHEDULE_WORDS))
        lanes, first = self.lanes, Variable(blocks)

        def take_chunk() -> Value:
            taken = Code.builder.atomic_rmw("add", self._words.start.ir, chunk.ir, "monotonic")
            return first.set(Value(taken)) < blocks

        for _ in while_true(take_chunk):
            for block in loop(minimum(first + chunk, blocks), first):
                example: Index = 0
                if not self._variant.is_flat:
                    in_example = (positions + lanes - 1) // lanes
                    example, block = block // in_example, block % in_example
                left = positions - block * lanes
                yield Points(
                    example, block * lanes, 1 if lanes == 1 else minimum(left, lanes), left, lanes
                )


@functools.cache
def compiled(kernel: Callable[..., None], variant: _Variant) -> Any:
    """Return the variant as a ctypes function, which runs without the GIL."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        signature = ir.FunctionType(ir.VoidType(), [I64])
        function = ir.Function(builder.module, signature, "kernel")
        function.linkage = "internal"
        Code.builder = ir.IRBuilder(function.append_basic_block())
        Code.features, Code.allocations = context.codegen().magic_tuple()[2], []
        Code.builder.branch(body := function.append_basic_block())
        Code.builder.position_at_end(body)
        words = Block(Pointer(Value(function.args[0]), I64), 1)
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
    _body(address)  # noqa: F821


def _decode(words: Block, word: Any) -> Any:
    if not isinstance(word, _Word):
        return word
    if isinstance(word.kind, type):
        return words[word.place].view(I64 if word.kind is int else F64)
    if not isinstance(word.kind, Form):
        return Views(word.kind, words.after(word.place), words)
    start = Pointer(words[words[word.place + ADDRESS]], STORAGE[word.kind.dtype])
    strides = [words[word.place + axis] for axis in (EXAMPLE, POSITION, RUN, ELEMENT)]
    return View(word.kind, start, strides)
