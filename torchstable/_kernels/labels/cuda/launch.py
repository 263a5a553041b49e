"""The four operators, each as one launch. Importing this module needs Triton."""

from typing import Any

import torch

from torchstable._kernels import labels
from torchstable._kernels.dispatch.registration import Operator
from torchstable._kernels.labels import checks
from torchstable._kernels.labels.checks import LabelCall
from torchstable._kernels.labels.contract import Scoring
from torchstable._kernels.labels.cuda import kernels
from torchstable._kernels.labels.cuda.sharing import BOARD
from torchstable._kernels.labels.cuda.softmax import Own
from torchstable._kernels.labels.cuda.variants import variant_of
from torchstable._kernels.probe.launch import LaunchPlanner
from torchstable._kernels.rules.cuda.arguments import (
    INDICES,
    HeadLauncher,
    Result,
    sealed,
    sealed_real,
)


@LaunchPlanner
def label_head(*arguments: Any) -> HeadLauncher:
    call = checks.label_head(*arguments)
    sets = Result(torch.bool, (call.classes,), is_planar=call.classes_first)
    return _launcher(labels.label_head, kernels.head, call, call.scoring.lenient(), sets, INDICES)


@LaunchPlanner
def label_sizes(*arguments: Any) -> HeadLauncher:
    call = checks.label_sizes(*arguments)
    sizes = Result(torch.float32, (call.count,))
    return _launcher(labels.label_sizes, kernels.sizes, call, call.scoring.lenient(), sizes)


@LaunchPlanner
def label_conformity(*arguments: Any) -> HeadLauncher:
    call = checks.label_conformity(*arguments)
    found = Result(call.dtype, (call.candidates_left,))
    return _launcher(labels.label_conformity, kernels.conformity, call, call.scoring, found)


@LaunchPlanner
def choose_set(*arguments: Any) -> HeadLauncher:
    call = checks.choose_set(*arguments)
    sets = Result(call.inputs.outputs[0].dtype, (call.classes,))
    return _launcher(labels.choose_set, kernels.choose, call, call.scoring, sets, INDICES)


def _launcher(
    operator: Operator, kernel: Any, call: LabelCall, scoring: Scoring, *results: Result
) -> HeadLauncher:
    weight = sealed_real(scoring.weight, call.dtype)
    own = Own(sealed(call.classes), weight, sealed(scoring.free_ranks))
    return HeadLauncher(
        operator, kernel, call, variant_of(call), results, torch.float32, own, BOARD.value
    )
