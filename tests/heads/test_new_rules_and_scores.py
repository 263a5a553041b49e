"""A rule or a score that is defined only here works everywhere, with no kernel.

These classes are also the examples that docs/contributing.md points to.
"""

import json
import math
import pickle

import pytest
import torch

import torchstable as ts
from tests.heads.data import classification, seeded
from torchstable._rules import table
from torchstable._rules.base import FOLDS
from torchstable._rules.median import Median
from torchstable._rules.pools import Fit, IntervalPool, LabelPool, Pooled
from torchstable._scores.intervals import REGRESSION_SCORES, CQRScore, RegressionScore
from torchstable._scores.label_base import LabelScore
from torchstable._scores.labels import LABEL_SCORES, APSScore

ALPHA, CALIBRATION, TEST = 0.2, 1500, 4000
# Four standard errors of the coverage, for a calibration on half of the points.
TOLERANCE = 4 * math.sqrt(ALPHA * (1 - ALPHA) * (2 / CALIBRATION + 1 / TEST))


class MarginScore(LabelScore):
    """How far a class lies behind the top one."""

    def score_classes(self, probabilities, noise):
        return probabilities.amax(-1, keepdim=True) - probabilities


class RelativeScore(RegressionScore):
    """The error, as a share of 1 + |forecast|."""

    def score_predictions(self, predictions, targets):
        return (targets - predictions[..., 0]).abs() / (1 + predictions[..., 0].abs())

    def interval(self, predictions, thresholds):
        radii = thresholds * (1 + predictions[..., 0].abs())
        return predictions[..., 0] - radii, predictions[..., 0] + radii


class Product(LabelPool):
    """The product of the probabilities, which is right for independent evidence."""

    stored_name = "product"

    @classmethod
    def without_data(cls, score, models, index):
        return [cls("product", models, index)]

    def combine(self, score, outputs):
        product = score.probabilities(outputs).prod(1, keepdim=True)
        return product / product.sum(-1, keepdim=True)


class Linear(IntervalPool):
    """A least-squares combination. Its parameters are the K weights, which may be negative."""

    stored_name = "linear"

    @classmethod
    def fit(cls, points):
        def on(rows):
            forecasts = points.outputs[rows, :, 0].cpu().double()
            weights = torch.linalg.lstsq(forecasts, points.targets[rows, None].double()).solution
            return cls("linear", points.models, points.pool_index, weights[:, 0])

        class LinearFit(Fit):
            pool = on(slice(None))

            def without_folds(self):
                return [on(points.folds() != fold) for fold in range(FOLDS)]

        return LinearFit()

    def combine(self, score, outputs):
        weights = self.parameters.to(outputs.dtype)
        return Pooled((outputs * weights[:, None]).sum(1, keepdim=True))


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(LABEL_SCORES, "margin", MarginScore())
    monkeypatch.setitem(REGRESSION_SCORES, "relative", RelativeScore())
    monkeypatch.setattr(table, "RULES", [*table.RULES, Product, Linear])


def independent_evidence(points, seed):
    """Each of 12 models' logits are the true log likelihoods of its own weak evidence."""
    random = seeded(seed)
    labels = torch.randint(12, (points,), generator=random)
    evidence = torch.randn(points, 12, 12, generator=random) + 0.4 * torch.eye(12)[labels, None]
    return 0.4 * evidence, labels


def shared_errors(points, seed):
    """Only a negative weight cancels the error that the two models share."""
    targets, shared, own = torch.randn(3, points, generator=seeded(seed))
    return targets[:, None] + shared[:, None] * torch.tensor([1, 2]) + 0.01 * own[:, None], targets


def three_classifiers(points, seed):
    return classification(points, seed=seed)


SMALLEST = {"selector": ts.Smallest()}
CASES = {
    "label score": (ts.ConformalClassifier, {"score": "margin"}, three_classifiers, None),
    "label score, smallest": (
        ts.ConformalClassifier,
        {"score": ["margin", "lac", "margin"], **SMALLEST},
        three_classifiers,
        "Smallest()",
    ),
    "regression score": (
        ts.ConformalRegressor,
        {"score": "relative", **SMALLEST},
        shared_errors,
        None,
    ),
    "interval pool": (ts.ConformalRegressor, {}, shared_errors, "linear"),
    "both": (ts.ConformalRegressor, {"score": "relative"}, shared_errors, "linear"),
    "pool that votes": (ts.ConformalRegressor, {"vote": True}, shared_errors, "linear"),
}
every_case = pytest.mark.parametrize("name", CASES)


def calibrated(name):
    kind, options, draw, rule = CASES[name]
    head = kind(ALPHA, **options).calibrate(*draw(CALIBRATION, 0), generator=seeded())
    assert rule in (None, head.summary().rule)
    return head


def assert_same(found, expected):
    torch.testing.assert_close(tuple(found), tuple(expected), equal_nan=True)


