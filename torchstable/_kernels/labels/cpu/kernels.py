"""From outputs to sets, sizes or conformities, in one pass."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch

from torchstable._kernels.labels.contract import NEGLIGIBLE, Scoring
from torchstable._kernels.labels.cpu.scores import Scores
from torchstable._kernels.labels.cpu.softmax import Row, Softmax
from torchstable._kernels.rules.contract import MARGIN
from torchstable._kernels.rules.cpu import HeadArguments, Picker, Table, Thresholds
from torchstable._kernels.vector.control import loop
from torchstable._kernels.vector.memory import STORAGE, Block, scratch
from torchstable._kernels.vector.staging import Grid
from torchstable._kernels.vector.sweeps import Sweep
from torchstable._kernels.vector.tiles import LANES, Points, View
from torchstable._kernels.vector.values import (
    F32,
    I8,
    I32,
    I64,
    Index,
    Value,
    clamp,
    minimum,
    where,
)


class LabelSettings(NamedTuple):
    candidates: int
    classes: int
    real: torch.dtype
    scoring: Scoring
    exponent: int  # The inverse of a blend's power.
    absolute_margin: Any
    by_class: bool

    def cut(self, threshold: Value) -> Value:
        cut = 1 - threshold
        return minimum(cut * (1 - MARGIN), cut * (1 + MARGIN)) - self.absolute_margin


class _ClassTable:
    """A `Table` that holds a row of cuts for each candidate."""

    def __init__(self, sweep: Sweep, table: Table, count: int) -> None:
        self._sweep, self._cuts, self._count = sweep, table.block, count
        self._spare, self.look_up = sweep.rows(table.block.dtype), table.look_up

    def __getitem__(self, candidate: Index) -> Block:
        return self._cuts.after(candidate * self._sweep.length).by(LANES)

    def pick(self, index: Value) -> Block:
        if self._sweep.points == 1:
            return self[index.to(I64)]
        return self._sweep.pick_row(self._cuts, index, self._count, self._spare)


class _Rows:
    """The rows and the noise of the points at hand."""

    def __init__(
        self, grid: Grid, settings: LabelSettings, given: HeadArguments, keeps_outputs: bool = False
    ) -> None:
        self._settings = settings
        self._noise = given.noise
        self.real = STORAGE[settings.real]
        self.sweep = Sweep(settings.classes, grid.lanes)
        self.rows = Softmax(
            self.sweep,
            given.outputs,
            settings.candidates,
            self.real,
            settings.scoring,
            settings.exponent,
            given.parameters,
            keeps_outputs,
        )
        self.spare = self.sweep.rows(self.real)

    def load(self, points: Points, only: Value | None = None) -> None:
        self.rows.load(points, only)
        self._uniform = None if self._noise is None else self._noise.get(points, self.real)

    def scores(self, row: Row) -> Scores:
        return Scores(self.sweep, self._settings.scoring, row, self._uniform)

    def table(self, thresholds: Thresholds, by_class: bool) -> Table | _ClassTable:
        table = Table(self.real, self.sweep.points, self._settings.cut, thresholds)
        if not by_class:
            return table
        return _ClassTable(self.sweep, table, thresholds.values.size // self.sweep.length)

    def measure(self, cuts: Table | _ClassTable, sizes: Block) -> None:
        for k in loop(self._settings.candidates):
            sizes[k] = self.scores(self.rows[k]).size(cuts[k], self.spare)


def head(
    grid: Grid, settings: LabelSettings, given: HeadArguments, sets: View, indices: View
) -> None:
    block = _Rows(grid, settings, given)
    picker = Picker(settings.candidates, grid.lanes, F32, given.picking)
    cuts = block.table(given.thresholds, settings.by_class)
    seen = cuts if given.proxies is None else block.table(given.proxies, by_class=False)
    marks = block.sweep.rows(I8)
    for points in grid:
        block.load(points, picker.given(points) if picker.is_given else None)
        cuts.look_up(points)
        index = picker.index(points, functools.partial(block.measure, seen))
        if picker.is_fixed:
            row, cut = block.rows.blend(), cuts[0]
        else:
            row, cut = block.rows.pick(index), cuts.pick(index)
        block.sweep.write(sets, points, block.scores(row).members(cut, block.spare), marks)
        indices.put(points, index)


def sizes(grid: Grid, settings: LabelSettings, given: HeadArguments, result: View) -> None:
    block = _Rows(grid, settings, given)
    cuts = block.table(given.thresholds, settings.by_class)
    found = scratch(F32, settings.candidates, grid.lanes)
    for points in grid:
        block.load(points)
        cuts.look_up(points)
        block.measure(cuts, found)
        result.write(points, found)


def conformity(grid: Grid, settings: LabelSettings, given: HeadArguments, result: View) -> None:
    block = _Rows(grid, settings, given, keeps_outputs=True)
    sweep, found = block.sweep, scratch(block.real, result.size, grid.lanes)
    differences = sweep.rows(I32)

    def at_label(row: Block, label: Value) -> Value:
        return row.by(sweep.points).pick(label, sweep.length)

    def measure(row: Row, label: Value, sources: Iterable[Index]) -> Value:
        for step in sweep():
            differences[step] = 0
        for k in sources:
            read = block.rows.outputs.after(k * sweep.steps)
            twin = at_label(read, label)
            for step in sweep():
                differences[step] += read[step] != twin
        own = at_label(row.weights, label)
        near = own * (1 - MARGIN) - NEGLIGIBLE * row.total

        def is_before(step: Index) -> Value:
            is_earlier = sweep.numbers(step) < label
            return where(differences[step] == 0, is_earlier, row.weights[step] >= near)

        return block.scores(row).of_class(label, own, is_before)

    for points in grid:
        block.load(points)
        label = clamp(given.labels.get(points, I32), 0, sweep.length - 1)
        if given.parameters is None:
            for k in loop(settings.candidates):
                found[k] = measure(block.rows[k], label, [k])
        else:
            found[0] = measure(block.rows.blend(), label, loop(settings.candidates))
        result.write(points, found)
