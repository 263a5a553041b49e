"""MinSE and AdaMinSE for many candidates, where only one weighted quantile of a row matters."""

import functools
from collections.abc import Iterator

from torchstable._kernels.selection.cpu.keys import (
    Program,
    best_budget,
    finite,
    fixed_budget,
    nan_last,
    under_one,
)
from torchstable._kernels.vector.memory import STORAGE, Vectors
from torchstable._kernels.vector.staging import Grid
from torchstable._kernels.vector.sweeps import KeySearch, RowSum, Sweep
from torchstable._kernels.vector.symbolic import (
    F32,
    F64,
    I32,
    I64,
    Index,
    Type,
    Value,
    Variable,
    bit_width,
    full,
    is_float,
    minimum,
    where,
)
from torchstable._kernels.vector.tiles import LANES, View


class _Row:
    """One point's candidates, with one candidate in each lane.

    The caller fills `sizes` and `weights`, and then calls `rank`. The searches bisect on `keys`,
    which are integers that rank as the sizes do.
    """

    def __init__(self, count: int, key: Type) -> None:
        self.sweep = Sweep(count, 1)
        self.real = F64 if key == F64 else F32
        self.sizes = self.sweep.rows(key)
        self.keys = self.sweep.rows(I32 if key == F32 else I64)
        self.weights = self.sweep.rows(self.real)

    def rank(self) -> None:
        """Set the keys, the `least` and `greatest` of them, and the candidate that is `first`."""
        sweep, keys = self.sweep, self.keys
        least = Variable(full(2 ** (bit_width(keys.dtype) - 1) - 1, keys.dtype, LANES))
        for step in sweep():
            keys[step] = _as_integers(self.sizes[step])
            least.set(minimum(keys[step], least), only=sweep.numbers(step) < sweep.length)
        self.least = sweep.across(minimum, least)
        self.first = sweep.first(keys, self.least)
        for step in sweep():  # Where there is no weight, the search must not stop.
            keys[step] = where(self.weights[step] > 0, keys[step], self.least)
        self.greatest = sweep.highest(keys)

    def last_reached(self, target: Value) -> tuple[Value, Value, Value]:
        """Return the last candidate with at most `target` before it, its key and that mass."""
        search = KeySearch(self.sweep, self.least, self.greatest)
        mass = Variable(full(0, F64))
        for _ in search.rounds():
            below = RowSum(self.sweep, self.real)
            for step in self.sweep(below):
                below.add(where(search.is_below(self.keys[step]), self.weights[step], 0))
            rises, _ = search.narrow(below.total().to(F64) <= target)
            mass.set(below.total(), only=rises)
        last = Variable(self.first)
        before = Variable(mass)
        for i, weight in self._ties(search.low):
            is_reached = (weight > 0) & (mass <= target)
            last.set(i, only=is_reached)
            before.set(mass, only=is_reached)
            mass += weight
        return last, search.low, before

    def turning(self, base_alpha: Value) -> Value:
        """Return the mass, less `base_alpha`, before the first candidate where the gain turns."""
        search = KeySearch(self.sweep, self.least, self.greatest)
        mass = Variable(full(0, F64))
        gain = Variable(full(0, F64))
        for _ in search.rounds():
            below = RowSum(self.sweep, self.real)
            moment = RowSum(self.sweep, self.real)
            for step in self.sweep(below, moment):
                weights = where(search.is_below(self.keys[step]), self.weights[step], 0)
                below.add(weights)
                moment.add(weights * self._lead(self.keys[step]))
            excess = below.total().to(F64) - base_alpha
            tested_gain = excess * self._lead(search.tested()) - moment.total()
            rises, _ = search.narrow(~((excess > 0) & (tested_gain >= 0)))
            mass.set(below.total(), only=rises)
            gain.set(tested_gain, only=rises)
        for _, weight in self._ties(search.low):  # Among equal sizes the gain stays as it is.
            mass.set(mass + weight, only=~((mass > base_alpha) & (gain >= 0)))
        return where(mass > base_alpha, mass - base_alpha, 1)

    def caps_before(self, last: Value, last_key: Value, scale: Value, step: Index) -> Value:
        """Return the full share of each candidate that ranks before `last`, and 0 for the rest."""
        keys = self.keys[step]
        is_before = (keys < last_key) | ((keys == last_key) & (self.sweep.numbers(step) < last))
        return where(is_before, self.weights[step] * scale, 0)

    def _lead(self, keys: Value) -> Value:
        """Return how much larger than the first candidate these are."""
        own = finite(_as_sizes(keys, self.sizes.dtype))
        least = finite(_as_sizes(self.least, self.sizes.dtype))
        return (own - least).to(self.real)

    def _ties(self, key: Value) -> Iterator[tuple[Value, Value]]:
        """Yield candidates in order, each with its weight if it has this key and else with 0."""
        for i in self.sweep.holding(self.keys, key):
            yield i, where(self.keys.by(1)[i] == key, self.weights.by(1)[i], 0)


def _as_integers(sizes: Value) -> Value:
    """Return integers that rank as the sizes do. Adding 0 turns -0 into 0."""
    return _flipped((nan_last(sizes) + 0).bits()) if is_float(sizes.dtype) else sizes


def _as_sizes(keys: Value, dtype: Type) -> Value:
    return _flipped(keys).view(dtype) if is_float(dtype) else keys


def _flipped(bits: Value) -> Value:
    """Reverse the order of the negative numbers."""
    return where(bits < 0, bits ^ 2 ** (bit_width(bits.dtype) - 1) - 1, bits)


def bisection(
    grid: Grid, sizes: View, prior: View | None, noise: View | None, program: Program, result: View
) -> None:
    """Write each point's draw, or with no noise its probabilities."""
    row = _Row(sizes.size, STORAGE[program.key])
    sweep, weights = row.sweep, row.weights
    spare = sweep.rows(row.real)
    if prior is None:
        for step in sweep():
            is_candidate = sweep.numbers(step) < sweep.length
            weights[step] = where(is_candidate, full(1 / sweep.length, row.real), 0)
    elif program.is_shared_prior:
        sweep.read(prior, prior.start, weights, 0)

    for points in grid:
        sweep.read(sizes, sizes.corner(points), row.sizes, 0)
        if prior is not None and not program.is_shared_prior:
            sweep.read(prior, prior.corner(points), weights, 0)
        row.rank()
        if program.kind == "minse":
            scale, tau = (each.to(F64) for each in fixed_budget(program.levels, row.real))
        elif program.kind == "adaminse":
            scale, tau = best_budget(program.levels, row.turning(program.levels[1]))
        else:
            raise ValueError(f"the CPU kernels have no selection called {program.kind!r}")
        level = under_one(full(1, row.real) if noise is None else noise.get(points, row.real))
        last, last_key, mass = row.last_reached((level.to(F64) - tau) / scale)
        if noise is not None:
            result.put(points, last)
            continue
        caps = functools.partial(row.caps_before, last, last_key, scale)
        sweep.write(result, points, caps, spare)
        shares = Vectors(result.corner(points), 1)
        shares[last] = minimum(scale * weights.by(1)[last], 1 - tau - scale * mass)
        shares[row.first] += tau
