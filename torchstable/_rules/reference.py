"""The heads' operators in plain torch: find the score and the rule by name, and use their formulas.

This is what the kernels are tested against, and what runs where they cannot.
"""

from __future__ import annotations  # Torch 2.6 cannot compile a union on an inner function.

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstable._core.checks import check_choice
from torchstable._core.devices import probability_dtype
from torchstable._core.rowwise import in_chunks
from torchstable._kernels import intervals, labels
from torchstable._kernels.dispatch.registration import library
from torchstable._kernels.intervals.contract import IntervalScoring
from torchstable._kernels.labels.contract import Scoring
from torchstable._kernels.rules.contract import BLEND, CHOICES, GIVEN, SINGLE, Method
from torchstable._kernels.rules.reference import draw_by_method
from torchstable._rules.label_blend import LabelBlend
from torchstable._rules.table import pools_for
from torchstable._scores.base import Operands, Score, keep_chosen
from torchstable._scores.intervals import score_from_interval_scoring
from torchstable._scores.label_base import LabelScore
from torchstable._scores.labels import LACScore, score_from_scoring


@labels.label_head.register_reference
def label_head(
    outputs: list[Tensor],
    thresholds: Tensor,
    groups: Tensor | None,
    group_ids: Tensor | None,
    parameters: Tensor | None,
    prior: Tensor | None,
    noise: Tensor | None,
    draws: Tensor | None,
    method: Method,
    scoring: Scoring,
    point_axes: int,
    classes_first: bool,
) -> tuple[Tensor, Tensor]:
    width = scoring.width(outputs[0].shape)
    operands = Operands(outputs, thresholds, groups, group_ids, width, point_axes, classes_first)
    return _head(score_from_scoring(scoring), operands, parameters, prior, noise, draws, method)


@intervals.interval_head.register_reference
def interval_head(
    outputs: list[Tensor],
    thresholds: Tensor,
    groups: Tensor | None,
    group_ids: Tensor | None,
    parameters: Tensor | None,
    prior: Tensor | None,
    draws: Tensor | None,
    method: Method,
    scoring: IntervalScoring,
    point_axes: int,
) -> tuple[Tensor, Tensor]:
    score = score_from_interval_scoring(scoring)
    operands = Operands(outputs, thresholds, groups, group_ids, score.columns(), point_axes)
    return _head(score, operands, parameters, prior, None, draws, method)


@labels.label_sizes.register_reference
def label_sizes(
    outputs: list[Tensor],
    thresholds: Tensor,
    groups: Tensor | None,
    group_ids: Tensor | None,
    noise: Tensor | None,
    scoring: Scoring,
    point_axes: int,
) -> Tensor:
    width = scoring.width(outputs[0].shape)
    operands = Operands(outputs, thresholds, groups, group_ids, width, point_axes)
    return score_from_scoring(scoring).plain_candidate_sizes(operands, noise)


@intervals.interval_sizes.register_reference
def interval_sizes(
    outputs: list[Tensor],
    thresholds: Tensor,
    groups: Tensor | None,
    group_ids: Tensor | None,
    scoring: IntervalScoring,
    point_axes: int,
) -> Tensor:
    score = score_from_interval_scoring(scoring)
    operands = Operands(outputs, thresholds, groups, group_ids, score.columns(), point_axes)
    return score.plain_candidate_sizes(operands, None)


@labels.label_conformity.register_reference
def label_conformity(
    outputs: Tensor,
    labels: Tensor,
    gate: Tensor | None,
    noise: Tensor | None,
    power: float,
    scoring: Scoring,
) -> Tensor:
    def to_probabilities(score: LabelScore, outputs: Tensor) -> Tensor:
        if gate is None:
            return score.probabilities(outputs)
        return LabelBlend(BLEND, (), 0, gate, power).combine(score, outputs)

    score = score_from_scoring(scoring)
    return score.plain_label_conformities(outputs, labels, noise, to_probabilities)


