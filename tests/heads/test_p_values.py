"""A label's p-value exceeds alpha exactly when `at(alpha)` keeps it."""

import math

import pytest
import torch

import torchstable as ts
from tests.heads.data import classification, regression, seeded

LEVELS = (0.004, 0.02, 0.05, 0.1, 1 - 0.9, 0.3, 0.77)


@pytest.fixture(autouse=True)
def without_kernels():
    """Other tests hold the kernels to the reference, and compiling each would take minutes."""
    with ts.use_backend("reference"):
        yield


def with_positions(data, *positions):
    outputs, targets = data
    return outputs.unflatten(0, (-1, *positions)), targets.view(-1, *positions)


def as_list(data):
    return list(data[0].unbind(data[1].ndim)), data[1]


def images():
    logits, labels = as_list(with_positions(classification(1800), 2, 3))
    return [each.movedim(-1, 1) for each in logits], labels


def unlike_models():
    outputs, targets = regression(399)
    return [outputs[:, 0, 0], outputs[:, 1], outputs[:, 2, 0]], targets


def on_a_grid(data):
    return data[0].round(), data[1].round() if data[1].is_floating_point() else data[1]


LABELS, NUMBERS = classification(399), regression(399)
SMALLEST = {"selector": ts.Smallest()}
CASES = {
    "one model": (classification(399, count=1), {}),
    "blend": (LABELS, {"score": "aps"}),
    "ties": (on_a_grid(LABELS), {"score": "raps", "allow_empty": True} | SMALLEST),
    "a draw": (as_list(LABELS), {"score": "saps", "selector": ts.MinSE(0.5)}),
    "mixed": (LABELS, {"score": ["lac", "aps", lambda p: -p.log()]} | SMALLEST),
    "few models": (LABELS, {"max_models": 2, "conditional": "class"} | SMALLEST),
    "groups": (LABELS, {"conditional": "group"}),
    "given": (LABELS, {"selector": "given", "score": "aps"}),
    "saturated": ((30 * LABELS[0], LABELS[1]), {"blend": False}),
    **{
        f"saturated at lower levels, {name}": ((6 * LABELS[0], LABELS[1]), options)
        for name, options in {
            "one model": {"max_models": 1},
            "given": {"selector": "given", "score": ["lac", "aps", "saps"]},
        }.items()
    },
    "binary": ((LABELS[0][..., 0], (LABELS[1] == 0).long()), {"binary": True}),
    "images": (images(), {"class_dim": 1}),
    "every pixel": (images(), {"class_dim": 1, "positions": "all", "selector": "given"}),
    "long ladder": (classification(9000, count=1), {}),
    "learned": (NUMBERS, {"score": "scaled"}),
    "counts": (on_a_grid(regression(399, "absolute")), {"bounds": (-9, 9)}),
    "at a bound": ((NUMBERS[0], NUMBERS[1].clamp(min=0)), {"score": "scaled", "bounds": (0, None)}),
    "quantiles": (regression(399, "cqr"), {"score": "cqr"} | SMALLEST),
    "unlike models": (unlike_models(), {"score": ["absolute", "scaled", "absolute"]} | SMALLEST),
    **{
        f"horizons, {promise}": (
            with_positions(regression(1600), 4),
            {"score": "scaled", "positions": promise, "conditional": "group"} | SMALLEST,
        )
        for promise in ("each", "mean", "all")
    },
}


def calibrated(data, options):
    """Return the head, and functions that give its p-values and what a head's sets keep."""
    outputs, targets = data
    extras = {}
    if options.get("conditional") == "group":
        extras["groups"] = torch.arange(len(targets)) % 2
    if options.get("selector") == "given":
        extras["choices"] = torch.randint(3, targets.shape, generator=seeded(1))
    is_real = targets.is_floating_point()
    head = (ts.ConformalRegressor if is_real else ts.ConformalClassifier)(0.1, **options)
    head.calibrate(outputs, targets, generator=seeded(), **extras)

    def kept_by(other):
        sets = other(outputs, generator=seeded(2), **extras)[0]
        return (sets[..., 0] <= targets) & (targets <= sets[..., 1]) if is_real else sets

    arguments = (outputs, targets) if is_real else (outputs,)
    return head, head.p_values(*arguments, generator=seeded(2), **extras), kept_by


