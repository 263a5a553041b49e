"""The head for regression."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchstable._calibration.options import Options
from torchstable._core.bounds import BoundsArgument, TargetBounds
from torchstable._core.checks import MAX_CANDIDATES, check_choice
from torchstable._core.devices import probability_dtype
from torchstable._core.distributed import ProcessGroup
from torchstable._core.inputs import Outputs, Targets, TensorLike, read_targets
from torchstable._core.layout import Checked, Layout
from torchstable._core.sets import interval_contains
from torchstable._heads.base import Head
from torchstable._rules.base import SelectorArgument
from torchstable._scores.fingerprints import name_of
from torchstable._scores.intervals import regression_score
from torchstable._sets.select import SelectedIntervals
from torchstable._sets.vote import IntervalUnion, vote_intervals
from torchstable.scores import IntervalScore


class ConformalRegressor(Head):
    """Turn the predictions of K regressors into one interval that misses with probability <= alpha.

    The promise is on average over calibration and test points, which must be exchangeable and
    unseen by the models. Call `calibrate` once, and then the head itself on new predictions.

    Args:
        alpha: The promised miscoverage. 0.1 means 90% coverage.
        objective: What "auto" makes small. "interval_score" is the width plus 2 / alpha times the
            distance of a miss, which keeps hard points covered. "width" gives narrower intervals on
            average, by covering less often where errors are large.
        bounds: The (lowest, highest) possible target, with None for a side that has no bound.
            Intervals are clipped to them.
        score: "absolute" for point forecasts [N, K]. "scaled" for [N, K, 2] as (mean, scale), where
            a scale of 0 or below counts as 1e-19. "cqr" for quantiles [N, K, 2] as (lower, upper),
            which may cross. Or a `scores.IntervalScore`. A sequence of K gives each model its own.
        selector: "auto" compares several rules on auxiliary points, and keeps the best. "given"
            takes your own `choices` in every call, and needs no auxiliary points. Otherwise it is a
            selector such as `MinSE`, which the head copies, or a function that maps each row of
            sizes [N, K] to an index [N] or to probabilities [N, K].
        recalibrate: If True, fix the rule on auxiliary points, and calibrate what it chooses on the
            others. If False, rely on the selector's stability, and build each candidate at its
            `required_base_alpha`. "auto" then means `MinSE(log 2)`.
        conditional: "group" keeps the promise within each group.
        vote: Return the majority vote of the candidates, so that nothing depends on a random draw.
        blend: Let "auto" try pools of the models too, if they share one built-in score. A pool is
            reported as candidate number K.
        auxiliary_share: The share of the examples that fix the rule, up to 4,096 of them. By
            default it is a half if "auto" may learn a blend and there are no groups or positions
            to cover, and otherwise a quarter.
        max_models: Read at most this many of the models. The auxiliary points decide which.
        positions: The promise for an example that has several outputs or horizons. "each" bounds
            the miss rate at each position, "all" bounds the chance of any miss, and "mean" bounds
            the expected share that is missed.

    Raises:
        ValueError: If an argument is outside what is described here, or a selector that states no
            stability is given with `recalibrate=False`.
        TypeError: If an argument that must be a number is not one.

    >>> targets = torch.randn(2000)
    >>> predictions = targets[:, None] + torch.randn(2000, 3)
    >>> head = ts.ConformalRegressor(alpha=0.1).calibrate(predictions[:1000], targets[:1000])
    >>> head(predictions[1000:]).intervals.shape
    torch.Size([1000, 2])
    """

    _argument_names = (*Head._argument_names, "objective", "bounds")
    _derived = (*Head._derived, "_bounds")
    _added_in_version2: ClassVar[dict[str, Any]] = {"max_models": None, "positions": "each"}

    def __init__(
        self,
        alpha: float,
        *,
        objective: str = "interval_score",
        bounds: BoundsArgument = None,
        score: str | IntervalScore | Sequence[str | IntervalScore] = "absolute",
        selector: str | SelectorArgument = "auto",
        recalibrate: bool = True,
        conditional: str | None = None,
        vote: bool = False,
        blend: bool = True,
        auxiliary_share: float | None = None,
        max_models: int | None = None,
        positions: str = "each",
    ) -> None:
        if conditional not in (None, "group"):
            raise ValueError(
                f"conditional must be 'group' or None, got {conditional!r}: a real target has no "
                "classes, and a group must be known before the target is"
            )
        options = Options.checked(
            regression_score,
            alpha=alpha,
            score=score,
            selector=selector,
            recalibrate=recalibrate,
            conditional=conditional,
            vote=vote,
            blend=blend,
            auxiliary_share=auxiliary_share,
            max_models=max_models,
            positions=positions,
        )
        known_bounds = TargetBounds.checked(bounds)
        options = dataclasses.replace(
            options,
            objective=check_choice("objective", objective, ("interval_score", "width")),
            bounds=known_bounds and known_bounds.argument(),
        )
        super().__init__(options, _layout_of(options.score_arguments))
        self._bounds = known_bounds

    def calibrate(
        self,
        predictions: Outputs,
        targets: TensorLike,
        *,
        generator: torch.Generator | None = None,
        groups: TensorLike | None = None,
        auxiliary: tuple[Outputs, TensorLike] | None = None,
        process_group: ProcessGroup | None = None,
        choices: TensorLike | None = None,
    ) -> Self:
        """Fix the rule and set its thresholds, on labelled points that the models have not seen.

        Args:
            predictions: A stack [N, K] or K tensors [N], with a last axis more if the score reads
                several columns. If examples have positions, N stands for several axes, as in
                [B, H, K] or K tensors [B, H].
            targets: Real numbers [N]. Any axes after the first are an example's positions. A masked
                array marks those that are missing.
            generator: The source of the split and of the noise. By default it is torch's own.
            groups: One integer id for each example, if the head has `conditional="group"`.
            auxiliary: Other (predictions, targets) to fix the rule on, in place of a random split.
            process_group: Calibrate on the joined data of these ranks, such as
                `torch.distributed.group.WORLD`. Every rank must make the call.
            choices: One model's number for each point, or for each example, if the head has
                `selector="given"`. Whatever chooses must not have seen these points, must not look
                at their targets, and must choose in the same way later.

        Returns:
            The head, which has moved to the device of the predictions.

        Raises:
            ValueError: If a shape does not fit, a value is NaN, a target is outside the `bounds`,
                or the options have no proof for this data. After any error the head is as it was.
            TypeError: If the values are not real numbers.
        """
        return self._calibrate_on_tensors(
            predictions, targets, groups, auxiliary, generator, process_group, choices
        )

    def forward(
        self,
        predictions: Outputs,
        *,
        generator: torch.Generator | None = None,
        groups: TensorLike | None = None,
        choices: TensorLike | None = None,
    ) -> SelectedIntervals | IntervalUnion:
        """Return one interval for each point, which is differentiable in the predictions.

        Args:
            predictions: A stack [N, K, ...] or K tensors [N, ...], laid out as at calibration. In a
                list, None may stand for a model that the rule does not read.
            generator: The source of the noise, if the selector needs any.
            groups: One integer id for each example, if the head has `conditional="group"`.
            choices: One model's number for each point, if the head has `selector="given"`. The
                other models' outputs for that point may be anything.

        Returns:
            `.intervals` [N, 2] as (lower, upper), and the `.index` [N] of each one's candidate. An
            empty interval comes as one of width 0, at its middle. With `vote=True`, the result is
            an `IntervalUnion`.

        Raises:
            RuntimeError: If the head is not calibrated.
            ValueError: If the shapes are not those of the calibration, or `groups` or `choices` is
                missing.
        """
        bounds = self._bounds
        if self._options.vote:
            intervals, weights = self._ready().ballots(predictions, groups, choices)
            return vote_intervals(intervals if bounds is None else bounds.clip(intervals), weights)
        intervals, index = self._ready().sets(predictions, groups, generator, choices)
        return SelectedIntervals(intervals if bounds is None else bounds.clip(intervals), index)

    def p_values(
        self,
        predictions: Outputs,
        targets: TensorLike,
        *,
        generator: torch.Generator | None = None,
        groups: TensorLike | None = None,
        choices: TensorLike | None = None,
    ) -> Tensor:
        """Return each target's p-value, which exceeds alpha exactly when `at(alpha)` covers it.

        A true target's is at most alpha with probability at most alpha, for every alpha. With
        `recalibrate=False` the choice of a model moves with the level. It is fixed here at the
        head's own, so the p-values agree with the intervals at that level only. They ignore any
        `confidence`. An empty interval comes back as its middle, and there rounding decides.

        Args:
            predictions: As in a call.
            targets: One value [N] for each point, which may be true or only supposed.
            generator: The source of the noise. In the same state, it draws what a call would.
            groups: As in a call.
            choices: As in a call.

        Returns:
            Float64 p-values, shaped like the targets. They are NaN where a target is.

        Raises:
            RuntimeError: If the head is not calibrated, or was saved in format version 1.
            ValueError: If the inputs do not fit the calibration, or the head has `vote=True`.

        >>> head = ts.ConformalRegressor(0.5).calibrate(torch.zeros(4, 1), [1.0, 2.0, 3.0, 4.0])
        >>> head.p_values(torch.zeros(2, 1), [2.5, -9.0])
        tensor([0.6000, 0.2000], dtype=torch.float64)
        """
        return self._ready().p_values(
            predictions, groups, generator, choices, targets, self._contains
        )

    def _contains(self, intervals: Tensor, targets: Tensor) -> Tensor:
        """Whether intervals hold the targets, once they are in the form that a call returns."""
        intervals = self._options.score.as_result(intervals, classes_first=False)
        return interval_contains(
            intervals if self._bounds is None else self._bounds.clip(intervals), targets
        )

    def _check_with_targets(self, outputs: Outputs, targets: TensorLike) -> tuple[Checked, Targets]:
        checked, answers = self._layout.check_with_targets(
            outputs, read_targets(targets), "targets"
        )
        if self._bounds is not None:
            parts = checked.outputs if isinstance(checked.outputs, list) else [checked.outputs]
            self._bounds.check_targets(*answers, probability_dtype(*parts))
        return checked, answers


def _layout_of(scores: list[Any]) -> Layout:
    widths = tuple(regression_score(score).columns() for score in scores)
    last_axis = "" if max(widths) == 1 else f", {max(widths)}"
    names = ", ".join(repr(name_of(score)) for score in scores)
    return Layout(
        name="predictions",
        widths=widths,
        value_axis=-1,
        integers_as=torch.float64,  # Float32 would blur whole numbers such as timestamps.
        expected=(
            f"[N, K{last_axis}] for score {names}, or be K tensors [N{last_axis}], with K from 1 "
            f"to {MAX_CANDIDATES:,}, got {{got}}. For one model, pass [predictions]"
        ),
    )