def _head(
    score: Score,
    operands: Operands,
    parameters: Tensor | None,
    prior: Tensor | None,
    noise: Tensor | None,
    draws: Tensor | None,
    method: Method,
) -> tuple[Tensor, Tensor]:
    pools = {kind.stored_name: kind for kind in pools_for(score)}
    name = check_choice("method", method.method, (SINGLE, *pools, *CHOICES))
    if name == SINGLE:
        return score.plain_chosen_sets(operands, noise, None), operands.same_index(method.candidate)
    if name == GIVEN:
        assert draws is not None
        return score.plain_chosen_sets(operands, noise, draws), draws.clone()
    if name in CHOICES:
        return _select(score, operands, parameters, prior, noise, draws, method)
    return pools[name].from_method(method, parameters).sets(score, operands, noise, None)


def _select(
    score: Score,
    operands: Operands,
    proxies: Tensor | None,
    prior: Tensor | None,
    noise: Tensor | None,
    draws: Tensor | None,
    method: Method,
) -> tuple[Tensor, Tensor]:
    """Do what `Selection.sets` does, but prepare the outputs only once."""

    def formula(
        outputs: Tensor, thresholds: Tensor, noise: Tensor | None, draws: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        values = score.prepare(outputs)
        visible = thresholds if proxies is None else proxies[None]
        index = draw_by_method(score.sizes(values.detach(), visible, noise), prior, draws, method)
        values, thresholds = keep_chosen(values, thresholds, index)
        return score.sets(values, thresholds, noise)[:, 0], index

    sets, index = operands.map(formula, noise, draws)
    return score.as_result(sets, operands.classes_first), index


# No head calls the three operators below, but programs exported with format version 1 do. They
# have a threshold or a gate for each point.


def _set_sizes(outputs: Tensor, thresholds: Tensor, noise: Tensor, *scoring: Any) -> Tensor:
    groups, ids = _one_group_each(outputs)
    table = pad(thresholds, (0, 0, 0, 1))
    return labels.label_sizes([outputs], table, groups, ids, noise, Scoring(*scoring), 1)


def _label_sets(
    outputs: Tensor, index: Tensor, thresholds: Tensor, noise: Tensor, *scoring: Any
) -> Tensor:
    """An index below 0 gives the empty set."""
    groups, ids = _one_group_each(outputs)
    table = pad(thresholds, (0, 1))[:, None].expand(-1, outputs.shape[1])
    operands = Operands([outputs], table, groups, ids, outputs.shape[-1])
    kernel = score_from_scoring(Scoring(*scoring)).kernel(Method(GIVEN), 1, False)
    assert kernel is not None
    return kernel.run(operands, None, noise, index.clamp(min=0)) & (index >= 0)[:, None]


def _blend(outputs: Tensor, gates: Tensor, from_logits: bool) -> Tensor:
    def formula(outputs: Tensor, gates: Tensor) -> Tensor:
        outputs = outputs.to(probability_dtype(outputs))
        blend = LabelBlend(BLEND, (), 0, gates)
        return blend.combine(LACScore(from_logits=from_logits), outputs)[:, 0]

    return in_chunks(formula, outputs, gates)


def _one_group_each(outputs: Tensor) -> tuple[Tensor, Tensor]:
    ids = torch.arange(outputs.shape[0] + 1, device=outputs.device)
    return ids[:-1], ids


_SCORING = (
    "Tensor noise, int kind, float weight, int free_ranks, bool from_logits, bool allow_empty"
)
for _schema, _function in {
    f"set_sizes(Tensor outputs, Tensor thresholds, {_SCORING})": _set_sizes,
    f"label_sets(Tensor outputs, Tensor index, Tensor thresholds, {_SCORING})": _label_sets,
    "blend(Tensor outputs, Tensor gate, bool from_logits)": _blend,
}.items():
    library.impl(library.define(f"{_schema} -> Tensor"), _function, "CompositeImplicitAutograd")
