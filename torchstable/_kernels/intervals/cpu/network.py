"""The pool of small networks, whose formula and parameters `_rules.network` describes."""

import math
from collections.abc import Iterator

from torchstable._kernels.intervals.contract import HIDDEN, LEAST_SPREAD, NETWORKS, REACH
from torchstable._kernels.intervals.cpu.pools import MOST_UNROLLED, Pool, Pooled
from torchstable._kernels.vector.maths import LOG2_E, exp2, log2
from torchstable._kernels.vector.memory import Vectors, scratch
from torchstable._kernels.vector.sweeps import Sweep
from torchstable._kernels.vector.symbolic import (
    Code,
    Index,
    Type,
    Value,
    Variable,
    bit_width,
    clamp,
    full,
    loop,
    maximum,
    minimum,
    multiply_add,
    unrolled,
)
from torchstable._kernels.vector.tiles import LANES, View


class Network(Pool):
    """The networks each give a move from the median and a log scale, and those are averaged."""

    def __init__(self, outputs: Vectors, count: int, score: str, parameters: View) -> None:
        super().__init__(outputs, count, score, parameters)
        converted = scratch(self._real, parameters.size, 1)
        for place in loop(parameters.size):
            converted[place] = parameters.at(place)
        self._origin = converted[0]
        self._gain = converted[1]
        self._unit = converted[2]
        self._first = _Layer(converted.after(3), inputs=count + 2, outputs=HIDDEN)
        self._second = _Layer(self._first.end(), inputs=HIDDEN, outputs=count + 2)
        self._features = scratch(self._real, count + 2, LANES)
        self._hidden = scratch(self._real, HIDDEN, LANES)
        self._found = scratch(self._real, count + 2, LANES)

    def combine(self) -> Pooled:
        median = self._median(self._centre)
        self._fill_features(median)
        moves = self._variable(0)
        log_scales = self._variable(0)
        for network in loop(NETWORKS):
            for place, total in self._first.apply(network, self._features):
                self._hidden[place] = maximum(0, total)
            for place, total in self._second.apply(network, self._hidden):
                self._found[place] = total
            moves += self._weighted_gap(self._found) + self._found[self._count]
            log_scales += clamp(self._found[self._count + 1], -REACH, REACH)
        mean = median + self._unit * (moves * (1 / NETWORKS))
        scale = exp2(log_scales * (LOG2_E / NETWORKS))
        return Pooled("scaled", [mean, scale], self._margin(abs(mean)))

    def _fill_features(self, median: Value) -> None:
        """The features are the K gaps, the level, and the log of the mean gap."""
        features, count = self._features, self._count
        spread = self._variable(0)
        for k in loop(count):
            features[k] = clamp((self._centre(k) - median) / self._unit, -REACH, REACH)
            spread += abs(features[k])
        features[count] = clamp((median - self._origin) * self._gain, -REACH, REACH)
        features[count + 1] = log2(spread * (1 / count) + LEAST_SPREAD) * math.log(2)

    def _weighted_gap(self, logits: Vectors) -> Value:
        """Return the mean of the gaps, weighted by the softmax of the first K logits."""
        top = Sweep(self._count, LANES).highest(logits)
        total = self._variable(0)
        moment = self._variable(0)
        for k in unrolled(self._count, MOST_UNROLLED):
            weight = exp2((logits[k] - top) * LOG2_E)
            total += weight
            moment += weight * self._features[k]
        return moment / total


class _Layer:
    """One layer of all the networks. Its weights are [NETWORKS, outputs, inputs + 1]."""

    def __init__(self, weights: Vectors, inputs: int, outputs: int) -> None:
        self._weights = weights
        self._inputs = inputs
        self._outputs = outputs

    def end(self) -> Vectors:
        """Return the parameters that follow this layer's."""
        return self._row(NETWORKS, 0)

    def apply(self, network: Index, inputs: Vectors) -> Iterator[tuple[Index, Value]]:
        """Yield the place and the value of each output. Some may come twice.

        Each step of a sum waits for the one before, so a group of sums advances together. The
        groups are of one size, and the last overlaps its neighbour if need be.
        """
        groups = math.ceil(self._outputs / _sums_in_registers(inputs.dtype))
        size = math.ceil(self._outputs / groups)
        for group in unrolled(groups, 1):
            first = minimum(group * size, self._outputs - size) if groups > 1 else 0
            start = self._row(network, first)
            rows = [start.after(offset * (self._inputs + 1)) for offset in range(size)]
            sums = [Variable(full(row[self._inputs], inputs.dtype, LANES)) for row in rows]
            for place in loop(self._inputs):
                value = inputs[place]
                for total, row in zip(sums, rows, strict=True):
                    total.set(multiply_add(value, row[place], total))
            for offset, total in enumerate(sums):
                yield first + offset, total

    def _row(self, network: Index, output: Index) -> Vectors:
        return self._weights.after((network * self._outputs + output) * (self._inputs + 1))


def _sums_in_registers(real: Type) -> int:
    """Return how many sums fit in the vector registers, beside an input and a few weights."""
    bits = 16 * 512 if "+avx512f" in Code.features else 10 * 256
    return bits // (LANES * bit_width(real))
