"""The pools that make one candidate of a block's outputs. `_rules` has their formulas."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from torchstable._kernels.intervals.contract import (
    COLUMNS,
    LAW_SIZE,
    LEAST_SCALE,
    LEAST_WEIGHT,
    LEVEL_REACH,
    LOG_SCALE_REACH,
    ROUNDING,
)
from torchstable._kernels.rules.cpu import Gate
from torchstable._kernels.vector.maths import LOG2_E, exp2, limits, log2
from torchstable._kernels.vector.memory import Vectors, scratch
from torchstable._kernels.vector.symbolic import (
    BOOL,
    Index,
    Value,
    Variable,
    clamp,
    full,
    loop,
    maximum,
    minimum,
    unrolled,
    where,
)
from torchstable._kernels.vector.tiles import LANES, View

MOST_UNROLLED = 8  # Up to this many models, their values stay in registers.


class Pooled(NamedTuple):
    """A pool's candidate, which `score` reads. Its interval is wider by `margin`, for rounding."""

    score: str
    columns: list[Value]
    margin: Value | None = None


class Pool:
    """The base of the pools, which reads the models' outputs and can take a median of them.

    A kernel builds its pool once, before the loop over the points. It then fills `outputs` with
    each block of points, and calls `combine`.
    """

    def __init__(self, outputs: Vectors, count: int, score: str, parameters: View | None) -> None:
        self._outputs = outputs
        self._count = count
        self._score = score
        self._real = outputs.dtype
        self._columns = COLUMNS[score]

    def combine(self) -> Pooled:
        raise NotImplementedError

    def _output(self, column: int, k: Index) -> Value:
        return self._outputs[k * self._columns + column]

    def _centre(self, k: Index) -> Value:
        if self._score == "cqr":
            return (self._output(0, k) + self._output(1, k)) * 0.5
        return self._output(0, k)

    def _variable(self, start: float) -> Variable:
        return Variable(full(start, self._real, LANES))

    def _median(self, value_of: Callable[[Index], Value]) -> Value:
        """Sort by insertion, with no branch. A NaN among the values makes the median NaN."""
        ordered = scratch(self._real, self._count, LANES)
        has_nan = Variable(full(False, BOOL, LANES))
        for k in unrolled(self._count, MOST_UNROLLED):
            carried = Variable(value_of(k))
            has_nan.set(has_nan | carried.isnan())
            for place in range(k) if isinstance(k, int) else loop(k):
                other = ordered[place]
                ordered[place] = minimum(other, carried)
                carried.set(maximum(other, carried))
            ordered[k] = carried
        middle = (ordered[(self._count - 1) // 2] + ordered[self._count // 2]) * 0.5
        return where(has_nan, math.nan, middle)

    def _margin(self, magnitude: Value) -> Value:
        return magnitude * (ROUNDING * float(limits(self._real).eps))


class Median(Pool):
    """Each column is the median of the models' own."""

    def combine(self) -> Pooled:
        readers = [functools.partial(self._output, column) for column in range(self._columns)]
        return Pooled(self._score, [self._median(reader) for reader in readers])


class Blend(Pool):
    """Each column is a weighted mean, in which a model counts for more where it is narrower."""

    def __init__(self, outputs: Vectors, count: int, score: str, parameters: View) -> None:
        super().__init__(outputs, count, score, parameters)
        self._gate = Gate(parameters, count, self._real, LANES)
        self._spreads = scratch(self._real, count, LANES)
        if score == "absolute":  # All points share these weights.
            self._weigh()

    def combine(self) -> Pooled:
        if self._score != "absolute":
            self._weigh()
        positions = 2 if self._score == "cqr" else 1  # The other column is a scale.

        def columns(k: Index) -> list[Value]:
            return [self._output(column, k) for column in range(self._columns)]

        def columns_and_magnitudes(k: Index) -> list[Value]:
            return columns(k) + [abs(position) for position in columns(k)[:positions]]

        means = self._means(columns_and_magnitudes, self._columns + positions)
        rough = means[: self._columns]
        magnitude = functools.reduce(maximum, means[self._columns :])

        # A second mean, of what the first one missed, takes back most of its rounding.
        def remainders(k: Index) -> list[Value]:
            return [own - mean for own, mean in zip(columns(k), rough, strict=True)]

        corrections = self._means(remainders, self._columns)
        blended = [mean + rest for mean, rest in zip(rough, corrections, strict=True)]
        return Pooled(self._score, blended, self._margin(magnitude))

    def _weigh(self) -> None:
        """Set the spreads and the gate's weights. A spread of 0 or less counts as the widest."""
        spreads, gate = self._spreads, self._gate
        widest = self._variable(-math.inf)
        for k in loop(self._count):
            if self._score == "cqr":
                spreads[k] = abs(self._output(1, k) - self._output(0, k))
            else:
                spreads[k] = self._output(1, k) if self._score == "scaled" else 1
            widest.set(maximum(spreads[k], widest))
        least = self._variable(math.inf)
        for k in loop(self._count):
            spread = where(spreads[k] <= 0, widest, spreads[k])
            spreads[k] = maximum(LEAST_SCALE, spread) * gate.factors[k]
            least.set(minimum(spreads[k], least))
            if self._score == "scaled":  # The blend averages the scales as corrected.
                self._outputs[k * 2 + 1] = spreads[k]
        unit = 1 / least
        gate.weigh(lambda k: 0 - log2(spreads[k] * unit))

    def _means(self, terms: Callable[[Index], list[Value]], count: int) -> list[Value]:
        """Return the weighted mean of each of the `count` terms that a model has."""
        weights = self._gate.weights
        sums = [self._variable(0) for _ in range(count)]
        for k in loop(self._count):
            for total, term in zip(sums, terms(k), strict=True):
                total += where(weights[k] < LEAST_WEIGHT, 0, weights[k] * term)
        return [Value(total.ir) for total in sums]


class Shaped(Blend):
    """A blend of the centres, whose scale and shift follow a law that was learned.

    The law reads three features: the mean spread, the mean distance from the blend, and the level.
    Each has an origin, a gain and a slope, in that order of features.
    """

    def __init__(self, outputs: Vectors, count: int, score: str, parameters: View) -> None:
        super().__init__(outputs, count, score, parameters)
        places = range(parameters.size - LAW_SIZE, parameters.size)
        law = [parameters.at(place).to(self._real) for place in places]
        self._origins = law[0:3]
        self._gains = law[3:6]
        self._slopes = law[6:9]
        self._lean = law[9]  # The shift for each unit of scale.
        self._tilt = law[10]  # The shift for each unit of level.

    def combine(self) -> Pooled:
        if self._score != "absolute":
            self._weigh()
        centre = self._centre
        rough, magnitude, spread = self._means(
            lambda k: [centre(k), abs(centre(k)), self._spreads[k]], 3
        )
        (rest,) = self._means(lambda k: [centre(k) - rough], 1)
        (distance,) = self._means(lambda k: [abs(centre(k) - rough - rest)], 1)
        level = (rough - self._origins[2] + rest) * self._gains[2]
        level = clamp(level, -LEVEL_REACH, LEVEL_REACH)

        log2_scale = level * (self._slopes[2] * LOG2_E)
        for feature, value in enumerate((spread, distance)):
            relative = (value - self._origins[feature]) * self._gains[feature]
            log2_scale = log2_scale + log2(maximum(LEAST_SCALE, relative)) * self._slopes[feature]
        scale = exp2(clamp(log2_scale, -LOG_SCALE_REACH * LOG2_E, LOG_SCALE_REACH * LOG2_E))
        mean = rough + (rest + scale * self._lean + level * self._tilt)
        return Pooled("scaled", [mean, scale], self._margin(magnitude))
