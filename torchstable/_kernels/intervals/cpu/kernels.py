"""From predictions to an interval in one pass, with one point in each lane."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from torchstable._kernels.intervals.contract import LEAST_SCALE
from torchstable._kernels.intervals.cpu.network import Network
from torchstable._kernels.intervals.cpu.pools import Blend, Median, Pool, Shaped
from torchstable._kernels.rules.contract import BLEND, MEDIAN, NETWORK, SHAPED, SINGLE
from torchstable._kernels.rules.cpu import HeadArguments, Picker, ThresholdArguments, ThresholdTable
from torchstable._kernels.vector.maths import largest
from torchstable._kernels.vector.memory import STORAGE, Vectors, scratch
from torchstable._kernels.vector.staging import Grid
from torchstable._kernels.vector.sweeps import Sweep
from torchstable._kernels.vector.symbolic import (
    Index,
    Value,
    Variable,
    clamp,
    full,
    loop,
    maximum,
    minimum,
    when,
    where,
)
from torchstable._kernels.vector.tiles import LANES, PointBlock, View, Views

_POOLS: dict[str, Callable[..., Pool]] = {
    MEDIAN: Median,
    BLEND: Blend,
    SHAPED: Shaped,
    NETWORK: Network,
}


class IntervalSettings(NamedTuple):
    """What selects a variant of the kernels. Each of the `candidates` has `columns` outputs."""

    candidates: int
    columns: int
    real: torch.dtype
    score: str
    ranks_half_lines: bool


class _Interval(NamedTuple):
    """The bounds of an interval, which are crossed if it is empty."""

    lower: Value
    upper: Value


class _Measured(NamedTuple):
    """A candidate's interval, its width, and whether it ranks behind all others."""

    interval: _Interval
    width: Value
    is_last: Value


class _Candidates:
    """The outputs of the points at hand. A candidate is a list of its columns."""

    def __init__(self, settings: IntervalSettings, views: Views) -> None:
        self._settings = settings
        self._views = views
        self.count = settings.candidates
        self.real = STORAGE[settings.real]
        self.outputs = scratch(self.real, self.count * settings.columns, LANES)

    def load(self, points: PointBlock) -> None:
        self._views.read(points, self.outputs)

    def table(self, thresholds: ThresholdArguments) -> ThresholdTable:
        return ThresholdTable(self.real, LANES, lambda threshold: threshold, thresholds)

    def __getitem__(self, k: Index) -> list[Value]:
        columns = self._settings.columns
        return [self.outputs[k * columns + column] for column in range(columns)]

    def pick(self, index: Value) -> list[Value]:
        """Return each point's own candidate."""
        columns = self._settings.columns
        return [
            self.outputs.after(column).pick(index, self.count, columns) for column in range(columns)
        ]

    def measure_at(self, thresholds: ThresholdTable, k: Index) -> _Measured:
        """Measure the interval that a candidate has at its own threshold."""
        interval = _interval(self._settings.score, self[k], thresholds[k])
        if self._settings.score == "absolute":
            is_finite = abs(self[k][0]) < math.inf
            return _Measured(interval, thresholds[k] * 2, ~is_finite)
        lower, upper = interval
        return _Measured(interval, upper - lower, upper < lower)

    def fill_sizes(self, measure: Callable[[Index], _Measured], sizes: Vectors) -> None:
        """Rank what is last behind all others, even those of infinite width."""
        bound = largest(self.real)
        least = Variable(full(math.inf, self.real, LANES))
        for k in loop(self.count):
            measured = measure(k)
            sizes[k] = where(measured.is_last, math.inf, minimum(measured.width, bound))
            least.set(minimum(sizes[k], least))
        if not self._settings.ranks_half_lines or self._settings.score == "absolute":
            return
        with when((least == bound).any()):  # Some point has no interval of finite width.
            for k in loop(self.count):
                measured = measure(k)
                lower, upper = measured.interval
                reach = minimum(where(lower == -math.inf, upper, 0 - lower), bound)
                sizes[k] = where((least == bound) & ~measured.is_last, reach, sizes[k])


