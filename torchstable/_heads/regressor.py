"""The head for regression."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch

from torchstable._core.checks import MAX_CANDIDATES
from torchstable._core.distributed import ProcessGroup
from torchstable._core.inputs import (
    Outputs,
    Targets,
    TensorLike,
    read_targets,
)
from torchstable._heads.base import Head
from torchstable._heads.layout import Layout, Reading
from torchstable._heads.state import score_list
from torchstable._scoring.base import name_of
from torchstable._scoring.intervals import (
    interval_scorer,
)
from torchstable._scoring.rules import Chooser
from torchstable._sets.select import SelectedIntervals
from torchstable._sets.vote import IntervalUnion, vote_intervals
from torchstable.scores import IntervalScore


class ConformalRegressor(Head):
    """Turn the predictions of K regressors into one interval that misses with probability <= alpha.

    The promise and the other arguments are as in `ConformalClassifier`. The default aims at the
    least mean width, so it covers less often where errors are large; groups prevent that.

    Args:
        score: "absolute" for predictions [N, K]; "scaled" for [N, K, 2] as (mean, scale); "cqr"
            for [N, K, 2] as (lower, upper); or a `scores.IntervalScore`. A sequence gives each
            candidate its own. A scale of 0 or below counts as 1e-19. Crossed quantiles are taken
            as they are: a band of negative width, which the threshold widens.
        conditional: "group" keeps the promise within each group.
        positions: The promise for several outputs or horizons, where targets are [N, H] and N in
            the shapes above stands for both axes.

    >>> targets = torch.randn(2000)
    >>> predictions = targets[:, None] + torch.randn(2000, 3)
    >>> head = ts.ConformalRegressor(alpha=0.1).calibrate(predictions[:1000], targets[:1000])
    >>> head(predictions[1000:]).intervals.shape
    torch.Size([1000, 2])
    """

    _has_units = True
    _added_in_version2: ClassVar[dict[str, Any]] = {"max_models": None, "positions": "each"}

    def __init__(
        self,
        alpha: float,
        *,
        score: str | IntervalScore | Sequence[str | IntervalScore] = "absolute",
        selector: str | Chooser = "auto",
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
        scores = score_list(score)
        scorers = list(map(interval_scorer, scores))
        widths = tuple(each.columns() for each in scorers)
        last = "" if max(widths) == 1 else f", {max(widths)}"
        expected = (
            f"[N, K{last}] for score {', '.join(map(repr, map(name_of, scores)))}, or be K tensors "
            f"[N{last}], with K from 1 to {MAX_CANDIDATES:,}, got {{got}}. For one model, pass "
            "[predictions]"
        )
        super().__init__(
            # Float32 would blur whole numbers such as timestamps.
            Layout("predictions", widths, -1, torch.float64, expected),
            scorers,
            **{"alpha": alpha, "score": scores, "selector": selector, "recalibrate": recalibrate},
            **{"conditional": conditional, "vote": vote, "blend": blend},
            **{
                "auxiliary_share": auxiliary_share,
                "max_models": max_models,
                "positions": positions,
            },
        )

    def calibrate(
        self,
        predictions: Outputs,
        targets: TensorLike,
        *,
        generator: torch.Generator | None = None,
        groups: TensorLike | None = None,
        auxiliary: tuple[Outputs, TensorLike] | None = None,
        process_group: ProcessGroup | None = None,
    ) -> Self:
        """Calibrate on stacked predictions or K tensors, and targets [N]; see the classifier's."""
        return self._calibrate_on_tensors(
            (predictions, targets, groups), auxiliary, generator, process_group
        )

    def forward(
        self,
        predictions: Outputs,
        *,
        generator: torch.Generator | None = None,
        groups: TensorLike | None = None,
    ) -> SelectedIntervals | IntervalUnion:
        """Return `.intervals` [N, 2] and the `.index` [N] of their candidates, or a vote's union.

        An empty interval comes as one of width 0, at its middle.
        """
        if self._recipe.vote:
            return vote_intervals(*self._ballots(predictions, groups))
        return SelectedIntervals(*self._sets(predictions, groups, generator))

    def _read_targets(self, outputs: Outputs, targets: TensorLike) -> tuple[Reading, Targets]:
        return self._layout.match(outputs, read_targets(targets), "targets")
