"""What every score does, and how its formula is applied to a whole batch.

A subclass writes its formula in plain torch, for n rows and M candidates at a time. That is enough
for it to work everywhere. If the kernels know the score, `kernel` says how to call them.

    For n rows    For a whole batch
    sets          candidate_sets gives every candidate's, and chosen_sets one for each point
    sizes         candidate_sizes is what a selector sees

A `plain_` method is the one of the same name without any kernel.
"""

from __future__ import annotations  # Torch 2.6 cannot compile a union on an inner function.

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstable._core.devices import raised_to
from torchstable._core.modes import is_exporting_stock
from torchstable._core.rowwise import in_chunks
from torchstable._core.sets import take_candidate
from torchstable._core.trees import tree_map
from torchstable._kernels.dispatch.registration import Operator
from torchstable._kernels.rules.contract import GIVEN, SINGLE, Method, count_candidates

# Maps thresholds [n, M] to sets [n, M, ...]. For labels they may be [n, M, C], one for each class.
NestedSets = Callable[[Tensor], Tensor]


class Operands(NamedTuple):
    """A batch of outputs and their thresholds, laid out as `_kernels.rules.contract` describes.

    Attributes:
        outputs: One tensor [*points, K, D], or K tensors [*points, D].
        thresholds: [M], or with `groups` a row of them for each group.
        groups: Each point's group [*points], if there are groups.
        group_ids: The groups' ids. Without them, a group is the number of its row.
        width: D, the number of values that one model gives for a point.
        point_axes: 1 if the points are [N], and 2 if they are [B, P].
        classes_first: Whether label sets are wanted as [B, C, P].
    """

    outputs: list[Tensor]
    thresholds: Tensor
    groups: Tensor | None
    group_ids: Tensor | None
    width: int
    point_axes: int = 1
    classes_first: bool = False

    @staticmethod
    def from_stack(outputs: Tensor, thresholds: Tensor) -> Operands:
        """Pair outputs [N, K, D] on any device with thresholds [K] from the CPU."""
        thresholds = raised_to(thresholds, outputs.device)
        return Operands([outputs], thresholds, None, None, outputs.shape[-1])

    def tensors(self) -> tuple[list[Tensor], Tensor, Tensor | None, Tensor | None]:
        """Return the arguments that every operator of the heads starts with."""
        return self.outputs, self.thresholds, self.groups, self.group_ids

    def replace(self, **changes: Any) -> Operands:
        """Do what `_replace` does, which torch 2.6 cannot compile."""
        return Operands(*[changes.get(name, getattr(self, name)) for name in _OPERAND_NAMES])

    def count_candidates(self) -> int:
        return count_candidates([part.shape for part in self.outputs], self.point_axes, self.width)

    def same_index(self, candidate: int) -> Tensor:
        """Return an index [*points] that names one candidate for every point."""
        first = self.outputs[0]
        return first.new_full(first.shape[: self.point_axes], candidate, dtype=torch.int64)

    def map(self, formula: Callable[..., Any], *per_point: Tensor | None) -> Any:
        """Apply a formula to a chunk of n points at a time, and join the results.

        The formula gets outputs [n, K, D], thresholds [n or 1, M], and each of `per_point` as [n].
        """
        count = self.count_candidates()
        parts = len(self.outputs)
        points = self.outputs[0].shape[: self.point_axes]

        def on_chunk(*rows: Any) -> Any:
            stacks = [
                part.reshape(part.shape[0], count // parts, self.width) for part in rows[:parts]
            ]
            outputs = stacks[0] if parts == 1 else torch.cat(stacks, 1)
            return formula(outputs, self._thresholds_of(rows[parts]), *rows[parts + 1 :])

        rows = [
            None if tensor is None else tensor.flatten(0, self.point_axes - 1)
            for tensor in (*self.outputs, self.groups, *per_point)
        ]
        results = in_chunks(on_chunk, *rows, row_cost=count * self.width)
        if self.point_axes == 1:
            return results
        return tree_map(lambda result: result.unflatten(0, points), results)

    def _thresholds_of(self, groups: Tensor | None) -> Tensor:
        if groups is None:
            return self.thresholds[None]
        if self.group_ids is None:
            return self.thresholds[groups]
        return self.thresholds[rows_of_groups(groups, self.group_ids)]


_OPERAND_NAMES = Operands._fields


def rows_of_groups(groups: Tensor, ids: Tensor) -> Tensor:
    """Return each group's row of thresholds. The last row serves the ids that were never seen."""
    unseen = ids.shape[0] - 1
    if is_exporting_stock():  # ONNX has no search, so this is a bisection written out.
        rows = torch.zeros_like(groups)
        for power in reversed(range(unseen.bit_length())):
            further = (rows + 2**power).clamp(max=unseen)
            rows = further.where(ids[further] <= groups, rows)
    else:
        rows = torch.searchsorted(ids, groups.contiguous()).clamp(max=unseen)
    return rows.where(ids[rows] == groups, unseen)


class HeadKernel(NamedTuple):
    """An operator that goes from outputs to sets in one pass, and its arguments after the tensors.

    Its tensors are the operands, the rule's parameters, the prior, the score's noise if it
    `takes_noise`, and the draws.
    """

    operator: Operator
    takes_noise: bool
    settings: tuple[Any, ...]

    def run(
        self,
        operands: Operands,
        parameters: Tensor | None,
        noise: Tensor | None,
        draws: Tensor | None,
    ) -> Tensor:
        """Return the sets, for a method that has no prior."""
        random = (noise, draws) if self.takes_noise else (draws,)
        return self.operator(*operands.tensors(), parameters, None, *random, *self.settings)[0]


class Score(ABC):
    """A nonconformity score: the set at a threshold holds the targets that score at most that.

    Wherever there is `noise`, it is one uniform for each point, or None to leave the score fixed.
    """

    # The formula.

    @abstractmethod
    def prepare(self, outputs: Tensor) -> Tensor:
        """Turn outputs [n, M, D] into the values that `sets` and `sizes` read."""

    @abstractmethod
    def sets(self, values: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
        """Return the sets [n, M, ...] at thresholds [n or 1, M]."""

    @abstractmethod
    def sizes(self, values: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
        """Return the sizes [n, M] by which a selector should rank those sets."""

    @abstractmethod
    def score_targets(self, outputs: Tensor, targets: Tensor, noise: Tensor | None) -> Tensor:
        """Return the float64 scores [N, M] of targets [N], both on the CPU, for outputs [N, M, D].

        A set must hold its target at any threshold from that score up, on every back end.
        """

    @abstractmethod
    def as_result(self, sets: Tensor, classes_first: bool) -> Tensor:
        """Put one set for each point in the form that a head returns."""

    def nested_sets(self, values: Tensor, noise: Tensor | None) -> NestedSets:
        """Return `sets` as a function of the thresholds alone, which may be called many times."""
        return lambda thresholds: self.sets(values, thresholds, noise)

    # What the rest of the library may ask.

    def is_regression(self) -> bool:
        """Whether the sets are intervals, and not sets of labels."""
        return False

    def is_random(self) -> bool:
        """Whether the score uses its noise."""
        return False

    def columns(self) -> int | None:
        """Return how many values the score reads from one model, or None for all of them."""
        return None

    def classes(self, width: int) -> int:
        """Return the number of classes, where one model gives `width` values."""
        return width

    def among(self, models: tuple[int, ...]) -> Score:
        """Return the score that these models use."""
        return self

    def for_pool(self) -> Score | None:
        """Return the score that a pool of the models uses, or None if they cannot be pooled."""
        return self

    def as_in_version1(self) -> Score:
        """Return the score as it was for the states of format version 1."""
        return self

    def saturates_at(self, thresholds: Tensor) -> bool:
        """Whether sets at some of these thresholds need `saturated`. This reads their values."""
        return False

    def saturated(self) -> Score:
        """Return the same score, in a slower form that tells the tiniest probabilities apart."""
        return self

    def fit_for(self, thresholds: Tensor) -> Score:
        """Return the form of the score that these thresholds need."""
        return self.saturated() if self.saturates_at(thresholds) else self

    def keeps_everything(self, thresholds: Tensor, width: int, device: torch.device) -> Tensor:
        """Mark the thresholds [cells, M], on the CPU, at which no output can rule anything out."""
        return thresholds.isposinf()

    def kernel(self, method: Method, point_axes: int, classes_first: bool) -> HeadKernel | None:
        """Return the kernel that builds this score's sets by a method, if there is one."""
        return None

    # Whole batches.

    def candidate_sizes(self, operands: Operands, noise: Tensor | None) -> Tensor:
        """Return the sizes [*points, K] that a selector sees."""
        return self.plain_candidate_sizes(operands, noise)

    def plain_candidate_sizes(self, operands: Operands, noise: Tensor | None) -> Tensor:
        """Return `candidate_sizes` with no kernel."""

        def formula(outputs: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
            return self.sizes(self.prepare(outputs.detach()), thresholds, noise)

        return operands.map(formula, noise)

    def candidate_sets(self, operands: Operands, noise: Tensor | None) -> Tensor:
        """Return the sets [*points, K, ...] of all candidates."""

        def formula(outputs: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
            return self.sets(self.prepare(outputs), thresholds, noise)

        return operands.map(formula, noise)

    def chosen_sets(self, operands: Operands, noise: Tensor | None, index: Tensor | None) -> Tensor:
        """Return the set of each point's candidate `index`, or with None that of the only one."""
        method = Method(SINGLE if index is None else GIVEN)
        kernel = self.kernel(method, operands.point_axes, operands.classes_first)
        if kernel is None:
            return self.plain_chosen_sets(operands, noise, index)
        return kernel.run(operands, None, noise, index)

    def plain_chosen_sets(
        self, operands: Operands, noise: Tensor | None, index: Tensor | None
    ) -> Tensor:
        """Return `chosen_sets` with no kernel."""

        def formula(
            outputs: Tensor, thresholds: Tensor, noise: Tensor | None, index: Tensor | None
        ) -> Tensor:
            if index is not None:
                outputs, thresholds = keep_chosen(outputs, thresholds, index)
            return self.sets(self.prepare(outputs), thresholds, noise)[:, 0]

        return self.as_result(operands.map(formula, noise, index), operands.classes_first)


def keep_chosen(values: Tensor, thresholds: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """Narrow values [n, K, D] and their thresholds to each row's candidate, so that M is 1."""
    thresholds = thresholds.expand(values.shape[0], *thresholds.shape[1:])
    return take_candidate(values, index)[:, None], take_candidate(thresholds, index)[:, None]
