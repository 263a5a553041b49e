"""Passes over the entries of a row, such as its classes or its candidates.

Short rows put one point in each lane, and long rows one entry. Code that goes through a `Sweep`
serves both: what belongs to a point is a vector in the first case, and a scalar in the second.
"""

import functools
import operator
from collections.abc import Callable, Iterator

from torchstable._kernels.vector.memory import Pointer, Vectors, scratch
from torchstable._kernels.vector.symbolic import (
    F64,
    I32,
    I64,
    Index,
    Type,
    Value,
    Variable,
    call,
    full,
    lane_numbers,
    loop,
    maximum,
    minimum,
    reduce,
    shuffle,
    unrolled,
    when,
    where,
    while_true,
)
from torchstable._kernels.vector.tiles import LANES, PointBlock, View

_MOST_ADDITIONS = 32  # After this many, a sum moves to float64, or it would lose its small terms.


class Sweep:
    """A pass over rows of one length. `for step in sweep()` visits each vector of a row.

    Attributes:
        length: The number of entries in a row.
        points: How many points' rows are taken at a time, which is LANES or 1.
        steps: The number of vectors that hold them.
        entries: The length of a row with the padding that fills its last vector.
    """

    def __init__(self, length: int, points: int) -> None:
        self.length = length
        self.points = points
        self.steps = length if points > 1 else -(-length // LANES)
        self.entries = self.steps * LANES // points

    def rows(self, dtype: Type, count: int = 1) -> Vectors:
        """Return scratch memory for `count` rows."""
        return scratch(dtype, count * self.steps, LANES)

    def __call__(self, *sums: "RowSum") -> Iterator[Index]:
        """Yield the place of each vector in a row. Pass every sum that the loop adds to."""
        if not sums or self.steps <= _MOST_ADDITIONS:
            yield from unrolled(self.steps, 2)
            return
        for start in loop(self.steps, step=_MOST_ADDITIONS):
            yield from loop(minimum(start + _MOST_ADDITIONS, self.steps), start)
            for each in sums:
                each.carry()

    def numbers(self, step: Index) -> Value:
        """Return which entries a vector holds. Those from `length` on are padding."""
        return full(step, I32, LANES) if self.points > 1 else lane_numbers(LANES) + step * LANES

    def across(self, combine: Callable[[Value, Value], Value], value: Value) -> Value:
        """Turn results that were gathered lane by lane into each point's own result."""
        return Value(value.ir) if self.points > 1 else reduce(combine, value)

    def highest(self, row: Vectors) -> Value:
        """Return each point's largest entry. A NaN may or may not show."""
        chains = min(4, self.steps)  # The processor works on several maxima at once.
        tops = [Variable(row[self.steps - 1 - chain]) for chain in range(chains)]
        for start in loop(self.steps - chains, step=chains):
            for chain, top in enumerate(tops):
                top.set(maximum(row[start + chain], top))
        return self.across(maximum, functools.reduce(maximum, tops[1:], Value(tops[0].ir)))

    def count(self, is_counted: Callable[[Index], Value]) -> Value:
        """Return how many of each point's entries are marked. `is_counted` gives a step's mask."""
        counts = Variable(full(0, I32, LANES))
        for step in self():
            counts += is_counted(step)
        return self.across(operator.add, counts)

    def first(self, row: Vectors, value: Value) -> Value:
        """Return the number of each point's first entry that equals `value`."""
        found = Variable(full(self.length - 1, I32, LANES))
        for step in self():
            found.set(minimum(self.numbers(step), found), only=row[step] == value)
        return self.across(minimum, found)

    def holding(self, row: Vectors, value: Value) -> Iterator[Value]:
        """Yield, in order, the numbers of the entries that may equal `value`."""
        for step in loop(self.steps):
            if self.points > 1:
                yield step
                continue
            with when((row[step] == value).any()):
                yield from loop(minimum(step * LANES + LANES, self.length), step * LANES)

    def pick_row(self, rows: Vectors, index: Value, count: int, spare: Vectors) -> Vectors:
        """Return each point's own among `count` rows, which may be put together in `spare`."""
        if self.points == 1:
            return rows.after(index.to(I64) * self.steps)
        for step in self():
            spare[step] = rows.after(step).pick(index, count, self.steps)
        return spare

    def read(self, view: View, start: Pointer, row: Vectors, padding: float) -> None:
        """Fill the row of a single point from a tensor's elements at `start`."""
        whole, rest = divmod(self.length, LANES)
        if rest:
            row[whole] = padding
        if view.form.tile == 1:
            for entry in loop(self.length):
                row.by(1)[entry] = view.load(start + entry * view.element_stride)
            return
        for step in loop(whole):
            row[step] = view.load(start + step * LANES, LANES)
        if rest:
            last = view.load(start + whole * LANES, rest).to(row.dtype)
            order = [min(lane, rest) for lane in range(LANES)]
            row[whole] = shuffle(order, last, full(padding, row.dtype, rest))

    def write(
        self, view: View, points: PointBlock, entries: Callable[[Index], Value], spare: Vectors
    ) -> None:
        """Store each step's entries in a tensor. `spare` is a row of the tensor's type."""
        if self.points > 1 or view.form.tile == 1:
            for step in self():
                spare[step] = entries(step)
            view.write(points, spare.by(self.points))
            return
        start = view.corner(points)
        whole, rest = divmod(self.length, LANES)
        for step in loop(whole):
            (start + step * LANES).store(entries(step))
        if rest:
            (start + whole * LANES).store(shuffle(range(rest), entries(whole).to(start.dtype)))


class RowSum:
    """A sum over a row that keeps its small terms. Pass it to the sweep that adds to it."""

    def __init__(self, sweep: Sweep, dtype: Type) -> None:
        self._sweep = sweep
        self._recent = Variable(full(0, dtype, LANES))
        self._earlier = Variable(full(0, F64, LANES))

    def add(self, terms: Value) -> None:
        self._recent += terms

    def carry(self) -> None:
        """Move the recent terms into the float64 part. The sweep calls this."""
        self._earlier += self._recent
        self._recent.set(0)

    def total(self) -> Value:
        """Return each point's sum."""
        lanes = self._earlier if self._sweep.steps > _MOST_ADDITIONS else self._recent
        return self._sweep.across(operator.add, lanes).to(self._recent.dtype)


class KeySearch:
    """Find each point's greatest integer key at which a condition holds, with no sort.

    The condition holds at `low`, and at no key after one where it fails. `high` is the greatest
    key. Each round halves the range and shrinks it to the nearest keys, so ties cost nothing.
    """

    def __init__(self, sweep: Sweep, low: Value, high: Value) -> None:
        self._sweep = sweep
        self.low = Variable(low)
        self._high = Variable(high)

    def rounds(self, likely_low: Value | None = None) -> Iterator[None]:
        """Loop until every point has its key, which is then `low`.

        Each round must call `is_below` on every key, test the condition at `tested`, and end with
        `narrow`. `likely_low` is a guess of a key below the answer, which saves rounds.
        """
        low, high = self.low, self._high
        for _ in while_true(lambda: (low < high).any()):
            start: Value = low
            if likely_low is not None:
                start = where(likely_low < high, maximum(likely_low, low), low)
            self._pivot = (start & high) + ((start ^ high) >> 1)  # Their mean, with no overflow.
            self._least_distance = Variable(full(-1, low.dtype, LANES))
            self._most_distance = Variable(full(0, low.dtype, LANES))
            yield

    def is_below(self, keys: Value) -> Value:
        """Return which keys lie below `tested`, and note the nearest ones on each side."""
        # As an unsigned number, this is least just above the pivot and greatest just below.
        distance = keys + ~self._pivot
        self._least_distance.set(_unsigned_minimum(distance, self._least_distance))
        self._most_distance.set(_unsigned_maximum(distance, self._most_distance))
        return keys <= self._pivot

    def tested(self) -> Value:
        """Return the key at which this round must test the condition."""
        return self._sweep.across(_unsigned_minimum, self._least_distance) - ~self._pivot

    def narrow(self, holds: Value) -> tuple[Value, Value]:
        """Shrink the range, given whether the condition holds at `tested`.

        Returns:
            The points whose low end has moved up, and those whose high end has moved down.
        """
        is_open = self.low < self._high
        below = self._sweep.across(_unsigned_maximum, self._most_distance) - ~self._pivot
        rises = is_open & holds
        falls = is_open & ~holds
        self.low.set(self.tested(), only=rises)
        self._high.set(where(below > self._pivot, self.low, below), only=falls)
        return rises, falls

    def stop(self, only: Value) -> None:
        """End the search of some points at the high end, where the condition is known to hold."""
        self.low.set(self._high, only=only)


_unsigned_minimum = functools.partial(call, "umin")
_unsigned_maximum = functools.partial(call, "umax")
