"""A label's p-value is the least level on the ladder at which its set leaves it out.

Finding it by bisection asks the sets themselves, so it agrees with them whatever their margins are.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstable._calibration.positions import from_common_scale
from torchstable._calibration.record import Calibration
from torchstable._core.devices import raised_to, resident
from torchstable._core.quantiles import ROUNDING_GUARD
from torchstable._core.sets import take_candidate
from torchstable._rules.base import Rule
from torchstable._scores.base import NestedSets, Operands, Score
from torchstable._scores.saturation import is_saturated


def find_p_values(
    calibration: Calibration,
    rule: Rule,
    score: Score,
    operands: Operands,
    noise: Tensor | None,
    index: Tensor,
    targets: Tensor | None = None,
    contains: Any = None,
) -> Tensor:
    """Return the p-values [*points, C] of all classes, under the candidates `index` [*points].

    Given real `targets` [*points], and the test of whether an interval `contains` one, C is 1.
    """
    candidates = len(rule.models) if rule.selects else 1
    all_levels = resident(calibration.tensors["ladder_levels"], index.device, raised_to)
    padding = all_levels.new_full((*all_levels.shape[:-1], 1), torch.inf)
    lengths = torch.searchsorted(all_levels, padding)  # A short ladder is padded with +inf.

    def formula(outputs: Tensor, rows: Tensor, noise: Any, index: Tensor, targets: Any) -> Tensor:
        sets_at = rule.nested_sets(score, outputs.detach(), noise)
        if calibration.ladder_saturates and not calibration.is_saturated:
            saturated_at = rule.nested_sets(score.saturated(), outputs.detach(), noise)
            sets_at = partial(_in_the_form_needed, sets_at, saturated_at)

        def holds(thresholds: Tensor) -> Tensor:
            if targets is None:
                return sets_at(thresholds)
            return contains(sets_at(thresholds[..., 0]), targets[:, None])[..., None]

        levels = _least_levels(calibration, lengths, holds, rows, candidates)
        return rule.p_values(take_candidate(levels, index))

    return _with_row_numbers(operands).map(formula, noise, index, targets)


def _in_the_form_needed(plain: NestedSets, saturated: NestedSets, thresholds: Tensor) -> Tensor:
    """Use the score's saturated form at just the levels at which `at` would switch to it."""
    return saturated(thresholds).where(is_saturated(1 - thresholds), plain(thresholds))


def _least_levels(
    calibration: Calibration,
    lengths: Tensor,
    holds: Callable[[Tensor], Tensor],
    rows: Tensor,
    candidates: int,
) -> Tensor:
    """Return the levels [n, M, C] at which the M candidates begin to leave each label out.

    `holds` maps thresholds [n, M, C or 1] to whether the sets at those hold the labels. `rows` [n]
    are the points' rows in the table of thresholds, which stand for their groups and positions.
    `lengths` says how many steps each ladder has.
    """
    tensors, axes, device = calibration.tensors, calibration.axes, rows.device
    levels = resident(tensors["ladder_levels"], device, raised_to)
    thresholds = resident(tensors["ladder_thresholds"], device, raised_to)
    cells, scales = rows[:, None, None], tensors["position_scales"]
    if scales is not None:  # All positions share a ladder, which is on their common scale.
        positions = axes.positions or 1
        cells, scales = cells // positions, resident(scales, device)[:, rows % positions, :, None]
    if axes.classes is not None:
        cells = cells * axes.classes + torch.arange(axes.classes, device=device)
    _, columns, steps = levels.shape
    column = torch.arange(candidates, device=device)[:, None] % columns
    ladders = cells * columns + column
    first = ladders * steps
    end = first + lengths.flatten()[ladders]
    levels, thresholds = levels.flatten(), thresholds.flatten()

    leaving = first  # The first step that is not yet known to hold the label.
    for power in reversed(range(steps.bit_length())):
        step = leaving + (2**power - 1)
        tried = thresholds.take(step.clamp(max=len(thresholds) - 1))
        is_held = holds(tried if scales is None else from_common_scale(tried, scales))
        leaving = leaving.add(is_held & (step < end), alpha=2**power)

    # `Ladder.at` takes a step a hair before its level, and so must a p-value.
    found = (levels.take(leaving.clamp(max=len(levels) - 1)) / ROUNDING_GUARD).where(
        leaving < end, 1
    )
    is_possible = holds(thresholds.new_full(first.shape, torch.inf))  # Not beyond `bounds`.
    return found * is_possible


def _with_row_numbers(operands: Operands) -> Operands:
    """Make `map` give each point's row of thresholds in place of those, and serve mixed scores."""
    outputs, axes = operands.outputs, operands.point_axes
    if len(outputs) > 1:  # A model with fewer columns is padded, as it is in a stack.
        outputs = [part[..., None] if part.ndim == axes else part for part in outputs]
        lacking = [operands.width - part.shape[-1] for part in outputs]
        outputs = [
            pad(part, (0, n)) if n else part for part, n in zip(outputs, lacking, strict=True)
        ]
    rows = torch.arange(len(operands.thresholds), device=operands.thresholds.device)
    return operands.replace(
        outputs=outputs, thresholds=rows[0] if operands.groups is None else rows
    )
