"""Known bounds on the labels: intervals are clipped, no miss changes, and other labels raise."""

import copy
import math
import pickle

import pytest
import torch

import torchstable as ts
from tests.devices import OnlyOn
from tests.online.loops import assert_same
from tests.online.test_heads import DELAYS, HEADS, S, looped, series
from torchstable.online import OnlineRegressor


@pytest.fixture(params=["auto", "reference"])
def backend(request):
    with ts.use_backend(request.param):
        yield


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("name", ["absolute", "cqr", "own interval"])
def test_intervals_are_clipped_and_the_head_learns_as_without_bounds(name):
    outputs, labels = series(name, 16)
    labels = labels.clamp(0, 4)
    free, bounded, replayed = (
        HEADS[name](0.3, num_streams=S, delay=DELAYS, bounds=bounds)
        for bounds in (None, (0, 4), (0, 4))
    )
    whole, _ = looped(free, outputs, labels)
    assert whole.isinf().any()
    assert_same(looped(bounded, outputs, labels)[0], whole.clamp(0, 4))
    assert_same(replayed.replay(outputs, labels).intervals, whole.clamp(0, 4), 1e-5)
    assert_same([bounded.misses, bounded.excess], [free.misses, free.excess])


@pytest.mark.usefixtures("backend")
def test_an_interval_that_lies_outside_is_the_nearest_bound_and_a_miss():
    head = OnlineRegressor(1, 0.5, bounds=(0, None))
    assert head(torch.ones(1, 1)).intervals.tolist() == [[0, math.inf]]
    head.update(2.0)
    assert head(torch.tensor([[-100.0]])).intervals.tolist() == [[0, 0]]
    head.update(0.0)
    assert head.misses.tolist() == [1]


@pytest.mark.usefixtures("backend")
def test_a_label_outside_raises_and_changes_nothing():
    head = OnlineRegressor(1, 0.1, num_streams=2, bounds=(0, 1))
    head(torch.zeros(2, 1))
    before = copy.deepcopy(head.state_dict())
    for labels in (torch.tensor([0.5, -1e-30]), [math.nan, 2]):
        with pytest.raises(ValueError, match=r"bounds=\(0.0, 1.0\), got .* stream 1: widen"):
            head.update(labels)
    with pytest.raises(ValueError, match="widen the bounds"):
        head.replay(torch.zeros(2, 2, 1), [[0, 1], [1, 2]])
    assert_same(head.state_dict(), before)
    head.update([math.nan, 1])
    assert head.steps.tolist() == [0, 1]


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_rounding_cuts_off_no_label_at_a_bound(dtype):
    """The nearest float32 is above 0.1 and below 0.7, so both would round inwards."""
    head = OnlineRegressor(1, 0.1, num_streams=2, bounds=(0.1, 0.7))
    labels = torch.tensor([0.1, 0.7], dtype=torch.float64)
    assert ts.metrics.coverage(head(torch.zeros(2, 1, dtype=dtype)), labels).rate == 1
    head.update(labels)


def test_a_rounded_label_is_taken_only_if_the_intervals_are_rounded_alike():
    head = OnlineRegressor(1, 0.1, bounds=(0, 0.1))
    label = torch.tensor([0.1])  # It is a little above the bound.
    assert ts.metrics.coverage(head(torch.zeros(1, 1)), label).rate == 1
    head.update(label)
    head(torch.zeros(1, 1).double())
    with pytest.raises(ValueError, match="widen the bounds"):
        head.update(label)


def test_bounds_are_stored_and_a_prediction_reads_no_value():
    head = OnlineRegressor(1, 0.1, bounds=[0, math.inf])
    OnlineRegressor(1, 0.1, bounds=(0, None)).load_state_dict(head.state_dict())
    with pytest.raises(ValueError, match=r"saved with bounds=\[0.0, None\]"):
        OnlineRegressor(1, 0.1).load_state_dict(head.state_dict())
    twin = pickle.loads(pickle.dumps(head))
    compiled = torch.compile(twin, backend="eager", fullgraph=True)
    assert compiled(torch.ones(1, 1).double()).intervals.tolist() == [[0, math.inf]]
    head.to("meta")
    with OnlyOn("meta"):
        assert head(torch.ones(1, 1, device="meta")).intervals.is_meta
