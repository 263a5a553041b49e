"""Calibration, in the order of its proof."""

import itertools
import math
from functools import partial

import torch
from torch import Tensor

from torchstable._calibration.auxiliary import (
    Decision,
    fix_rule,
    needs_auxiliary,
    scores_and_choices,
    split_at_random,
)
from torchstable._calibration.chance import ChanceCheck
from torchstable._calibration.options import Options
from torchstable._calibration.positions import Promise
from torchstable._calibration.precision import PrecisionCheck
from torchstable._calibration.record import Axes, Calibration, stored_tensors
from torchstable._calibration.rows import Measured, Rows, to_rows
from torchstable._calibration.streams import (
    Examples,
    Stream,
    concatenated,
    examples_of_all_ranks,
    join_last,
)
from torchstable._core.checks import check_calibration_size
from torchstable._core.distributed import Peers
from torchstable._core.quantiles import warn_too_few
from torchstable._kernels.dispatch.backends import sparing_the_compiler
from torchstable._rules.base import Rule
from torchstable._rules.proofs import Cells, Proof, Recalibration, Thresholds
from torchstable._selectors.programs import Smallest

# Up to this many values, plain torch finishes before a kernel would have compiled.
_BRIEF = 2**18


def calibrate(
    options: Options,
    stream: Stream,
    auxiliary_stream: Stream | None,
    generator: torch.Generator | None,
    peers: Peers,
    default_device: torch.device,
) -> Calibration:
    """Calibrate on the examples of all ranks. Each rank gets the same result, on its data's device.

    The rule is fixed before any calibration example is seen. Given the rule, those examples are
    exchangeable with a new one, and that is all that the rule's proof needs.
    """
    data, auxiliary, random = examples_of_all_ranks(
        stream, auxiliary_stream, options.as_text(), generator, peers
    )
    shape = data.shape
    promise = options.promise(has_positions=bool(shape.positions))
    uses_stability = shape.candidates > 1 and not options.recalibrate
    promise.check(
        is_by_class=options.conditional == "class",
        draws_by_stability=uses_stability and type(options.selector) is not Smallest,
    )

    with sparing_the_compiler(_is_brief(data)):
        # 1. Set some examples aside.
        if not needs_auxiliary(options, promise, shape):
            auxiliary = None
        elif auxiliary is None:
            data, auxiliary = split_at_random(options, data, random)

        # 2. Fix the rule on those alone.
        decision = fix_rule(options, promise, shape, auxiliary, peers, random)
        rule = decision.outcome.rule

        # 3. Score the others under that rule.
        precision = PrecisionCheck(partial(_measure, options, promise, rule), shape)
        rows, examples = _score_examples(options, promise, decision, data, precision, peers, random)

    # 4. Set each cell's thresholds where the proof allows.
    ids = _group_table(rows.groups)
    axes = Axes(
        groups=None if ids is None else len(ids),
        positions=promise.cells_of_positions(shape),
        classes=options.score.classes(shape.width) if options.conditional == "class" else None,
    )
    cells = Cells(axes.cell_of(rows, ids), axes.count_cells(), rows.weights)
    level = rule.candidate_alpha(options.alpha, options.vote)
    proof = promise.proof(rule.proof)
    thresholds = proof.thresholds(rows.scores, rows.choices, cells, level)
    is_short = bool(axes.of_seen_groups(thresholds.is_short).any())
    if is_short:
        _warn_of_short_cells(thresholds, axes, proof, level)

    if decision.scales is not None and promise.is_by_position():
        axes = axes._replace(positions=decision.scales.shape[1])  # Each gets its own scale back.
    by_cell = axes.thresholds_by_cell(thresholds.ladder, decision.scales, level)
    candidate_alphas = thresholds.candidate_alphas[thresholds.examples > 0].tolist()
    candidate_alphas = candidate_alphas or [proof.known_candidate_alpha(level) or 0.0]
    device = stream.device() or default_device
    calibration = Calibration(
        options=options,
        rule=rule,
        shape=shape,
        names=data.names,
        axes=axes,
        tensors=stored_tensors(
            device,
            thresholds=axes.table(by_cell),
            rule_parameters=rule.parameters,
            group_ids=ids,
            ladder_levels=thresholds.ladder.levels,
            ladder_thresholds=thresholds.ladder.thresholds,
            position_scales=decision.scales,
        ),
        candidate_alpha=(min(candidate_alphas), max(candidate_alphas)),
        calibration_points=examples,
        auxiliary_points=decision.examples,
        comparison=decision.outcome.sizes,
        size_by_models=decision.outcome.sizes_by_models,
        objective=options.objective,
        is_saturated=rule.saturates(rule.score_of(options.score), by_cell),
        ladder_saturates=rule.score_of(options.score).saturates_at(thresholds.ladder.thresholds),
        harmful_types=precision.harmful_types(lambda rows: by_cell[axes.cell_of(rows, ids)], peers),
        fingerprints=options.fingerprints(len(rule.models), shape.width, device),
    )
    if not is_short:
        calibration.warn_if_sets_hold_everything(by_cell, options.alpha)
    return calibration


