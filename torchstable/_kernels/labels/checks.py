"""Check the arguments of each label-set operator, for every back end.

Each function takes the arguments of the operator of the same name, and returns them checked.
"""

from torch import Tensor

from torchstable._kernels.labels.contract import APS, LAC, POWERS, SAPS, Scoring, is_by_class
from torchstable._kernels.rules.checks import (
    EVERY_CANDIDATE,
    HEAD_METHODS,
    SELECTIONS,
    Call,
    Inputs,
    Methods,
    check_power,
)
from torchstable._kernels.rules.contract import BLEND, Method


class LabelCall(Call):
    """A `Call` whose candidates score classes.

    Attributes:
        classes: C, the number of classes.
        by_class: Whether each class has a threshold of its own.
        classes_first: Whether the sets are wanted as [B, C, P].
    """

    def __init__(
        self,
        inputs: Inputs,
        method: Method,
        scoring: Scoring,
        point_axes: int = 1,
        classes_first: bool = False,
        methods: Methods = HEAD_METHODS,
    ) -> None:
        if scoring.kind not in (LAC, APS, SAPS):
            raise ValueError(
                f"kind must be {LAC} for LAC, {APS} for APS or {SAPS} for SAPS, got {scoring.kind}"
            )
        check_power(method.power, POWERS)
        shape, thresholds = inputs.outputs[0].shape, inputs.thresholds
        if len(shape) <= point_axes and not scoring.binary:
            raise ValueError(f"outputs must have classes after the points, got shape {list(shape)}")
        self.scoring = scoring
        self.classes_first = classes_first
        self.classes = scoring.classes(shape)
        has_groups = inputs.groups is not None
        self.by_class = thresholds is not None and is_by_class(thresholds.shape, has_groups)
        threshold_shape = (self.classes,) if self.by_class else ()
        super().__init__(inputs, scoring.width(shape), point_axes, method, methods, threshold_shape)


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
) -> LabelCall:
    inputs = Inputs(outputs, thresholds, groups, group_ids, parameters, prior, noise, draws)
    return LabelCall(inputs, method, scoring, point_axes, classes_first)


def label_sizes(
    outputs: list[Tensor],
    thresholds: Tensor,
    groups: Tensor | None,
    group_ids: Tensor | None,
    noise: Tensor | None,
    scoring: Scoring,
    point_axes: int,
) -> LabelCall:
    inputs = Inputs(outputs, thresholds, groups, group_ids, noise=noise)
    return LabelCall(inputs, EVERY_CANDIDATE, scoring, point_axes)


def label_conformity(
    outputs: Tensor,
    labels: Tensor,
    gate: Tensor | None,
    noise: Tensor | None,
    power: float,
    scoring: Scoring,
) -> LabelCall:
    check_power(power, POWERS)
    inputs = Inputs([outputs], parameters=gate, noise=noise, labels=labels)
    method = EVERY_CANDIDATE if gate is None else Method(BLEND, power=power)
    return LabelCall(inputs, method, scoring)


def choose_set(
    masks: Tensor, prior: Tensor | None, draws: Tensor | None, method: Method, allow_empty: bool
) -> LabelCall:
    """Finished sets are not scored, so their `Scoring` only carries `allow_empty`."""
    scoring = Scoring(LAC, weight=0.0, free_ranks=0, from_logits=False, allow_empty=allow_empty)
    return LabelCall(Inputs([masks], prior=prior, draws=draws), method, scoring, methods=SELECTIONS)
