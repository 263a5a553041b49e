"""Launch the interval kernels."""

import torch

from torchstable._core.checks import check_choice
from torchstable._kernels.intervals.contract import (
    HIDDEN,
    MOST_POOLED,
    SCORES,
    Bounds,
    network_size,
    shaped_size,
)
from torchstable._kernels.intervals.cpu import kernels
from torchstable._kernels.rules.contract import MEDIAN, NETWORK, SHAPED, Method
from torchstable._kernels.rules.cpu import Call
from torchstable._kernels.vector.launch import Launcher, Plan, Results
from torchstable._kernels.vector.layouts import Slot
from torchstable._kernels.vector.tiles import LANES


def _call(outputs: list[Slot], bounds: Bounds, point_axes: int) -> tuple[Call, kernels.Settings]:
    columns = SCORES[check_choice("score", bounds.score, SCORES)].columns
    call = Call(outputs, columns, point_axes)
    return call, kernels.Settings(call.count, columns, call.real, *bounds)


@Launcher
def interval_head(
    results: Results,
    outputs: list[Slot],
    thresholds: Slot,
    groups: Slot | None,
    group_ids: Slot | None,
    parameters: Slot | None,
    prior: Slot | None,
    draws: Slot | None,
    method: Method,
    bounds: Bounds,
    point_axes: int,
) -> Plan:
    call, settings = _call(outputs, bounds, point_axes)
    pools = {MEDIAN: None, NETWORK: network_size(call.count)} if call.count <= MOST_POOLED else {}
    weights, proxies, left = call.rule(
        method, parameters, {SHAPED: shaped_size(call.count), **pools}
    )
    arguments = (
        *(
            settings,
            call.outputs,
            weights,
            call.table(thresholds, groups, group_ids, left),
            proxies,
        ),
        call.choice(method, prior, draws),
        *(call.result(results, call.real, 2), call.result(results, torch.int64)),
    )
    cost = call.count * (HIDDEN if method.method == NETWORK else 2)
    return Plan(kernels.head, arguments, call.points, LANES, cost)


@Launcher
def interval_sizes(
    results: Results,
    outputs: list[Slot],
    thresholds: Slot,
    groups: Slot | None,
    group_ids: Slot | None,
    bounds: Bounds,
    point_axes: int,
) -> Plan:
    call, settings = _call(outputs, bounds, point_axes)
    table = call.table(thresholds, groups, group_ids, call.count)
    arguments = settings, call.outputs, table, call.result(results, call.real, call.count)
    return Plan(kernels.sizes, arguments, call.points, LANES, 2 * call.count)


@Launcher
def choose_interval(
    results: Results,
    intervals: Slot,
    prior: Slot | None,
    draws: Slot | None,
    method: Method,
    allow_empty: bool,
) -> Plan:
    call, settings = _call([intervals], Bounds("cqr"), 1)
    chosen = call.result(results, call.real, 2), call.result(results, torch.int64)
    arguments = settings, call.outputs, call.choice(method, prior, draws), allow_empty, *chosen
    return Plan(kernels.choose, arguments, call.points, LANES, 2 * call.count)
