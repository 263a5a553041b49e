"""`head.at(alpha)`."""

import io
import itertools

import pytest
import torch

import torchstable as ts
from tests.heads.data import classification, regression, seeded
from tests.test_released_files import pickles

LOGITS, LABELS = classification(1200)
RULE = {"selector": ts.MinSE(0.4, 0.01)}


@pytest.mark.parametrize(
    "options",
    [{}, {"conditional": "class"}, {"vote": True}, {"positions": "each"}, {"positions": "mean"}],
    ids=str,
)
def test_stability_at_another_level_is_a_calibration_at_that_level(options):
    shape = (300, 4) if "positions" in options else (1200,)
    data = LOGITS.unflatten(0, shape), LABELS.view(shape)
    first, second = (
        ts.ConformalClassifier(alpha, recalibrate=False, **RULE, **options).calibrate(*data)
        for alpha in (0.3, 0.13)
    )
    moved = first.at(0.13)
    assert torch.equal(moved.thresholds, second.thresholds)
    assert (moved.alpha, moved.summary(), first.alpha) == (0.13, second.summary(), 0.3)
    second.load_state_dict(moved.state_dict())


@pytest.mark.parametrize(
    "options", [{}, RULE, {"conditional": "group"}, {"positions": "all"}], ids=str
)
def test_sets_are_nested_and_cover(options):
    shape = (2, 5000, 2) if "positions" in options else (2, 10_000)
    outputs, targets = (part.unflatten(0, shape) for part in regression(20_000))
    groups = {"groups": torch.arange(10_000) % 3} if "conditional" in options else {}
    head = ts.ConformalRegressor(0.1, score="scaled", **options).calibrate(
        outputs[0], targets[0], **groups
    )
    assert torch.equal(head.at(0.3).at(0.1).thresholds, head.thresholds)
    levels = (0.6, 0.3, 0.1, 0.02)
    found = [head.at(alpha)(outputs[1], **groups, generator=seeded()).intervals for alpha in levels]
    for inner, outer in itertools.pairwise(found):
        assert ((outer[..., 0] < inner[..., 0]) & (inner[..., 1] < outer[..., 1])).all()
    for alpha, intervals in zip(levels, found, strict=True):
        rate = ts.metrics.coverage(intervals, targets[1], positions="all").rate
        assert rate == pytest.approx(1 - alpha, abs=4 * (alpha * (1 - alpha) / 2000) ** 0.5)


def test_the_state_is_bounded_and_every_level_is_met_closely():
    points = 1_000_000
    head = ts.ConformalRegressor(0.1).calibrate(torch.zeros(points, 1), torch.arange(points) + 1)
    torch.save(head.state_dict(), file := io.BytesIO())
    assert file.tell() < 80_000
    assert float(head.thresholds) == 900_001
    for alpha in (1e-5, 0.001, 0.0371, 0.5, 0.99):
        missed = 1 - float(head.at(alpha).thresholds) / (points + 1)
        assert 0.996 * alpha - 1e-6 < missed <= alpha


def test_a_level_beyond_the_data_warns_and_holds_everything():
    head = ts.ConformalClassifier(0.1).calibrate(LOGITS[:99, :1], LABELS[:99])
    with pytest.warns(UserWarning, match="At least 999 are needed"):
        assert head.at(0.001)(LOGITS[:, :1]).sets.all()
    with pytest.raises(ValueError, match="alpha must be"):
        head.at(5)


def test_the_two_heads_share_no_state():
    head = ts.ConformalClassifier(0.1, selector=ts.MinSE(0.5, prior=[0.2, 0.3, 0.5])).calibrate(
        LOGITS, LABELS
    )
    before = head(LOGITS, generator=seeded()).sets
    head.at(0.2).calibrate(LOGITS[:200], LABELS[:200]).to("meta")
    assert torch.equal(head(LOGITS, generator=seeded()).sets, before)


def test_a_model_at_another_level_shares_its_models():
    model = ts.ConformalModel([torch.nn.Linear(6, 6)], ts.ConformalClassifier(0.1)).eval()
    other = model.calibrate([(LOGITS[:, 0], LABELS)], progress=False).at(0.3)
    assert other.models[0] is model.models[0]
    assert (model.head.alpha, other.head.alpha, other.training) == (0.1, 0.3, False)


def test_version_1_says_to_calibrate_again():
    with pytest.raises(RuntimeError, match="calibrate again"):
        pickles(1)["classifier"].at(0.05)
