"""The cases of the heads' kernels, on contiguous float32 outputs."""

from collections.abc import Iterator

import torch

from benchmarks.registers.case import Case
from torchstable._kernels.intervals.contract import (
    COLUMNS,
    HIDDEN,
    NETWORKS,
    IntervalScoring,
    network_size,
    shaped_size,
)
from torchstable._kernels.intervals.cuda import launch as intervals
from torchstable._kernels.labels.contract import APS, LAC, Scoring
from torchstable._kernels.labels.cuda import launch as labels
from torchstable._kernels.rules.contract import BLEND, MINSE, NETWORK, POOLS, SHAPED, Method

_POINTS = 512
_MOST_ROUNDS = 31  # Of the search for an APS set. Each halves the range of a weight's bits.


def case(
    score: str, rule: str, count: int, classes: int = 0, power: float = 1.0, is_list: bool = False
) -> Case:
    """Thresholds and parameters stay in cache, so they move no bytes."""
    columns = classes or COLUMNS[score]
    shapes = [(columns,)] * count if is_list else [(count, columns)]
    outputs = [torch.empty(_POINTS, *shape) for shape in shapes]
    size = {BLEND: 2 * count + 1, SHAPED: shaped_size(count), NETWORK: network_size(count)}.get(
        rule
    )
    parameters = size and torch.empty(size, dtype=torch.float64)
    thresholds = torch.empty(1 if rule in POOLS else count, dtype=torch.float64)
    noise, draws = (torch.empty(_POINTS) if x else None for x in (score == "aps", rule == MINSE))
    source = outputs, thresholds, None, None, parameters, None
    method = Method(rule, 0, 2.0, 0.0, power)
    if classes:
        scoring = Scoring(APS if score == "aps" else LAC, 0.0, 0, True, False)
        planned = labels.label_head.launch(*source, noise, draws, method, scoring, 1, False)
        trips = (_MOST_ROUNDS, 0) if score == "aps" else ()
    else:
        planned = intervals.interval_head.launch(*source, draws, method, IntervalScoring(score), 1)
        trips = (NETWORKS, HIDDEN) if rule == NETWORK else ()
    tensors = *outputs, noise, draws, *planned.arguments[:2]
    names = {
        "score": f"aps, {_MOST_ROUNDS} rounds" if score == "aps" else score,
        "rule": rule if power == 1 else f"{rule}, power {power}",
        "K": count,
        "C": classes or "",
        "outputs": "list" if is_list else "stack",
    }
    return Case(names, planned, _POINTS, sum(x[0].nbytes for x in tensors if x is not None), trips)


def cases() -> Iterator[Case]:
    yield case("lac", BLEND, 4, 1000)
    yield case("lac", BLEND, 4, 1000, is_list=True)
    yield case("lac", BLEND, 4, 1000, power=0.125)
    yield case("lac", MINSE, 4, 1000)
    yield case("lac", BLEND, 4, 2)
    yield case("aps", BLEND, 4, 1000)
    for score in COLUMNS:
        for rule in ("smallest", MINSE, BLEND, SHAPED):
            yield case(score, rule, 8)
    for rule in ("smallest", MINSE, BLEND):
        yield case("scaled", rule, 8, is_list=True)
    yield case("scaled", NETWORK, 8)
