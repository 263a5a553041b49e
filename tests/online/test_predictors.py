"""ACI and quantile tracking."""

import math

import pytest
import torch

from tests.online import scalar
from tests.online.loops import assert_same
from torchstable.online import ACI, QuantileTracker

INF = math.inf


def thresholds_met(predictor, forecasts, labels):
    """Return the radii [T, S, K] of the intervals that went out."""
    radii = []
    for forecast, label in zip(forecasts, labels, strict=True):
        radii.append(predictor(forecast)[..., 1] - forecast)
        predictor.update(forecast, label)
    return torch.stack(radii)


def assert_follows(predictor, recurrence):
    # Whole numbers give ties. The spell of perfect forecasts drives ACI's level to 1.
    forecasts = (torch.randn(150, 2, 3, dtype=torch.float64) * 3).round()
    labels = (torch.randn(150, 2, dtype=torch.float64) * 3).round()
    forecasts[60:110] = labels[60:110, :, None]
    actual = thresholds_met(predictor, forecasts, labels).flatten(1).T
    scores = (labels[..., None] - forecasts).abs().flatten(1).T.tolist()
    expected = torch.tensor([list(recurrence(row)) for row in scores], dtype=torch.float64)
    assert_same(actual, expected, 1e-12)
    return expected


@pytest.mark.parametrize("window", [1, 9, 200])
def test_aci_follows_the_scalar_recurrence(window):
    aci = ACI(3, 0.3, num_streams=2, step=0.1, window=window)
    expected = assert_follows(aci, lambda scores: scalar.aci(scores, "0.3", "0.1", window))
    assert {INF, -INF, 0.0} <= set(expected.flatten().tolist())


@pytest.mark.parametrize("decay", [0.0, 0.55])
def test_the_tracker_follows_the_scalar_recurrence(decay):
    tracker = QuantileTracker(3, 0.213, num_streams=2, step=1.7, decay=decay, initial=0.5)
    assert_follows(tracker, lambda scores: scalar.quantile_tracker(scores, 0.213, 1.7, decay, 0.5))


def miss_rates_against_adversaries(predictor, steps, reach):
    """Stream 0 dodges every interval that it can, 1 hits each, and 2 does both by turns."""
    forecasts, misses = torch.zeros(3, 1), []
    for t in range(steps):
        lower, upper = predictor(forecasts)[:, 0].unbind(-1)
        dodges = torch.tensor([True, False, t // 80 % 2 == 0])
        labels = (upper + 1).clamp(0, reach) * dodges
        misses.append((labels < lower) | (upper < labels))
        predictor.update(forecasts, labels)
    rates = torch.stack(misses).double().cumsum(0) / torch.arange(1, steps + 1)[:, None]
    assert_same(predictor.miscoverage[:, 0], rates[-1], 1e-15)
    return rates


def test_aci_keeps_its_bound_at_every_step_against_adversaries():
    steps = torch.arange(1, 301)[:, None]
    bound = (0.8 + 0.05) / (0.05 * steps)
    adaptive, frozen = (
        miss_rates_against_adversaries(ACI(1, 0.2, num_streams=3, step=step, window=30), 300, 1e6)
        for step in (0.05, 1e-9)
    )
    assert ((adaptive - 0.2).abs() <= bound).all()
    assert ((frozen[-1] - 0.2).abs() > bound[-1]).all()


@pytest.mark.parametrize("decay", [0.0, 0.3])
def test_the_tracker_keeps_its_bound_at_every_step_against_adversaries(decay):
    tracker = QuantileTracker(1, 0.2, num_streams=3, step=2.0, decay=decay)
    rates = miss_rates_against_adversaries(tracker, 400, reach=3.0)
    bound = (3.0 + 2.0) / (2.0 * torch.arange(1, 401)[:, None] ** (1 - decay))
    assert ((rates - 0.2).abs() <= bound).all()
    assert bound[-1] < 0.04


@pytest.mark.parametrize(
    "build", [ACI, lambda *args, **options: QuantileTracker(*args, step=0.3, **options)]
)
def test_class_scores_and_own_scores_move_the_thresholds_as_forecasts_do(build):
    by_forecast, by_score, by_class = build(2, 0.3), build(2, 0.3), build(2, 0.3, num_classes=3)
    for scores, label in zip(torch.rand(40, 1, 2, 3), torch.randint(3, (40,)), strict=True):
        assert torch.equal(by_class(scores), scores <= by_score.thresholds[..., None])
        by_forecast.update(scores[..., label], 0.0)
        by_score.update_scores(scores[..., label])
        by_class.update(scores, label)
        assert_same([by_class.thresholds, by_score.thresholds], [by_forecast.thresholds] * 2)
    assert by_class.misses.min() > 0


def test_a_broken_prediction_gives_everything_and_is_not_counted():
    tracker = QuantileTracker(3, 0.5, step=2.0, initial=1.0)
    forecasts = [[0.0, math.nan, INF]]
    assert tracker(forecasts).tolist() == [[[-1, 1], [-INF, INF], [-INF, INF]]]
    tracker.update(forecasts, 5.0)
    tracker.update_scores([[math.nan, math.nan, 0.0]])
    assert (tracker.thresholds.tolist(), tracker.steps.tolist()) == ([[2, 1, 0]], [[1, 0, 1]])

    tracker = QuantileTracker(2, 0.5, step=2.0, initial=1.0, num_classes=2)
    scores = [[[0.0, INF], [math.nan, 9.0]]]
    assert tracker(scores).tolist() == [[[True, False], [True, True]]]
    tracker.update(scores, 1)
    assert tracker.thresholds.tolist() == [[2, 1]]


def test_the_rounded_interval_decides_the_miss():
    tracker = QuantileTracker(1, 0.1, step=1.0, initial=1.5)
    forecast, label = torch.tensor([[2.0**24]]), 2.0**24 + 2
    assert tracker(forecast)[0, 0, 1] == label
    tracker.update(forecast, label)
    assert tracker.misses == 0


def test_half_forecasts_give_float32_intervals():
    tracker = QuantileTracker(1, 0.1, step=1.0, initial=0.25)
    assert_same(tracker(torch.tensor([[4096.0]]).half()), torch.tensor([[[4095.75, 4096.25]]]))


def test_a_byte_label_of_255_is_not_missing():
    aci = ACI(1, 0.1, num_classes=256)
    aci.update(torch.rand(1, 1, 256), torch.tensor([255], dtype=torch.uint8))
    assert aci.steps == 1