def _is_brief(data: Examples) -> bool:
    total, sample = data.total(), data.stream.sample
    if total is None or sample is None or not sample.outputs[0].is_cpu:
        return False
    positions = sample.targets.values.shape[1]
    return math.prod((total, positions, data.shape.candidates, data.shape.width)) <= _BRIEF


def _score_examples(
    options: Options,
    promise: Promise,
    decision: Decision,
    data: Examples,
    precision: PrecisionCheck,
    peers: Peers,
    random: torch.Generator,
) -> tuple[Measured, int]:
    """Return the rows of all ranks, and the number of examples that have any."""
    is_by_class = options.conditional == "class"
    classes = options.score.classes(data.shape.width) if is_by_class else None
    most_positions = promise.positions_to_sample(data.total(), is_by_class)
    parts, examples = [], 0
    chance = ChanceCheck(options, data.shape)
    for batch, noise in data.batches(random):
        rows = to_rows(batch, noise, most_positions, classes)
        measured = _measure(options, promise, decision.outcome.rule, rows)
        precision.add(rows, measured)
        chance.add(rows)
        parts.append(promise.for_proof(measured, rows.examples, decision.scales))
        join_last(parts)
        examples += len(rows.examples.unique_consecutive())
    chance.warn_of_mixed_up_classes()

    # A part may be a view of a whole batch, and joining the parts leaves that behind.
    mine = [concatenated(parts)] if parts else []
    of_ranks, counts = zip(*peers.gather((mine, examples)), strict=True)
    joined = Measured(*concatenated([*itertools.chain(*of_ranks)]))
    check_calibration_size("the data", len(joined.scores))
    return joined, sum(counts)


def _measure(options: Options, promise: Promise, rule: Rule, rows: Rows) -> Measured:
    scores, choices = scores_and_choices(options, rule, rows)
    return Measured(
        scores=scores,
        choices=choices,
        groups=rows.groups,
        positions=rows.positions if promise.is_by_position() else None,
        classes=rows.targets if options.conditional == "class" else None,
        weights=rows.weights,
    )


def _group_table(groups: Tensor | None) -> Tensor | None:
    """Return the ids in ascending order, and one more entry for those that were never seen."""
    if groups is None:
        return None
    return torch.cat([groups.unique(), groups.new_full((1,), torch.iinfo(torch.int64).max)])


def _warn_of_short_cells(thresholds: Thresholds, axes: Axes, proof: Proof, level: float) -> None:
    counts = axes.of_seen_groups(thresholds.examples)[axes.of_seen_groups(thresholds.is_short)]
    names = [name for name, size in zip(("group", "position", "class"), axes, strict=True) if size]
    where = f" in a {' and '.join(names)} ({len(counts)} fall short)" if names else ""
    if isinstance(proof, Recalibration):
        where += ", not counting auxiliary ones,"
    fewest = int(counts.min())
    warn_too_few(fewest, proof.examples_needed(level, fewest), level, where)
