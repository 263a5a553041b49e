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
from torchstable._kernels.vector.layouts import Slot
from torchstable._kernels.vector.maths import LOG2_E, exp2
from torchstable._kernels.vector.memory import Vectors, scratch
from torchstable._kernels.vector.staging import RuntimeInt
from torchstable._kernels.vector.symbolic import (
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
    loop,
    maximum,
    multiply_add,
    unrolled,
    where,
    while_true,
)
from torchstable._kernels.vector.tiles import LANES, PointBlock, View


# A planner fills these three tuples with `Slot`s, `RuntimeInt`s and floats. In the kernel, the same
# fields hold `View`s and `Value`s.
class ThresholdArguments(NamedTuple):
    """The thresholds, as a kernel's argument.

    Attributes:
        values: The thresholds, with a row for each group if there are groups.
        groups: Each point's group.
        ids: The groups' ids. Without them, a group is the number of its row.
        rows: The number of rows.
    """

    values: Any
    groups: Any = None
    ids: Any = None
    rows: Any = None


class PickerArguments(NamedTuple):
    """What `Picker` needs: the fields of the `Method`, the prior and the draws."""

    method: str
    candidate: Any
    levels: tuple[Any, Any]
    prior: Any
    draws: Any


class HeadArguments(NamedTuple):
    """The run-time arguments of a head's kernel. `parameters` are a pool's."""

    outputs: Any
    thresholds: ThresholdArguments
    proxies: ThresholdArguments | None
    parameters: Any
    noise: Any
    labels: Any
    picking: PickerArguments


def is_within_limits(call: Call) -> bool:
    """Whether the kernels can draw among this many candidates."""
    return call.method.method not in (MINSE, ADAMINSE) or call.count <= MOST_PAIRWISE


def head_slots(call: Call) -> HeadArguments:
    """Arrange the slots of a checked call as the kernels take them."""
    inputs, method = call.inputs, call.method

    def per_point(slot: Slot | None) -> Slot | None:
        return None if slot is None else slot.per_point(len(call.points))

    thresholds = ThresholdArguments(inputs.thresholds)
    if inputs.groups is not None:
        thresholds = ThresholdArguments(
            values=inputs.thresholds.as_table(),
            groups=per_point(inputs.groups),
            ids=None if inputs.group_ids is None else inputs.group_ids.as_table(),
            rows=RuntimeInt(inputs.thresholds.shape[0]),
        )
    has_proxies = inputs.parameters is not None and not call.is_pool
    return HeadArguments(
        outputs=list(map(per_point, inputs.outputs)),
        thresholds=thresholds,
        proxies=ThresholdArguments(inputs.parameters) if has_proxies else None,
        parameters=inputs.parameters if call.is_pool else None,
        noise=per_point(inputs.noise),
        labels=per_point(inputs.labels),
        picking=PickerArguments(
            method=method.method,
            candidate=RuntimeInt(method.candidate),
            levels=(float(method.first_level), float(method.second_level)),
            prior=inputs.prior,
            draws=per_point(inputs.draws),
        ),
    )


class ThresholdTable:
    """The thresholds of the block at hand, with one vector for each candidate.

    Args:
        real: The type in which to hold them.
        lanes: The number of points in a block.
        convert: Turns a float64 threshold into what the kernel compares with.
        given: The kernel's argument.
    """

    def __init__(
        self, real: Type, lanes: int, convert: Callable[[Value], Value], given: ThresholdArguments
    ) -> None:
        thresholds = given.values
        self._convert = convert
        self._thresholds = thresholds
        self._groups = given.groups
        self._ids = given.ids
        self._rows = given.rows
        # The extra room lets a vector be read anywhere.
        self.vectors = scratch(real, thresholds.size + LANES, lanes)
        if given.groups is None:
            for k in loop(thresholds.size):
                self.vectors[k] = convert(thresholds.at(k).to(F64))

    def look_up(self, points: PointBlock) -> None:
        """Fetch the thresholds of these points' groups. Without groups, they never change."""
        if self._groups is None:
            return
        corner = self._groups.corner(points)
        for lane in loop(points.live):
            row = self._row_of(self._groups.load(corner + lane * self._groups.point_stride).to(I64))
            for k in unrolled(self._thresholds.size):
                threshold = self._thresholds.at(k, row).to(F64)
                self.vectors.by(1)[lane + k * points.lanes] = self._convert(threshold)

    def __getitem__(self, candidate: Index) -> Value:
        return self.vectors[candidate]

    def pick(self, index: Value) -> Value:
        """Return the threshold of each point's own candidate."""
        return self.vectors.pick(index, self._thresholds.size)

    def _row_of(self, group: Value) -> Value:
        """Find a group's row by bisection. The last row serves the ids that were never seen."""
        assert self._rows is not None
        if self._ids is None:
            return clamp(group, 0, self._rows - 1)
        row = Variable(full(0, I64))
        left = Variable(self._rows)
        for _ in while_true(functools.partial(operator.gt, left, 1)):
            middle = row + (left >> 1)
            row.set(middle, only=self._ids.at(0, middle).to(I64) <= group)
            left -= left >> 1
        return where(self._ids.at(0, row).to(I64) == group, row, self._rows - 1)


class Gate:
    """A blend's gate inside a kernel, and the weights that it gives to the block at hand.

    A model's weight is in proportion to exp(bias) * sureness ** sharpness.
    `_rules.pools.split_gate` explains the parts.
    """

    def __init__(self, gate: View, count: int, real: Type, lanes: int) -> None:
        self.count = count
        self.sharpness = gate.at(self.count).to(real)
        self._biases = scratch(real, self.count, 1)
        self.factors = scratch(real, self.count, 1)
        self.weights = scratch(real, self.count, lanes)
        for k in loop(self.count):
            self._biases[k] = gate.at(k).to(F64) * LOG2_E
            self.factors[k] = gate.at(k + self.count + 1)

    def weigh(self, log2_sureness: Callable[[Index], Operand]) -> None:
        """Set `weights`, which sum to 1, from a function that gives each model's log sureness."""
        weights = self.weights
        most = Variable(full(-math.inf, weights.dtype, weights.lanes))
        total = Variable(full(0, weights.dtype, weights.lanes))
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
    """Finds the candidate that a method arrives at.

    Attributes:
        is_fixed: Whether the method is a pool or a single model, and so has one index for all.
        is_given: Whether the caller has already chosen each point's candidate.
    """

    def __init__(self, count: int, lanes: int, real: Type, picking: PickerArguments) -> None:
        method = picking.method
        self._candidate = picking.candidate
        self._draws = picking.draws
        self._count = count
        self.is_fixed = method in POOLS
        self.is_given = method == GIVEN
        if method in SELECTIONS:
            self._selection = Pairwise(count, lanes, real, picking.prior, method, picking.levels)
        elif not (self.is_fixed or self.is_given):
            raise ValueError(f"the CPU kernels have no method called {method!r}")

    def index(self, points: PointBlock, measure: Callable[[Vectors], None]) -> Value:
        """Return each point's candidate.

        If the method selects, it calls `measure`, which must fill one vector for each candidate
        with its sizes. They must not be NaN.
        """
        if self.is_fixed:
            return full(self._candidate, I32, points.lanes)
        if self.is_given:
            return self.given(points)
        measure(self._selection.keys)
        noise = None if self._draws is None else self._draws.get(points, self._selection.real)
        return self._selection.draw(noise)

    def given(self, points: PointBlock) -> Value:
        """Return the caller's choices, clamped so that a bad one cannot read out of bounds."""
        assert self._draws is not None
        return clamp(self._draws.get(points, I32), 0, self._count - 1)
