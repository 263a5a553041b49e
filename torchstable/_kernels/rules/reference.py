"""Follow a rule in plain torch, for any kind of set."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchstable._core.chunks import in_chunks
from torchstable._core.modes import is_exporting_stock
from torchstable._core.sets import take_candidate
from torchstable._core.trees import tree_map
from torchstable._kernels.rules.contract import (
    GIVEN,
    MINSE,
    POOLS,
    SINGLE,
    Method,
    Pool,
    count_candidates,
)
from torchstable._kernels.selection import reference as selection
from torchstable._kernels.selection.contract import rank_keys


class SetKind(Protocol):
    """Thresholds are [n or 1, M], and `noise` is [n] or None."""

    def candidates(self, outputs: Tensor, pool: Pool | None) -> Tensor:
        """Turn outputs [n, K, D] into what the other methods read, for M candidates."""

    def sizes(self, candidates: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
        """Return the sizes [n, M] that a selector should see."""

    def sets(self, candidates: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
        """Return the sets [n, M, ...]."""


class Source(NamedTuple):
    """The points of a call: `outputs` with D = `width`, and where each finds its thresholds."""

    outputs: list[Tensor]
    thresholds: Tensor
    groups: Tensor | None
    group_ids: Tensor | None
    width: int
    point_axes: int = 1
    classes_first: bool = False

    def operands(self) -> tuple[list[Tensor], Tensor, Tensor | None, Tensor | None]:
        """Return the arguments that every operator starts with."""
        return self.outputs, self.thresholds, self.groups, self.group_ids

    def but(self, **changes: Any) -> "Source":
        """As `_replace`, which torch 2.6 cannot compile."""
        return Source(*[changes.get(name, getattr(self, name)) for name in _SOURCE_FIELDS])

    def candidates(self) -> int:
        return count_candidates([part.shape for part in self.outputs], self.point_axes, self.width)

    def candidate(self, number: int, columns: int | None) -> Tensor:
        """Return one of K > 1 candidates' outputs, without the columns that pad it in a stack."""
        outputs, axes = self.outputs, self.point_axes
        part = outputs[number] if len(outputs) > 1 else outputs[0].select(axes, number)
        return part[..., :columns] if part.ndim > axes else part

    def map(self, function: Callable[..., Any], *per_point: Tensor | None) -> Any:
        """Call `function` on the outputs [n, K, D], thresholds and so on of a chunk at a time."""
        count, parts, last = self.candidates(), len(self.outputs), self.point_axes - 1
        points = self.outputs[0].shape[: self.point_axes]

        def run(*rows: Any) -> Any:
            each = [
                part.reshape(part.shape[0], count // parts, self.width) for part in rows[:parts]
            ]
            outputs = each[0] if parts == 1 else torch.cat(each, 1)
            return function(outputs, self._thresholds(rows[parts]), *rows[parts + 1 :])

        rows = [
            None if x is None else x.flatten(0, last)
            for x in (*self.outputs, self.groups, *per_point)
        ]
        found = in_chunks(run, *rows, row_cost=count * self.width)
        return tree_map(lambda x: x.unflatten(0, points), found) if last else found

    def _thresholds(self, groups: Tensor | None) -> Tensor:
        if groups is None:
            return self.thresholds[None]
        return self.thresholds[
            groups if self.group_ids is None else rows_of(groups, self.group_ids)
        ]


_SOURCE_FIELDS = Source._fields


def rows_of(groups: Tensor, ids: Tensor) -> Tensor:
    """Return the row of thresholds that each group has."""
    unseen = ids.shape[0] - 1
    if is_exporting_stock():  # ONNX cannot search.
        rows = torch.zeros_like(groups)
        for power in reversed(range(unseen.bit_length())):
            probe = (rows + 2**power).clamp(max=unseen)
            rows = probe.where(ids[probe] <= groups, rows)
    else:
        rows = torch.searchsorted(ids, groups.contiguous()).clamp(max=unseen)
    return rows.where(ids[rows] == groups, unseen)


def all_sizes(kind: SetKind, source: Source, noise: Tensor | None) -> Tensor:
    return source.map(
        lambda outputs, *rest: kind.sizes(kind.candidates(outputs, None), *rest), noise
    )


def all_sets(kind: SetKind, source: Source, pool: Pool | None, noise: Tensor | None) -> Tensor:
    return source.map(
        lambda outputs, *rest: kind.sets(kind.candidates(outputs, pool), *rest), noise
    )


def follow(
    kind: SetKind,
    source: Source,
    parameters: Tensor | None,
    prior: Tensor | None,
    noise: Tensor | None,
    draws: Tensor | None,
    method: Method,
) -> tuple[Tensor, Tensor]:
    """Return each point's set, and the index of its candidate."""

    def run(
        outputs: Tensor, thresholds: Tensor, noise: Tensor | None, draws: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if method.method in POOLS:
            index = outputs.new_full(outputs.shape[:1], method.candidate, dtype=torch.int64)
            pool = None if method.method == SINGLE else Pool(method, parameters)
            return kind.sets(kind.candidates(outputs, pool), thresholds, noise)[:, 0], index
        candidates = kind.candidates(outputs, None)
        if method.method == GIVEN:
            assert draws is not None
            index = draws.clone()
        else:
            seen = thresholds if parameters is None else parameters[None]
            index = draw(kind.sizes(candidates.detach(), seen, noise), prior, draws, method)
        thresholds = thresholds.expand(outputs.shape[0], *thresholds.shape[1:])
        chosen, own = (take_candidate(each, index)[:, None] for each in (candidates, thresholds))
        return kind.sets(chosen, own, noise)[:, 0], index

    sets, index = source.map(run, noise, draws)
    return sets.mT.contiguous() if source.classes_first else sets, index


def draw(sizes: Tensor, prior: Tensor | None, draws: Tensor | None, method: Method) -> Tensor:
    if draws is None:
        return rank_keys(sizes).argmin(-1)
    sample = selection.minse_sample if method.method == MINSE else selection.adaminse_sample
    return sample(sizes, prior, draws, method.first_level, method.second_level)
