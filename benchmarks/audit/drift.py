"""The audit of `DriftMonitor`: the share of streams with no drift on which it stays quiet.

The monitor splits `false_alarm` among several statistics, and so stays far below it. The other
rows give all of it to one statistic, and run the monitor's own steps with at most one made wrong.
"""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import torchstable as ts
from benchmarks.audit.cases import ALPHA, Check
from benchmarks.audit.generators import GENERATORS, INTERVAL_SCORES
from torchstable._heads.drift import betting
from torchstable._kernels.drift import reference
from torchstable._kernels.drift.contract import BINS, ROUND

FALSE_ALARM, REFERENCE, STREAM = 0.05, 99, 2048
FAULTS = (
    "ranked against the reference alone",
    "ties counted as extreme",
    "a new test after each round",
    "wealth reset to 1",
)


def drift_checks() -> Iterator[Check]:
    check = partial(Check, promised=1 - FALSE_ALARM)
    for score, data in ("lac", "benign"), ("lac", "tied"), ("scaled", "tied"):
        name = f"DriftMonitor on its head's calibration points, {score}, {data}"
        yield check(name, partial(monitor_is_quiet, score, data), quick_runs=20, full_runs=500)
    yield check("one statistic", partial(bets_are_quiet, None), quick_runs=500)
    for fault in FAULTS:
        outcomes = partial(bets_are_quiet, fault)
        yield check(f"one statistic, {fault}", outcomes, must_fail=True, quick_runs=500)


def monitor_is_quiet(score: str, data: str, runs: int) -> Tensor:
    """The head picks two models on the points that then serve as the reference."""
    kind = ts.ConformalRegressor if score in INTERVAL_SCORES else ts.ConformalClassifier
    draw, alarms = partial(GENERATORS[data].draw, score), []
    for run in range(runs):
        outputs, targets = draw(REFERENCE)
        head = kind(ALPHA, score=score, selector=ts.Smallest(), max_models=(None, 2)[run % 2])
        monitor = ts.DriftMonitor(head.calibrate(outputs, targets), FALSE_ALARM)
        monitor.calibrate(outputs).update(draw(STREAM)[0])
        alarms.append(monitor.alarm)
    return 1 - torch.stack(alarms).double()


def bets_are_quiet(fault: str | None, runs: int) -> Tensor:
    """Each run is one statistic of a game, so that all of them take one call."""
    counts = reference.tail_counts(torch.randint(BINS, (runs, REFERENCE)))
    bins, noise = torch.randint(BINS, (runs, STREAM)), torch.rand(runs, STREAM)
    if fault == "ties counted as extreme":
        noise = torch.zeros_like(noise)
    p_values, _ = reference.rank(bins, counts, noise)
    if fault == "ranked against the reference alone":
        greater, at_least = counts.gather(1, bins + 1), counts.gather(1, bins)
        fixed = (greater + noise * (at_least - greater + 1)) / (REFERENCE + 1)
        p_values = fixed.view_as(p_values)
    if fault == "a new test after each round":
        sums = (p_values - 0.5).sum(-1).cumsum(-1)
        errors = (ROUND * torch.arange(1, sums.shape[1] + 1) / 12).sqrt()
        return (torch.special.ndtr(-sums.abs() / errors) > FALSE_ALARM / 2).all(-1).double()

    game = betting.Game.start(torch.zeros(runs, BINS - 1), counts, torch.tensor(0))
    gains, _ = betting.bet(reference.hits_of(p_values), game.history)
    log_wealth = betting.compound(game.log_wealth, gains, game.rounds)
    if fault == "wealth reset to 1":
        growth = gains.cumsum(-1)
        log_wealth = growth - growth.cummin(-1).values.clamp(max=0)
    peaks = betting.mean_over_memories(log_wealth).amax(-1)
    return (peaks < -math.log(FALSE_ALARM)).double()
