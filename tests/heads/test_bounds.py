"""`bounds=` clips a regressor's intervals, and loses no target."""

import io
import pickle

import numpy as np
import pytest
import torch

import torchstable as ts
from tests.heads.data import regression, seeded


def rainfall(points=600):
    predictions, targets = regression(points, "absolute")
    return predictions, targets.clamp(min=0)


@pytest.mark.parametrize(
    "options", [{}, {"selector": ts.Smallest()}, {"recalibrate": False}], ids=str
)
def test_intervals_are_clipped_and_nothing_else_changes(options):
    predictions, targets = rainfall()
    plain, clipped = (
        ts.ConformalRegressor(0.1, bounds=bounds, **options)
        .calibrate(predictions, targets, generator=seeded())
        .at(0.2)(predictions, generator=seeded())
        for bounds in (None, (0, None))
    )
    assert (plain.intervals < 0).any()
    assert torch.equal(clipped.intervals, plain.intervals.clamp(min=0))
    assert torch.equal(clipped.index, plain.index)


def test_values_worked_by_hand():
    head = ts.ConformalRegressor(0.5, bounds=(0, 10)).calibrate([[1.0]], [3.0])
    forecasts = torch.tensor([[1.0], [9.0], [-5.0], [torch.nan]], requires_grad=True)
    intervals = head(forecasts).intervals
    assert intervals.tolist() == [[0, 3], [7, 10], [0, 0], [0, 10]]
    intervals.sum().backward()
    assert forecasts.grad[:3, 0].tolist() == [1, 1, 0]


def test_a_vote_is_clipped():
    predictions, targets = rainfall()
    head = ts.ConformalRegressor(0.1, bounds=(0, None), selector=ts.MinSE(0.3), vote=True)
    union = head.calibrate(predictions, targets, generator=seeded())(predictions)
    assert union.intervals.nan_to_num(1).min() == 0
    assert union.contains(targets).float().mean() > 0.87


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_target_at_a_bound_that_float32_lacks_stays_covered(dtype):
    targets = torch.tensor([0.1, 0.7] * 10, dtype=torch.float64)
    predictions = torch.full((20, 1), 0.4, dtype=dtype)
    head = ts.ConformalRegressor(0.1, bounds=(0.1, 0.7)).calibrate(predictions, targets)
    assert ts.metrics.coverage(head(predictions), targets).rate == 1


def test_a_target_outside_is_refused_unless_it_is_missing():
    predictions, targets = rainfall(100)
    head = ts.ConformalRegressor(0.1, bounds=(1, None)).calibrate(predictions, targets + 1)
    before = head(predictions).intervals
    targets = (targets + 1).index_fill(0, torch.tensor(7), 0.5)
    with pytest.raises(ValueError, match=r"within bounds=\(1.0, None\), got 0.5 in row 7"):
        head.calibrate(predictions, targets)
    assert torch.equal(head(predictions).intervals, before)
    head.calibrate(predictions, np.ma.masked_less(targets.numpy(), 1))
    assert head.summary().calibration_points + head.summary().auxiliary_points == 99


@pytest.mark.parametrize("bounds", [0, (0,), (1, 0), (1, 1), (float("nan"), 1), ("0", 1)])
def test_bad_bounds(bounds):
    with pytest.raises((ValueError, TypeError), match="bounds must"):
        ts.ConformalRegressor(0.1, bounds=bounds)


def test_bounds_are_stored_and_exported():
    predictions, targets = rainfall(100)
    head = ts.ConformalRegressor(0.1, bounds=(0, None)).calibrate(predictions, targets)
    expected = head(predictions).intervals
    torch.save(head.state_dict(), file := io.BytesIO())
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    loaded = ts.ConformalRegressor(0.1, bounds=[0, float("inf")], objective="width")
    loaded.load_state_dict(state)
    program = ts.export(head, predictions).module()
    for other in (loaded, pickle.loads(pickle.dumps(head)), program):
        torch.testing.assert_close(other(predictions)[0], expected)
    with pytest.raises(ValueError, match="saved with bounds"):
        ts.ConformalRegressor(0.1).load_state_dict(state)
