"""The smoothed operators in Triton, which is imported only when one of them is about to run."""

from typing import Any

import torch

from torchstable._kernels import smoothed
from torchstable._kernels.dispatch.plans import Plan, Planner
from torchstable._kernels.probe.trust import Family, Guarded, candidates_up_to
from torchstable._kernels.smoothed.cuda.probe import BACKWARD, FORWARD

MAX_COUNT = 64  # The time to compile grows faster than K.

_family = Family(__name__, candidates_up_to(MAX_COUNT))
obstacle, is_trusted = _family.obstacle, _family.is_trusted
smoothed_forward = Guarded(_family, smoothed.smoothed_forward, FORWARD)
smoothed_backward = Guarded(_family, smoothed.smoothed_backward, BACKWARD)


@Planner
def smoothed_solution(*arguments: Any) -> Plan:
    forward = smoothed_forward.plan_guarded(*arguments)
    return lambda *tensors: forward(*tensors)[1]


@Planner
def smoothed_gradients(*arguments: Any) -> Plan:
    backward = smoothed_backward.plan_guarded(*arguments)
    return lambda *tensors: torch.stack(backward(*tensors), 1)
