"""Points that tie at a threshold stay covered, whichever implementations calibrate and predict."""

import itertools

import pytest
import torch

import torchstable as ts
from tests.heads.data import classification, regression, seeded
from torchstable._rules.label_blend import LabelBlend
from torchstable._rules.shaped_blend import ShapedBlend
from torchstable._scores.base import Operands
from torchstable._scores.intervals import regression_score
from torchstable._scores.labels import label_score

COPIES, BACKENDS = 60, ("cpu", "reference")
RULES = {"single": (1, {}), "blend": (3, {}), "smallest": (3, {"selector": ts.Smallest()})}


def share_covered(head, make, seeds=12):
    """Calibrate on copies of one point, so that every score ties, and predict that point."""
    hits = []
    for seed, calibrating in itertools.product(range(seeds), BACKENDS):
        outputs, targets = (part.expand(COPIES, *part.shape[1:]) for part in make(1, seed))
        with ts.use_backend(calibrating):
            head.calibrate(outputs, targets, auxiliary=make(200, 99), generator=seeded())
        for predicting in BACKENDS:
            with ts.use_backend(predicting):
                hits.append(ts.metrics.coverage(head(outputs[:1]), targets[:1]).rate)
    return sum(hits) / len(hits)


def labels_of(count, classes):
    return lambda points, seed: classification(points, count, classes, seed)


@pytest.mark.parametrize(
    ("score", "rule", "classes"),
    [
        *((score, "single", 150) for score in ("lac", "aps", "raps", "saps")),
        ("lac", "blend", 6),
        ("aps", "blend", 6),
        ("lac", "smallest", 6),
    ],
)
def test_labels(score, rule, classes):
    count, options = RULES[rule]
    head = ts.ConformalClassifier(0.1, score=score, randomized=False, **options)
    assert share_covered(head, labels_of(count, classes), 12 if rule == "single" else 4) == 1


def rates_at_own_scores(score, outputs, targets, pool):
    """Give each point its own score as the threshold, from the other implementation."""
    for calibrating, predicting in itertools.permutations(BACKENDS):
        with ts.use_backend(calibrating):
            thresholds, _ = pool.measure(score, outputs, targets, None, None)
        rows = torch.arange(len(targets))
        operands = Operands([outputs], thresholds, rows, None, outputs.shape[-1])
        with ts.use_backend(predicting):
            sets = score.kernel(pool.method(), 1, False).run(operands, pool.parameters, None, None)
        yield ts.metrics.coverage(sets, targets).rate


def labels_under_a_sharp_blend(score):
    logits, labels = 6 * torch.randn(3000, 3, 5), torch.randint(5, (3000,))
    gate = torch.tensor([0.3, -1, 0, 12, 0.9, 1.1, 0.6], dtype=torch.float64)
    pool = LabelBlend("blend", (0, 1, 2), 3, gate, power=0.125)
    score = label_score(score, from_logits=True, allow_empty=True)
    return min(rates_at_own_scores(score, logits, labels, pool))


def intervals_under_a_shaped_blend(score, offset):
    outputs, targets = regression(3000, score, 5)
    outputs = outputs.view(3000, 5, -1) + (
        torch.tensor([offset, 0]) if score == "scaled" else offset
    )
    gate = [0.3, -1, 0, 2, 1, 12, 0.9, 1.1, 0.6, 1, 1]
    law = [-0.04, -0.01, offset, 1, 30, 1.2, 0.7, -0.8, 0.9, 1.5, -2]
    pool = ShapedBlend("shaped", (0, 1, 2, 3, 4), 5, torch.tensor(gate + law, dtype=torch.float64))
    return min(rates_at_own_scores(regression_score(score), outputs, targets + offset, pool))


@pytest.mark.parametrize("score", ["lac", "aps", "saps"])
def test_a_sharp_blend_of_low_power(score):
    assert labels_under_a_sharp_blend(score) == 1


def test_control_a_sharp_blend_needs_its_own_allowance(monkeypatch):
    monkeypatch.setattr(LabelBlend, "rounding_error", lambda *_: 0.0)
    assert labels_under_a_sharp_blend("lac") < 1


@pytest.mark.parametrize("offset", [0.0, 1e5])
@pytest.mark.parametrize("score", ["absolute", "scaled", "cqr"])
def test_a_shaped_blend(score, offset):
    assert intervals_under_a_shaped_blend(score, offset) == 1


def test_control_a_shaped_blend_needs_its_margin(monkeypatch):
    monkeypatch.setattr("torchstable._rules.pools.MARGIN", 0.0)
    assert intervals_under_a_shaped_blend("scaled", 0.0) < 1


def test_control_with_no_margin_ties_are_lost(monkeypatch):
    monkeypatch.setattr("torchstable._scores.labels.MARGIN", 0.0)
    assert share_covered(ts.ConformalClassifier(0.1), labels_of(1, 150)) < 0.95


@pytest.mark.parametrize("score", ["lac", "aps"])
@pytest.mark.filterwarnings("ignore:every set will hold everything")
def test_classes_that_only_rounding_can_order(score):
    """Three models rotate their logits, so that every class ties in the mean."""
    head = ts.ConformalClassifier(0.1, score=score, randomized=False)
    for seed, label, calibrating, predicting in itertools.product(
        range(6), range(3), BACKENDS, BACKENDS
    ):
        row = 5 + torch.randn(3, generator=seeded(seed))
        logits = torch.stack([row.roll(k) for k in range(3)]).expand(9, 3, 3)
        with ts.use_backend(calibrating):
            head.calibrate(logits, [label] * 9)
        assert head.summary().rule == "blend"
        with ts.use_backend(predicting):
            assert head(logits[:1]).sets[0, label]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("score", ["absolute", "scaled", "cqr"])
def test_intervals(score, rule):
    count, options = RULES[rule]

    def make(points, seed):
        outputs, targets = regression(points, score, count, seed)
        shift = 290.0 * (seed % 2)
        return outputs + (
            torch.tensor([shift, 0]) if score == "scaled" else shift
        ), targets.double() + shift + 1e-9

    assert share_covered(ts.ConformalRegressor(0.1, score=score, **options), make, 6) == 1
