"""Outputs in the models' own layouts give what the same points give when they lie flat."""

import numpy as np
import pytest
import torch

import torchstable as ts
from tests.heads.data import classification, regression, seeded
from torchstable._rules.proofs import SplitConformal

B, H, W, K, C = 40, 3, 5, 3, 6
ROUTES = {
    "auto": {},
    "smallest": {"selector": ts.Smallest()},
    "stability": {"recalibrate": False},
    "vote": {"selector": ts.MinSE(0.5), "vote": True},
    "own": {"selector": lambda sizes: sizes.argmin(1), "score": ["lac", "saps", torch.neg]},
}
LOGITS, LABELS = (part.unflatten(0, (B, H, W)) for part in classification(B * H * W))


def classifier(outputs, labels, **options):
    return ts.ConformalClassifier(0.2, **options).calibrate(outputs, labels, generator=seeded())


def run(head, outputs, **keywords):
    return head(outputs, generator=seeded(), **keywords)


@pytest.mark.parametrize("positions", ["mean", "each"])
@pytest.mark.parametrize("route", ROUTES)
def test_maps_and_tokens_agree(route, positions):
    options = ROUTES[route] | {"positions": positions}
    last = run(classifier(LOGITS, LABELS, **options), LOGITS)
    assert (last.sets.shape, last[1].shape) == ((B, H, W, C), (B, H, W))

    maps = [part.movedim(-1, 1).contiguous() for part in LOGITS.unbind(-2)]
    first = run(classifier(maps, LABELS[:, None], class_dim=1, **options), maps)
    assert torch.equal(first.sets, last.sets.movedim(-1, 1))
    assert torch.equal(first[1], last[1])

    tokens = LOGITS.flatten(1, 2).unbind(2)
    assert torch.equal(
        run(classifier(tokens, LABELS.flatten(1), **options), tokens).sets, last.sets.flatten(1, 2)
    )


def test_a_set_holds_the_classes_under_its_positions_threshold():
    head = classifier([LOGITS[..., 0, :]], LABELS, positions="each", allow_empty=True)
    scores = 1 - LOGITS[..., 0, :].double().softmax(-1)
    expected = scores.gather(-1, LABELS[..., None]).sort(0).values[32]  # ceil(41 * 0.8) = 33
    assert torch.equal(head([LOGITS[..., 0, :]]).sets, scores <= expected + 1e-9)
    with pytest.raises(ValueError, match=r"positions of shape \[2, 5\].*each of \[3, 5\]"):
        head([LOGITS[:, :2, :, 0]])


def test_the_mean_weighs_each_example_once_worked_by_hand():
    """Weights 1, then 1/2 each, then 1/4 each. Two of three examples' worth lie at or below 5."""
    errors = torch.tensor([[5.0, 0, 0, 0], [1, 9, 0, 0], [2, 3, 7, 8], [0, 0, 0, 0]])
    targets = np.ma.masked_equal(errors.numpy(), 0)
    head = ts.ConformalRegressor(0.5, positions="mean").calibrate([torch.zeros(4, 4)], targets)
    assert head.summary().calibration_points == 3
    assert [float(head.at(alpha).thresholds) for alpha in (0.5, 0.45, 0.375, 0.3)] == [5, 7, 8, 9]
    assert head([torch.zeros(2, 7)]).intervals.shape == (2, 7, 2)


def test_all_takes_the_worst_position_worked_by_hand():
    chances = torch.tensor([[0.9, 0.8], [0.6, 0.7], [0.3, 0.95]])
    options = {"binary": True, "from_logits": False, "allow_empty": True, "positions": "all"}
    head = ts.ConformalClassifier(0.5, **options).calibrate([chances], torch.ones(3, 2))
    assert float(head.thresholds) == pytest.approx(0.4)


@pytest.mark.parametrize("index", [-100, 255, 0])
def test_ignored_positions_count_for_nothing(index):
    labels = LABELS.masked_fill(LABELS == 0, 1)
    padded = torch.cat([labels, torch.full_like(labels, index)], 1)
    logits = torch.cat([LOGITS, torch.full_like(LOGITS, torch.nan)], 1)
    heads = (
        classifier(LOGITS, labels, recalibrate=False),
        classifier(logits, padded, recalibrate=False, ignore_index=index),
    )
    assert torch.equal(*(head.thresholds for head in heads))
    if index:
        with pytest.raises(ValueError, match=f"use ignore_index={index}"):
            classifier(logits, padded)


@pytest.mark.parametrize("from_logits", [True, False])
def test_one_logit_is_two_classes(from_logits):
    logits, labels = classification(600, classes=2)
    single, both = logits.diff()[..., 0], logits - logits[..., :1]
    single, both = (
        (single, both)
        if from_logits
        else (single.sigmoid(), torch.stack([1 - single.sigmoid(), single.sigmoid()], -1))
    )
    options = {"from_logits": from_logits, "selector": ts.Smallest()}
    expected = classifier(both, labels, **options)(both)
    for outputs in (single, single.unbind(1), single.split(1, 1), single[..., None]):
        head = classifier(outputs, labels[:, None].float(), binary=True, **options)
        assert all(map(torch.equal, head(outputs), expected))


