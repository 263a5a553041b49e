"""The conformity of a class, and the sets that follow from it, with no sort."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

from torchstable._kernels.labels.contract import APS, LAC, SAPS
from torchstable._kernels.labels.cpu.softmax import ClassWeights
from torchstable._kernels.vector.memory import Vectors
from torchstable._kernels.vector.sweeps import KeySearch, RowSum, Sweep
from torchstable._kernels.vector.symbolic import (
    I32,
    Index,
    Operand,
    Value,
    Variable,
    clamp,
    full,
    loop,
    maximum,
    minimum,
    multiply_add,
    when,
    where,
    while_true,
)
from torchstable._kernels.vector.tiles import LANES

ClassMask = Callable[[Index], Value]  # Marks some of the classes in each step of a sweep.


class RowScorer:
    """Scores the classes of one candidate, and finds its set.

    A *cut* is the least conformity that a set keeps. It is one value for each point, or a whole row
    if each class has a threshold of its own. Where a method takes `spare`, that is a row which it
    may overwrite.
    """

    def __init__(self, sweep: Sweep, scoring: Any, row: ClassWeights, noise: Value | None) -> None:
        self._sweep = sweep
        self._scoring = scoring
        self._row = row
        self._real = row.weights.dtype
        self._unit = 1 / row.total  # The probability that a weight of 1 stands for.
        self._noise = full(1, self._real) if noise is None else noise
        self._missing: Operand = 0  # By how much given probabilities fall short of summing to 1.
        if scoring.kind == APS and not scoring.from_logits:
            mass = RowSum(sweep, self._real)
            for step in sweep(mass):
                mass.add(row.weights[step])
            self._missing = 1 - mass.total() * self._unit

    def conformity(self, rank: Operand, weight: Operand, after: Value) -> Value:
        """Return the conformity of a class, given the weight of all classes ranked `after` it."""
        scoring, noise, unit = self._scoring, self._noise, self._unit
        rank = full(rank, self._real, self._sweep.points)
        if scoring.kind == LAC:
            found = unit * weight
        elif scoring.kind == APS:
            penalty = maximum(rank + 1 - scoring.free_ranks, 0) * scoring.weight
            found = (after + (1 - noise) * weight) * unit - penalty + self._missing
        elif scoring.kind == SAPS:
            top = self._row.top * unit
            found = 1 - where(rank == 0, noise * top, top + (rank - 1 + noise) * scoring.weight)
        else:
            raise ValueError(f"the CPU kernels have no score of kind {scoring.kind}")
        return found if scoring.allow_empty else where(rank == 0, math.inf, found)

    def of_class(self, number: Value, weight: Value, is_before: ClassMask) -> Value:
        """Return the conformity of class `number`. `is_before` marks those that outrank it."""
        sweep = self._sweep
        ranks = Variable(full(0, I32, LANES))
        after = RowSum(sweep, self._real)
        for step in sweep(after):
            numbers = sweep.numbers(step)
            before = is_before(step) & (numbers < sweep.length)
            ranks += before
            after.add(where(before | (numbers == number), 0, self._row.weights[step]))
        found = self.conformity(sweep.across(operator.add, ranks), weight, after.total())
        return where(self._row.total.isnan(), math.inf, found)

    def size(self, cut: Value | Vectors, spare: Vectors) -> Value:
        """Return the number of classes in each point's set."""
        sweep, row = self._sweep, self._row
        if isinstance(cut, Vectors):
            members = self.members(cut, spare)
            size = sweep.count(lambda step: members(step) & (sweep.numbers(step) < sweep.length))
        elif self._scoring.kind == LAC:
            least = cut * row.total
            size = sweep.count(lambda step: row.weights[step] >= least)
            size = size if self._scoring.allow_empty else maximum(size, 1)
        else:
            _, above, ties = self._search(cut)
            size = above + ties
        # Padding ranks last, so it counts only if every class does.
        return where(row.total.isnan(), sweep.length, minimum(size, sweep.length))

    def members(self, cut: Value | Vectors, spare: Vectors) -> ClassMask:
        """Return a function that marks the classes in the set. This may change the weights."""
        if isinstance(cut, Vectors):
            return self._members_by_class(cut, spare)
        row = self._row
        if self._scoring.kind == LAC:
            least = cut * row.total
            if not self._scoring.allow_empty:
                self._keep_first(row.top, (least > row.top).to(I32))
                least = minimum(row.top, least)
        else:
            key, _, ties = self._search(cut)
            self._keep_first(key.view(self._real), ties)
            # key + 1 is the next float up. The product with 0 passes on a NaN.
            least = where(ties > 0, key, key + 1).view(self._real) + row.total * 0
        return lambda step: ~(row.weights[step] < least)  # So a NaN keeps every class.

    def _search(self, cut: Value) -> tuple[Value, Value, Value]:
        """Find where the set ends, by bisection on the bits of the weights.

        Returns:
            The bits of the greatest weight that a class outside the set has, or -1 if there is
            none. Then how many classes are heavier, and how many of that weight are in the set.
        """
        sweep, row, real = self._sweep, self._row, self._real
        top = row.top.bits()
        search = KeySearch(
            sweep, full(-1, top.dtype, sweep.points), where(row.total.isnan(), -1, top)
        )
        # How many classes are heavier than the key, how many are at least as heavy, and what the
        # lighter ones weigh together.
        above = Variable(full(0, I32, sweep.points))
        reach = Variable(full(0, I32, sweep.points))
        lighter = Variable(full(0, real, sweep.points))
        # In an APS set, no class is much lighter than this.
        likely_lightest = clamp(abs(cut), 1e-4, 1) * row.total * (1 / sweep.length)
        for _ in search.rounds(likely_lightest.bits()):
            counts = Variable(full(0, I32, LANES))
            masses = RowSum(sweep, real)
            for step in sweep(masses):
                is_below = search.is_below(row.weights[step].bits())
                counts += is_below
                masses.add(where(is_below, row.weights[step], 0))
            count = sweep.entries - sweep.across(operator.add, counts)
            after = masses.total()
            is_in_set = self.conformity(count - 1, search.tested().view(real), after) >= cut
            rises, falls = search.narrow(~is_in_set)
            # No later class conforms more than a weightless one would, if it came next.
            is_done = falls & (self.conformity(count, 0, after) < cut)
            search.stop(only=is_done)
            above.set(count, only=falls)
            reach.set(count, only=rises | is_done)
            lighter.set(after, only=rises)

        # Classes of exactly that weight join the set one by one, while they conform enough.
        weight = search.low.view(real)
        ties = Variable(full(0, I32, sweep.points))

        def has_room() -> Value:
            later = reach - above - ties - 1
            after = multiply_add(later.to(real), weight, lighter)
            return (later > 0) & (self.conformity(above + ties, weight, after) >= cut)

        for _ in while_true(lambda: has_room().any()):
            ties += has_room()
        return Value(search.low.ir), Value(above.ir), Value(ties.ir)

    def _keep_first(self, weight: Value, quota: Value) -> None:
        """Keep only the first `quota` classes of this weight, by giving the others one of -1.

        A quota of 0 changes nothing.
        """
        weights = self._row.weights.by(self._sweep.points)
        left = Variable(quota)
        with when((quota > 0).any()):
            for number in self._sweep.holding(self._row.weights, weight):
                is_tied = (weights[number] == weight) & (quota > 0)
                weights[number] = where(is_tied & (left <= 0), -1, weights[number])
                left -= is_tied

    def _members_by_class(self, cuts: Vectors, spare: Vectors) -> ClassMask:
        sweep, row = self._sweep, self._row
        if self._scoring.kind != LAC:
            self._rank_each_class(cuts, spare)
            return lambda step: ~(spare[step] < cuts[step])
        always_kept = -1 if self._scoring.allow_empty else sweep.first(row.weights, row.top)
        return lambda step: (
            ~(row.weights[step] * self._unit < cuts[step]) | (sweep.numbers(step) == always_kept)
        )

    def _rank_each_class(self, cuts: Vectors, found: Vectors) -> None:
        """Fill `found` with conformities that lie on the right side of each class's own cut.

        A cheap upper bound settles most classes, and only the others are ranked.
        """
        sweep, row = self._sweep, self._row
        weights, cuts, found = (each.by(sweep.points) for each in (row.weights, cuts, found))
        for entry in loop(sweep.length):
            number = entry.to(I32)
            own = weights[entry]
            cut = cuts[entry]
            found[entry] = best = self.conformity((own < row.top).to(I32), own, own * sweep.length)
            with when(((best >= cut) & (cut > -math.inf)).any()):
                is_before = functools.partial(self._outranks, number, own)
                found[entry] = self.of_class(number, own, is_before)

    def _outranks(self, number: Value, own: Value, step: Index) -> Value:
        """Mark the classes of a step that come before class `number`, whose weight is `own`."""
        weights = self._row.weights[step]
        return (weights > own) | ((weights == own) & (self._sweep.numbers(step) < number))
