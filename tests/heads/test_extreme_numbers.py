"""Outputs at the edge of what their type can hold give the sets that exact arithmetic would."""

import copy
import itertools
import math

import pytest
import torch
from torch.nn.functional import one_hot

import torchstable as ts
from tests.heads.data import classification, regression, seeded

POINTS = 1500


def mean_size(sets):
    return float(sets.sum(-1).float().mean())


def assert_covers(rate, points=POINTS, alpha=0.1):
    assert rate >= 1 - alpha - 4 * math.sqrt(2 * alpha * (1 - alpha) / points)


def exact_sets(logits, labels, score, alpha=0.1):
    """Split conformal on log-probabilities, which cannot underflow. The top class is always in."""
    logs = logits.double().log_softmax(-1)
    if score == "aps":  # Without noise, the conformity is the probability ranked after a class.
        is_after = logs[:, None] < logs[:, :, None]
        logs = logs[:, None].where(is_after, -torch.inf).logsumexp(-1)
    logs = logs.scatter(-1, logits.argmax(-1, keepdim=True), torch.inf)
    of_labels = logs[:POINTS].gather(1, labels[:POINTS, None])[:, 0]
    return logs[POINTS:] >= of_labels.sort().values[int((POINTS + 1) * alpha) - 1]


@pytest.mark.parametrize("score", ["lac", "aps"])
@pytest.mark.parametrize("factor", [10, 100, 1e6])
def test_saturated_logits_give_the_exact_sets(score, factor):
    logits, labels = classification(2 * POINTS, count=1, classes=12)
    logits = logits * factor
    head = ts.ConformalClassifier(0.1, score=score, randomized=False)
    sets = head.calibrate(logits[:POINTS], labels[:POINTS])(logits[POINTS:]).sets
    exact = exact_sets(logits[:, 0], labels, score)
    assert (sets != exact).float().mean() < 0.02
    assert mean_size(exact) < 10
    assert_covers(ts.metrics.coverage(sets, labels[POINTS:]).rate)


def test_tiny_probabilities_give_the_exact_sets():
    logits, labels = classification(2 * POINTS, count=1, classes=12)
    probabilities = (20 * logits.double()).softmax(-1)
    head = ts.ConformalClassifier(0.1, from_logits=False)
    sets = head.calibrate(probabilities[:POINTS], labels[:POINTS])(probabilities[POINTS:]).sets
    assert mean_size(sets) == pytest.approx(
        mean_size(exact_sets(20 * logits[:, 0], labels, "lac")), 0.01
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"blend": False},
        {"selector": ts.Smallest()},
        {"recalibrate": False},
        {"conditional": "class"},
        {"selector": ts.MinSE(1.0), "vote": True},
        {"score": ["lac", "aps", "lac"], "selector": ts.Smallest()},
    ],
    ids=str,
)
def test_every_rule_takes_saturated_logits(options):
    logits, labels = classification(3 * POINTS, classes=12)
    sizes = []
    for factor in (1, 30):
        head = ts.ConformalClassifier(0.1, **options)
        head.calibrate(factor * logits[POINTS:], labels[POINTS:], generator=seeded())
        sets = copy.deepcopy(head)(factor * logits[:POINTS], generator=seeded()).sets
        assert_covers(ts.metrics.coverage(sets, labels[:POINTS]).rate)
        sizes.append(mean_size(sets))
    assert sizes[1] < min(1.35 * sizes[0], 11)


def test_a_lower_level_may_saturate_where_the_heads_own_does_not():
    logits, labels = classification(2 * POINTS, count=1, classes=12)
    head = ts.ConformalClassifier(0.5).calibrate(10 * logits[:POINTS], labels[:POINTS])
    exact = exact_sets(10 * logits[:, 0], labels, "lac", 0.05)
    sets = head.at(0.05)(10 * logits[POINTS:]).sets
    assert mean_size(sets) == pytest.approx(mean_size(exact), 0.01)


