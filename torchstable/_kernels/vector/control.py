"""Loops and branches that are taken at run time. Python passes through each body once."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator

from torchstable._kernels.vector.values import I64, Code, Index, Value, Variable, full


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
