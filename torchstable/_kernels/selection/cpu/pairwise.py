"""MinSE and AdaMinSE for few candidates, by comparing every pair. Heads draw with this too."""

import math

from torchstable._kernels.selection.cpu.keys import (
    Budget,
    Program,
    best_budget,
    finite,
    fixed_budget,
    nan_last,
    under_one,
)
from torchstable._kernels.vector.memory import STORAGE, Vectors, scratch
from torchstable._kernels.vector.staging import Grid
from torchstable._kernels.vector.symbolic import (
    F32,
    F64,
    I32,
    Type,
    Value,
    Variable,
    full,
    loop,
    maximum,
    minimum,
    multiply_add,
    unrolled,
    where,
)
from torchstable._kernels.vector.tiles import View


class Pairwise:
    """Selects among the candidates of a block of points, with one point in each lane.

    Attributes:
        keys: The candidates' sizes. The caller fills them for each block, with no NaN.
        weights: The prior, which the caller may replace for each block. "smallest" has none.
        real: The type of the weights and of the noise.
    """

    def __init__(
        self,
        count: int,
        lanes: int,
        key: Type,
        prior: View | None,
        kind: str,
        levels: tuple[Value, Value],
    ) -> None:
        self._count = count
        self._lanes = lanes
        self._kind = kind
        self._levels = levels
        self.real = F64 if key == F64 else F32
        self.keys = scratch(key, count, lanes)
        if kind == "adaminse":
            self._leads = scratch(key, count, lanes)
        if kind != "smallest":
            self.weights = scratch(self.real, count, lanes)
            self._before = scratch(self.real, count, lanes)
            for i in loop(count):
                self.weights[i] = 1 / count if prior is None else prior.at(i)

    def draw(self, noise: Value | None) -> Value:
        """Return the last candidate that starts at or before the noise, or with None the first."""
        first, least = self._first()
        if noise is None:
            return first
        self._rank()
        scale, tau = self._budget(least)
        noise = under_one(noise)
        chosen = Variable(first)
        chosen_key = Variable(least)
        for i in unrolled(self._count):
            # A candidate that cannot be next starts at infinity. Joining masks is slow on AVX2.
            start = tau + scale * where(self.weights[i] > 0, self._before[i], math.inf)
            # By key and not by mass, which ties after a candidate whose prior is lost in rounding.
            is_next = where(self.keys[i] >= chosen_key, start, math.inf) <= noise
            chosen.set(i, only=is_next)
            chosen_key.set(self.keys[i], only=is_next)
        return Value(chosen.ir)

    def shares(self) -> Vectors:
        """Return each candidate's probability, which holds until the next call."""
        first, least = self._first()
        self._rank()
        scale, tau = self._budget(least)
        shares = self._before  # Each mass is read once, and then gives way to a share.
        for i in unrolled(self._count):
            cap = scale * self.weights[i]
            left = 1 - (tau + scale * self._before[i])
            shares[i] = where(first == i, minimum(cap + tau, 1), maximum(minimum(cap, left), 0))
        return shares

    def _first(self) -> tuple[Value, Value]:
        """Return the candidate that ranks first, and its key."""
        first = Variable(full(0, I32, self._lanes))
        least = Variable(self.keys[0])
        for i in unrolled(self._count):
            first.set(i, only=self.keys[i] < least)
            least.set(minimum(self.keys[i], least))
        return Value(first.ir), Value(least.ir)

    def _rank(self) -> None:
        """Find the prior mass that ranks before each candidate."""
        keys, weights, before = self.keys, self.weights, self._before
        for i in unrolled(self._count):
            key = keys[i]
            weight = weights[i]
            mass = Variable(full(0, self.real, self._lanes))
            for j in range(i) if isinstance(i, int) else loop(i):
                is_earlier = keys[j] <= key
                mass += where(is_earlier, weights[j], 0)
                before[j] += where(is_earlier, 0, weight)
            before[i] = mass

    def _budget(self, least: Value) -> Budget:
        if self._kind == "minse":
            return fixed_budget(self._levels, self.real)
        if self._kind == "adaminse":
            return best_budget(self._levels, self._turning(least))
        raise ValueError(f"the CPU kernels have no selection called {self._kind!r}")

    def _turning(self, least: Value) -> Value:
        """Return the mass, less `base_alpha`, before the first candidate where the gain turns."""
        base_alpha = self._levels[1].to(self.real)
        leads = self._leads  # How much larger each candidate is than the first.
        for i in unrolled(self._count):
            leads[i] = finite(self.keys[i]) - finite(least)
        turning = Variable(full(1, self.real, self._lanes))
        for i in loop(self._count):
            lead = leads[i]
            gain = Variable(lead.to(self.real) * (0 - base_alpha))
            for j in unrolled(self._count, 8):
                gap = maximum(lead - leads[j], 0).to(self.real)
                gain.set(multiply_add(gap, self.weights[j], gain))
            excess = self._before[i] - base_alpha
            turning.set(minimum(excess, turning), only=(excess > 0) & (gain >= 0))
        return turning


def pairwise(
    grid: Grid, sizes: View, prior: View | None, noise: View | None, program: Program, result: View
) -> None:
    """Write each point's draw, or with no noise its probabilities."""
    count = sizes.size
    key = STORAGE[program.key]
    shared_prior = prior if program.is_shared_prior else None
    selection = Pairwise(count, grid.lanes, key, shared_prior, program.kind, program.levels)
    keys = selection.keys
    for points in grid:
        sizes.read(points, keys)
        for i in unrolled(count):
            keys[i] = nan_last(keys[i])
        if prior is not None and not program.is_shared_prior:
            prior.read(points, selection.weights)
        if noise is None:
            result.write(points, selection.shares())
        else:
            result.put(points, selection.draw(noise.get(points, selection.real)))
