"""What is audited. Each function returns the coverage of many independent calibrations."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchstable as ts
from benchmarks.audit.generators import INTERVAL_SCORES, Generator
from torchstable._rules.proofs import Cells, Recalibration

ALPHA, TEST_POINTS = 0.1, 50
SCORES = ("lac", "aps", "raps", "saps", *INTERVAL_SCORES)


class Case(NamedTuple):
    route: str
    rule: str
    score: str
    options: dict[str, Any]


class Check(NamedTuple):
    """A promise that some mean is at least `promised`.

    Attributes:
        name: The row's title.
        outcomes: Returns one independent number for each of so many runs, such as its coverage, or
            1 if the run kept a promise and 0 if it did not.
        promised: The least mean that is allowed.
        must_fail: Whether this is a control, which is a fault unless it falls short.
        quick_runs: All the runs that the quick audit makes.
        full_runs: The runs that the full audit adds at a time.
    """

    name: str
    outcomes: Callable[[int], Tensor]
    promised: float
    must_fail: bool = False
    quick_runs: int = 2000
    full_runs: int = 2000

    def runs(self, is_quick: bool) -> int:
        return self.quick_runs if is_quick else self.full_runs


def cases() -> Iterator[Case]:
    """Each selector and vote on one score, and each score on one selector, on both routes."""
    selectors = {
        "MinSE": ts.MinSE(math.log(2)),
        "MinSE, tau = 0.02": ts.MinSE(0.3, 0.02, [0.4, 0.3, 0.2, 0.1]),
        "AdaMinSE": ts.AdaMinSE(ALPHA, 0.06, [0.6, 0.25, 0.1, 0.05]),
        "Exponential": ts.Exponential(0.5),
        "Laplace": ts.Laplace(0.5),
        "Smallest": ts.Smallest(),
    }
    for route, usual in (("stability", "MinSE"), ("recalibration", "Smallest")):
        on_route = {"recalibrate": route == "recalibration"}
        for name, selector in selectors.items():
            for score in SCORES if name == usual else ("scaled",):
                yield Case(route, name, score, on_route | {"selector": selector})
        for score in ("lac", "scaled"):
            yield Case(
                route, "MinSE, vote", score, on_route | {"selector": ts.MinSE(0.3), "vote": True}
            )
    for score in ("aps", "scaled"):
        yield Case("auto", "with blending", score, {})
        yield Case("auto", "without blending", score, {"blend": False})


def head_coverage(case: Case, generator: Generator, runs: int) -> Tensor:
    """Each run is one group of a group-conditional head, so that all of them take one call."""
    kind = ts.ConformalRegressor if case.score in INTERVAL_SCORES else ts.ConformalClassifier
    head = kind(ALPHA, score=case.score, conditional="group", **case.options)
    points, run = generator.calibration_points, torch.arange(runs)
    head.calibrate(
        *generator.draw(case.score, runs * points),
        groups=run.repeat(points),
        auxiliary=generator.draw(case.score, 100),
    )
    outputs, targets = generator.draw(case.score, runs * TEST_POINTS)
    groups = run.repeat(TEST_POINTS)
    by_run = ts.metrics.coverage_by_group(head(outputs, groups=groups), targets, groups)
    return torch.tensor([each.rate for each in by_run.values()], dtype=torch.float64)


def rank_coverage(is_corrected: bool, runs: int, points: int = 19, count: int = 5) -> Tensor:
    """Recalibration on uniform scores with a random choice, at the paper's rank or one more."""
    scores, run = torch.rand(runs, points, count, dtype=torch.float64), torch.arange(runs)
    choices = torch.randint(count, (runs * points,))
    cells = Cells(run.repeat_interleave(points), runs)
    found = Recalibration().thresholds(scores.flatten(0, 1), choices, cells, ALPHA)
    ranks = ((1 - found.candidate_alphas) * (points + 1)).round().long()
    lower = scores.sort(1).values[run, ranks - 2]
    thresholds = found.ladder.at(ALPHA) if is_corrected else lower
    return thresholds.clamp(max=1).mean(1)


def adaminse_coverage(runs: int) -> Tensor:
    """AdaMinSE among 100 sets that are empty or everything, each empty with probability 0.05."""
    empties = torch.where(torch.rand(runs, TEST_POINTS, 1) < 4 / 49, 50, 1)
    covers = (torch.arange(100) + torch.randint(100, (runs, TEST_POINTS, 1))) % 100 >= empties
    return (ts.adaminse(covers, alpha=ALPHA, base_alpha=0.05) * covers).sum(-1).double().mean(1)
