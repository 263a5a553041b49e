"""The small fixed inputs that check a variant of an interval kernel."""

from typing import Any

import numpy as np
import torch

from torchstable._kernels.intervals import checks
from torchstable._kernels.intervals.contract import IntervalScoring, network_size
from torchstable._kernels.intervals.cuda.variants import IntervalVariant, variant_of
from torchstable._kernels.rules.checks import Inputs
from torchstable._kernels.rules.contract import NETWORK, SHAPED
from torchstable._kernels.rules.cuda.probe import DISTINCT, inputs_of, method_of, probe_of


def _inputs(variant: IntervalVariant, device: torch.device) -> Inputs:
    """Make ties, empty intervals, half-lines and a NaN."""
    random, parameters = np.random.default_rng(0), None
    values = random.integers(-2, 5, (DISTINCT, variant.count, variant.columns)) / 2
    values[1, -1, -1], values[2, 0, 0], values[3, :, 0] = np.nan, np.inf, -np.inf
    if variant.method == NETWORK:
        parameters = random.uniform(-0.3, 0.3, network_size(variant.count))
        parameters[1:3] = 0.7, 1.5
    elif variant.method == SHAPED:
        law = -0.1, -0.2, 0.4, 0.8, 1.3, 2.9, 0.7, -0.3, 0.2, 0.5, -0.6
        parameters = np.append(random.uniform(0.5, 0.95, 2 * variant.count + 1), law)
    return inputs_of(variant, device, values, variant.is_dense, parameters)


def _head(variant: IntervalVariant, device: torch.device) -> tuple[Any, ...]:
    inputs = _inputs(variant, device)
    return (
        inputs.outputs,
        inputs.thresholds,
        inputs.groups,
        inputs.group_ids,
        inputs.parameters,
        inputs.prior,
        inputs.draws,
        method_of(variant),
        IntervalScoring(variant.score, variant.ranks_half_lines),
        variant.point_axes,
    )


def _sizes(variant: IntervalVariant, device: torch.device) -> tuple[Any, ...]:
    inputs = _inputs(variant, device)
    tensors = inputs.outputs, inputs.thresholds, inputs.groups, inputs.group_ids
    return *tensors, IntervalScoring(variant.score, variant.ranks_half_lines), variant.point_axes


def _choice(variant: IntervalVariant, device: torch.device) -> tuple[Any, ...]:
    inputs = _inputs(variant, device)
    return *inputs.outputs, inputs.prior, inputs.draws, method_of(variant), variant.allow_empty


HEAD = probe_of(checks.interval_head, variant_of, _head)
SIZES = probe_of(checks.interval_sizes, variant_of, _sizes)
CHOICE = probe_of(checks.choose_interval, variant_of, _choice)
