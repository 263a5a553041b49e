"""From predictions to an interval in one pass, with one point in each lane."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from torchstable._kernels.intervals.contract import LEAST_SCALE
from torchstable._kernels.intervals.cpu import pools
from torchstable._kernels.rules.contract import SINGLE
from torchstable._kernels.rules.cpu import HeadArguments, Picker, Table, Thresholds
from torchstable._kernels.vector.control import loop, when
from torchstable._kernels.vector.maths import largest
from torchstable._kernels.vector.memory import STORAGE, Block, scratch
from torchstable._kernels.vector.staging import Grid
from torchstable._kernels.vector.sweeps import Sweep
from torchstable._kernels.vector.tiles import LANES, Points, View, Views
from torchstable._kernels.vector.values import (
    Index,
    Value,
    Variable,
    clamp,
    full,
    maximum,
    minimum,
    where,
)


class IntervalSettings(NamedTuple):
    candidates: int
    columns: int
    real: torch.dtype
    score: str
    ranks_half_lines: bool


Interval = tuple[Value, Value]


class _Candidates:
    """The outputs of the points at hand. A candidate is a list of its columns."""

    def __init__(self, settings: IntervalSettings, views: Views) -> None:
        self.count, self._columns, real, self._score, self._ranks_half_lines = settings
        self.real, self._views = STORAGE[real], views
        self.outputs = scratch(self.real, self.count * self._columns, LANES)

    def load(self, points: Points) -> None:
        self._views.read(points, self.outputs)

    def table(self, thresholds: Thresholds) -> Table:
        return Table(self.real, LANES, lambda threshold: threshold, thresholds)

    def __getitem__(self, k: Index) -> list[Value]:
        return [self.outputs[k * self._columns + column] for column in range(self._columns)]

    def pick(self, index: Value) -> list[Value]:
        columns = self._columns
        return [
            self.outputs.after(column).pick(index, self.count, columns) for column in range(columns)
        ]

    def own(self, thresholds: Table, k: Index) -> tuple[Interval, Value, Value]:
        """Return a candidate's interval, its width, and whether it ranks last."""
        lower, upper = _interval(self._score, self[k], thresholds[k])
        if self._score == "absolute":
            return (lower, upper), thresholds[k] * 2, ~(abs(self[k][0]) < math.inf)
        return (lower, upper), upper - lower, upper < lower

    def measure(
        self, describe: Callable[[Index], tuple[Interval, Value, Value]], sizes: Block
    ) -> None:
        """Rank what is last behind all others, even those of infinite width."""
        bound, least = largest(self.real), Variable(full(math.inf, self.real, LANES))
        for k in loop(self.count):
            _, width, is_last = describe(k)
            sizes[k] = where(is_last, math.inf, minimum(width, bound))
            least.set(minimum(sizes[k], least))
        if not self._ranks_half_lines or self._score == "absolute":
            return
        with when((least == bound).any()):
            for k in loop(self.count):
                (lower, upper), _, is_last = describe(k)
                reach = minimum(where(lower == -math.inf, upper, 0 - lower), bound)
                sizes[k] = where((least == bound) & ~is_last, reach, sizes[k])


def _interval(
    score: str, candidate: list[Value], threshold: Value, margin: Value | None = None
) -> Interval:
    if score in ("absolute", "cqr"):
        lower, upper, radius = candidate[0], candidate[-1], threshold
    elif score == "scaled":
        lower = upper = candidate[0]
        radius = threshold * maximum(LEAST_SCALE, candidate[1])
    else:
        raise ValueError(f"the CPU kernels have no score called {score!r}")
    lower, upper = lower - radius, upper + radius
    if margin is not None:
        lower, upper = lower - margin, upper + margin
    is_unknown = (upper - lower).isnan()
    return where(is_unknown, -math.inf, lower), where(is_unknown, math.inf, upper)


def head(
    grid: Grid, settings: IntervalSettings, given: HeadArguments, intervals: View, indices: View
) -> None:
    block = _Candidates(settings, given.outputs)
    picker = Picker(block.count, LANES, block.real, given.picking)
    thresholds = block.table(given.thresholds)
    seen = thresholds if given.proxies is None else block.table(given.proxies)
    pool = None
    if picker.is_fixed and given.picking.method != SINGLE:
        kind = pools.BY_METHOD[given.picking.method]
        pool = kind(block.outputs, block.count, settings.score, given.parameters)
    for points in grid:
        block.load(points)
        thresholds.look_up(points)
        index = picker.index(
            points, functools.partial(block.measure, functools.partial(block.own, seen))
        )
        if pool:
            score, candidate, margin = pool()
            lower, upper = _interval(score, candidate, thresholds[0], margin)
        else:
            lower, upper = _interval(settings.score, block.pick(index), thresholds.pick(index))
        bound, middle = largest(block.real), (lower + upper) * 0.5
        middle = where(middle.isnan(), 0, clamp(middle, -bound, bound))
        intervals.put(points, *(where(lower > upper, middle, end) for end in (lower, upper)))
        indices.put(points, index)


def sizes(grid: Grid, settings: IntervalSettings, given: HeadArguments, result: View) -> None:
    block = _Candidates(settings, given.outputs)
    thresholds = block.table(given.thresholds)
    found = scratch(block.real, block.count, LANES)
    for points in grid:
        block.load(points)
        thresholds.look_up(points)
        block.measure(functools.partial(block.own, thresholds), found)
        most = Sweep(block.count, LANES).highest(found)
        for k in loop(block.count):  # If none is last, a selector sees an infinite width as it is.
            found[k] = where(
                (found[k] == largest(block.real)) & (most < math.inf), math.inf, found[k]
            )
        result.write(points, found)


def choose(
    grid: Grid,
    settings: IntervalSettings,
    given: HeadArguments,
    allow_empty: bool,
    intervals: View,
    indices: View,
) -> None:
    block = _Candidates(settings, given.outputs)
    picker = Picker(block.count, LANES, block.real, given.picking)

    def describe(k: Index) -> tuple[Interval, Value, Value]:
        lower, upper = block[k]
        if allow_empty:
            return (lower, upper), maximum(upper - lower, 0), lower.isnan() | upper.isnan()
        return (lower, upper), upper - lower, ~(upper - lower >= 0)

    for points in grid:
        block.load(points)
        index = picker.index(points, functools.partial(block.measure, describe))
        intervals.put(points, *block.pick(index))
        indices.put(points, index)
