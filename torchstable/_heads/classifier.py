"""The head for classification."""

import contextlib
import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchstable._calibration.options import Options
from torchstable._core.checks import MAX_CANDIDATES, MAX_CLASSES, check_choice, check_whole
from torchstable._core.distributed import ProcessGroup
from torchstable._core.inputs import Outputs, Targets, TensorLike, check_classes, read_labels
from torchstable._core.layout import Checked, Layout
from torchstable._core.warn import warn
from torchstable._heads.base import Head
from torchstable._rules.base import SelectorArgument
from torchstable._scores.labels import (
    LOOK_LIKE_PROBABILITIES,
    LabelScoreArgument,
    check_probabilities,
    label_score,
    look_like_probabilities,
)
from torchstable._sets.select import SelectedSets
from torchstable._sets.vote import VotedSets, vote_sets

_SHAPES = (
    f"[N, K, C] or be K tensors [N, C], with K from 1 to {MAX_CANDIDATES:,} and C from 1 to "
    f"{MAX_CLASSES:,}, got {{got}}. For one model, pass [logits]. If each model gives one logit, "
    "build the head with binary=True"
)
_ROWS_TO_LOOK_AT = 256
_BINARY = "[N, K] or be K tensors [N] or [N, 1], since binary=True, got {got}"


