"""The auxiliary examples: how many to set aside, and the rule that they fix."""

import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstable._calibration.budget import sample_in_budget
from torchstable._calibration.options import Options
from torchstable._calibration.positions import (
    Promise,
    count_positions,
    plain_scales,
    position_scales,
)
from torchstable._calibration.rows import Rows, every_nth, to_rows
from torchstable._calibration.streams import Examples, Shape, concatenated, rows_in_budget
from torchstable._core.devices import moved_to
from torchstable._core.distributed import Peers
from torchstable._core.quantiles import ROUNDING_GUARD, points_needed
from torchstable._rules.base import AuxiliaryPoints, Rule, outputs_among
from torchstable._rules.comparison import Outcome, best_rule
from torchstable._rules.selection import (
    GivenSelection,
    RecalibratedSelection,
    Single,
    StableSelection,
    best_models_to_select,
)
from torchstable._rules.table import pools_without_data, stored_rule

_MOST_EXAMPLES = 4096  # More would barely improve the rule, and their outputs are held in memory.
_LEAST_EXAMPLES = 12  # With fewer, "auto" does not split.
_WANTED_MISSES = 3  # "auto" takes a smaller share where calibration would see fewer misses.
_SHARE, _SHARE_TO_LEARN_A_BLEND = 0.25, 0.5
_MOST_ELEMENTS = 2**24


def needs_auxiliary(options: Options, promise: Promise, shape: Shape) -> bool:
    count = shape.candidates
    may_choose = count > 1 and options.recalibrate and not options.is_given
    must_drop_models = options.max_models is not None and count > options.max_models
    return may_choose or must_drop_models or promise.needs_auxiliary()