def test_multi_label_and_binary_maps():
    logits, labels = LOGITS[..., 0], LABELS == 0
    sets = classifier(logits, labels, binary=True)(logits).sets
    assert sets.shape == (B, H, W, 2)
    for maps in (logits.unbind(-1), logits[:, None].unbind(-1)):
        assert torch.equal(
            classifier(maps, labels, binary=True, class_dim=1)(maps).sets, sets.movedim(-1, 1)
        )


@pytest.mark.parametrize("score", ["absolute", "scaled", "cqr"])
def test_each_horizon_is_its_own_split_conformal(score):
    outputs, targets = (part.unflatten(0, (200, 4)) for part in regression(800, score))
    groups, options = (
        torch.arange(200) % 2,
        {"score": score, "conditional": "group", "selector": ts.Smallest(), "recalibrate": False},
    )
    head = ts.ConformalRegressor(0.3, **options).calibrate(
        outputs.unbind(2), targets, groups=groups
    )
    found = head(outputs, groups=groups)
    assert found.intervals.shape == (200, 4, 2)
    for step in range(4):
        alone = ts.ConformalRegressor(0.3, **options).calibrate(
            outputs[:, step], targets[:, step], groups=groups
        )
        assert all(
            map(
                torch.equal,
                alone(outputs[:, step], groups=groups),
                (part[:, step] for part in found),
            )
        )


@pytest.mark.parametrize("positions", ["each", "all"])
def test_outputs_in_unlike_units_each_get_their_own_width(positions):
    outputs, targets = (part.unflatten(0, (1000, 2)) for part in regression(2000, "absolute"))
    units = torch.tensor([1e-3, 1e6])
    head = ts.ConformalRegressor(0.1, positions=positions).calibrate(
        outputs * units[:, None], targets * units
    )
    widths = head(outputs * units[:, None]).intervals.diff()[..., 0].mean(0) / units
    assert 0.8 < widths[0] / widths[1] < 1.25


def test_a_vote_of_intervals_keeps_the_layout():
    outputs, targets = (part.unflatten(0, (100, 2, 2)) for part in regression(400))
    head = ts.ConformalRegressor(0.2, score="scaled", selector=ts.MinSE(0.5), vote=True)
    union = head.calibrate(outputs, targets)(outputs)
    assert (union.intervals.shape, union.size.shape) == ((100, 2, 2, 3, 2), (100, 2, 2))
    assert ts.metrics.coverage(union, targets).rate == pytest.approx(
        float(union.contains(targets).double().mean())
    )


@pytest.mark.parametrize(
    ("outputs", "labels", "options", "message"),
    [
        (
            LOGITS,
            LABELS,
            {"positions": "all", "conditional": "class"},
            "one example has many classes",
        ),
        (LOGITS, LABELS, {"positions": "all", "recalibrate": False}, "no proof by stability"),
        (LOGITS, LABELS, {"class_dim": 1}, "must be a list of K tensors"),
        (LOGITS.unbind(-2), LABELS, {"class_dim": 7}, "class_dim must be an axis"),
        (LOGITS.unbind(-2), LABELS, {"class_dim": 1}, r"labels must have shape \[40, 5, 6\]"),
        (LOGITS[..., 0, :], LABELS, {}, r"pass \[logits\]"),
        (torch.randn(50, 3), torch.arange(50) % 2, {}, "binary=True"),
        ([torch.randn(50, 1)], torch.arange(50) % 2, {}, "binary=True"),
        ([torch.randn(50)], torch.arange(50) % 2, {}, "binary=True"),
    ],
)
def test_what_cannot_be_read_or_proved_is_refused(outputs, labels, options, message):
    with pytest.raises(ValueError, match=message):
        classifier(outputs, labels, **options)


def maps_of(sizes):
    for seed, size in enumerate(sizes):
        logits, labels = classification(4 * size * size, count=1, classes=3, seed=seed)
        yield logits.view(4, size, size, 3).movedim(-1, 1), labels.view(4, size, size)


def test_a_loader_of_large_maps_of_any_size_keeps_a_bounded_sample(monkeypatch):
    kept, original = [], SplitConformal.thresholds
    monkeypatch.setattr(
        SplitConformal, "thresholds", lambda *given: kept.append(len(given[1])) or original(*given)
    )
    thresholds = []
    for sizes in ([40, 50, 60] * 3, [160, 200, 240] * 3):
        model = ts.ConformalModel([torch.nn.Identity()], ts.ConformalClassifier(0.2, class_dim=1))
        thresholds.append(float(model.calibrate(maps_of(sizes), progress=False).head.thresholds))
    assert kept[1] < 1.05 * kept[0]
    assert thresholds[0] == pytest.approx(thresholds[1], abs=0.01)
    model = ts.ConformalModel(
        [torch.nn.Identity()], ts.ConformalClassifier(0.2, class_dim=1, positions="each")
    )
    with pytest.raises(ValueError, match="only positions='mean' lets the positions vary"):
        model.calibrate(maps_of([4, 5]), progress=False)
