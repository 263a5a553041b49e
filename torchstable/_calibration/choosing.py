"""Split the examples, and fix a rule on the auxiliary part."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchstable._calibration.auto import (
    best_rule,
    fixed_rule,
    order_for_selection,
    proxies,
    single,
)
from torchstable._calibration.data import Batch, Shape
from torchstable._calibration.measuring import position_scales, scores_and_choices
from torchstable._calibration.recipe import Recipe
from torchstable._calibration.rows import Rows, every, to_rows
from torchstable._calibration.shards import Shards
from torchstable._calibration.summary import Contender, Subset
from torchstable._calibration.threshold import ROUNDING_GUARD, points_needed
from torchstable._core.devices import moved_to
from torchstable._scoring.base import name_of
from torchstable._scoring.rules import Rule
from torchstable._selectors.base import Selector

_MOST_AUXILIARY = 4096  # More would barely improve the rule, and "auto" holds them in memory.
_LEAST_AUXILIARY = 12  # With fewer, "auto" does not split.
_WANTED_MISSES = 3  # It takes a smaller share where calibration would see fewer misses than this.
_SHARE, _SHARE_TO_LEARN = 0.25, 0.5
_AUXILIARY_ELEMENTS = 2**24


class Choice(NamedTuple):
    """A rule, how it was found, and for positions="all" the scales of its scores."""

    rule: Rule
    examples: int = 0
    comparison: Sequence[Contender] = ()
    by_models: Sequence[Subset] = ()
    scales: Tensor | None = None


def needs_auxiliary(recipe: Recipe, shape: Shape) -> bool:
    count = shape.candidates
    needs_scales = recipe.positions == "all" and recipe.has_units
    return (
        needs_scales or (count > 1 and recipe.recalibrate) or count > (recipe.max_models or count)
    )


def split(recipe: Recipe, data: Shards, random: torch.Generator) -> tuple[Shards, Shards | None]:
    """Return the calibration examples, and the auxiliary ones if the recipe needs any."""
    count, _, positions = data.shape
    if not needs_auxiliary(recipe, data.shape):
        return data, None
    if (total := data.total()) is None:
        raise ValueError(
            "loader cannot be split at random, since it is not a plain DataLoader over an "
            "indexed data set: pass auxiliary=another_loader, or use recalibrate=False"
        )
    is_plain = count > 1 and recipe.recalibrate and not recipe.conditional and not positions
    learns = is_plain and recipe.is_automatic and recipe.blend
    size = math.ceil(total * (recipe.auxiliary_share or (_SHARE_TO_LEARN if learns else _SHARE)))
    size = min(_MOST_AUXILIARY, size, max(0, total - 1))
    if recipe.is_automatic:
        cells = (
            recipe.scorer.classes(data.shape.width)
            if recipe.conditional == "class" and not positions
            else 1
        )
        spare = max(total - math.ceil(cells * _WANTED_MISSES / recipe.alpha), total // 20)
        size = min(size, spare, total - cells * points_needed(recipe.alpha))
        if learns and recipe.auxiliary_share is None and 0 < size < _MOST_AUXILIARY:
            size = _without_waste(total, size, recipe.alpha)
        if size < (2 if positions and total > 20 else _LEAST_AUXILIARY):
            return data, None
    is_auxiliary = torch.zeros(total, dtype=torch.bool, device="cpu")
    is_auxiliary[torch.randperm(total, generator=random, device="cpu")[:size]] = True
    return data.where(~is_auxiliary), data.where(is_auxiliary)


def _without_waste(total: int, size: int, alpha: float) -> int:
    """Move the split to where the rank's ceiling adds least to the coverage.

    Between two such splits, more calibration points allow no more misses, and only raise the
    threshold.
    """
    misses = math.ceil((total - size + 1) * alpha / ROUNDING_GUARD)
    smaller, larger = (total - points_needed(alpha, each) for each in (misses, misses - 1))
    may_grow = larger <= min(total // 2, _MOST_AUXILIARY)
    return larger if may_grow and smaller < 0.75 * size else max(smaller, 0)


def choose_rule(
    recipe: Recipe, shape: Shape, auxiliary: Shards | None, random: torch.Generator
) -> Choice:
    if auxiliary is None:
        return Choice(_rule_without_data(recipe, shape.candidates))
    most_rows = min(
        4 * _MOST_AUXILIARY,
        max(_MOST_AUXILIARY, _AUXILIARY_ELEMENTS // (shape.candidates * shape.width)),
    )
    most = max(1, most_rows // max(1, auxiliary.total() or 256))
    if recipe.positions == "all" and recipe.has_units:  # Every position needs its scale.
        most = None  # type: ignore[assignment]

    def measure(batch: Batch, noise: Tensor) -> tuple[Tensor, ...]:
        rows = to_rows(batch, noise, most)
        counts = rows.examples.bincount(minlength=len(noise))
        return rows.outputs, rows.targets, rows.noise, rows.positions, counts[counts > 0]

    def decide(
        outputs: Tensor, targets: Tensor, noise: Tensor, positions: Tensor, counts: Tensor
    ) -> Choice:
        device = auxiliary.device or outputs.device
        rows = Rows(
            moved_to(outputs, device),
            targets,
            moved_to(noise, device),
            torch.repeat_interleave(counts),
            positions,
            None,
            None,
        )
        sample = every(_coprime_step(len(targets) // most_rows, shape), rows)
        choice = _on_rows(recipe, sample)._replace(examples=len(counts))
        if shape.positions and recipe.positions == "all":
            scores, _ = scores_and_choices(recipe, choice.rule, *rows[:3])
            count = math.prod(size or 1 for size in shape.positions)
            choice = choice._replace(scales=position_scales(scores, positions % count, count))
        return choice

    return auxiliary.decide(measure, random, decide)


def _coprime_step(least: int, shape: Shape) -> int:
    """Return a step through rows that reaches every position."""
    count = math.prod(size or 1 for size in shape.positions)
    return (
        1
        if least < 2 or not shape.positions
        else next(step for step in itertools.count(least) if math.gcd(step, count) == 1)
    )


def _rule_without_data(recipe: Recipe, count: int) -> Rule:
    models = tuple(range(min(count, recipe.max_models or count)))
    if len(models) > 1 and not recipe.recalibrate:
        return Rule("select", repr(recipe.chooser), models)
    return fixed_rule(recipe.scorer, models, count, recipe.blend)


def _on_rows(recipe: Recipe, rows: Rows) -> Choice:
    count = rows.outputs.shape[1]
    is_automatic = recipe.is_automatic and recipe.recalibrate
    if count == 1 or (len(rows.targets) < 2 and (is_automatic or not recipe.recalibrate)):
        return Choice(_rule_without_data(recipe, count))
    if is_automatic:
        rule, comparison, by_models = best_rule(recipe, rows)
        return Choice(rule, 0, comparison, by_models)
    models = tuple(range(count))
    if recipe.max_models is not None and count > recipe.max_models:
        models = tuple(sorted(order_for_selection(recipe, rows)[: recipe.max_models]))
    if len(models) == 1:
        return Choice(single(models[0]))
    name = repr(recipe.chooser) if isinstance(recipe.chooser, Selector) else name_of(recipe.chooser)
    return Choice(
        Rule(
            "select",
            name,
            models,
            parameters=proxies(recipe, rows, models) if recipe.recalibrate else None,
        )
    )