def auxiliary_size(options: Options, shape: Shape, total: int) -> int | None:
    """Return how many of `total` examples to set aside, or None if they are too few to split."""
    is_plain = not options.conditional and not shape.positions
    may_blend = options.is_automatic and options.recalibrate and options.blend
    learns_a_blend = may_blend and is_plain and shape.candidates > 1
    share = options.auxiliary_share or (_SHARE_TO_LEARN_A_BLEND if learns_a_blend else _SHARE)
    most = min(_MOST_EXAMPLES, rows_in_budget(shape.candidates * shape.width))
    size = min(math.ceil(total * share), most, max(0, total - 1))
    if not options.is_automatic:
        return size

    is_one_class_each = options.conditional == "class" and not shape.positions
    cells = options.score.classes(shape.width) if is_one_class_each else 1
    spare = max(total - math.ceil(cells * _WANTED_MISSES / options.alpha), total // 20)
    size = min(size, spare, total - cells * points_needed(options.alpha))
    if learns_a_blend and options.auxiliary_share is None and 0 < size < most:
        size = _without_waste(total, size, options.alpha)
    # Two examples are enough if each brings many positions.
    least = 2 if shape.positions and total > 20 else _LEAST_EXAMPLES
    return size if size >= least else None


def _without_waste(total: int, size: int, alpha: float) -> int:
    """Move the split to where rounding the threshold's rank up adds least to the coverage.

    Between two such splits, more calibration points allow no more misses, and only raise the
    threshold.
    """
    misses = math.ceil((total - size + 1) * alpha / ROUNDING_GUARD)
    smaller = total - points_needed(alpha, misses)
    larger = total - points_needed(alpha, misses - 1)
    may_grow = larger <= min(total // 2, _MOST_EXAMPLES)
    return larger if may_grow and smaller < 0.75 * size else max(smaller, 0)


def split_at_random(
    options: Options, data: Examples, random: torch.Generator
) -> tuple[Examples, Examples | None]:
    """Return the calibration examples and the auxiliary ones."""
    if (total := data.total()) is None:
        raise ValueError(
            "loader cannot be split at random, since it is not a plain DataLoader over an "
            "indexed data set: pass auxiliary=another_loader, or use recalibrate=False"
        )
    if (size := auxiliary_size(options, data.shape, total)) is None:
        return data, None
    is_auxiliary = torch.zeros(total, dtype=torch.bool, device="cpu")
    is_auxiliary[torch.randperm(total, generator=random, device="cpu")[:size]] = True
    return data.where(~is_auxiliary), data.where(is_auxiliary)


class Decision(NamedTuple):
    """All that is decided before a calibration example is seen.

    Attributes:
        outcome: The rule, and the comparison that chose it.
        examples: How many auxiliary examples there were.
        scales: The positions' origins and units, if the promise uses them.
    """

    outcome: Outcome
    examples: int = 0
    scales: Tensor | None = None


def fix_rule(
    options: Options,
    promise: Promise,
    shape: Shape,
    auxiliary: Examples | None,
    peers: Peers,
    random: torch.Generator,
) -> Decision:
    """Decide on the first rank, from the auxiliary examples of all, and tell the others."""
    if auxiliary is None:
        scales = None
        if promise.uses_scales and options.is_given:  # Label scores share a scale as they are.
            scales = plain_scales(shape.candidates)
        return Decision(Outcome(_rule_without_data(options, shape.candidates)), scales=scales)
    row_size = shape.candidates * shape.width
    most_rows = min(4 * _MOST_EXAMPLES, max(_MOST_EXAMPLES, _MOST_ELEMENTS // row_size))
    most_positions = None
    if not promise.needs_auxiliary():
        most_positions = max(1, most_rows // max(1, auxiliary.total() or 256))
    rows = _collect_on_first(auxiliary, most_positions, peers, random)

    decision = None
    if rows is not None:
        sample = every_nth(_step_through_positions(len(rows.targets) // most_rows, shape), rows)
        outcome = _rule_from_rows(options, promise, sample)
        scales = None
        if promise.uses_scales:
            count = count_positions(shape)
            scores, _ = scores_and_choices(options, outcome.rule, rows)
            scales = position_scales(scores, rows.positions % count, count)
        decision = Decision(outcome, len(rows.examples.unique_consecutive()), scales)
    return _shared_from_first_rank(decision, options, peers)


def scores_and_choices(options: Options, rule: Rule, rows: Rows) -> tuple[Tensor, Tensor | None]:
    """Give a rule its own models' outputs and its noise, and return what it measures."""
    score = rule.score_of(options.score)
    outputs = outputs_among(rows.outputs, rule.models)[..., : score.columns()]
    draw: Any = (lambda: rows.choices) if options.is_given else rows.selector_noise
    draw = None if options.vote else draw
    return rule.measure(score, outputs, rows.targets, rows.score_noise(options.randomized), draw)


def _collect_on_first(
    auxiliary: Examples, most_positions: int | None, peers: Peers, random: torch.Generator
) -> Rows | None:
    """Return all ranks' rows on the first. In one process, the outputs never leave their device."""
    device = auxiliary.stream.device()
    waiting_on = device if peers.is_alone and device is not None else torch.device("cpu")

    def columns(rows: Rows) -> tuple[Tensor, ...]:
        _, rows_in_each = rows.examples.unique_consecutive(return_counts=True)
        outputs, noise = moved_to(rows.outputs, waiting_on), moved_to(rows.noise, waiting_on)
        return outputs, rows.targets, noise, rows_in_each, rows.positions

    parts = (to_rows(batch, noise, most_positions) for batch, noise in auxiliary.batches(random))
    mine: list[Any] = [columns(rows) for rows in sample_in_budget(parts, peers)]
    # A part may be a view of a much larger tensor, all of which would be sent with it.
    mine = [concatenated(mine)] if mine else []
    of_ranks = peers.gather_on_first(mine)
    if not of_ranks:
        return None
    outputs, targets, noise, rows_in_each, positions = concatenated([*itertools.chain(*of_ranks)])
    device = device or outputs.device
    examples = torch.repeat_interleave(rows_in_each)
    return Rows(moved_to(outputs, device), targets, moved_to(noise, device), examples, positions)


def _shared_from_first_rank(decision: Decision | None, options: Options, peers: Peers) -> Decision:
    """The rule travels in its stored form, since a user's selector need not be picklable."""
    message: Any = None
    if decision is not None:
        rule, *comparison = decision.outcome
        message = rule.stored(), rule.parameters, comparison, decision.examples, decision.scales
    facts, parameters, comparison, examples, scales = peers.from_first(message)
    rule = stored_rule(facts, options.score).restored(facts, parameters, options.selector)
    return Decision(Outcome(rule, *comparison), examples, scales)


def _step_through_positions(least: int, shape: Shape) -> int:
    """Return a step through the rows, of at least this length, that reaches every position."""
    if least < 2 or not shape.positions:
        return 1
    count = count_positions(shape)
    return next(step for step in itertools.count(least) if math.gcd(step, count) == 1)


def _rule_from_rows(options: Options, promise: Promise, rows: Rows) -> Outcome:
    """Fix the rule that the options ask for, on the auxiliary rows."""
    count = rows.outputs.shape[1]
    points = AuxiliaryPoints(
        score=options.score,
        outputs=rows.outputs,
        targets=rows.targets,
        noise=rows.score_noise(options.randomized),
        examples=rows.examples,
        alpha=options.alpha,
        models=tuple(range(count)),
        pool_index=count,
        objective=options.objective,
    )
    is_users_recalibration = options.recalibrate and not options.is_automatic
    if count == 1 or options.is_given or (len(rows.targets) < 2 and not is_users_recalibration):
        return Outcome(_rule_without_data(options, count))
    if options.is_automatic and options.recalibrate:
        judged = promise.in_like_units(points, rows.positions)
        return best_rule(points, judged, options.blend, options.max_models)

    if options.max_models is not None and count > options.max_models:
        points = points.among(tuple(sorted(best_models_to_select(points, options.max_models))))
    if len(points.models) == 1:
        return Outcome(Single.for_model(points.models[0]))
    if options.recalibrate:
        return Outcome(RecalibratedSelection.fit(options.selector, points))
    return Outcome(StableSelection.among(options.selector, points.models))


def _rule_without_data(options: Options, count: int) -> Rule:
    models = tuple(range(min(count, options.max_models or count)))
    if len(models) == 1:
        return Single.for_model(0)
    if options.is_given:
        return GivenSelection("given", models)
    if not options.recalibrate:
        return StableSelection.among(options.selector, models)
    score = options.score.among(models).for_pool() if options.blend else None
    return Single.for_model(0) if score is None else pools_without_data(score, models, count)[0]
