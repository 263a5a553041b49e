"""The small fixed inputs that check a variant of a label kernel."""

from typing import Any

import numpy as np
import torch

from torchstable._kernels.labels import checks
from torchstable._kernels.labels.contract import Scoring
from torchstable._kernels.labels.cuda.variants import (
    FEW,
    MOST_HELD,
    SHORT,
    LabelVariant,
    layout_of_rows,
    variant_of,
)
from torchstable._kernels.rules.checks import Inputs
from torchstable._kernels.rules.cuda.probe import DISTINCT, inputs_of, method_of, probe_of

_LIKELY = 6


def _classes(variant: LabelVariant) -> int:
    """Leave some padding. A row that is not held must be longer than any that is."""
    if variant.is_held:
        return variant.chunk * variant.shares - variant.alignment * (variant.chunk > 2)
    return (MOST_HELD if _is_long(variant) else 4 * variant.chunk) + SHORT + variant.alignment


def _is_long(variant: LabelVariant) -> bool:
    """Whether a variant reads in chunks only rows that could not be held in turn, or long ones."""
    may_turn = variant.is_unit and variant.dtypes.thresholds is not None
    return not variant.is_held and (may_turn or variant.alignment > 1)


def _logits(variant: LabelVariant) -> np.ndarray:
    """A few likely classes, some tied, and a faint tail. So few scores lie near a threshold."""
    random, classes = np.random.default_rng(0), _classes(variant)
    logits = random.choice([-18.0, -np.inf], (DISTINCT, variant.count, classes))
    for row in logits:
        likely = [0, classes - 1, *random.integers(classes, size=_LIKELY - 2)]
        row[:, likely] = random.integers(-1, 3, (variant.count, _LIKELY))
    logits[1, -1, -1], logits[2, 0, -2:], logits[3, :, 0] = np.nan, np.inf, np.nan
    return logits


def _inputs(variant: LabelVariant, device: torch.device, are_masks: bool = False) -> Inputs:
    values, scoring = _logits(variant), variant.scoring
    if are_masks:
        values = (values > 1).astype(float)
    elif not scoring.from_logits:
        values = torch.from_numpy(values).clamp(max=9).softmax(-1).numpy()

    row = values.shape[-1:] * variant.by_class
    points = FEW // 4 if variant.shares > 1 else FEW + 2 if _is_long(variant) else None
    values = values[..., int(scoring.binary) :]
    return inputs_of(variant, device, values, variant.is_unit, classes=row, points=points)


def _scoring(variant: LabelVariant) -> Scoring:
    return variant.scoring._replace(weight=0.13, free_ranks=2)


def _head(variant: LabelVariant, device: torch.device) -> tuple[Any, ...]:
    inputs = _inputs(variant, device)
    return (
        inputs.outputs,
        inputs.thresholds,
        inputs.groups,
        inputs.group_ids,
        inputs.parameters,
        inputs.prior,
        inputs.noise,
        inputs.draws,
        method_of(variant, 1 / variant.exponent),
        _scoring(variant),
        variant.point_axes,
        variant.classes_first,
    )


def _sizes(variant: LabelVariant, device: torch.device) -> tuple[Any, ...]:
    inputs = _inputs(variant, device)
    tensors = inputs.outputs, inputs.thresholds, inputs.groups, inputs.group_ids, inputs.noise
    return *tensors, _scoring(variant), variant.point_axes


def _conformity(variant: LabelVariant, device: torch.device) -> tuple[Any, ...]:
    inputs = _inputs(variant, device)
    if variant.scoring.binary:
        inputs.labels[::2] = 1
    tensors = *inputs.outputs, inputs.labels, inputs.parameters, inputs.noise
    return *tensors, 1 / variant.exponent, _scoring(variant)


def _choice(variant: LabelVariant, device: torch.device) -> tuple[Any, ...]:
    inputs = _inputs(variant, device, are_masks=True)
    tensors = *inputs.outputs, inputs.prior, inputs.draws
    return *tensors, method_of(variant), variant.scoring.allow_empty


HEAD = probe_of(checks.label_head, variant_of, _head, layout_of_rows)
SIZES = probe_of(checks.label_sizes, variant_of, _sizes, layout_of_rows)
CONFORMITY = probe_of(checks.label_conformity, variant_of, _conformity, layout_of_rows)
CHOICE = probe_of(checks.choose_set, variant_of, _choice, layout_of_rows)
