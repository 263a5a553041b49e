"""What a vector kernel is written in: symbolic scalars and vectors, loops and branches.

Operators work lane by lane, and integers are signed.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir

Type = Any  # One of LLVM's types, such as those below.
BOOL, I8, I16, I32, I64 = map(ir.IntType, (1, 8, 16, 32, 64))
F16, F32, F64 = ir.HalfType(), ir.FloatType(), ir.DoubleType()
_FLOAT_BITS = {str(F16): 16, str(F32): 32, str(F64): 64}


class Code:
    """The function that is being written. Numba's compiler lock lets one thread in at a time.

    Attributes:
        builder: Appends instructions to the function.
        features: The processor's features, as LLVM lists them.
        allocations: The heap memory that the function must free before it returns.
    """

    builder: Any
    features: str
    allocations: list[Any]


def bit_width(dtype: Type) -> int:
    return _FLOAT_BITS.get(str(dtype)) or dtype.width


def is_float(dtype: Type) -> bool:
    return str(dtype) in _FLOAT_BITS


def shaped(dtype: Type, lanes: int) -> Type:
    """Return the type of a vector with this many lanes. With one lane, it is a scalar."""
    return dtype if lanes == 1 else ir.VectorType(dtype, lanes)


def _arithmetic(
    on_floats: str, on_integers: str, is_reflected: bool = False
) -> Callable[..., "Value"]:
    """Make an operator from the names of two instructions. An empty name means there is none."""

    def apply(self: "Value", other: "Operand") -> "Value":
        left, right = _alike(other, self) if is_reflected else _alike(self, other)
        build = getattr(Code.builder, on_floats if is_float(left.dtype) else on_integers)
        return Value(build(left.ir, right.ir))

    return apply


def _comparison(symbol: str) -> Callable[..., "Value"]:
    """Make a comparison that treats NaN as Python does: only `!=` is true of it."""

    def compare(self: "Value", other: "Operand") -> "Value":
        left, right = _alike(self, other)
        on_floats = "fcmp_unordered" if symbol == "!=" else "fcmp_ordered"
        build = getattr(Code.builder, on_floats if is_float(left.dtype) else "icmp_signed")
        return Value(build(symbol, left.ir, right.ir))

    return compare


class Value:
    """A scalar or a vector that is known only at run time.

    Operators work lane by lane, and a comparison gives a *mask* of booleans. A Python number or a
    scalar takes the type and the lanes of the value that it meets.
    """

    def __init__(self, value: Any) -> None:
        self._value = value
        self.lanes = getattr(value.type, "count", 1)
        self.dtype = getattr(value.type, "element", value.type)

    @property
    def ir(self) -> Any:
        """The value as LLVM's builder knows it."""
        return self._value

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__ = _arithmetic("fsub", "sub")
    __rsub__ = _arithmetic("fsub", "sub", is_reflected=True)
    __truediv__ = _arithmetic("fdiv", "")
    __rtruediv__ = _arithmetic("fdiv", "", is_reflected=True)
    __floordiv__ = _arithmetic("", "udiv")  # This and the next are wrong for negative numbers.
    __mod__ = _arithmetic("", "urem")
    __and__ = _arithmetic("", "and_")
    __or__ = _arithmetic("", "or_")
    __xor__ = _arithmetic("", "xor")
    __lshift__ = _arithmetic("", "shl")
    __rshift__ = _arithmetic("", "ashr")
    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    __eq__ = _comparison("==")  # type: ignore[assignment]
    __ne__ = _comparison("!=")  # type: ignore[assignment]

    def __bool__(self) -> bool:
        raise TypeError("a Value is known only at run time: use `when` or `where`")

    def __invert__(self) -> "Value":
        return self ^ -1

    def __abs__(self) -> "Value":
        return call("fabs", self)

    def to(self, dtype: Type) -> "Value":
        """Convert each lane's value. Floats truncate to integers."""
        if dtype == self.dtype:
            return Value(self.ir)
        if self.dtype == BOOL:
            name = "uitofp" if is_float(dtype) else "zext"
        elif is_float(dtype) != is_float(self.dtype):
            name = "sitofp" if is_float(dtype) else "fptosi"
        else:
            widen, narrow = ("fpext", "fptrunc") if is_float(dtype) else ("sext", "trunc")
            name = widen if bit_width(dtype) > bit_width(self.dtype) else narrow
        return Value(getattr(Code.builder, name)(self.ir, shaped(dtype, self.lanes)))

    def unsigned_to(self, dtype: Type) -> "Value":
        """Widen integers, reading their bits as unsigned."""
        return Value(Code.builder.zext(self.ir, shaped(dtype, self.lanes)))

    def view(self, dtype: Type) -> "Value":
        """Read the same bits as another type."""
        lanes = self.lanes * bit_width(self.dtype) // bit_width(dtype)
        return Value(Code.builder.bitcast(self.ir, shaped(dtype, lanes)))

    def bits(self) -> "Value":
        """Read the same bits as integers of the same width."""
        return self.view(ir.IntType(bit_width(self.dtype)))

    def isnan(self) -> "Value":
        return self != self

    def count(self) -> "Value":
        """Return how many lanes of a mask are set. There may be up to 32."""
        return call("ctpop", self.view(ir.IntType(self.lanes)).unsigned_to(I32))

    def any(self) -> "Value":
        """Return whether any lane of a mask is set."""
        return self.view(ir.IntType(self.lanes)) != 0


