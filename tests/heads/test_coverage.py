"""Coverage over many random splits, with tolerances from the sampling error."""

import math

import pytest
import torch

import torchstable as ts
from benchmarks.audit import cases as audit
from benchmarks.audit.generators import GENERATORS, Generator
from tests.heads.data import classification, regression, seeded
from torchstable._calibration import auxiliary, calibrate
from torchstable._rules.proofs import Cells, Recalibration

ALPHA, CALIBRATION, TEST, SPLITS = 0.2, 200, 300, 40
ROUTES = {
    "stability": {"selector": ts.MinSE(math.log(2)), "recalibrate": False},
    "recalibration": {"selector": ts.Smallest()},
    "auto": {},
}


def rate_and_margin(rates):
    """Return the mean of independent rates, and four standard errors."""
    rates = torch.as_tensor(rates, dtype=torch.float64)
    return rates.mean(0), 4 * rates.std(0) / math.sqrt(len(rates))


def splits(make, count=SPLITS):
    for seed in range(count):
        outputs, targets = make(CALIBRATION + TEST, seed=seed)
        yield (
            outputs[:CALIBRATION],
            targets[:CALIBRATION],
            outputs[CALIBRATION:],
            targets[CALIBRATION:],
        )


def coverage(head, make, count=SPLITS):
    return rate_and_margin(
        [
            ts.metrics.coverage(head.calibrate(seen, truth)(new), new_truth).rate
            for seen, truth, new, new_truth in splits(make, count)
        ]
    )


def head_and_data(score, **options):
    if score in ("absolute", "scaled", "cqr"):
        head = ts.ConformalRegressor(ALPHA, score=score, **options)
        return head, lambda points, seed: regression(points, score, seed=seed)
    return ts.ConformalClassifier(ALPHA, score=score, **options), classification


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("score", ["lac", "aps", "raps", "saps", "absolute", "scaled", "cqr"])
def test_each_score_and_route(score, route):
    rate, margin = coverage(
        *head_and_data(score, **ROUTES[route]), 20 if route == "auto" else SPLITS
    )
    assert rate >= 1 - ALPHA - margin
    if route != "stability":  # One rank for the correction, one for the ceiling, one for ties.
        assert rate <= 1 - ALPHA + 3 / (0.75 * CALIBRATION) + margin


def coverage_of_a_rule_that_can_overfit():
    """A blend of 40 models has about as many parameters as there are auxiliary points."""
    rates, head = [], ts.ConformalRegressor(ALPHA)
    for seed in range(20):
        outputs, targets = regression(2100, "absolute", 40, seed)
        outputs[:, 15:] += 10  # So that no fixed pool will do.
        head.calibrate(outputs[:100], targets[:100])
        rates.append(ts.metrics.coverage(head(outputs[100:]), targets[100:]).rate)
    return rate_and_margin(rates)


def test_the_default_covers_where_its_rule_overfits():
    rate, margin = coverage_of_a_rule_that_can_overfit()
    assert rate >= 1 - ALPHA - margin


def test_control_calibrating_on_the_auxiliary_points_fails(monkeypatch):
    monkeypatch.setattr(
        calibrate, "split_at_random", lambda *given: (auxiliary.split_at_random(*given)[1],) * 2
    )
    rate, margin = coverage_of_a_rule_that_can_overfit()
    assert rate < 1 - ALPHA - margin


def sure_and_wrong(score, points):
    """Unsure models, each of which is now and then sure of a wrong class, and never two at once."""
    logits = 0.1 * torch.randn(points, 4, 5)
    logits[..., 1] += 20 * (torch.randint(25, (points, 1)) == torch.arange(4))
    return logits, torch.zeros(points, dtype=torch.int64)


@pytest.mark.parametrize("score", ["lac", "aps", "raps", "saps", "scaled", "cqr"])
def test_stability_holds_where_the_smallest_set_is_the_one_that_misses(score):
    """Benign data leaves so much slack that a plain argmin would pass on it."""
    case = audit.Case("stability", "MinSE", score, ROUTES["stability"])
    data = Generator(sure_and_wrong, 99) if score in ("aps", "raps") else GENERATORS["worst case"]
    rate, margin = rate_and_margin(audit.head_coverage(case, data, runs=400))
    assert rate >= 1 - audit.ALPHA - margin


class Boastful(ts.Smallest):
    """Takes the smallest set, and claims that this costs nothing."""

    def stability(self, num_candidates):
        return 1.0, 0.0


@pytest.mark.parametrize("score", ["lac", "aps", "scaled", "cqr"])
def test_control_the_naive_smallest_set_fails(score):
    empty = {"allow_empty": True} if score in ("lac", "aps") else {}
    head, make = head_and_data(score, selector=Boastful(), recalibrate=False, **empty)
    rate, margin = coverage(head, make, 3 * SPLITS if score == "aps" else SPLITS)
    assert rate < 1 - ALPHA - margin


