"""Coverage over examples with many positions. Each run is a group of one calibration."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torchstable as ts
from tests.heads.data import classification, regression, seeded
from tests.heads.test_coverage import rate_and_margin
from torchstable._rules.proofs import Cells, Recalibration, running_sum

RUNS, EXAMPLES, POSITIONS, ALPHA = 2000, 29, 12, 0.1


def examples(count):
    """An example's positions err together, and later ones more."""
    shared = torch.randn(count, 1, 3) + 0.3 * torch.randn(count, POSITIONS, 3)
    scales = (0.3 * torch.randn(count, 1, 3) + 0.05 * torch.randn(count, POSITIONS, 3)).exp()
    growth = torch.linspace(1, 1.2, POSITIONS)[:, None]
    targets = 100 * torch.randn(count, POSITIONS)
    return torch.stack([targets[..., None] + shared * scales * growth, scales], -1), targets


def hits(options, flatten=False):
    """Return whether each position of a few test examples of each run is covered."""
    lay = (lambda part: part.flatten(0, 1)) if flatten else (lambda part: part)
    runs = torch.arange(RUNS).repeat_interleave(POSITIONS if flatten else 1)
    head = ts.ConformalRegressor(ALPHA, score="scaled", conditional="group", **options)
    head.calibrate(
        *map(lay, examples(RUNS * EXAMPLES)),
        groups=runs.repeat(EXAMPLES),
        auxiliary=tuple(map(lay, examples(300))),
    )
    outputs, targets = map(lay, examples(RUNS * 10))
    result = head(outputs, groups=runs.repeat(10))
    covered = (
        result.contains(targets)
        if options.get("vote")
        else (result.intervals[..., 0] <= targets) & (result.intervals[..., 1] >= targets)
    )
    return covered.view(10, RUNS, POSITIONS).double()


@pytest.mark.filterwarnings("ignore:.*too few")
@pytest.mark.parametrize("positions", ["mean", "each", "all"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"selector": ts.Smallest()},
        {"selector": ts.MinSE(0.5), "vote": True},
        {"selector": ts.Smallest(), "recalibrate": False},
    ],
    ids=["auto", "recalibration", "vote", "stability"],
)
def test_each_promise_on_each_route(options, positions):
    covered = hits(options | {"positions": positions})
    by_run = {"mean": covered.mean(2), "each": covered, "all": covered.amin(2)}[positions].mean(0)
    rate, margin = rate_and_margin(by_run)
    assert (rate >= 1 - ALPHA - margin).all()
    if not options:
        assert (rate <= 1 - ALPHA + 1 / (EXAMPLES + 1) + margin).all()


def test_control_positions_taken_as_points_fall_short():
    runs = [hits({}, flatten=True).mean((0, 2)) for _ in range(6)]  # The shortfall is under 0.01.
    rate, margin = rate_and_margin(torch.cat(runs))
    assert rate < 1 - ALPHA - margin


@pytest.mark.parametrize(("shift", "expected"), [(0, 0.946), (3, 1.0)])
def test_selection_adds_one_examples_weight(shift, expected):
    runs, length, count = 600, 40, 4
    choices = torch.randint(count, (runs, EXAMPLES, 1)).expand(-1, -1, length)
    scores = torch.randn(runs, EXAMPLES, 1, count) + 0.3 * torch.randn(
        runs, EXAMPLES, length, count
    )
    scores = (scores + shift * torch.eye(count)[choices]).double().flatten(0, 2)
    cells, weights = (
        torch.arange(runs).repeat_interleave(EXAMPLES * length),
        torch.full((len(scores),), 1 / length, dtype=torch.float64),
    )
    found = Recalibration().thresholds(
        scores, choices.flatten(), Cells(cells, runs, weights), ALPHA
    )
    thresholds = found.ladder.at(ALPHA)
    rate, margin = rate_and_margin(
        torch.special.ndtr((thresholds - shift) / math.sqrt(1.09)).mean(1)
    )
    assert float(rate) == pytest.approx(expected, abs=float(margin) + 0.002)


@pytest.mark.parametrize(("conditional", "holds"), [("class", True), (None, False)])
def test_a_small_hard_class_of_a_large_map(conditional, holds):
    """Its pixels are too few for a plain sample of the map to find."""

    def maps(count):
        labels = (torch.rand(count, 6000) < 0.001).long()
        return [
            (3 - 5 * (1 - labels)) * (1 - labels)
            + torch.randn(count, 1)
            + 0.3 * torch.randn(count, 6000)
        ], labels

    rates = []
    for _ in range(25):
        head = ts.ConformalClassifier(0.2, binary=True, conditional=conditional).calibrate(
            *maps(20)
        )
        logits, labels = maps(20)
        rates.append(ts.metrics.coverage_by_group(head(logits), labels, labels)[1].rate)
    rate, margin = rate_and_margin(rates)
    assert bool(rate >= 0.8 - margin) == holds


def test_copies_of_a_point_are_positions_of_one_example():
    """As points, the copies fall on both sides of the split, and are counted ten times."""

    def copies(count):
        errors = torch.randn(count, 1, 10) + 0.01 * torch.randn(count, 10, 10)
        return errors, torch.zeros(count, 10)

    rates = {"positions": [], "points": []}
    for _ in range(40):
        (seen, truth), (new, new_truth) = copies(100), copies(300)
        head = ts.ConformalRegressor(ALPHA, blend=False, positions="mean").calibrate(seen, truth)
        rates["positions"].append(ts.metrics.coverage(head(new[:, :1]), new_truth[:, :1]).rate)
        head.calibrate(seen.flatten(0, 1), truth.flatten())
        rates["points"].append(ts.metrics.coverage(head(new[:, 0]), new_truth[:, 0]).rate)
    (sound, margin), (naive, naive_margin) = map(rate_and_margin, rates.values())
    assert naive + naive_margin < 1 - ALPHA <= sound + margin


