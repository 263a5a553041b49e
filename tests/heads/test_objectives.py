"""The default regressor covers the hard points, and `objective="width"` gives up on them."""

import pytest
import torch

import torchstable as ts
from tests.heads.data import seeded
from torchstable._rules.objectives import OBJECTIVES
from torchstable._scores.base import Operands
from torchstable._scores.intervals import CQRScore

ALPHA, POINTS = 0.1, 5000


def calibrated(outputs, targets, auxiliary=500, **options):
    """Calibrating on the tested points takes the threshold's noise out of a comparison."""
    head = ts.ConformalRegressor(ALPHA, **options)
    first = outputs[:auxiliary], targets[:auxiliary]
    return head.calibrate(outputs[auxiliary:], targets[auxiliary:], auxiliary=first)


def uneven_points():
    """Return forecasts whose disagreement tells their error, the targets, and the true scales."""
    size, noise, *others = torch.randn(10, POINTS, generator=seeded())
    scales = size.exp()
    return 0.3 * scales[:, None] * torch.stack(others, 1), scales * noise, scales


def test_judged_sizes_against_values_worked_by_hand():
    inf = torch.inf
    bands = [[0, 2], [0, 2], [0, 2], [3, 1], [-inf, inf], [-inf, 2], [-inf, 2], [2, inf], [0, 2]]
    targets = torch.tensor([1, 3, -0.5, 4, 0, 0.5, 3, 1, inf])
    operands = Operands.from_stack(torch.tensor(bands)[:, None], torch.zeros(1))
    expected = {
        "width": [2, 2, 2, 0, inf, 1.5e6, 0, 0, 2],
        "interval_score": [2, 22, 12, 40, inf, 1.5e6, 9e6, 9e6, 2],
    }
    for name, objective in OBJECTIVES.items():
        found = objective.judged_sizes(CQRScore(), operands, None, targets, ALPHA)
        assert found[:, 0].tolist() == pytest.approx(expected[name])


def test_each_objective_wins_by_its_own_measure():
    forecasts, targets, scales = uneven_points()
    default = calibrated(forecasts, targets)(forecasts).intervals
    narrow = calibrated(forecasts, targets, objective="width")(forecasts).intervals
    score, other = (ts.metrics.interval_score(each, targets, ALPHA) for each in (default, narrow))
    assert score < 0.9 * other
    assert ts.metrics.mean_size(narrow) < 0.95 * ts.metrics.mean_size(default)

    is_hard = scales > scales.quantile(0.8)
    assert ts.metrics.coverage(default[is_hard], targets[is_hard]).rate > 0.84
    assert ts.metrics.coverage(narrow[is_hard], targets[is_hard]).rate < 0.8


def test_with_few_points_the_default_is_near_the_mean_scaled_by_the_deviation():
    forecasts, targets, _ = uneven_points()
    means, deviations = forecasts.mean(1), forecasts.std(1)
    radii = deviations * ((targets - means).abs() / deviations).quantile(1 - ALPHA)
    rival = torch.stack([means - radii, means + radii], 1)
    found = calibrated(forecasts, targets, auxiliary=30)(forecasts).intervals
    score, other = (ts.metrics.interval_score(each, targets, ALPHA) for each in (found, rival))
    assert score < 1.15 * other


@pytest.mark.parametrize(
    "options",
    [
        {"blend": False},
        {"max_models": 1},
        {"max_models": 1, "recalibrate": False},
        {"score": ["absolute", "scaled"]},
        {"positions": "mean", "blend": False},
        {"positions": "each", "blend": False},
        {"positions": "all", "blend": False},
    ],
    ids=str,
)
@pytest.mark.parametrize(("objective", "best"), [("width", 0), ("interval_score", 1)])
def test_the_objective_picks_the_model(options, objective, best):
    """Model 0 is the closer at 98% of the points, and far off at the rest."""
    random = seeded()
    targets, *errors = torch.randn(3, 2000, generator=random)
    errors[0] *= torch.where(torch.rand(2000, generator=random) < 0.02, 200, 0.3)
    means = targets[:, None] + torch.stack(errors, 1)
    outputs = torch.stack([means, torch.ones_like(means)], -1)
    if "positions" in options:
        outputs, targets = outputs.unflatten(0, (-1, 2)), targets.view(-1, 2)
    head = calibrated(outputs, targets, objective=objective, **{"score": "scaled"} | options)
    assert head.summary().models == (best,)