@pytest.mark.parametrize(
    ("score", "options"),
    [
        ("lac", {"selector": ts.MinSE(0.3), "vote": True}),
        ("scaled", {"selector": ts.MinSE(0.3), "vote": True}),
        ("cqr", {"selector": lambda sizes: (-sizes).softmax(-1)}),
        ("aps", {"selector": lambda sizes: sizes.argmax(-1), "randomized": False}),
        ("lac", {"selector": ts.Smallest(), "allow_empty": True}),
        (["aps", "lac", lambda chances: -chances.log()], {"selector": ts.Smallest()}),
        ("scaled", {"blend": False}),
    ],
)
def test_other_recalibrated_rules_are_tight(score, options):
    rate, margin = coverage(*head_and_data(score, **options))
    assert 1 - ALPHA - margin <= rate <= 1 - ALPHA + 3 / (0.75 * CALIBRATION) + margin


@pytest.mark.parametrize("score", ["lac", "scaled"])
def test_a_stable_vote_halves_the_level_and_is_not_random(score):
    head, make = head_and_data(score, selector=ts.MinSE(math.log(2)), recalibrate=False, vote=True)
    rate, margin = coverage(head, make, 10)
    assert rate >= 1 - ALPHA - margin
    assert head.summary().candidate_alpha == pytest.approx((ALPHA / 4,) * 2)
    outputs = make(50, seed=0)[0]
    assert torch.equal(
        head(outputs, generator=seeded(1)).size, head(outputs, generator=seeded(2)).size
    )


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("conditional", ["group", "class", None])
def test_coverage_within_a_hard_group(route, conditional):
    """The models never know class 0. Without `conditional` that is the control, and fails."""
    head, rates = ts.ConformalClassifier(ALPHA, conditional=conditional, **ROUTES[route]), []
    for seed in range(15):
        logits, labels = classification(900, classes=4, seed=seed)
        logits[..., 0] -= 3
        groups = [
            {"groups": part * 7 - 3} if conditional == "group" else {} for part in labels.split(500)
        ]
        sets = head.calibrate(logits[:500], labels[:500], **groups[0])(logits[500:], **groups[1])
        by_class = ts.metrics.coverage_by_group(sets, labels[500:], labels[500:])
        rates.append([each.rate for each in by_class.values()])
    rate, margin = rate_and_margin(rates)
    assert bool((rate >= 1 - ALPHA - margin).all()) == (conditional is not None)


@pytest.mark.parametrize(
    ("points", "count", "shift", "paper", "corrected"),
    [(19, 5, 0, 0.885, 0.934), (49, 10, 0, 0.892, 0.912), (49, 10, 1, 0.799, 1.0)],
)
def test_the_corrected_rank_covers_and_the_papers_does_not(points, count, shift, paper, corrected):
    runs = 4000
    choices = torch.randint(count, (runs, points))
    scores = (
        torch.rand(runs, points, count, dtype=torch.float64) + shift * torch.eye(count)[choices]
    )
    groups = torch.arange(runs).repeat_interleave(points)
    found = Recalibration().thresholds(
        scores.flatten(0, 1), choices.flatten(), Cells(groups, runs), 0.1
    )
    ranks = ((1 - found.candidate_alphas) * (points + 1)).round().long()
    one_rank_lower = scores.sort(1).values[torch.arange(runs), ranks - 2]

    def covered(thresholds):  # Exactly, since the test point's score is uniform.
        return map(float, rate_and_margin((thresholds - shift).clamp(0, 1).mean(1)))

    rate, margin = covered(found.ladder.at(0.1))
    assert rate >= 0.9
    assert rate == pytest.approx(corrected, abs=margin + 0.002)
    rate, margin = covered(one_rank_lower)
    assert rate < 0.9 - margin
    assert rate == pytest.approx(paper, abs=margin + 0.002)


def test_effective_ranks_match_their_definition_on_tied_scores():
    scores, groups = torch.randint(6, (90, 3)).double(), torch.randint(3, (90,))
    choices = torch.randint(3, (90,))
    found = Recalibration().thresholds(scores, choices, Cells(groups, 3), 0.3)
    for group in range(3):
        own, picks = scores[groups == group], choices[groups == group]
        ranks = sorted(
            1 + int((own[:, k] < row[k]).sum()) for row, k in zip(own, picks, strict=True)
        )
        rank = ranks[math.ceil((len(own) + 1) * 7 / 10) - 1]
        assert torch.equal(found.ladder.at(0.3)[group], own.sort(0).values[rank])
