"""What the CPU kernels of both heads share: their checks, thresholds, gates and choices."""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import torch

from torchstable._core.checks import check_choice
from torchstable._kernels.rules.contract import (
    ADAMINSE,
    BLEND,
    CHOICES,
    GIVEN,
    MINSE,
    POOLS,
    SINGLE,
    SMALLEST,
    Method,
    count_candidates,
)
from torchstable._kernels.selection.contract import MOST_PAIRWISE
from torchstable._kernels.selection.cpu.pairwise import Pairwise
from torchstable._kernels.vector.control import loop, unrolled, while_true
from torchstable._kernels.vector.launch import Results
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


class Call:
    """The arguments of a head's operator, checked and made ready for a kernel."""

    def __init__(self, outputs: list[Slot], width: int, point_axes: int) -> None:
        shape, self._axes = outputs[0].shape, point_axes
        self.points, self.count = (
            shape[:point_axes],
            count_candidates([x.shape for x in outputs], point_axes, width),
        )
        wanted = (*self.points, self.count // len(outputs), width)
        if (
            point_axes not in (1, 2)
            or not self.count
            or any(_squeezed(x.shape, point_axes) != _squeezed(wanted, point_axes) for x in outputs)
        ):
            raise ValueError(
                f"outputs must all have {point_axes} axes of points and then {width} values for "
                f"each candidate, got shapes {[list(part.shape) for part in outputs]}"
            )
        self.outputs = [part.per_point(point_axes) for part in outputs]
        is_wide = any(part.dtype == torch.float64 for part in outputs)
        self.real = torch.float64 if is_wide else torch.float32

    def each(self, name: str, values: Slot | None) -> Slot | None:
        """Check that there is one value for each point."""
        return values and _shaped(name, values, self.points).per_point(self._axes)

    def table(
        self, thresholds: Slot, groups: Slot | None, ids: Slot | None, *shape: int
    ) -> tuple[Any, ...]:
        """Return the arguments of `Table`, for thresholds of this shape in each group."""
        if groups is None:
            return _shaped("thresholds", thresholds, shape), None, None, None
        count = (thresholds if ids is None else ids).shape[:1]
        if not math.prod(count):
            raise ValueError("thresholds must have a row for each group, got none")
        rows = _shaped("thresholds", thresholds, (*count, *shape)).per_point()
        ids = ids and _shaped("group_ids", ids, count).per_point()
        return rows, self.each("groups", groups), ids, Whole(count[0])

    def choice(self, method: Method, prior: Slot | None, draws: Slot | None) -> tuple[Any, ...]:
        """Return the arguments of `Choice`."""
        name, candidate, *levels, _ = method
        check_choice("method", name, (*POOLS, *CHOICES))
        if (draws is None) != (name in (*POOLS, SMALLEST)):
            raise ValueError(
                f"draws must be given just when the method needs them, unlike for {name!r}"
            )
        if name in (MINSE, ADAMINSE) and self.count > MOST_PAIRWISE:
            raise ValueError(f"{name!r} takes at most {MOST_PAIRWISE} candidates: draw them first")
        prior = prior and _shaped("prior", prior, (self.count,))
        return name, Whole(candidate), tuple(map(float, levels)), prior, self.each("draws", draws)

    def rule(
        self, method: Method, parameters: Slot | None, pools: Mapping[str, int | None]
    ) -> tuple[Slot | None, Slot | None, int]:
        """Return a pool's parameters, the proxy thresholds and M.

        `pools` holds the other pools that the kernel has, and how many parameters each takes.
        """
        if method.method in CHOICES:
            return None, parameters and _shaped("parameters", parameters, (self.count,)), self.count
        if method.method == SINGLE and self.count > 1:
            raise ValueError(f"outputs must hold one candidate, got {self.count}")
        pools = {SINGLE: None, BLEND: 2 * self.count + 1, **pools}
        if (size := pools[check_choice("method", method.method, pools)]) is None:
            return None, None, 1
        return _shaped("parameters", parameters, (size,)), None, 1

    def result(self, results: Results, dtype: torch.dtype, *shape: int) -> Slot:
        return results.new((*self.points, *shape), dtype).per_point(self._axes)


def _squeezed(shape: tuple[int, ...], point_axes: int) -> tuple[int, ...]:
    return *shape[:point_axes], *(size for size in shape[point_axes:] if size != 1)


def _shaped(name: str, values: Slot | None, shape: tuple[int, ...]) -> Slot:
    if values is None or values.shape != shape:
        raise ValueError(
            f"{name} must have shape {list(shape)}, got {values and list(values.shape)}"
        )
    return values


class Table:
    """The M thresholds of the points at hand, each passed through `convert` in float64."""

    def __init__(
        self,
        real: Type,
        lanes: int,
        convert: Callable[[Value], Value],
        thresholds: View,
        groups: View | None = None,
        ids: View | None = None,
        rows: Value | None = None,
    ) -> None:
        self._convert, self._thresholds, self._groups = convert, thresholds, groups
        self._ids, self._rows = ids, rows
        # The extra room lets a vector be read anywhere.
        self.block = scratch(real, thresholds.size + LANES, lanes)
        if groups is None:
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


class Choice:
    """The candidate that a method arrives at."""

    def __init__(
        self,
        count: int,
        lanes: int,
        real: Type,
        method: str,
        candidate: Value,
        levels: tuple[Value, Value],
        prior: View | None,
        draws: View | None,
    ) -> None:
        self._count, self._candidate, self._draws = count, candidate, draws
        self.is_fixed, self.is_given = method in POOLS, method == GIVEN
        if not (self.is_fixed or self.is_given):
            self._selection = Pairwise(count, lanes, real, prior, method, levels)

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