class ConformalClassifier(Head):
    """Turn the outputs of K classifiers into one label set that misses with probability <= alpha.

    The promise is on average over calibration and test points, which must be exchangeable and
    unseen by the models. Call `calibrate` once, and then the head itself on new logits.

    Args:
        alpha: The promised miscoverage. 0.1 means 90% coverage.
        score: "lac", "aps", "raps", "saps", a `scores.RAPS` or `scores.SAPS`, or a function from
            probabilities [n, C] to scores [n, C]. A sequence of K gives each model its own.
        selector: "auto" compares several rules on auxiliary points, and keeps the best. "given"
            takes your own `choices` in every call, and needs no auxiliary points. Otherwise it is a
            selector such as `MinSE`, which the head copies, or a function that maps each row of
            sizes [N, K] to an index [N] or to probabilities [N, K].
        recalibrate: If True, fix the rule on auxiliary points, and calibrate what it chooses on the
            others. If False, rely on the selector's stability, and build each candidate at its
            `required_base_alpha`. "auto" then means `MinSE(log 2)`.
        allow_empty: Let a set be empty, which makes it the smallest. By default every set holds
            the top class.
        randomized: Randomise APS, RAPS and SAPS, which makes their sets smaller.
        from_logits: Pass False if the outputs are probabilities.
        conditional: "group" or "class" keeps the promise within each group or each class.
        vote: Return the majority vote of the candidates, so that no set depends on a random draw.
        blend: Let "auto" try blends of the models too. A blend is reported as candidate number K.
        auxiliary_share: The share of the examples that fix the rule, up to 4,096 of them. By
            default it is a half if "auto" may learn a blend and there are no groups, classes or
            positions to cover, and otherwise a quarter.
        max_models: Read at most this many of the models. The auxiliary points decide which.
        class_dim: The axis of the classes in one model's output, such as 1 for [B, C, H, W].
        binary: Each model gives one logit or probability, that of class 1 of two. With positions,
            this is multi-label classification.
        ignore_index: The label that marks a position with no label, such as -100 or 255.
        positions: The promise for an example that has many pixels or tokens. "mean" bounds the
            expected share that is missed, "each" bounds the miss rate at each position, and "all"
            bounds the chance of any miss.

    Raises:
        ValueError: If an argument is outside what is described here, or a selector that states no
            stability is given with `recalibrate=False`.
        TypeError: If an argument that must be a number is not one.

    >>> labels = torch.randint(10, (2000,))
    >>> logits = torch.randn(2000, 3, 10) + 2 * torch.eye(10)[labels, None]
    >>> head = ts.ConformalClassifier(alpha=0.1).calibrate(logits[:1000], labels[:1000])
    >>> sets, index = head(logits[1000:])
    >>> sets.shape, head.summary().models
    (torch.Size([1000, 10]), (0, 1, 2))
    """

    _argument_names = (
        *Head._argument_names,
        *("randomized", "from_logits", "allow_empty", "binary", "class_dim", "ignore_index"),
    )
    _added_in_version2: ClassVar[dict[str, Any]] = {
        "max_models": None,
        "class_dim": -1,
        "binary": False,
        "ignore_index": None,
        "positions": "mean",
    }

    def __init__(
        self,
        alpha: float,
        *,
        score: LabelScoreArgument | Sequence[LabelScoreArgument] = "lac",
        selector: str | SelectorArgument = "auto",
        recalibrate: bool = True,
        allow_empty: bool = False,
        randomized: bool = True,
        from_logits: bool = True,
        conditional: str | None = None,
        vote: bool = False,
        blend: bool = True,
        auxiliary_share: float | None = None,
        max_models: int | None = None,
        class_dim: int = -1,
        binary: bool = False,
        ignore_index: int | None = None,
        positions: str = "mean",
    ) -> None:
        if conditional is not None:
            check_choice("conditional", conditional, ("group", "class"))
        class_dim = check_whole("class_dim", class_dim)
        if class_dim == 0:
            raise ValueError("class_dim cannot be 0, which is the axis of the examples")
        if ignore_index is not None:
            ignore_index = check_whole("ignore_index", ignore_index)
        from_logits, allow_empty, binary = bool(from_logits), bool(allow_empty), bool(binary)
        options = Options.checked(
            partial(label_score, from_logits=from_logits, allow_empty=allow_empty, binary=binary),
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
        options = dataclasses.replace(
            options,
            randomized=bool(randomized) and options.score.is_random() and not vote,
            from_logits=from_logits,
            allow_empty=allow_empty,
            binary=binary,
            class_dim=class_dim,
            ignore_index=ignore_index,
        )
        layout = Layout(
            name="logits",
            widths=(1,) if binary else (),
            value_axis=class_dim,
            integers_as=torch.float32,
            expected=_BINARY if binary else _SHAPES,
        )
        super().__init__(options, layout)

    def calibrate(
        self,
        logits: Outputs,
        labels: TensorLike,
        *,
        generator: torch.Generator | None = None,
        groups: TensorLike | None = None,
        auxiliary: tuple[Outputs, TensorLike] | None = None,
        process_group: ProcessGroup | None = None,
        choices: TensorLike | None = None,
    ) -> Self:
        """Fix the rule and set its thresholds, on labelled points that the models have not seen.

        Args:
            logits: A stack [N, K, C], or K tensors [N, C]. If examples have positions, N stands for
                several axes, as in [B, T, K, C] or K tensors [B, T, C].
            labels: Classes [N] from 0 to C - 1. Any axes after the first are an example's
                positions.
            generator: The source of the split and of the noise. By default it is torch's own.
            groups: One integer id for each example, if the head has `conditional="group"`.
            auxiliary: Other (logits, labels) to fix the rule on, in place of a random split.
            process_group: Calibrate on the joined data of these ranks, such as
                `torch.distributed.group.WORLD`. Every rank must make the call.
            choices: One model's number for each point, or for each example, if the head has
                `selector="given"`. Whatever chooses must not have seen these points, must not look
                at their targets, and must choose in the same way later.

        Returns:
            The head, which has moved to the device of the logits.

        Raises:
            ValueError: If a shape does not fit, a logit is NaN, a label is not a class, or the
                options have no proof for this data. After any error the head is as it was.
            TypeError: If the logits are not real numbers.
        """
        return self._calibrate_on_tensors(
            logits, labels, groups, auxiliary, generator, process_group, choices
        )

    def forward(
        self,
        logits: Outputs,
        *,
        generator: torch.Generator | None = None,
        groups: TensorLike | None = None,
        choices: TensorLike | None = None,
    ) -> SelectedSets | VotedSets:
        """Return one label set for each point.

        Args:
            logits: A stack [N, K, C] or K tensors [N, C], laid out as at calibration. In a list,
                None may stand for a model that the rule does not read.
            generator: The source of the noise, if the score or the selector needs any.
            groups: One integer id for each example, if the head has `conditional="group"`.
            choices: One model's number for each point, if the head has `selector="given"`. The
                other models' outputs for that point may be anything.

        Returns:
            `.sets`, booleans shaped like one model's logits, and the `.index` [N] of each set's
            candidate. With `vote=True`, the sets' `.size` [N] takes the place of the index.

        Raises:
            RuntimeError: If the head is not calibrated.
            ValueError: If the shapes are not those of the calibration, or `groups` or `choices` is
                missing.
        """
        if not self._options.vote:
            return SelectedSets(*self._ready().sets(logits, groups, generator, choices))
        sets, size = vote_sets(*self._ready().ballots(logits, groups, choices))
        return VotedSets(sets.movedim(-1, self._layout.class_axis(sets.ndim - 2)), size)

    def p_values(
        self,
        logits: Outputs,
        *,
        generator: torch.Generator | None = None,
        groups: TensorLike | None = None,
        choices: TensorLike | None = None,
    ) -> Tensor:
        """Return each class's p-value, which exceeds alpha exactly when `at(alpha)` keeps it.

        The true label's is at most alpha with probability at most alpha, for every alpha. With
        `recalibrate=False` the choice of a model moves with the level. It is fixed here at the
        head's own, so the p-values agree with the sets at that level only. They ignore any
        `confidence`.

        Args:
            logits: As in a call.
            generator: The source of the noise. In the same state, it draws what a call would.
            groups: As in a call.
            choices: As in a call.

        Returns:
            Float64 p-values, shaped like a call's `.sets`. The top class has 1, unless the head
            allows empty sets.

        Raises:
            RuntimeError: If the head is not calibrated, or was saved in format version 1.
            ValueError: If the inputs do not fit the calibration, or the head has `vote=True`.

        >>> head = ts.ConformalClassifier(0.5, from_logits=False)
        >>> _ = head.calibrate([[[0.9, 0.1]], [[0.7, 0.3]], [[0.8, 0.2]]], [1, 1, 0])
        >>> head.p_values(torch.tensor([[[0.8, 0.2]]]))
        tensor([[1.0000, 0.5000]], dtype=torch.float64)
        """
        return self._ready().p_values(logits, groups, generator, choices)

    def _check_with_targets(self, outputs: Outputs, targets: TensorLike) -> tuple[Checked, Targets]:
        classes_for_errors = partial(self._classes_without_positions, outputs)
        labels = read_labels(targets, self._options.ignore_index, classes_for_errors)
        checked, labels = self._layout.check_with_targets(outputs, labels, "labels")
        return checked, check_classes(labels, self._options.score.classes(checked.width))

    def _classes_without_positions(self, outputs: Outputs) -> int | None:
        with contextlib.suppress(ValueError):
            return self._options.score.classes(self._layout.check(outputs, 0).width)
        return None

    def _check_plausible(self, outputs: Tensor) -> None:
        if not self._options.from_logits:
            check_probabilities("logits", outputs)
            return
        examples = max(1, _ROWS_TO_LOOK_AT // max(1, outputs.shape[1]))
        rows = outputs[:examples, :_ROWS_TO_LOOK_AT].flatten(0, 1)
        if look_like_probabilities(rows, self._options.binary):
            warn(f"logits {LOOK_LIKE_PROBABILITIES}")
