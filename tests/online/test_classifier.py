"""The online classifier's scores, coverage and size."""

import math

import pytest
import torch

import torchstable as ts
from torchstable._kernels.online import reference
from torchstable.online import OnlineClassifier
from torchstable.scores import RAPS

STEPS, S, C = 2000, 8, 10


def classified(skills):
    """Return logits [T, S, K, C] of models with these skills [K] or [T, 1, K], and labels."""
    labels, skills = torch.randint(C, (STEPS, S)), torch.as_tensor(skills)[..., None]
    noise = torch.randn(STEPS, S, skills.shape[-2], C)
    return skills * (noise + skills * torch.eye(C)[labels, None]), labels


def replayed(outputs, labels, **options):
    head = OnlineClassifier(outputs.shape[2], 0.1, num_classes=C, num_streams=S, **options)
    sets, index = head.replay(outputs, labels)
    return ~sets.gather(-1, labels[..., None])[..., 0], sets.sum(-1).double(), index


def is_near_alpha(misses):
    return abs(misses.double().mean() - 0.1) < 4 * math.sqrt(0.09 / misses.numel())


@pytest.mark.parametrize(
    ("score", "formula"),
    [
        ("lac", lambda own, before, u: 1 - own),
        ("aps", lambda own, before, u: sum(before) + u * own),
        (RAPS(0.1, 2), lambda own, before, u: sum(before) + u * own + 0.1 * len(before[1:])),
        (
            "saps",
            lambda own, before, u: max(before) + (len(before) - 1 + u) / 5 if before else u * own,
        ),
    ],
)
@pytest.mark.parametrize("allow_empty", [False, True])
def test_the_scores_follow_their_formulas(score, formula, allow_empty):
    logits, labels, expected = torch.randn(50, C).double(), torch.randint(C, (50,)), []
    for t, (row, label) in enumerate(zip(logits.softmax(-1).tolist(), labels, strict=True), 1):
        before = [chance for chance in row if chance > row[label]]
        found = formula(row[label], before, t * (math.sqrt(5) - 1) / 2 % 1)
        expected.append(found if before or allow_empty else -math.inf)
    head = OnlineClassifier(1, 0.1, num_classes=C, score=score, allow_empty=allow_empty)
    head.replay(logits[:, None, None], labels)
    assert (head.recent[0, :50] + 1).tolist() == pytest.approx(expected, abs=1e-6)


def excess_against_an_adversary(delay, steps):
    """The label is the least likely class, and each is less likely than the last."""
    head, misses = OnlineClassifier(1, 0.1, num_classes=3, delay=delay), []
    for t in range(steps):
        misses.append(not head([[[0.0, 2.0, -t / 10]]]).sets[0, 2])
        if t >= delay:
            head.update(2)
    return (torch.tensor(misses).double() - 0.1).cumsum(0).max()


@pytest.mark.parametrize("delay", [0, 6])
def test_the_bound_holds_at_every_step_against_an_adversary_and_is_nearly_met(delay):
    assert 49 + 1.8 * delay < excess_against_an_adversary(delay, 200) <= 51 + 2 * delay


def test_a_level_that_ignores_its_misses_breaks_that_bound(monkeypatch):
    monkeypatch.setattr(reference, "_next_excess", lambda excess, *_: excess)
    with ts.use_backend("reference"):
        assert excess_against_an_adversary(0, 80) > 51


@pytest.mark.parametrize("score", ["lac", "aps", "raps", "saps"])
@pytest.mark.parametrize("blend", [True, False])
def test_the_best_model_changes(score, blend):
    best = (torch.arange(STEPS) >= 1000).long()[:, None]
    logits, labels = classified(0.5 + 1.5 * torch.eye(2)[best])
    misses, sizes, index = replayed(logits, labels, score=score, blend=blend)
    assert is_near_alpha(misses)
    assert sizes.min() == 1
    assert sizes.mean() < 0.7 * replayed(logits[:, :, :1], labels, score=score)[1].mean()
    assert (index == (2 if blend else best)).double().mean() > 0.95


def test_equal_models_give_sets_no_larger_than_their_mean():
    logits, labels = classified([1.0] * 4)
    mean = logits.softmax(-1).mean(2)
    cut = mean.gather(-1, labels[..., None]).quantile(0.1)  # Known in hindsight.
    assert replayed(logits, labels)[1].mean() < (mean >= cut).sum(-1).double().mean()


def test_an_easy_spell_earns_no_licence_to_miss():
    logits, labels = classified(torch.tensor([4.0, 1.0]).repeat_interleave(1000)[:, None, None])
    misses, sizes, _ = replayed(logits, labels)
    assert sizes[100:1000].max() == 1
    assert misses.sum(0).max() <= 0.1 * 1000 + 51 + 3
    assert is_near_alpha(replayed(logits[:1000], labels[:1000], allow_empty=True)[0])


def test_missing_models_zeros_and_infinite_logits():
    logits, labels = classified([1.5, 1.5])
    logits[500:900, :, 0], logits[800:900, :, 1, 3] = math.nan, math.nan
    logits[1000:, :, 0] = logits[1000:, :, 0].where(logits[1000:, :, 0] > 0, -math.inf)
    chances = logits.clamp(min=-1e30).softmax(-1)
    for outputs, from_logits in ((logits, True), (chances, False)):
        misses, sizes, _ = replayed(outputs, labels, from_logits=from_logits)
        assert (sizes[800:900] == C).all()
        assert sizes[500:800].mean() < C / 2
        assert is_near_alpha(torch.cat([misses[:800], misses[900:]]))
