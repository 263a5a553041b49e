"""What the default's sets lose when one of its heuristics is switched off.

These are the heuristics whose gain is too small for a quick test. tests/heads/test_heuristics.py
has the others. Each data set here is synthetic, and shows the case that its heuristic is for.
"""

import math
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor

import torchstable as ts
from benchmarks.report import Parser, Row
from torchstable._rules import comparison, label_blend, network, objectives, shaped_blend

TESTED = 2000

# A head's class and options, with outputs and targets for it.
Data = tuple[type, dict[str, Any], Tensor, Tensor]


def specialists(points: int, models: int = 3, best_error: float = 0.2) -> Data:
    """One model is good below 0 and another above, which a network can learn."""
    targets = 4 * torch.randn(points)
    errors = torch.ones(points, models)
    errors[:, 0] = torch.where(targets < 0, best_error, 1)
    errors[:, 1] = torch.where(targets < 0, 1, best_error)
    return ts.ConformalRegressor, {}, targets[:, None] + errors * torch.randn_like(errors), targets


def specialists_among_many(points: int) -> Data:
    """With eight models, a network has room to overfit."""
    return specialists(points, models=8, best_error=0.15)


def scales_near_zero(points: int) -> Data:
    """The claimed scales are true, but for a tenth that are nearly 0."""
    scales = (0.8 * torch.randn(points)).exp()
    claimed = scales * torch.where(torch.rand(points) < 0.1, 1e-4, 1.0)
    means = 0.2 * scales[:, None] * torch.randn(points, 3)
    outputs = torch.stack([means, claimed[:, None].expand_as(means)], -1)
    return ts.ConformalRegressor, {"score": "scaled"}, outputs, scales * torch.randn(points)


def two_models(points: int) -> Data:
    """Their disagreement tells the error, but is often near 0 by chance."""
    scales = (0.8 * torch.randn(points)).exp()
    forecasts = 0.2 * scales[:, None] * torch.randn(points, 2)
    return ts.ConformalRegressor, {}, forecasts, scales * torch.randn(points)


def true_scales(points: int) -> Data:
    targets, scales = torch.randn(points), (0.5 * torch.randn(points, 8)).exp()
    outputs = torch.stack([targets[:, None] + scales * torch.randn_like(scales), scales], -1)
    return ts.ConformalRegressor, {"score": "scaled"}, outputs, targets


def rough_scales(points: int) -> Data:
    """The smallest set is a little better than any one model, and there is no blend."""
    targets, scales = torch.randn(points), (0.3 * torch.randn(points, 5)).exp()
    means = targets[:, None] + scales * torch.randn_like(scales)
    outputs = torch.stack([means, scales * (0.3 * torch.randn_like(scales)).exp()], -1)
    return ts.ConformalRegressor, {"score": "scaled", "blend": False}, outputs, targets


def alike_classifiers(points: int) -> Data:
    truth = 2 * torch.randn(points, 12)
    labels = torch.multinomial(truth.softmax(-1), 1)[:, 0]
    return ts.ConformalClassifier, {}, truth[:, None] + 0.7 * torch.randn(points, 12, 12), labels


class Case(NamedTuple):
    """`switch` is the owner, the constant in it and the value that turn the heuristic off."""

    heuristic: str
    switch: tuple[Any, str, Any]
    draw: Callable[[int], Data]
    auxiliary: int
    alpha: float = 0.1
    objective: str = "interval_score"


_UNIT_SLOPE = objectives.LeastWidth.prior._replace(slopes=(1.0, 0.0, 0.0))
CASES = [
    Case(
        "the network's Huber loss", (network, "_HUBER_WEIGHT", 0.0), specialists, 400, 0.1, "width"
    ),
    Case("its weight decay", (network, "_DECAY", 0.0), specialists_among_many, 400),
    Case("the spread's floor", (shaped_blend, "_FLOORS", (0.0, 0.3)), scales_near_zero, 300),
    Case("the distance's floor", (shaped_blend, "_FLOORS", (0.04, 0.0)), two_models, 300),
    Case(
        "a prior slope below 1",
        (objectives.LeastWidth, "prior", _UNIT_SLOPE),
        true_scales,
        30,
        0.1,
        "width",
    ),
    Case("shrinking the factors", (shaped_blend, "_SHRINKAGE", 0.0), true_scales, 30),
    Case(
        "judging at five levels", (comparison, "_LEVEL_REACH", 1e-9), rough_scales, 60, 0.1, "width"
    ),
    Case("less lead over a single", (comparison, "_SHARE_OVER_A_SINGLE", 1.0), rough_scales, 100),
    Case(
        "the label blend's prior",
        (label_blend, "_PRIOR_SCALES", (1e6,) * 4),
        alike_classifiers,
        30,
        0.005,
        "width",
    ),
]


def log_size(case: Case, seed: int) -> float:
    """Calibrating on the tested points takes the threshold's noise out of the comparison."""
    torch.manual_seed(seed)
    kind, options, outputs, targets = case.draw(case.auxiliary + TESTED)
    auxiliary = outputs[TESTED:], targets[TESTED:]
    is_regressor = kind is ts.ConformalRegressor
    head = kind(case.alpha, **options, **{"objective": case.objective} if is_regressor else {})
    head.calibrate(outputs[:TESTED], targets[:TESTED], auxiliary=auxiliary)
    with ts.use_backend("reference"):  # So few points are not worth compiling a kernel for.
        sets = head(outputs[:TESTED])
    if is_regressor and case.objective == "interval_score":
        return math.log(ts.metrics.interval_score(sets, targets[:TESTED], case.alpha))
    return math.log(ts.metrics.mean_size(sets))


def measure(case: Case, seeds: int) -> Row:
    with_it = [log_size(case, seed) for seed in range(seeds)]
    with mock.patch.object(*case.switch):
        losses = [100 * (log_size(case, seed) - own) for seed, own in enumerate(with_it)]
    return {
        "heuristic": case.heuristic,
        "data": case.draw.__name__.replace("_", " "),
        "auxiliary points": case.auxiliary,
        "alpha": case.alpha,
        "measure": "interval score" if case.objective == "interval_score" else "size",
        "larger without it, %": round(statistics.mean(losses), 1),
        "standard error": round(statistics.stdev(losses) / math.sqrt(seeds), 1),
    }


def main() -> None:
    parser = Parser(__name__, __doc__)
    parser.add_argument("--quick", action="store_true", help="two seeds, to check that it runs")
    options = parser.parse_args()
    seeds = 2 if options.quick else 40
    cases = CASES[-3:] if options.quick else CASES
    rows = [measure(case, seeds) for case in cases]
    parser.report(options, {f"Change in the measure, paired over {seeds} seeds": rows})


if __name__ == "__main__":
    main()
