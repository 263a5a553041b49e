"""MinSE and AdaMinSE for few candidates, by comparing every pair. Heads draw with this too."""

from collections.abc import Iterator
from typing import Any

from torchstable._kernels.selection.cpu.keys import (
    best_budget,
    finite,
    fixed_budget,
    nan_last,
    under_one,
)
from torchstable._kernels.vector.control import loop, unrolled
from torchstable._kernels.vector.memory import STORAGE, Block, scratch
from torchstable._kernels.vector.staging import Grid
from torchstable._kernels.vector.tiles import View
from torchstable._kernels.vector.values import (
    F32,
    F64,
    I32,
    Index,
    Type,
    Value,
    Variable,
    full,
    maximum,
    minimum,
    multiply_add,
    where,
)


class Pairwise:
    """Selects among `keys`, which the caller fills for each block of points with no NaN."""

    def __init__(
        self,
        count: int,
        lanes: int,
        key: Type,
        prior: View | None,
        kind: str,
        levels: tuple[Value, Value],
    ) -> None:
        self._count, self._kind, self._levels = count, kind, levels
        self.real = F64 if key == F64 else F32
        self.keys, self._leads = (scratch(key, count, lanes) for _ in range(2))
        if kind != "smallest":
            self.weights, self._before = (scratch(self.real, count, lanes) for _ in range(2))
            for i in loop(count):
                self.weights[i] = 1 / count if prior is None else prior.at(i)

    def draw(self, noise: Value | None) -> Value:
        first, least = self._first()
        if noise is None:
            return first
        scale, tau = self._rank(least)
        chosen, latest, noise = Variable(first), Variable(least), under_one(noise)
        for i in self._each():
            is_reached = (tau + scale * self._before[i] <= noise) & (self.weights[i] > 0)
            # By key and not by mass, which ties after a candidate whose prior is lost in rounding.
            is_later = is_reached & (self.keys[i] >= latest)
            chosen.set(i, only=is_later)
            latest.set(self.keys[i], only=is_later)
        return Value(chosen.ir)

    def shares(self) -> Block:
        first, least = self._first()
        scale, tau = self._rank(least)
        for i in self._each():
            cap, left = scale * self.weights[i], 1 - (tau + scale * self._before[i])
            self._before[i] = where(
                first == i, minimum(cap + tau, 1), maximum(minimum(cap, left), 0)
            )
        return self._before

    def _each(self) -> Iterator[Index]:
        return unrolled(self._count)

    def _first(self) -> tuple[Value, Value]:
        first, least = Variable(full(0, I32, self.keys.lanes)), Variable(self.keys[0])
        for i in self._each():
            first.set(i, only=self.keys[i] < least)
            least.set(minimum(self.keys[i], least))
        return Value(first.ir), Value(least.ir)

    def _rank(self, least: Value) -> tuple[Value, Value]:
        """Find the prior mass before each candidate, and return (scale, tau)."""
        keys, weights, before = self.keys, self.weights, self._before
        for i in self._each():
            key, weight = keys[i], weights[i]
            mass = Variable(full(0, self.real, keys.lanes))
            for j in range(i) if isinstance(i, int) else loop(i):
                is_earlier = keys[j] <= key
                mass += where(is_earlier, weights[j], 0)
                before[j] += where(is_earlier, 0, weight)
            before[i] = mass
        if self._kind == "minse":
            return fixed_budget(self._levels, self.real)
        if self._kind == "adaminse":
            return best_budget(self._levels, self._turning(least))
        raise ValueError(f"the CPU kernels have no selection called {self._kind!r}")

    def _turning(self, least: Value) -> Value:
        leads, base_alpha = self._leads, self._levels[1].to(self.real)
        for i in self._each():
            leads[i] = finite(self.keys[i]) - finite(least)
        turning = Variable(full(1, self.real, least.lanes))
        for i in loop(self._count):
            lead, excess = leads[i], self._before[i] - base_alpha
            gain = Variable(lead.to(self.real) * (0 - base_alpha))
            for j in unrolled(self._count, 8):
                gain.set(
                    multiply_add(maximum(lead - leads[j], 0).to(self.real), self.weights[j], gain)
                )
            turning.set(minimum(excess, turning), only=(excess > 0) & (gain >= 0))
        return turning


def pairwise(
    grid: Grid, sizes: View, prior: View | None, noise: View | None, program: Any, result: View
) -> None:
    key, is_shared_prior, kind, levels = program
    selection = Pairwise(
        sizes.size, grid.lanes, STORAGE[key], prior if is_shared_prior else None, kind, levels
    )
    keys = selection.keys
    for points in grid:
        sizes.read(points, keys)
        for i in unrolled(sizes.size):
            keys[i] = nan_last(keys[i])
        if prior is not None and not is_shared_prior:
            prior.read(points, selection.weights)
        if noise is None:
            result.write(points, selection.shares())
        else:
            result.put(points, selection.draw(noise.get(points, selection.real)))