@every_case
def test_it_covers_at_any_level(name):
    head, (outputs, targets) = calibrated(name), CASES[name][2](TEST, 1)
    assert ts.metrics.coverage(head(outputs), targets).rate == pytest.approx(0.8, abs=TOLERANCE)
    rate = ts.metrics.coverage(head.at(0.05)(outputs), targets).rate
    assert rate == pytest.approx(0.95, abs=TOLERANCE)


@every_case
def test_it_is_saved_and_exported(name):
    head, (kind, options, draw, _) = calibrated(name), CASES[name]
    outputs, loaded = draw(30, 1)[0], kind(ALPHA, **options)
    loaded.load_state_dict(head.state_dict())
    for twin in (loaded, pickle.loads(pickle.dumps(head)), ts.export(head, outputs[:4]).module()):
        assert_same(twin(outputs), head(outputs))


@pytest.mark.parametrize("name", ["label score", "both"])
def test_it_compiles(name):
    torch.compiler.reset()
    head, outputs = calibrated(name), CASES[name][2](30, 1)[0]
    assert_same(torch.compile(head, fullgraph=True, backend="eager")(outputs), head(outputs))


@pytest.mark.parametrize("score", ["lac", "margin"])
def test_a_label_pool_that_needs_no_data(score, monkeypatch):
    """It comes first in the table, so it serves where the points are too few to compare rules."""
    monkeypatch.setattr(table, "RULES", [Product, *table.RULES])
    logits, labels = independent_evidence(14, 0)
    head = ts.ConformalClassifier(ALPHA, score=score).calibrate(logits, labels)
    assert head.summary().rule == "product"
    by_hand = ts.ConformalClassifier(ALPHA, score=score).calibrate([logits.sum(1)], labels)
    new = independent_evidence(200, 1)[0]
    assert torch.equal(head(new).sets, by_hand([new.sum(1)]).sets)
    head.calibrate(*independent_evidence(200, 0))
    assert "product" in [each.rule for each in head.summary().comparison]


def test_the_online_heads_take_the_scores():
    logits, labels = classification(2000)
    head = ts.online.OnlineClassifier(3, ALPHA, num_classes=6, score="margin")
    head.replay(logits[:, None], labels)
    assert float(head.miscoverage) == pytest.approx(ALPHA, abs=51 / 2000)
    forecasts, targets = shared_errors(2000, 0)
    head = ts.online.OnlineRegressor(2, ALPHA, score="relative")
    head.replay(forecasts[:, None], targets)
    assert float(head.miscoverage) == pytest.approx(ALPHA, abs=0.03)


def test_an_unknown_name_raises_and_changes_nothing(monkeypatch):
    state, head = calibrated("interval pool").state_dict(), ts.ConformalRegressor(ALPHA)
    assert json.loads(bytes(state["_extra_state"]))["facts"]["calibration"]["rule"][0] == "linear"
    before = head.calibrate([[0.0]] * 9, range(9)).thresholds.clone()
    monkeypatch.undo()
    with pytest.raises(ValueError, match="the rule 'linear'"):
        head.load_state_dict(state)
    assert torch.equal(head.thresholds, before)
    for kind, score in ((ts.ConformalClassifier, "margin"), (ts.ConformalRegressor, "relative")):
        with pytest.raises(ValueError, match="score must be one of"):
            kind(ALPHA, score=score)


class SkewedCQR(CQRScore):
    """A subclass of a score that has kernels, whose own formula must be the one that runs."""

    def score_predictions(self, predictions, targets):
        return super().score_predictions(predictions, targets) / 3

    def interval(self, predictions, thresholds):
        return super().interval(predictions, 3 * thresholds)


class Lowest(Median):
    stored_name = "lowest"

    def combine(self, score, outputs):
        return Pooled(outputs.amin(1, keepdim=True))


def test_a_subclass_does_not_inherit_the_kernel_of_another_formula(monkeypatch):
    monkeypatch.setitem(REGRESSION_SCORES, "skewed", SkewedCQR())
    head = ts.ConformalRegressor(0.5, score="skewed").calibrate([[[0.0, 1.0]]], [4.0])
    assert head(torch.tensor([[[0.0, 1.0]]])).intervals.tolist() == [[-3, 4]]

    monkeypatch.setattr(table, "RULES", [Lowest, *table.RULES])
    head = ts.ConformalRegressor(0.5).calibrate([[0.0, 5.0, 9.0]], [1.0])
    assert head(torch.tensor([[0.0, 5.0, 9.0]])).intervals[0].tolist() == pytest.approx(
        [-1, 1], abs=1e-3
    )
    with pytest.raises(TypeError, match="stored_name"):
        type("Nameless", (Median,), {})
    with pytest.raises(TypeError, match="subclass LabelScore"):
        type("Changed", (APSScore,), {"conformity": lambda self, classes: classes.own})
