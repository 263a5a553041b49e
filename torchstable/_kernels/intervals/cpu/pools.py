"""Make one candidate of a block's outputs."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

from torchstable._kernels.intervals.contract import (
    COLUMNS,
    HIDDEN,
    LAW_SIZE,
    LEAST_SCALE,
    LEAST_SPREAD,
    LEAST_WEIGHT,
    LEVEL_REACH,
    LOG_SCALE_REACH,
    NETWORKS,
    REACH,
    ROUNDING,
)
from torchstable._kernels.rules.contract import BLEND, MEDIAN, NETWORK, SHAPED
from torchstable._kernels.rules.cpu import Gate
from torchstable._kernels.vector.control import loop
from torchstable._kernels.vector.maths import LOG2_E, exp2, limits, log2
from torchstable._kernels.vector.memory import Block, scratch
from torchstable._kernels.vector.sweeps import Sweep
from torchstable._kernels.vector.tiles import LANES, View
from torchstable._kernels.vector.values import (
    I32,
    Index,
    Value,
    Variable,
    clamp,
    full,
    maximum,
    minimum,
    multiply_add,
    where,
)

Pooled = tuple[str, list[Value], Value | None]  # A score, its columns, and a margin for rounding.


class _Pool:
    """What all pools share: reading the candidates, and taking a median over them."""

    def __init__(self, outputs: Block, count: int, score: str, parameters: View | None) -> None:
        self._outputs, self._count, self._score = outputs, count, score
        self._columns = COLUMNS[score]
        self._ordered = scratch(outputs.dtype, count, LANES)

    def _at(self, column: int, k: Index) -> Value:
        return self._outputs[k * self._columns + column]

    def _centre(self, k: Index) -> Value:
        return (self._at(0, k) + self._at(1, k)) * 0.5 if self._score == "cqr" else self._at(0, k)

    def _median(self, value_of: Callable[[Index], Value]) -> Value:
        ordered, nans = self._ordered, Variable(full(0, I32, LANES))
        for k in loop(self._count):  # An insertion sort with no branch.
            carried = Variable(value_of(k))
            nans += carried.isnan()
            for place in loop(k):
                other = ordered[place]
                ordered[place] = minimum(other, carried)
                carried.set(maximum(other, carried))
            ordered[k] = carried
        middle = (ordered[(self._count - 1) // 2] + ordered[self._count // 2]) * 0.5
        return where(nans > 0, math.nan, middle)

    def _margin(self, magnitude: Value) -> Value:
        return magnitude * (ROUNDING * float(limits(magnitude.dtype).eps))


class Median(_Pool):
    def __call__(self) -> Pooled:
        columns = range(self._columns)
        return self._score, [self._median(functools.partial(self._at, c)) for c in columns], None


class Blend(_Pool):
    def __init__(self, outputs: Block, count: int, score: str, parameters: View) -> None:
        super().__init__(outputs, count, score, parameters)
        self._gate, self._spreads = Gate(parameters, count, outputs.dtype, LANES), self._ordered
        if score == "absolute":  # All points share these weights.
            self._weigh()

    def __call__(self) -> Pooled:
        if self._score != "absolute":
            self._weigh()
        columns, positions = self._columns, 2 if self._score == "cqr" else 1

        def terms(k: Index) -> list[Value]:
            return [self._at(column, k) for column in range(columns)]

        first = self._means(
            lambda k: [*terms(k), *map(abs, terms(k)[:positions])], columns + positions
        )
        rough, magnitude = first[:columns], functools.reduce(maximum, first[columns:])
        rest = self._means(lambda k: list(map(operator.sub, terms(k), rough)), columns)
        return self._score, list(map(operator.add, rough, rest)), self._margin(magnitude)

    def _weigh(self) -> None:
        spreads, gate = self._spreads, self._gate
        widest, least = (Variable(full(x, spreads.dtype, LANES)) for x in (-math.inf, math.inf))
        for k in loop(self._count):
            if self._score == "cqr":
                spreads[k] = abs(self._at(1, k) - self._at(0, k))
            else:
                spreads[k] = self._at(1, k) if self._score == "scaled" else 1
            widest.set(maximum(spreads[k], widest))
        for k in loop(self._count):
            spreads[k] = (
                maximum(LEAST_SCALE, where(spreads[k] <= 0, widest, spreads[k])) * gate.factors[k]
            )
            least.set(minimum(spreads[k], least))
            if self._score == "scaled":
                self._outputs[k * 2 + 1] = spreads[k]
        unit = 1 / least
        gate.weigh(lambda k: 0 - log2(spreads[k] * unit))

    def _means(self, terms: Callable[[Index], list[Value]], count: int) -> list[Value]:
        weights = self._gate.weights
        sums = [Variable(full(0, weights.dtype, LANES)) for _ in range(count)]
        for k in loop(self._count):
            for total, term in zip(sums, terms(k), strict=True):
                total += where(weights[k] < LEAST_WEIGHT, 0, weights[k] * term)
        return [Value(total.ir) for total in sums]


class Shaped(Blend):
    def __init__(self, outputs: Block, count: int, score: str, parameters: View) -> None:
        super().__init__(outputs, count, score, parameters)
        places = range(parameters.size - LAW_SIZE, parameters.size)
        self._law = [parameters.at(place).to(outputs.dtype) for place in places]

    def __call__(self) -> Pooled:
        if self._score != "absolute":
            self._weigh()
        origins, gains, slopes, (lean, tilt) = (self._law[i : i + 3] for i in range(0, LAW_SIZE, 3))
        centre = self._centre
        rough, magnitude, spread = self._means(
            lambda k: [centre(k), abs(centre(k)), self._spreads[k]], 3
        )
        (rest,) = self._means(lambda k: [centre(k) - rough], 1)
        (distance,) = self._means(lambda k: [abs(centre(k) - rough - rest)], 1)
        level = clamp((rough - origins[2] + rest) * gains[2], -LEVEL_REACH, LEVEL_REACH)
        power = level * (slopes[2] * LOG2_E)
        for i, value in enumerate((spread, distance)):
            power = power + log2(maximum(LEAST_SCALE, (value - origins[i]) * gains[i])) * slopes[i]
        scale = exp2(clamp(power, -LOG_SCALE_REACH * LOG2_E, LOG_SCALE_REACH * LOG2_E))
        mean = rough + (rest + scale * lean + level * tilt)
        return "scaled", [mean, scale], self._margin(magnitude)


class Network(_Pool):
    def __init__(self, outputs: Block, count: int, score: str, parameters: View) -> None:
        super().__init__(outputs, count, score, parameters)
        real = outputs.dtype
        self._parameters = scratch(real, parameters.size, 1)
        for place in loop(parameters.size):
            self._parameters[place] = parameters.at(place)
        self._features, self._found = (scratch(real, count + 2, LANES) for _ in range(2))
        self._hidden = scratch(real, HIDDEN, LANES)

    def __call__(self) -> Pooled:
        count, features, found, hidden = self._count, self._features, self._found, self._hidden
        middle, unit = self._fill_features(), self._parameters[2]
        first = self._parameters.after(3)
        second = first.after(NETWORKS * HIDDEN * (count + 3))
        move, log_scale = (Variable(full(0, unit.dtype, LANES)) for _ in range(2))
        for network in loop(NETWORKS):
            _layer(features, count + 2, first.after(network * HIDDEN * (count + 3)), hidden, HIDDEN)
            for place in loop(HIDDEN):
                hidden[place] = maximum(0, hidden[place])
            _layer(
                hidden, HIDDEN, second.after(network * (count + 2) * (HIDDEN + 1)), found, count + 2
            )
            top = Sweep(count, LANES).highest(found)
            total, moment = (Variable(full(0, unit.dtype, LANES)) for _ in range(2))
            for k in loop(count):
                weight = exp2((found[k] - top) * LOG2_E)
                total += weight
                moment += weight * features[k]
            move += moment / total + found[count]
            log_scale += clamp(found[count + 1], -REACH, REACH)
        mean = middle + unit * (move * (1 / NETWORKS))
        return "scaled", [mean, exp2(log_scale * (LOG2_E / NETWORKS))], self._margin(abs(mean))

    def _fill_features(self) -> Value:
        features, (origin, gain, unit) = self._features, (self._parameters[i] for i in range(3))
        middle, spread = self._median(self._centre), Variable(full(0, unit.dtype, LANES))
        for k in loop(self._count):
            features[k] = clamp((self._centre(k) - middle) / unit, -REACH, REACH)
            spread += abs(features[k])
        features[self._count] = clamp((middle - origin) * gain, -REACH, REACH)
        features[self._count + 1] = log2(spread * (1 / self._count) + LEAST_SPREAD) * math.log(2)
        return middle


def _layer(inputs: Block, width: int, weights: Block, outputs: Block, count: int) -> None:
    """Work on four outputs at once, so that their sums overlap. The last four may repeat some."""
    together = min(4, count)
    for start in loop(count, step=together):
        first = minimum(start, count - together)
        rows = [weights.after((first + offset) * (width + 1)) for offset in range(together)]
        sums = [Variable(full(row[width], inputs.dtype, LANES)) for row in rows]
        for place in loop(width):
            for total, row in zip(sums, rows, strict=True):
                total.set(multiply_add(inputs[place], row[place], total))
        for offset, total in enumerate(sums):
            outputs[first + offset] = total


BY_METHOD: dict[str, Any] = {MEDIAN: Median, BLEND: Blend, SHAPED: Shaped, NETWORK: Network}
