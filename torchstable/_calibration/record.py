"""A finished calibration, and the form in which it is stored. docs/architecture.md gives that."""

import dataclasses
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstable._calibration.options import Options
from torchstable._calibration.positions import from_common_scale
from torchstable._calibration.rows import Measured
from torchstable._calibration.streams import Shape
from torchstable._calibration.summary import Contender, Subset, Summary
from torchstable._core.devices import moved_to, raised_to
from torchstable._core.names import Names
from torchstable._core.quantiles import points_needed
from torchstable._core.warn import warn
from torchstable._rules.base import Rule
from torchstable._rules.proofs import Ladder, Risk
from torchstable._rules.table import stored_rule
from torchstable._scores.base import Score, rows_of_groups
from torchstable._scores.fingerprints import check_fingerprints

TENSORS = (
    "thresholds",
    "rule_parameters",
    "group_ids",
    "ladder_levels",
    "ladder_thresholds",
    "position_scales",
)
ROUNDED_UP = "thresholds", "ladder_levels", "ladder_thresholds"  # On a device with no float64.


class Axes(NamedTuple):
    """How many groups, positions and classes have thresholds of their own, or None if none do.

    The groups include one for all ids that calibration never saw. A *cell* is one of each.
    """

    groups: int | None
    positions: int | None
    classes: int | None

    def sizes(self) -> list[int]:
        return [size for size in self if size is not None]

    def count_cells(self) -> int:
        return math.prod(self.sizes())

    def of_seen_groups(self, by_cell: Tensor) -> Tensor:
        """Drop the last cells of values [cells, ...], which are those of the unseen groups."""
        if self.groups is None or self.groups == 1:
            return by_cell
        return by_cell[: len(by_cell) - len(by_cell) // self.groups]

    def cell_of(self, rows: Measured, group_ids: Tensor | None) -> Tensor:
        """Return each row's cell [n]."""
        cells = rows.scores.new_zeros(len(rows.scores), dtype=torch.int64)
        if rows.groups is not None and group_ids is not None:
            cells = rows_of_groups(rows.groups, group_ids)
        for values, count in ((rows.positions, self.positions), (rows.classes, self.classes)):
            if values is not None and count is not None:
                cells = cells * count + values
        return cells

    def thresholds_by_cell(
        self, ladder: Ladder, scales: Tensor | None, level: float | Tensor
    ) -> Tensor:
        """Return the thresholds [cells, M] at a level of the ladder."""
        thresholds = ladder.at(level)
        if scales is None:
            return thresholds
        return from_common_scale(thresholds[:, None], scales).flatten(0, 1)

    def table(self, by_cell: Tensor) -> Tensor:
        """Lay thresholds out as [groups, positions, M, classes], less the axes that are None."""
        table = by_cell.view(*self.sizes(), by_cell.shape[1])
        return (table if self.classes is None else table.mT).contiguous()


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """All that calibration found. Nothing in it changes: a new calibration is a new object.

    Attributes:
        options: Those of the head, whose alpha the thresholds are for.
        shape: That of one example's outputs.
        names: Their columns, if they were data frames.
        tensors: One for each of TENSORS, or None.
        objective: The one by which the rules were compared, which a loaded head's need not be.
        harmful_types: The coverage that outputs of a coarser type would lose, by its name.
        fingerprints: Those of the user's functions.
        is_saturated: Whether the thresholds need the score's `saturated` form. None for a state of
            format version 3 or lower, whose choices were made without it.
        ladder_saturates: Whether the thresholds at some other level need that form.
        model_records: What a `ConformalModel` knew of each of the rule's models, if it ran them.
        confidence: The chance that the promise holds for this very calibration, or None if it holds
            on average.
        ranks_half_lines: False for a state of format version 1, whose thresholds are for the
            choices that were made then.

    `Summary` describes the rest.
    """

    options: Options
    rule: Rule
    shape: Shape
    names: Names | None
    axes: Axes
    tensors: dict[str, Any]
    candidate_alpha: tuple[float, float] | None
    calibration_points: int
    auxiliary_points: int
    comparison: tuple[tuple[str, float, float], ...]
    size_by_models: tuple[tuple[tuple[int, ...], float], ...]
    objective: str
    harmful_types: dict[str, float]
    fingerprints: list[Any]
    is_saturated: bool | None
    ladder_saturates: bool
    model_records: list[dict[str, Any]] | None = None
    confidence: float | None = None
    ranks_half_lines: bool = True

    def score(self) -> Score:
        """Return the score that the rule's candidates use."""
        score = self.options.score
        score = self.rule.score_of(score if self.ranks_half_lines else score.as_in_version1())
        return score.saturated() if self.is_saturated else score

    def ladder(self) -> Ladder:
        """Return the thresholds at all levels, on the CPU."""
        self._check_has_ladder("at")
        levels = self.tensors["ladder_levels"].cpu().double()
        return Ladder(levels, self.tensors["ladder_thresholds"].cpu().double())

    def check_has_p_values(self) -> None:
        self._check_has_ladder("p_values")
        if self.options.vote:
            raise ValueError(
                "p_values has no proof for a vote, in which no one candidate ranks the labels: "
                "build the head with vote=False"
            )

    def _check_has_ladder(self, method: str) -> None:
        if self.tensors["ladder_levels"] is None:
            raise RuntimeError(
                "this head was saved in format version 1, which holds one level only: calibrate "
                f"again to use {method}"
            )

    def at(self, alpha: float, confidence: float | None = None) -> "Calibration":
        """Return the calibration at another level, with tensors of its own."""
        level = self.rule.candidate_alpha(alpha, self.options.vote)
        scales = self.tensors["position_scales"]
        scales = None if scales is None else scales.cpu().double()
        ladder = self.ladder()
        promise = self.options.promise(bool(self.shape.positions))
        proof, risk = promise.proof(self.rule.proof), None
        if confidence is not None:
            candidates, has_shares = ladder.levels.shape[1], promise.has_shares(self.shape)
            risk = Risk(level, 1 - confidence, candidates, has_shares, self.options.vote)
        step = level if risk is None else proof.levels_for(risk, ladder)
        by_cell = self.axes.thresholds_by_cell(ladder, scales, step)
        table = self.axes.table(by_cell)
        if self.axes.of_seen_groups(by_cell).isposinf().any():
            how_surely = "" if risk is None else f" with confidence={confidence}"
            needed = points_needed(level) if risk is None else proof.examples_needed_for(risk)
            warn(
                f"the calibration points are too few for a miscoverage of {level:.4g}{how_surely}, "
                f"so a threshold is +inf and sets hold everything. At least {needed} are needed."
            )
        else:
            self.warn_if_sets_hold_everything(by_cell, alpha)
        candidate_alpha = self.candidate_alpha
        if (alpha, confidence) != (self.options.alpha, self.confidence):
            known = self.rule.proof.known_candidate_alpha(level) if risk is None else None
            candidate_alpha = None if known is None else (known, known)
        is_saturated = self.is_saturated
        if is_saturated is not None:
            is_saturated = self.rule.saturates(self.score(), table)
        device = self.tensors["thresholds"].device
        return dataclasses.replace(
            self,
            options=dataclasses.replace(self.options, alpha=alpha),
            tensors=stored_tensors(device, **self.tensors | {"thresholds": table}),
            candidate_alpha=candidate_alpha,
            is_saturated=is_saturated,
            confidence=confidence,
        )

    def warn_if_sets_hold_everything(self, by_cell: Tensor, alpha: float) -> None:
        """Warn if thresholds [cells, M] can rule nothing out, although there are enough points."""
        score, device = self.score(), self.tensors["thresholds"].device
        keeps = score.keeps_everything(self.axes.of_seen_groups(by_cell), self.shape.width, device)
        is_useless = keeps.view(-1, (self.axes.classes or 1) * keeps.shape[1]).all(1)
        if not is_useless.any():
            return
        names = [name for name, size in zip(("group", "position"), self.axes, strict=False) if size]
        where = "" if is_useless.all() else f" in some {' and '.join(names)}"
        if score.is_regression():
            cause_and_cure = "Infinite predictions do that. Repair them"
        else:
            cause_and_cure = (
                "Probabilities of 0 do that, as in one-hot votes. So does the last rank under APS, "
                "with a vote or randomized=False. Pass logits that rule no class out, with "
                "score='lac'"
            )
        warn(
            f"every set{where} will hold everything: for alpha={alpha:.4g}, too many calibration "
            f"points give their target the worst possible score. {cause_and_cure}, or raise alpha."
        )

    def summary(self) -> Summary:
        return Summary(
            alpha=self.options.alpha,
            conditional=self.options.conditional,
            route=self.rule.proof.name,
            rule=self.rule.name,
            candidate_alpha=self.candidate_alpha or (math.nan, math.nan),
            calibration_points=self.calibration_points,
            auxiliary_points=self.auxiliary_points,
            comparison=tuple(Contender(*row) for row in self.comparison),
            models=self.rule.models,
            size_by_models=tuple(Subset(*row) for row in self.size_by_models),
            positions=self.options.positions if self.shape.positions else None,
            confidence=self.confidence,
            objective=self.objective if self.options.score.is_regression() else None,
        )

    def stored(self) -> dict[str, Any]:
        """Return all but the options and the tensors, in plain lists and dicts."""
        return self.rule.stored() | {
            "shape": [self.shape.candidates, self.shape.width],
            "positions": list(self.shape.positions),
            "axes": list(self.axes),
            "names": self.names and list(self.names),
            "is_saturated": self.is_saturated,
            "ladder_saturates": self.ladder_saturates,
            "confidence": self.confidence,
            "ranks_half_lines": self.ranks_half_lines,
            "candidate_alpha": self.candidate_alpha and list(self.candidate_alpha),
            "calibration_points": self.calibration_points,
            "auxiliary_points": self.auxiliary_points,
            "comparison": [list(row) for row in self.comparison],
            "size_by_models": [[list(models), size] for models, size in self.size_by_models],
            "objective": self.objective,
            "harmful_types": self.harmful_types,
            "model_records": self.model_records,
            "probes": self.fingerprints,  # That is their name in the stored format.
        }

    @staticmethod
    def restored(options: Options, facts: dict[str, Any], tensors: dict[str, Any]) -> "Calibration":
        """Undo `stored`, for facts of any format version. `tensors` is kept, and not copied."""
        facts = _with_later_facts(facts)
        candidates, width = facts["shape"]
        kind = stored_rule(facts, options.score)
        rule = kind.restored(facts, tensors["rule_parameters"], options.selector)
        fingerprints = facts.get("probes")
        if fingerprints is None:
            device = tensors["thresholds"].device
            fingerprints = options.fingerprints(len(rule.models), width, device)
        return Calibration(
            options=options,
            rule=rule,
            shape=Shape(candidates, width, tuple(facts["positions"])),
            names=facts["names"] and Names(*facts["names"]),
            axes=Axes(*facts["axes"]),
            tensors=tensors,
            candidate_alpha=facts["candidate_alpha"] and tuple(facts["candidate_alpha"]),
            calibration_points=facts["calibration_points"],
            auxiliary_points=facts["auxiliary_points"],
            comparison=tuple(map(tuple, facts["comparison"])),
            size_by_models=tuple((tuple(models), size) for models, size in facts["size_by_models"]),
            objective=facts["objective"],
            harmful_types=facts["harmful_types"],
            fingerprints=fingerprints,
            is_saturated=facts["is_saturated"],
            ladder_saturates=facts["ladder_saturates"],
            model_records=facts["model_records"],
            confidence=facts["confidence"],
            ranks_half_lines=facts["ranks_half_lines"],
        )


def check_stored(options: Options, facts: dict[str, Any], device: torch.device) -> None:
    """Raise unless a head with these options can follow a stored calibration."""
    facts = _with_later_facts(facts)
    stored_rule(facts, options.score)
    if "probes" in facts:
        present = options.fingerprints(len(facts["models"]), facts["shape"][1], device)
        check_fingerprints(facts["probes"], present)


def stored_tensors(device: torch.device, **tensors: Tensor | None) -> dict[str, Tensor | None]:
    """Return copies on a device, which share no memory with anything."""

    def own_copy(name: str, tensor: Tensor) -> Tensor:
        move = raised_to if name in ROUNDED_UP else moved_to
        return move(tensor.clone(memory_format=torch.contiguous_format), device)

    with torch.inference_mode(False):  # The head must outlive that mode.
        return {
            name: None if tensor is None else own_copy(name, tensor)
            for name, tensor in tensors.items()
        }


def _with_later_facts(facts: dict[str, Any]) -> dict[str, Any]:
    """Add to the facts of an earlier format version those that it lacks."""
    kind, _, index = facts["rule"]
    return {
        "positions": [],
        "axes": [None, None, None],
        "names": None,
        "models": [index] if kind == "single" else list(range(facts["shape"][0])),
        "power": 1.0,
        "is_saturated": None,
        "ladder_saturates": False,
        "confidence": None,
        "ranks_half_lines": False,
        "size_by_models": [],
        "harmful_types": {},
        "model_records": None,
        "objective": "width",
    } | facts