def votes(share_with_no_vote, points=1000):
    """Three models name the label, except on a share of the points."""
    labels = torch.arange(points) % 7
    is_wrong = torch.rand(points, generator=seeded()) < share_with_no_vote
    return one_hot((labels + is_wrong) % 7)[:, None].expand(-1, 3, -1).float(), labels


@pytest.mark.parametrize(
    "options",
    [{}, {"score": "aps"}, {"recalibrate": False}, {"score": lambda p: -p.log()}],
    ids=["auto", "aps", "stable", "own"],
)
def test_votes_that_miss_too_often_are_reported(options):
    outputs, labels = votes(0.15)
    head = ts.ConformalClassifier(0.1, from_logits=False, **options)
    with pytest.warns(UserWarning, match="every set will hold everything.*one-hot votes"):
        head.calibrate(outputs, labels, generator=seeded())
    assert head(outputs).sets.all()


def test_votes_that_miss_rarely_are_quiet_until_the_level_is_too_low():
    outputs, labels = votes(0.04)
    head = ts.ConformalClassifier(0.1, from_logits=False).calibrate(outputs, labels)
    assert mean_size(head(outputs).sets) == 1
    with pytest.warns(UserWarning, match="alpha=0.01, too many calibration points"):
        head.at(0.01)


def test_one_group_with_only_full_sets_is_reported():
    outputs, labels = (torch.cat(pair) for pair in zip(votes(0.02), votes(0.3), strict=True))
    head = ts.ConformalClassifier(0.1, from_logits=False, conditional="group")
    with pytest.warns(UserWarning, match="every set in some group will"):
        head.calibrate(outputs, labels, groups=torch.arange(2000) // 1000)


def test_infinite_predictions_that_give_only_whole_lines_are_reported():
    predictions, targets = regression(200, "absolute", count=1)
    predictions[:40] = torch.inf
    with pytest.warns(UserWarning, match="Infinite predictions do that"):
        ts.ConformalRegressor(0.1).calibrate(predictions, targets)


@pytest.mark.parametrize("score", ["absolute", "scaled", "cqr"])
@pytest.mark.parametrize("points", [10, 2000], ids=["plain blend", "learned"])
def test_large_float32_forecasts_cover_to_within_their_spacing(score, points):
    random = seeded()
    targets = 4e6 + 1000 * torch.randn(points + 4000, generator=random, dtype=torch.float64)
    means = targets[:, None] + 2 * torch.randn(len(targets), 3, generator=random)
    columns = {"scaled": (means, 0 * means + 2), "cqr": (means - 2, means + 2)}
    outputs = means if score == "absolute" else torch.stack(columns[score], -1)

    def mean_width(dtype):
        known, answers = outputs.to(dtype), targets.to(dtype)
        head = ts.ConformalRegressor(0.1, score=score)
        head.calibrate(known[:points], answers[:points], generator=seeded())
        return float(head(known[points:]).intervals.diff().mean())

    spacing = 0.25
    assert mean_width(torch.float32) == pytest.approx(mean_width(torch.float64), abs=2 * spacing)


@pytest.mark.parametrize("count", [3, 6])
def test_large_tied_forecasts_stay_covered_on_every_back_end(count):
    """The mean of six lies halfway between two floats for one point in six."""
    for seed in range(12):
        steps = torch.randint(-8, 9, (1, count + 1), generator=seeded(seed))
        forecasts, target = (4e6 + steps / 4).split([count, 1], 1)
        for calibrating, predicting in itertools.product(("cpu", "reference"), repeat=2):
            head = ts.ConformalRegressor(0.1)
            with ts.use_backend(calibrating):
                head.calibrate(forecasts.expand(10, -1), target[0].expand(10))
            with ts.use_backend(predicting):
                assert ts.metrics.coverage(head(forecasts), target[0]).rate == 1