class Variable(Value):
    """A value that may change inside a `loop` or a `when`, by `set`, `+=` or `-=`.

    Each use reads its present content. `Value(variable.ir)` takes a copy that no longer changes.
    """

    def __init__(self, start: Value) -> None:
        super().__init__(start.ir)
        with Code.builder.goto_entry_block():
            self._address = Code.builder.alloca(self._value.type)
        self.set(start)

    @property
    def ir(self) -> Any:
        return Code.builder.load(self._address)

    def set(self, value: "Operand", only: Value | None = None) -> "Variable":
        """Assign a value, in all lanes or `only` in those of a mask."""
        value = full(value, self.dtype, self.lanes)
        Code.builder.store((value if only is None else where(only, value, self)).ir, self._address)
        return self

    def __iadd__(self, other: "Operand") -> "Variable":  # type: ignore[misc]
        return self.set(self + other)

    def __isub__(self, other: "Operand") -> "Variable":  # type: ignore[misc]
        return self.set(self - other)


# These may be known when the code is written, or only when it runs.
Operand = Value | float
Index = Value | int


def full(value: Operand, dtype: Type, lanes: int = 1) -> Value:
    """Return a number or a scalar in every lane, or convert a vector."""
    if not isinstance(value, Value):
        number = dtype(float(value) if is_float(dtype) else int(value))
        return Value(number if lanes == 1 else shaped(dtype, lanes)([number] * lanes))
    value = value.to(dtype)
    return value if value.lanes == lanes else shuffle([0] * lanes, value)


def lane_numbers(lanes: int) -> Value:
    """Return the vector 0, 1, 2 and so on."""
    return Value(shaped(I32, lanes)(list(range(lanes))))


def _alike(*operands: Operand, lanes: int = 1) -> list[Value]:
    """Bring operands to one type and length. Floats win over integers, and those over masks."""
    values = [each for each in operands if isinstance(each, Value)]
    main = max(values, key=lambda each: (is_float(each.dtype), each.dtype != BOOL, each.lanes))
    lanes = max(lanes, *(each.lanes for each in values))
    return [full(each, main.dtype, lanes) for each in operands]


def where(mask: Value, yes: Operand, no: Operand) -> Value:
    """Return `yes` in the lanes where the mask is set, and `no` in the others."""
    left, right = _alike(yes, no, lanes=mask.lanes)
    return Value(Code.builder.select(mask.ir, left.ir, right.ir))


def minimum(left: Operand, right: Operand) -> Value:
    """Return the lesser in each lane, or `right` where either is NaN."""
    left, right = _alike(left, right)
    return where(left < right, left, right)


def maximum(left: Operand, right: Operand) -> Value:
    """Return the greater in each lane, or `right` where either is NaN."""
    left, right = _alike(left, right)
    return where(left > right, left, right)


