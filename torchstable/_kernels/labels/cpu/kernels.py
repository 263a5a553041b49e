"""The kernels that go from outputs to sets, sizes or conformities in one pass."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch

from torchstable._kernels.labels.contract import NEGLIGIBLE, Scoring
from torchstable._kernels.labels.cpu.scores import RowScorer
from torchstable._kernels.labels.cpu.softmax import ClassWeights, Softmax
from torchstable._kernels.rules.contract import MARGIN
from torchstable._kernels.rules.cpu import HeadArguments, Picker, ThresholdArguments, ThresholdTable
from torchstable._kernels.vector.memory import STORAGE, Vectors, scratch
from torchstable._kernels.vector.staging import Grid
from torchstable._kernels.vector.sweeps import Sweep
from torchstable._kernels.vector.symbolic import (
    F32,
    I8,
    I32,
    I64,
    Index,
    Value,
    clamp,
    loop,
    minimum,
    where,
)
from torchstable._kernels.vector.tiles import LANES, PointBlock, View


class LabelSettings(NamedTuple):
    """What a label kernel needs beside its tensors. The floats among these come at run time."""

    candidates: int
    classes: int
    real: torch.dtype
    scoring: Scoring
    exponent: int  # The inverse of a blend's power.
    absolute_margin: Any
    by_class: bool

    def cut(self, threshold: Value) -> Value:
        """Return the least conformity that a set keeps, with the margins for rounding."""
        cut = 1 - threshold
        return minimum(cut * (1 - MARGIN), cut * (1 + MARGIN)) - self.absolute_margin


class _ClassCuts:
    """Stands in for a `ThresholdTable` where each class has a cut of its own."""

    def __init__(self, sweep: Sweep, table: ThresholdTable, count: int) -> None:
        self._sweep = sweep
        self._cuts = table.vectors
        self._count = count
        self._spare = sweep.rows(table.vectors.dtype)
        self.look_up = table.look_up

    def __getitem__(self, candidate: Index) -> Vectors:
        return self._cuts.after(candidate * self._sweep.length).by(LANES)

    def pick(self, index: Value) -> Vectors:
        if self._sweep.points == 1:
            return self[index.to(I64)]
        return self._sweep.pick_row(self._cuts, index, self._count, self._spare)


class _Candidates:
    """The class weights of all candidates and the noise, for the block at hand."""

    def __init__(
        self, grid: Grid, settings: LabelSettings, given: HeadArguments, keeps_outputs: bool = False
    ) -> None:
        self._settings = settings
        self._noise = given.noise
        self.real = STORAGE[settings.real]
        self.sweep = Sweep(settings.classes, grid.lanes)
        self.softmax = Softmax(
            self.sweep,
            given.outputs,
            count=settings.candidates,
            real=self.real,
            scoring=settings.scoring,
            exponent=settings.exponent,
            gate=given.parameters,
            keeps_outputs=keeps_outputs,
        )
        self.spare = self.sweep.rows(self.real)

    def load(self, points: PointBlock, only: Value | None = None) -> None:
        self.softmax.load(points, only)
        self._uniform = None if self._noise is None else self._noise.get(points, self.real)

    def scorer(self, row: ClassWeights) -> RowScorer:
        return RowScorer(self.sweep, self._settings.scoring, row, self._uniform)

    def table(self, thresholds: ThresholdArguments, by_class: bool) -> ThresholdTable | _ClassCuts:
        """Return the cuts that these thresholds stand for."""
        table = ThresholdTable(self.real, self.sweep.points, self._settings.cut, thresholds)
        if not by_class:
            return table
        return _ClassCuts(self.sweep, table, thresholds.values.size // self.sweep.length)

    def measure(self, cuts: ThresholdTable | _ClassCuts, sizes: Vectors) -> None:
        """Fill `sizes` with the size of each candidate's set."""
        for k in loop(self._settings.candidates):
            sizes[k] = self.scorer(self.softmax[k]).size(cuts[k], self.spare)


def head(
    grid: Grid, settings: LabelSettings, given: HeadArguments, sets: View, indices: View
) -> None:
    """Write each point's set, and the index of its candidate."""
    candidates = _Candidates(grid, settings, given)
    picker = Picker(settings.candidates, grid.lanes, F32, given.picking)
    cuts = candidates.table(given.thresholds, settings.by_class)
    visible_cuts = cuts  # Those of the sets whose sizes a selector sees.
    if given.proxies is not None:
        visible_cuts = candidates.table(given.proxies, by_class=False)
    membership = candidates.sweep.rows(I8)
    for points in grid:
        candidates.load(points, picker.given(points) if picker.is_given else None)
        cuts.look_up(points)
        index = picker.index(points, functools.partial(candidates.measure, visible_cuts))
        if picker.is_fixed:
            row = candidates.softmax.blend()
            cut = cuts[0]
        else:
            row = candidates.softmax.pick(index)
            cut = cuts.pick(index)
        members = candidates.scorer(row).members(cut, candidates.spare)
        candidates.sweep.write(sets, points, members, membership)
        indices.put(points, index)


def sizes(grid: Grid, settings: LabelSettings, given: HeadArguments, result: View) -> None:
    """Write the size of every candidate's set."""
    candidates = _Candidates(grid, settings, given)
    cuts = candidates.table(given.thresholds, settings.by_class)
    found = scratch(F32, settings.candidates, grid.lanes)
    for points in grid:
        candidates.load(points)
        cuts.look_up(points)
        candidates.measure(cuts, found)
        result.write(points, found)


def conformity(grid: Grid, settings: LabelSettings, given: HeadArguments, result: View) -> None:
    """Write the conformity of each point's label, under every candidate or under their blend."""
    candidates = _Candidates(grid, settings, given, keeps_outputs=True)
    sweep = candidates.sweep
    found = scratch(candidates.real, result.size, grid.lanes)
    differences = sweep.rows(I32)  # In how many models a class's output differs from the label's.

    def at_label(row: Vectors, label: Value) -> Value:
        return row.by(sweep.points).pick(label, sweep.length)

    def measure(row: ClassWeights, label: Value, sources: Iterable[Index]) -> Value:
        """Rank the label as `label_conformity` says. The row comes from the models `sources`."""
        for step in sweep():
            differences[step] = 0
        for k in sources:
            outputs = candidates.softmax.outputs.after(k * sweep.steps)
            of_label = at_label(outputs, label)
            for step in sweep():
                differences[step] += outputs[step] != of_label
        own = at_label(row.weights, label)
        near = own * (1 - MARGIN) - NEGLIGIBLE * row.total

        def is_before(step: Index) -> Value:
            is_earlier = sweep.numbers(step) < label
            return where(differences[step] == 0, is_earlier, row.weights[step] >= near)

        return candidates.scorer(row).of_class(label, own, is_before)

    for points in grid:
        candidates.load(points)
        label = clamp(given.labels.get(points, I32), 0, sweep.length - 1)
        if given.parameters is None:
            for k in loop(settings.candidates):
                found[k] = measure(candidates.softmax[k], label, [k])
        else:
            found[0] = measure(candidates.softmax.blend(), label, loop(settings.candidates))
        result.write(points, found)
