"""`at(alpha, confidence=)` keeps its promise for the calibration in hand."""

import math
import pickle

import pytest
import torch
from scipy import optimize, special, stats

import torchstable as ts
from tests.heads.data import classification, regression, seeded
from torchstable._core.binomial import misses_among_candidates


def counting(points, count=1, **options):
    """Every model's scores are 1 to `points`, so a threshold tells how many are missed."""
    head = ts.ConformalRegressor(0.1, **options)
    extras = {"choices": torch.arange(points) % count} if "selector" in options else {}
    return head.calibrate(torch.zeros(points, count), torch.arange(points) + 1.0, **extras)


def test_one_score_at_the_sizes_worked_by_hand():
    assert counting(1000).at(0.1, confidence=0.9).thresholds.tolist() == [1000 - 87]
    assert counting(22).at(0.1, confidence=0.9).thresholds.tolist() == [22]
    with pytest.warns(UserWarning, match="with confidence=0.9.*At least 22"):
        assert counting(21).at(0.1, confidence=0.9).thresholds.tolist() == [math.inf]


@pytest.mark.parametrize(("points", "alpha", "confidence"), [(300, 0.05, 0.99), (2000, 0.5, 0.4)])
def test_one_score_against_scipy(points, alpha, confidence):
    misses = stats.binom.ppf(1 - confidence, points, alpha) - 1
    assert counting(points).at(alpha, confidence=confidence).thresholds.tolist() == [
        points - misses
    ]


def test_effective_ranks_allow_56_misses_and_one_rank_more():
    head = counting(1000, 4, selector="given").at(0.1, confidence=0.9)
    assert head.thresholds.tolist() == [1000 - 56 + 1] * 4
    needed = next(m for m in range(1000) if 4 * stats.binom.cdf(4, m, 0.1) <= 0.1)  # For e = 1.
    with pytest.warns(UserWarning, match=f"At least {needed} are"):
        counting(needed - 1, 4, selector="given").at(0.1, confidence=0.9)
    assert counting(needed, 4, selector="given").at(0.1, confidence=0.9).thresholds.isfinite().all()


def test_many_candidates_and_points_do_not_underflow():
    assert 0.09 * 10**7 < misses_among_candidates(10**7, 0.1, 0.1, candidates=100) < 10**6


def test_stability_shares_delta_among_the_candidates():
    head = counting(1000, 4, recalibrate=False).at(0.1, confidence=0.9)
    misses = stats.binom.ppf(0.1 / 4, 1000, 0.05) - 1
    assert head.thresholds.tolist() == [1000 - misses] * 4


@pytest.mark.parametrize("examples", [30, 400])
def test_the_mean_over_positions_by_hoeffding_or_bentkus(examples):
    def log_hoeffding(rate):
        return -examples * (special.rel_entr(rate, 0.1) + special.rel_entr(1 - rate, 0.9))

    by_hoeffding = examples * optimize.brentq(lambda r: log_hoeffding(r) - math.log(0.1), 0, 0.1)
    by_bentkus = stats.binom.ppf(0.1 / math.e, examples, 0.1) - 1
    targets = torch.randperm(8 * examples, generator=seeded()).view(-1, 8) + 1.0
    head = ts.ConformalRegressor(0.1, positions="mean").calibrate([0 * targets], targets)
    missed_positions = math.floor(8 * max(by_hoeffding, by_bentkus))
    assert head.at(0.1, confidence=0.9).thresholds.tolist() == [8 * examples - missed_positions]


def test_each_group_gets_the_rank_for_its_own_size():
    sizes = [1000, 22]
    targets = torch.cat([torch.arange(size) + 1.0 for size in sizes])
    groups = torch.repeat_interleave(torch.tensor(sizes))
    head = ts.ConformalRegressor(0.1, conditional="group").calibrate(
        [0 * targets], targets, groups=groups
    )
    assert head.at(0.1, confidence=0.9).thresholds[:, 0].tolist() == [913, 22, math.inf]


def test_few_calibrations_fall_short_where_the_usual_rank_often_does():
    """Each group is one calibration. With uniform errors, its threshold is its coverage."""
    runs, points = 2000, 100
    errors = torch.rand(runs * points, generator=seeded())
    head = ts.ConformalRegressor(0.1, conditional="group")
    head.calibrate([errors], 0 * errors, groups=torch.arange(len(errors)) % runs)
    usual, sure = (
        float((each.thresholds[:-1] < 0.9).float().mean())
        for each in (head, head.at(0.1, confidence=0.9))
    )
    assert sure < 0.1 + 3 * math.sqrt(0.09 / runs) < 0.4 < usual


def test_the_promise_is_shown_stored_and_kept():
    predictions, targets = regression(400, "absolute", count=1)
    usual = ts.ConformalRegressor(0.1).calibrate(predictions, targets)
    head = usual.at(0.1, confidence=0.95)
    assert "at least 90% for this calibration, with 95% confidence" in repr(head.summary())
    assert "miscoverage of each candidate" not in repr(head.summary())
    assert head.summary().expected_coverage(10**5)[0] > usual.summary().expected_coverage(10**5)[0]

    loaded = ts.ConformalRegressor(0.1)
    loaded.load_state_dict(head.state_dict())
    again = head.at(0.1, confidence=0.95).calibrate(predictions, targets)
    for other in (loaded, pickle.loads(pickle.dumps(head)), again):
        assert other.summary() == head.summary() != usual.summary()
        assert torch.equal(other.thresholds, head.thresholds)
    assert torch.equal(head.at(0.1).thresholds, usual.thresholds)
    assert head.at(0.1).summary() == usual.summary()


@pytest.mark.parametrize(("positions", "vote"), [((), True), ((4,), False)])
def test_what_has_no_proof_is_refused(positions, vote):
    logits, labels = classification(800)
    head = ts.ConformalClassifier(0.1, selector=ts.MinSE(0.5), vote=vote)
    head.calibrate(logits.unflatten(0, (-1, *positions)), labels.view(-1, *positions))
    with pytest.raises(ValueError, match="confidence has no proof"):
        head.at(0.1, confidence=0.9)


@pytest.mark.parametrize("confidence", [0, 1, 90, math.nan])
def test_a_bad_confidence(confidence):
    with pytest.raises(ValueError, match="confidence must be strictly between"):
        counting(30).at(0.1, confidence=confidence)
