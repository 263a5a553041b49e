"""The three operators, each as one launch. Importing this module needs Triton."""

from typing import Any

from torchstable._kernels import intervals
from torchstable._kernels.dispatch.registration import Operator
from torchstable._kernels.intervals import checks
from torchstable._kernels.intervals.checks import IntervalCall
from torchstable._kernels.intervals.cuda import kernels
from torchstable._kernels.intervals.cuda.variants import variant_of
from torchstable._kernels.probe.launch import LaunchPlanner
from torchstable._kernels.rules.cuda.arguments import INDICES, HeadLauncher, Result


@LaunchPlanner
def interval_head(*arguments: Any) -> HeadLauncher:
    call = checks.interval_head(*arguments)
    chosen = Result(call.dtype, (2,))
    return _launcher(intervals.interval_head, kernels.head, call, chosen, INDICES)


@LaunchPlanner
def interval_sizes(*arguments: Any) -> HeadLauncher:
    call = checks.interval_sizes(*arguments)
    sizes = Result(call.dtype, (call.count,))
    return _launcher(intervals.interval_sizes, kernels.sizes, call, sizes)


@LaunchPlanner
def choose_interval(*arguments: Any) -> HeadLauncher:
    call = checks.choose_interval(*arguments)
    chosen = Result(call.dtype, (2,))
    return _launcher(intervals.choose_interval, kernels.choose, call, chosen, INDICES)


def _launcher(
    operator: Operator, kernel: Any, call: IntervalCall, *results: Result
) -> HeadLauncher:
    return HeadLauncher(operator, kernel, call, variant_of(call), results, call.dtype)