def _interval(
    score: str, candidate: list[Value], threshold: Value, margin: Value | None = None
) -> _Interval:
    if score in ("absolute", "cqr"):
        radius = threshold
        lower = candidate[0] - radius
        upper = candidate[-1] + radius
    elif score == "scaled":
        radius = threshold * maximum(LEAST_SCALE, candidate[1])
        lower = candidate[0] - radius
        upper = candidate[0] + radius
    else:
        raise ValueError(f"the CPU kernels have no score called {score!r}")
    if margin is not None:
        lower = lower - margin
        upper = upper + margin
    is_unknown = (upper - lower).isnan()
    return _Interval(where(is_unknown, -math.inf, lower), where(is_unknown, math.inf, upper))


def _uncrossed(interval: _Interval) -> _Interval:
    """Turn an empty interval into one of width 0, at its middle."""
    lower, upper = interval
    bound = largest(lower.dtype)
    middle = (lower + upper) * 0.5
    middle = where(middle.isnan(), 0, clamp(middle, -bound, bound))
    is_empty = lower > upper
    return _Interval(where(is_empty, middle, lower), where(is_empty, middle, upper))


def head(
    grid: Grid, settings: IntervalSettings, given: HeadArguments, intervals: View, indices: View
) -> None:
    """Write each point's interval, from a pool or from the candidate that it picks."""
    block = _Candidates(settings, given.outputs)
    picker = Picker(block.count, LANES, block.real, given.picking)
    thresholds = block.table(given.thresholds)
    seen = thresholds if given.proxies is None else block.table(given.proxies)
    fill_sizes = functools.partial(block.fill_sizes, functools.partial(block.measure_at, seen))
    pool = None
    if picker.is_fixed and given.picking.method != SINGLE:
        kind = _POOLS[given.picking.method]
        pool = kind(block.outputs, block.count, settings.score, given.parameters)
    for points in grid:
        block.load(points)
        thresholds.look_up(points)
        index = picker.index(points, fill_sizes)
        if pool is None:
            interval = _interval(settings.score, block.pick(index), thresholds.pick(index))
        else:
            pooled = pool.combine()
            interval = _interval(pooled.score, pooled.columns, thresholds[0], pooled.margin)
        intervals.put(points, *_uncrossed(interval))
        indices.put(points, index)


def sizes(grid: Grid, settings: IntervalSettings, given: HeadArguments, result: View) -> None:
    """Write the sizes that a selector sees."""
    block = _Candidates(settings, given.outputs)
    thresholds = block.table(given.thresholds)
    found = scratch(block.real, block.count, LANES)
    for points in grid:
        block.load(points)
        thresholds.look_up(points)
        block.fill_sizes(functools.partial(block.measure_at, thresholds), found)
        most = Sweep(block.count, LANES).highest(found)
        for k in loop(block.count):  # If none is last, a selector sees an infinite width as it is.
            is_infinite = (found[k] == largest(block.real)) & (most < math.inf)
            found[k] = where(is_infinite, math.inf, found[k])
        result.write(points, found)


def choose(
    grid: Grid,
    settings: IntervalSettings,
    given: HeadArguments,
    allow_empty: bool,
    intervals: View,
    indices: View,
) -> None:
    """Write the one that each point picks among finished intervals."""
    block = _Candidates(settings, given.outputs)
    picker = Picker(block.count, LANES, block.real, given.picking)

    def measure(k: Index) -> _Measured:
        lower, upper = block[k]
        interval = _Interval(lower, upper)
        width = upper - lower
        if allow_empty:
            return _Measured(interval, maximum(width, 0), lower.isnan() | upper.isnan())
        return _Measured(interval, width, ~(width >= 0))

    for points in grid:
        block.load(points)
        index = picker.index(points, functools.partial(block.fill_sizes, measure))
        intervals.put(points, *block.pick(index))
        indices.put(points, index)
