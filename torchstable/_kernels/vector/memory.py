"""Memory as a kernel sees it. Nothing checks bounds."""

from typing import Any

import torch
from llvmlite import ir
from numba.core import cgutils

from torchstable._kernels.vector.symbolic import (
    F16,
    F32,
    F64,
    I8,
    I16,
    I32,
    I64,
    Code,
    Index,
    Operand,
    Type,
    Value,
    Variable,
    bit_width,
    call_symbol,
    full,
    shaped,
    unrolled,
    when,
    where,
)

_CACHE_LINE = 64
_MOST_ON_STACK = 2**13  # In bytes.
_BYTES = I8.as_pointer()

# The type in which a kernel loads each of torch's types. `decoded` gives those bits their meaning.
STORAGE = {
    **dict.fromkeys((torch.bool, torch.uint8, torch.int8), I8),
    **dict.fromkeys((torch.uint16, torch.int16, torch.float16, torch.bfloat16), I16),
    **dict.fromkeys((torch.uint32, torch.int32), I32),
    **dict.fromkeys((torch.uint64, torch.int64), I64),
    torch.float32: F32,
    torch.float64: F64,
}


class Pointer:
    """The address of a number of some type. Adding an index moves it by that many numbers."""

    def __init__(self, address: Value, dtype: Type) -> None:
        self.dtype = dtype
        self.ir = Code.builder.inttoptr(address.ir, dtype.as_pointer())

    def __add__(self, offset: Index) -> "Pointer":
        return _pointer(Code.builder.gep(self.ir, [full(offset, I64).ir]), self.dtype)

    def address(self) -> Value:
        return Value(Code.builder.ptrtoint(self.ir, I64))

    def load(self, lanes: int = 1) -> Value:
        """Read this many adjacent numbers. The address need not be aligned."""
        source = Code.builder.bitcast(self.ir, shaped(self.dtype, lanes).as_pointer())
        return Value(Code.builder.load(source, align=1))

    def store(self, value: Value) -> None:
        """Write all lanes of a value, converted to the pointer's type."""
        stored = value.to(self.dtype).ir
        Code.builder.store(stored, Code.builder.bitcast(self.ir, stored.type.as_pointer()), align=1)

    def prefetch(self) -> None:
        """Ask the processor to fetch this cache line. An invalid address does no harm."""
        line = Code.builder.bitcast(self.ir, _BYTES)
        # The three numbers mean: for reading, into every level of the cache, and as data.
        call_symbol("llvm.prefetch.p0", ir.VoidType(), line, I32(0), I32(3), I32(1))


def _pointer(value: Any, dtype: Type) -> Pointer:
    """Wrap one of LLVM's pointers, with no detour through an integer."""
    pointer = Pointer.__new__(Pointer)
    pointer.dtype = dtype
    pointer.ir = Code.builder.bitcast(value, dtype.as_pointer())
    return pointer


class Vectors:
    """An array of vectors that have `lanes` lanes each. Indexing reads or writes a whole vector."""

    def __init__(self, start: Pointer, lanes: int) -> None:
        self.start = start
        self.lanes = lanes
        self.dtype = start.dtype

    def __getitem__(self, place: Index) -> Value:
        return (self.start + place * self.lanes).load(self.lanes)

    def __setitem__(self, place: Index, value: Operand) -> None:
        (self.start + place * self.lanes).store(full(value, self.dtype, self.lanes))

    def after(self, count: Index) -> "Vectors":
        """Return the rest of the array, after its first `count` vectors."""
        return Vectors(self.start + count * self.lanes, self.lanes)

    def by(self, lanes: int) -> "Vectors":
        """Return the same memory as vectors of another length. `by(1)` gives single numbers."""
        return Vectors(self.start, lanes)

    def pick(self, places: Value, count: int, step: int = 1) -> Value:
        """Return a vector whose lane i comes from the vector `places[i] * step`.

        Every place must be below `count`.
        """
        if self.lanes == 1:
            return self[places.to(I64) * step]
        picked = Variable(self[0])
        for place in unrolled(count - 1):
            picked.set(self[(place + 1) * step], only=places == place + 1)
        return Value(picked.ir)


def scratch(dtype: Type, count: int, lanes: int) -> Vectors:
    """Return an array of `count` vectors of zeros, which belongs to one thread.

    A large one comes from the heap and is freed only when the kernel returns, so ask for it outside
    every loop. The zeros are written once, and not on each pass through a loop.
    """
    builder = Code.builder
    size = count * lanes * bit_width(dtype) // 8
    if size <= _MOST_ON_STACK:
        with builder.goto_entry_block():
            room = builder.alloca(ir.ArrayType(I8, size))
            room.align = _CACHE_LINE
            cgutils.memset(builder, room, I64(size), 0)
        return Vectors(_pointer(room, dtype), lanes)
    room = call_symbol("calloc", _BYTES, I64(size + _CACHE_LINE), I64(1))
    address = Value(builder.ptrtoint(room, I64))
    with when(address == 0):  # The launcher sees that no work was done.
        leave()
    Code.allocations.append(room)
    to_next_line = (0 - address) & (_CACHE_LINE - 1)
    return Vectors(_pointer(builder.gep(room, [to_next_line.ir]), dtype), lanes)


def leave() -> None:
    """Free the scratch memory, and return from the kernel."""
    for room in Code.allocations:
        call_symbol("free", ir.VoidType(), room)
    Code.builder.ret_void()


def decoded(stored: Value, dtype: torch.dtype) -> Value:
    """Return the numbers that the bits of a tensor of `dtype` stand for."""
    if dtype == torch.bfloat16:
        return (stored.unsigned_to(I32) << 16).view(F32)
    if dtype == torch.float16:
        return stored.view(F16).to(F32) if _converts_halves() else _from_half(stored)
    return stored if dtype.is_signed else stored.unsigned_to(I64 if dtype.itemsize > 2 else I32)


def _converts_halves() -> bool:
    """Whether the processor converts float16. If not, LLVM calls a routine that may be missing."""
    return "+f16c" in Code.features or "+neon" in Code.features


def _from_half(stored: Value) -> Value:
    """Convert the bits of float16 numbers to float32 by integer arithmetic."""
    bits = stored.to(I32)
    # The product corrects the exponent's bias, from 15 to 127.
    magnitude = ((bits & 0x7FFF) << 13).view(F32) * 2.0**112
    is_inf_or_nan = magnitude >= 2.0**16
    unsigned = where(is_inf_or_nan, magnitude.bits() | 0x7F800000, magnitude.bits())
    sign = bits & -(2**31)
    return (unsigned | sign).view(F32)