def test_the_weights_of_many_examples_add_up_with_no_growing_error():
    """Ranks are compared to 1e-8 of an example, which a plain sum in float64 would miss."""
    weights = torch.full((1_500_000,), 1 / 3, dtype=torch.float64)
    whole_examples = torch.arange(1, 500_001)
    assert (running_sum(weights)[2::3] - whole_examples).abs().max() < 1e-9
    assert (weights.cumsum(0)[2::3] - whole_examples).abs().max() > 1e-8


def sentences(kind, count=200, length=5):
    """Return a head's class and options, a stack [B, T, K, ...] and its targets."""
    if kind in ("lac", "aps", "binary"):
        outputs, targets = classification(count * length, classes=2 if kind == "binary" else 6)
        outputs = outputs.diff()[..., 0] if kind == "binary" else outputs
        options = {"binary": True} if kind == "binary" else {"score": kind}
        build = partial(ts.ConformalClassifier, **options)
    else:
        outputs, targets = regression(count * length, kind)
        build = partial(ts.ConformalRegressor, score=kind)
    return build, outputs.unflatten(0, (count, length)), targets.view(count, length)


@pytest.mark.parametrize("kind", ["lac", "aps", "binary", "absolute", "cqr"])
@pytest.mark.parametrize(
    "options",
    [{}, {"max_models": 2, "conditional": "group"}, {"selector": ts.MinSE(0.5), "vote": True}],
    ids=["auto", "groups", "vote"],
)
def test_the_mean_takes_one_position_with_no_axis_for_it(kind, options):
    build, outputs, targets = sentences(kind)
    groups = {"groups": torch.arange(200) % 2} if "conditional" in options else {}
    head = build(ALPHA, positions="mean", **options).calibrate(outputs, targets, **groups)
    expected = [part[:, 0] for part in head(outputs[:, -1:], **groups, generator=seeded())]
    last = outputs[:, -1]
    for form in (last, last, list(last.unbind(1)), last.numpy()):
        found = head(form, **groups, generator=seeded())
        torch.testing.assert_close(list(found), expected, equal_nan=True)


def test_a_shape_that_can_have_positions_keeps_them():
    build, outputs, targets = sentences("absolute")
    head = build(ALPHA, positions="mean").calibrate(outputs, targets)
    assert head(list(outputs[:, :1].unbind(2))).intervals.shape == (200, 1, 2)
    assert head(outputs[:, :3]).intervals.shape == (200, 3, 2)  # Here T is K.
    build, outputs, targets = sentences("lac")
    with pytest.raises(ValueError, match=r"For one model, pass \[logits\]"):
        build(ALPHA).calibrate(outputs, targets)(outputs[:, :, 0])


@pytest.mark.parametrize("positions", ["each", "all"])
def test_a_promise_for_whole_examples_refuses_one_position(positions):
    build, outputs, targets = sentences("lac")
    head = build(ALPHA, positions=positions).calibrate(outputs, targets)
    with pytest.raises(ValueError, match="calibrate with positions='mean'"):
        head(list(outputs[:, -1].unbind(1)))


@pytest.mark.parametrize("kind", ["lac", "binary", "absolute"])
@pytest.mark.parametrize("short", [0, 7])
@pytest.mark.parametrize("opened", [iter, partial(DataLoader, collate_fn=lambda one: one[0])])
def test_batches_of_one_sentence_and_one_of_a_single_token(kind, short, opened):
    build, outputs, targets = sentences(kind, count=40)
    known = torch.ones(40, 5, dtype=torch.bool)
    known[short, 1:] = False
    items = [
        (x[None, own, 0], y[None, own]) for x, y, own in zip(outputs, targets, known, strict=True)
    ]
    model = ts.ConformalModel([torch.nn.Identity()], build(ALPHA, positions="mean"))
    model.calibrate(opened(items), progress=False)
    padded = np.ma.masked_array(targets.numpy(), ~known.numpy())
    expected = build(ALPHA, positions="mean").calibrate([outputs[:, :, 0]], padded)
    torch.testing.assert_close(model.head.thresholds, expected.thresholds)


@pytest.mark.parametrize(("conditional", "holds"), [("class", True), (None, False)])
def test_multi_label_sets_cover_rare_positives_only_by_class(conditional, holds):
    present = torch.rand(12_000, 6) < 0.04
    probabilities = (
        4 * present[..., None] - 4 + torch.randn(12_000, 6, 1) + torch.randn(12_000, 6, 3)
    ).sigmoid()
    head = ts.ConformalClassifier(ALPHA, binary=True, from_logits=False, conditional=conditional)
    found = head.calibrate(probabilities[:6000], present[:6000])(probabilities[6000:]).sets[..., 1]
    positives = present[6000:].sum(1)
    shares = ((found & present[6000:]).sum(1) / positives)[positives > 0]
    margin = 4 * 0.3 * (2.4 / len(shares)) ** 0.5  # For the calibration and the test together.
    assert bool(shares.mean() >= 1 - ALPHA - margin) == holds