def clamp(value: Value, low: Operand, high: Operand) -> Value:
    """Limit each lane to a range. NaN stays NaN."""
    return minimum(high, maximum(low, value))


def multiply_add(left: Operand, right: Operand, term: Operand) -> Value:
    """Return left * right + term, rounded only once where the processor can.

    A plain product and sum are never fused in this way.
    """
    return call("fmuladd", left, right, term)


def call(name: str, *operands: Operand) -> Value:
    """Call an LLVM intrinsic whose arguments and result have one type."""
    values = _alike(*operands)
    dtype, lanes = values[0].dtype, values[0].lanes
    vector = f"v{lanes}" if lanes > 1 else ""
    kind = "f" if is_float(dtype) else "i"
    symbol = f"llvm.{name}.{vector}{kind}{bit_width(dtype)}"  # Such as llvm.sqrt.v16f32.
    return Value(call_symbol(symbol, shaped(dtype, lanes), *(each.ir for each in values)))


def call_symbol(name: str, result: Type, *arguments: Any) -> Any:
    """Call a C function or an intrinsic by its full name, on LLVM's own values."""
    module = Code.builder.module
    signature = ir.FunctionType(result, [each.type for each in arguments])
    function = module.globals.get(name) or ir.Function(module, signature, name)
    return Code.builder.call(function, arguments)


def shuffle(lanes: Sequence[int], left: Value, right: Value | None = None) -> Value:
    """Return a vector of the listed lanes. Those of `right` are numbered after those of `left`."""
    sources = [
        Code.builder.bitcast(each.ir, ir.VectorType(each.dtype, each.lanes))
        for each in (left, left if right is None else right)
    ]
    picked = Code.builder.shuffle_vector(*sources, ir.VectorType(I32, len(lanes))(list(lanes)))
    return Value(Code.builder.bitcast(picked, shaped(left.dtype, len(lanes))))


def joined(parts: Sequence[Value]) -> Value:
    """Join values of one type end to end. Their number must be a power of two."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    left = joined(parts[:half])
    right = joined(parts[half:])
    return shuffle(range(2 * left.lanes), left, right)


def reduce(combine: Callable[[Value, Value], Value], value: Value) -> Value:
    """Combine the lanes into a scalar, in the same order on every processor.

    The number of lanes must be a power of two.
    """
    while half := value.lanes // 2:
        value = combine(shuffle(range(half), value), shuffle(range(half, 2 * half), value))
    return value


def while_true(condition: Callable[[], Value]) -> Iterator[None]:
    """Write a `while` loop. Use it as `for _ in while_true(condition):`.

    Python passes through the body once, to write its code. So the body must not `break` or
    `return`, and whatever it changes must be a `Variable` or lie in memory.
    """
    builder = Code.builder
    test, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch(condition().ir, body, after)
    builder.position_at_end(body)
    yield
    # Unrolling costs more in compile time than it gains on whole vectors.
    module = builder.module
    # LLVM wants each loop to have a node of its own, whose first entry is the node itself.
    hints = module.add_metadata([str(len(module.metadata))])
    hints.operands = (
        hints,
        module.add_metadata(["llvm.loop.unroll.disable"]),
        module.add_metadata(["llvm.loop.isvectorized", full(1, I64).ir]),
    )
    builder.branch(test).set_metadata("llvm.loop", hints)
    builder.position_at_end(after)


def loop(stop: Index, start: Index = 0, step: Index = 1) -> Iterator[Value]:
    """Write a loop over `range(start, stop, step)`. As in `while_true`, Python passes once."""
    counter = Variable(full(start, I64))
    end = full(stop, I64)
    for _ in while_true(functools.partial(operator.lt, counter, end)):
        yield Value(counter.ir)
        counter += step


def unrolled(stop: int, most: int = 4) -> Iterator[Index]:
    """Write out a loop of up to `most` steps, so that they overlap and have constant indices.

    A longer one becomes a `loop`.
    """
    yield from range(stop) if stop <= most else loop(stop)


@contextlib.contextmanager
def when(condition: Value) -> Iterator[None]:
    """Write an `if` on a scalar condition. Use it as `with when(condition):`."""
    with Code.builder.if_then(condition.ir):
        yield
