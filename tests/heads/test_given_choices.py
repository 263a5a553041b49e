"""With selector="given", any function of the input may choose the model."""

import math
import pickle

import numpy as np
import pytest
import torch

import torchstable as ts
from tests.heads.data import classification, regression, seeded


def test_a_router_that_picks_the_worst_model_is_still_covered():
    """Each group is one calibration. The control calibrates each model alone, and then routes."""
    runs, points = 500, 49

    def draw(count):
        errors = torch.rand(runs * count, 4, generator=random)
        return errors, torch.zeros(runs * count), errors.argmax(1), torch.arange(len(errors)) % runs

    random = seeded()
    (errors, zeros, choices, groups), new = draw(points), draw(100)
    head = ts.ConformalRegressor(0.1, selector="given", conditional="group")
    head.calibrate(errors, zeros, choices=choices, groups=groups)
    intervals, index = head(new[0], choices=new[2], groups=new[3])
    assert torch.equal(index, new[2])
    assert head.summary().auxiliary_points == 0

    floor = 0.9 - 4 * math.sqrt(0.09 * (1 / points + 1 / 100) / runs)
    assert ts.metrics.coverage(intervals, new[1]).rate > floor
    alone = ts.conformal_threshold(errors, 0.1)
    assert (new[0].amax(1) <= alone[new[2]]).float().mean() < floor


def test_thresholds_worked_by_hand():
    """The effective ranks are 1, 2, 2, 1, so the third smallest is 2, and one more is 3."""
    scores = torch.tensor([[1.0, 40], [2, 30], [3, 20], [4, 10]])
    head = ts.ConformalRegressor(0.4, selector="given")
    head.calibrate(scores, torch.zeros(4), choices=np.array([False, False, True, True]))
    assert head(torch.zeros(2, 2), choices=[0, 1]).intervals.tolist() == [[-3, 3], [-30, 30]]


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_a_cascade_need_not_run_the_models_that_it_does_not_choose(backend):
    logits, labels = classification(300)
    choices = torch.arange(300) % 3
    head = ts.ConformalClassifier(0.1, selector="given").calibrate(logits, labels, choices=choices)
    only_chosen = logits.masked_fill((torch.arange(3) != choices[:, None])[..., None], torch.nan)
    with ts.use_backend(backend):
        assert torch.equal(
            head(only_chosen, choices=choices).sets, head(logits, choices=choices).sets
        )


@pytest.mark.parametrize("positions", ["each", "mean", "all"])
def test_one_choice_for_an_example_serves_its_positions(positions):
    predictions, targets = regression(1200, "absolute")
    predictions, targets = predictions.view(200, 2, 3, 3), targets.view(200, 2, 3)
    choices = torch.arange(200) % 3
    results = []
    for given in (choices, choices[:, None, None].expand(200, 2, 3)):
        head = ts.ConformalRegressor(0.1, selector="given", positions=positions)
        head.calibrate(predictions, targets, choices=given, generator=seeded())
        results.append(head(predictions, choices=given))
    assert torch.equal(results[0].intervals, results[1].intervals)
    assert torch.equal(results[0].index, choices[:, None, None].expand(200, 2, 3))
    assert (
        ts.metrics.coverage(results[0], targets, positions=positions.replace("each", "mean")).rate
        > 0.85
    )


def test_a_repeated_call_reads_and_checks_its_own_choices():
    logits, labels = classification(200)
    head = ts.ConformalClassifier(0.1, selector="given").calibrate(
        logits, labels, choices=labels % 3
    )
    for choices in (labels % 3, (labels % 2).int(), torch.stack([labels % 2] * 2, 1)[:, 0]):
        with ts.use_backend("reference"):
            expected = head(logits, choices=choices)
        torch.testing.assert_close(head(logits, choices=choices), expected)
    for choices in (labels, None, labels[1:] % 3):
        with pytest.raises(ValueError, match="choices"):
            head(logits, choices=choices)


def test_it_is_stored():
    logits, labels = classification(200)
    choices = torch.arange(200) % 3
    head = ts.ConformalClassifier(0.1, selector="given").calibrate(logits, labels, choices=choices)
    loaded = ts.ConformalClassifier(0.1, selector="given")
    loaded.load_state_dict(head.state_dict())
    for other in (loaded, pickle.loads(pickle.dumps(head))):
        assert torch.equal(other(logits, choices=choices).sets, head(logits, choices=choices).sets)
    with pytest.raises(ValueError, match="saved with selector='given'"):
        ts.ConformalClassifier(0.1).load_state_dict(head.state_dict())


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    ("choices", "message"),
    [
        (None, "choices is needed"),
        (torch.full((50,), 3), "numbers from 0 to ., got 3"),
        (torch.full((50,), -1), "got -1"),
        (torch.zeros(50), "must be integers"),
        (torch.zeros(49, dtype=torch.int64), r"must have shape \[50\]"),
    ],
)
def test_bad_choices(choices, message, count):
    logits, labels = classification(50, count)
    head = ts.ConformalClassifier(0.2, selector="given")
    with pytest.raises(ValueError, match=message):
        head.calibrate(logits, labels, choices=choices)
    head.calibrate(logits, labels, choices=[0] * 50)
    with pytest.raises(ValueError, match=message):
        head(logits, choices=choices)


@pytest.mark.parametrize("vote", [False, True])
def test_choices_need_that_selector(vote):
    logits, labels = classification(200)
    head = ts.ConformalClassifier(0.2, vote=vote, recalibrate=False).calibrate(logits, labels)
    for call in (
        lambda **given: head.calibrate(logits, labels, **given),
        lambda **given: head(logits, **given),
    ):
        with pytest.raises(ValueError, match="needs a head built with selector='given'"):
            call(choices=[0] * 200)


@pytest.mark.parametrize("options", [{"recalibrate": False}, {"vote": True}, {"max_models": 1}])
def test_options_that_cannot_go_with_it(options):
    with pytest.raises(ValueError, match=f"selector='given'.*{next(iter(options))}"):
        ts.ConformalClassifier(0.1, selector="given", **options)