@pytest.mark.filterwarnings("ignore:.*too few", "ignore:every set")
@pytest.mark.parametrize("name", CASES)
def test_they_agree_with_the_sets_at_every_level(name):
    head, p_values, kept_by = calibrated(*CASES[name])
    assert len(p_values.unique()) > 2
    for alpha in LEVELS:
        assert torch.equal(p_values > alpha, kept_by(head.at(alpha))), alpha


def test_a_loaded_head_still_ranks_the_tiniest_probabilities():
    data, options = CASES["saturated at lower levels, one model"]
    head, p_values, _ = calibrated(data, options)
    loaded = ts.ConformalClassifier(0.1, **options)
    loaded.load_state_dict(head.state_dict())
    assert torch.equal(loaded.p_values(data[0]), p_values)


def test_they_agree_with_the_kernels():
    with ts.use_backend("cpu"):
        head, p_values, kept_by = calibrated(LABELS, {})
        assert torch.equal(p_values > 0.1, kept_by(head))


@pytest.mark.parametrize("selector", [ts.MinSE(0.5, 0.02), ts.AdaMinSE(0.1, 0.05), ts.Smallest()])
def test_by_stability_they_agree_at_the_heads_own_level(selector):
    head, p_values, kept_by = calibrated(LABELS, {"selector": selector, "recalibrate": False})
    assert torch.equal(p_values > 0.1, kept_by(head))
    scale, tau = selector.stability(3)
    assert float(p_values.min()) == pytest.approx(scale / 400 + tau)


def test_one_score_counts_the_scores_at_least_as_high():
    predictions, targets = on_a_grid(regression(200, "absolute", count=1))
    head = ts.ConformalRegressor(0.1).calibrate(predictions[:99], targets[:99])
    scores = (predictions[:, 0] - targets).abs()
    expected = (1 + (scores[:99] >= scores[99:, None]).sum(1)).double() / 100
    torch.testing.assert_close(head.p_values(predictions[99:], targets[99:]), expected)


def test_effective_ranks_worked_by_hand():
    """Candidate A alone would give 3/5 and 2/5."""
    head = ts.ConformalRegressor(0.5, selector="given")
    scores = torch.tensor([[1.0, 4], [2, 3], [3, 2], [4, 1]])
    head.calibrate(scores, torch.zeros(4), choices=[0, 0, 1, 1])
    p_values = head.p_values(torch.zeros(2, 2), [2.5, 3.5], choices=[0, 0])
    assert p_values.tolist() == pytest.approx([3 / 5, 1 / 5])


def test_shapes_and_odd_targets():
    head = ts.ConformalRegressor(0.5, bounds=(0, None)).calibrate(torch.zeros(4, 1), [1, 2, 3, 4])
    p_values = head.p_values(torch.zeros(3, 1), [[-1.0], [math.nan], [0.0]])
    torch.testing.assert_close(
        p_values, torch.tensor([[0.0], [math.nan], [1.0]]).double(), equal_nan=True
    )
    assert head.p_values(torch.zeros(0, 1), torch.zeros(0)).shape == (0,)
    with pytest.raises(ValueError, match=r"targets must have shape \[3\]"):
        head.p_values(torch.zeros(3, 1), torch.zeros(3, 3))
    with pytest.raises(ValueError, match=r"targets must have shape \[3\]"):
        head.p_values(torch.zeros(3, 1), None)


def test_a_head_for_sequences_ranks_one_position():
    logits, labels = with_positions(classification(1600), 4)
    head = ts.ConformalClassifier(0.1).calibrate(logits, labels, generator=seeded())
    assert torch.equal(head.p_values(logits[:, -1]), head.p_values(logits)[:, -1])


def test_a_vote_is_refused():
    head = ts.ConformalClassifier(0.1, vote=True, recalibrate=False).calibrate(*LABELS)
    with pytest.raises(ValueError, match="no proof for a vote"):
        head.p_values(LABELS[0])
