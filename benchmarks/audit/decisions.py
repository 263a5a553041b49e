"""The audit of given choices, p-values and `confidence`, each with its tempting wrong version.

Four regressors have uniform errors, and each run is one group of a group-conditional head. The
router always picks the model that errs most, which is the hardest choice to cover.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchstable as ts
from benchmarks.audit.cases import ALPHA, TEST_POINTS, Check
from benchmarks.audit.generators import COUNT, worst_case

POINTS, POSITIONS, CONFIDENCE = 99, 12, 0.9


def decision_checks() -> Iterator[Check]:
    promise = partial(Check, quick_runs=300)
    control = partial(promise, must_fail=True)
    yield promise("given choices", given_coverage, 1 - ALPHA)
    yield control(
        "given choices, each model calibrated alone", partial(own_p_values, ALPHA), 1 - ALPHA
    )
    having_seen = partial(given_coverage, has_seen=True)
    yield control("given choices, by a router that saw the points", having_seen, 1 - ALPHA)

    for level in (0.05, 0.3):
        above, stable = f"p-value above {level}", partial(stable_p_values, level)
        yield promise(f"{above}, effective ranks", partial(rank_p_values, level), 1 - level)
        yield control(f"{above}, the chosen model's own", partial(own_p_values, level), 1 - level)
        yield promise(f"{above}, stability", stable, 1 - level)
        yield control(
            f"{above}, stability, not adjusted", partial(stable, is_adjusted=False), 1 - level
        )

    for kind, name, coverage, confidence in [
        (promise, "one score", one_score_coverage, CONFIDENCE),
        (control, "one score, at the usual rank", one_score_coverage, None),
        (promise, "effective ranks", routed_coverage, CONFIDENCE),
        (promise, "stability", stable_coverage, CONFIDENCE),
        (promise, "mean over positions", mean_coverage, CONFIDENCE),
        (
            control,
            "positions taken as points",
            partial(mean_coverage, is_flattened=True),
            CONFIDENCE,
        ),
    ]:
        outcomes = partial(keeps_promise, coverage, confidence)
        yield kind(f"calibrations that cover 90%, {name}", outcomes, CONFIDENCE)


def _calibrated(errors: Tensor, runs: int, choices: Tensor | None = None, **options: Any) -> Any:
    """Calibrate on predictions whose targets are 0. Example i belongs to run i % runs."""
    head = ts.ConformalRegressor(ALPHA, conditional="group", **options)
    targets = torch.zeros(errors.shape[:-1])
    return head.calibrate(errors, targets, groups=torch.arange(len(errors)) % runs, choices=choices)


def _routed(runs: int, has_seen: bool = False, points: int = POINTS) -> Any:
    """A router that has seen the calibration points knows which model is best on those."""
    errors = torch.rand(runs * points, COUNT)
    choices = errors.argmin(1) if has_seen else errors.argmax(1)
    return _calibrated(errors, runs, choices, selector="given")


def _test_points(runs: int) -> tuple[Tensor, dict[str, Tensor]]:
    errors = torch.rand(runs * TEST_POINTS, COUNT)
    return errors, {"groups": torch.arange(len(errors)) % runs, "choices": errors.argmax(1)}


def _share_by_run(marks: Tensor) -> Tensor:
    return marks.view(TEST_POINTS, -1).double().mean(0)


def given_coverage(runs: int, has_seen: bool = False) -> Tensor:
    errors, keywords = _test_points(runs)
    return _share_by_run(_routed(runs, has_seen)(errors, **keywords).intervals[:, 0] <= 0)


def rank_p_values(level: float, runs: int) -> Tensor:
    errors, keywords = _test_points(runs)
    return _share_by_run(_routed(runs).p_values(errors, 0 * errors[:, 0], **keywords) > level)


def own_p_values(level: float, runs: int) -> Tensor:
    """All models have the same law of errors, so one model's head stands for the chosen one's."""
    errors, keywords = _test_points(runs)
    head = _calibrated(torch.rand(runs * POINTS, 1), runs)
    chosen = errors.amax(1, keepdim=True)
    return _share_by_run(head.p_values(chosen, 0 * chosen[:, 0], groups=keywords["groups"]) > level)


def stable_p_values(level: float, runs: int, is_adjusted: bool = True) -> Tensor:
    head = ts.ConformalRegressor(ALPHA, score="scaled", recalibrate=False, conditional="group")
    run = torch.arange(runs)
    head.calibrate(*worst_case("scaled", runs * POINTS), groups=run.repeat(POINTS))
    p_values = head.p_values(
        *worst_case("scaled", runs * TEST_POINTS), groups=run.repeat(TEST_POINTS)
    )
    scale, _ = head.selector.stability(COUNT)
    return _share_by_run((p_values if is_adjusted else p_values / scale) > level)


# Each of the next functions returns the true coverage of every run, from its thresholds.


def keeps_promise(coverage: Any, confidence: float | None, runs: int) -> Tensor:
    return (coverage(confidence, runs) >= 1 - ALPHA).double()


def _thresholds(head: Any, confidence: float | None) -> Tensor:
    """Leave out the last row, which is for unseen groups."""
    return head.at(ALPHA, confidence=confidence).thresholds[:-1]


def one_score_coverage(confidence: float | None, runs: int) -> Tensor:
    return _thresholds(_calibrated(torch.rand(runs * POINTS, 1), runs), confidence)[:, 0]


def routed_coverage(confidence: float | None, runs: int) -> Tensor:
    """A model errs most, and by at most t, with the chance t^K / K."""
    head = _routed(runs, points=3 * POINTS)  # With fewer, every threshold would be infinite.
    return (_thresholds(head, confidence).clamp(max=1) ** COUNT).mean(1)


def stable_coverage(confidence: float | None, runs: int) -> Tensor:
    """This is the least coverage that any choice of that stability could have."""
    head = _calibrated(torch.rand(runs * POINTS, COUNT), runs, recalibrate=False)
    scale, _ = head.selector.stability(COUNT)
    return 1 - scale * (1 - _thresholds(head, confidence).clamp(max=1)).mean(1)


def mean_coverage(confidence: float | None, runs: int, is_flattened: bool = False) -> Tensor:
    """An example's positions err together. Each error is a standard normal."""
    errors = 0.96 * torch.randn(POINTS, 1, runs) + 0.28 * torch.randn(POINTS, POSITIONS, runs)
    errors = errors.flatten() if is_flattened else errors.mT.flatten(0, 1)
    head = _calibrated(errors[..., None], runs, positions="mean")
    return torch.erf(_thresholds(head, confidence)[:, 0] / math.sqrt(2))
