"""Check the arguments of each interval operator, for every back end.

Each function takes the arguments of the operator of the same name, and returns them checked.
"""

from torch import Tensor

from torchstable._core.checks import check_choice
from torchstable._kernels.intervals.contract import (
    COLUMNS,
    IntervalScoring,
    network_size,
    shaped_size,
)
from torchstable._kernels.rules.checks import (
    EVERY_CANDIDATE,
    HEAD_METHODS,
    SELECTIONS,
    Call,
    Inputs,
    Methods,
    check_power,
)
from torchstable._kernels.rules.contract import MEDIAN, NETWORK, SHAPED, Method

_METHODS: Methods = {**HEAD_METHODS, MEDIAN: None, SHAPED: shaped_size, NETWORK: network_size}


class IntervalCall(Call):
    """A `Call` whose candidates give intervals. Only finished intervals may `allow_empty`."""

    def __init__(
        self,
        inputs: Inputs,
        method: Method,
        scoring: IntervalScoring,
        point_axes: int = 1,
        allow_empty: bool = False,
        methods: Methods = _METHODS,
    ) -> None:
        columns = COLUMNS[check_choice("score", scoring.score, COLUMNS)]
        check_power(method.power, (1.0,))
        super().__init__(inputs, columns, point_axes, method, methods)
        self.scoring = scoring
        self.allow_empty = allow_empty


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
) -> IntervalCall:
    inputs = Inputs(outputs, thresholds, groups, group_ids, parameters, prior, draws=draws)
    return IntervalCall(inputs, method, scoring, point_axes)


def interval_sizes(
    outputs: list[Tensor],
    thresholds: Tensor,
    groups: Tensor | None,
    group_ids: Tensor | None,
    scoring: IntervalScoring,
    point_axes: int,
) -> IntervalCall:
    inputs = Inputs(outputs, thresholds, groups, group_ids)
    return IntervalCall(inputs, EVERY_CANDIDATE, scoring, point_axes)


def choose_interval(
    intervals: Tensor, prior: Tensor | None, draws: Tensor | None, method: Method, allow_empty: bool
) -> IntervalCall:
    """Finished intervals have two columns, and so are read as bands of quantiles are."""
    inputs = Inputs([intervals], prior=prior, draws=draws)
    return IntervalCall(
        inputs, method, IntervalScoring("cqr"), allow_empty=allow_empty, methods=SELECTIONS
    )
