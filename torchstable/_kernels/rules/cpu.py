"""What the CPU kernels of both heads share: their arguments, thresholds, gates and choices."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from torchstable._kernels.rules.checks import SELECTIONS, Call
from torchstable._kernels.rules.contract import ADAMINSE, GIVEN, MINSE, POOLS
from torchstable._kernels.selection.contract import MOST_PAIRWISE
from torchstable._kernels.selection.cpu.pairwise import Pairwise
from torchstable._kernels.vector.control import loop, unrolled, while_true
from torchstable._kernels.vector.layouts import Slot
from torchstable._kernels.vector.maths import LOG2_E, exp2
from torchstable._kernels.vector.memory import Block, scratch
from torchstable._kernels.vector.staging import Whole
from torchstable._kernels.vector.tiles import LANES, Points, View
from torchstable._kernels.vector.values import (
    F64,
    I32,
    I64,
    Index,
    Operand,
    Type,
    Value,
    Variable,
    clamp,
    full,
    maximum,
    multiply_add,
    where,
)


# A planner fills these three tuples with `Slot`s, `Whole`s and floats. In the kernel, the same
# fields hold `View`s and `Value`s.
class Thresholds(NamedTuple):
    """The thresholds. With groups, also each point's group, the ids and the number of rows."""

    values: Any
    groups: Any = None
    ids: Any = None
    rows: Any = None


class Picking(NamedTuple):
    """What `Picker` needs: the fields of the `Method`, the prior and the draws."""

    method: str
    candidate: Any
    levels: tuple[Any, Any]
    prior: Any
    draws: Any


class HeadArguments(NamedTuple):
    """The run-time arguments of a head's kernel. `parameters` are a pool's."""

    outputs: Any
    thresholds: Thresholds
    proxies: Thresholds | None
    parameters: Any
    noise: Any
    labels: Any
    picking: Picking


def is_within_limits(call: Call) -> bool:
    """Whether the kernels can draw among this many candidates."""
    return call.method.method not in (MINSE, ADAMINSE) or call.count <= MOST_PAIRWISE


def head_slots(call: Call) -> HeadArguments:
    """Arrange the slots of a checked call as the kernels take them."""
    inputs, method = call.inputs, call.method

    def per_point(slot: Slot | None) -> Slot | None:
        return None if slot is None else slot.per_point(len(call.points))

    thresholds = Thresholds(inputs.thresholds)
    if inputs.groups is not None:
        thresholds = Thresholds(
            inputs.thresholds.as_table(),
            per_point(inputs.groups),
            None if inputs.group_ids is None else inputs.group_ids.as_table(),
            Whole(inputs.thresholds.shape[0]),
        )
    has_proxies = inputs.parameters is not None and not call.is_pool
    levels = float(method.first_level), float(method.second_level)
    return HeadArguments(
        outputs=list(map(per_point, inputs.outputs)),
        thresholds=thresholds,
        proxies=Thresholds(inputs.parameters) if has_proxies else None,
        parameters=inputs.parameters if call.is_pool else None,
        noise=per_point(inputs.noise),
        labels=per_point(inputs.labels),
        picking=Picking(
            method.method, Whole(method.candidate), levels, inputs.prior, per_point(inputs.draws)
        ),
    )


class Table:
    """The M thresholds of the points at hand, each passed through `convert` in float64."""

    def __init__(
        self, real: Type, lanes: int, convert: Callable[[Value], Value], given: Thresholds
    ) -> None:
        thresholds = given.values
        self._convert = convert
        self._thresholds, self._groups, self._ids, self._rows = given
        # The extra room lets a vector be read anywhere.
        self.block = scratch(real, thresholds.size + LANES, lanes)
        if given.groups is None:
            for k in loop(thresholds.size):
                self.block[k] = convert(thresholds.at(k).to(F64))

    def look_up(self, points: Points) -> None:
        if self._groups is None:
            return
        corner = self._groups.corner(points)
        for lane in loop(points.live):
            row = self._row_of(self._groups.load(corner + lane * self._groups.point_stride).to(I64))
            for k in unrolled(self._thresholds.size):
                threshold = self._thresholds.at(k, row).to(F64)
                self.block.by(1)[lane + k * points.lanes] = self._convert(threshold)

    def __getitem__(self, candidate: Index) -> Value:
        return self.block[candidate]

    def pick(self, index: Value) -> Value:
        return self.block.pick(index, self._thresholds.size)

    def _row_of(self, group: Value) -> Value:
        assert self._rows is not None
        if self._ids is None:
            return clamp(group, 0, self._rows - 1)
        row, left = Variable(full(0, I64)), Variable(self._rows)
        for _ in while_true(functools.partial(operator.gt, left, 1)):
            middle = row + (left >> 1)
            row.set(middle, only=self._ids.at(0, middle).to(I64) <= group)
            left -= left >> 1
        return where(self._ids.at(0, row).to(I64) == group, row, self._rows - 1)


class Gate:
    """A blend's weights, in proportion to exp(bias) * sureness ** sharpness."""

    def __init__(self, gate: View, count: int, real: Type, lanes: int) -> None:
        self.count = count
        self.sharpness = gate.at(self.count).to(real)
        self._biases, self.factors = (scratch(real, self.count, 1) for _ in range(2))
        self.weights = scratch(real, self.count, lanes)
        for k in loop(self.count):
            self._biases[k] = gate.at(k).to(F64) * LOG2_E
            self.factors[k] = gate.at(k + self.count + 1)

    def weigh(self, log2_sureness: Callable[[Index], Operand]) -> None:
        """Set `weights`, which sum to 1."""
        weights = self.weights
        most, total = (Variable(full(x, weights.dtype, weights.lanes)) for x in (-math.inf, 0))
        for k in loop(self.count):
            weights[k] = multiply_add(self.sharpness, log2_sureness(k), self._biases[k])
            most.set(maximum(weights[k], most))
        for k in loop(self.count):
            weights[k] = exp2(weights[k] - most)
            total += weights[k]
        unit = 1 / total
        for k in loop(self.count):
            weights[k] *= unit


class Picker:
    """Finds the candidate that a method arrives at."""

    def __init__(self, count: int, lanes: int, real: Type, picking: Picking) -> None:
        method, self._candidate, levels, prior, self._draws = picking
        self._count = count
        self.is_fixed = method in POOLS
        self.is_given = method == GIVEN
        if method in SELECTIONS:
            self._selection = Pairwise(count, lanes, real, prior, method, levels)
        elif not (self.is_fixed or self.is_given):
            raise ValueError(f"the CPU kernels have no method called {method!r}")

    def index(self, points: Points, measure: Callable[[Block], None]) -> Value:
        """`measure` fills a block with the candidates' sizes, which must not be NaN."""
        if self.is_fixed:
            return full(self._candidate, I32, points.lanes)
        if self.is_given:
            return self.given(points)
        measure(self._selection.keys)
        noise = None if self._draws is None else self._draws.get(points, self._selection.real)
        return self._selection.draw(noise)

    def given(self, points: Points) -> Value:
        assert self._draws is not None
        return clamp(self._draws.get(points, I32), 0, self._count - 1)
