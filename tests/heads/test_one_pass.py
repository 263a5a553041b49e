"""A head reads its outputs where they lie, and a repeated call follows a plan that is sound."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchstable as ts
from tests.heads.data import classification, regression, seeded

PRIOR = [0.5, 0.3, 0.2]
HEADS = {
    "blend": ("lac", {}, 0),
    "random blend": ("aps", {}, 1),
    "single": ("scaled", {"blend": False}, 0),
    "smallest": ("lac", {"selector": ts.Smallest()}, 0),
    "random MinSE": ("aps", {"selector": ts.MinSE(0.5, prior=PRIOR)}, 2),
    "by class": ("lac", {"conditional": "class"}, 0),
    "interval blend": ("cqr", {}, 0),
    "by group": ("scaled", {"selector": ts.AdaMinSE(0.2, 0.1), "conditional": "group"}, 1),
}
every_head = pytest.mark.parametrize("name", HEADS)


def points(name, count, seed):
    score, options, _ = HEADS[name]
    is_label = score in ("lac", "aps")
    outputs, targets = (
        classification(count, seed=seed) if is_label else regression(count, score, seed=seed)
    )
    if name == "single":
        outputs[:, ::2, 0] += 9
    groups = torch.randint(3, (count,), generator=seeded(seed))
    return outputs, targets, {"groups": groups} if options.get("conditional") == "group" else {}


def calibrated(name, seed=0):
    (score, options, _), (outputs, targets, groups) = HEADS[name], points(name, 900, seed)
    kind = ts.ConformalClassifier if score in ("lac", "aps") else ts.ConformalRegressor
    head = kind(0.2, score=score, **options).calibrate(
        outputs, targets, **groups, generator=seeded()
    )
    assert name != "single" or head.summary().rule == "candidate 1"
    return head


class Log(TorchDispatchMode):
    """Lists the operations that are not views. No call under it follows a plan."""

    def __enter__(self):
        self.names = []
        return super().__enter__()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not function.is_view:
            self.names.append(function.overloadpacket.__name__)
        return function(*args, **(kwargs or {}))


def the_long_way(head, outputs, groups):
    with Log():
        return tuple(head(outputs, **groups, generator=seeded()))


@every_head
def test_a_call_is_one_operator_and_the_noise_that_it_needs(name):
    head, (outputs, _, groups) = calibrated(name), points(name, 40, 1)
    with Log() as log:
        head(outputs.unbind(1), **groups)
    assert log.names[:-1] == ["rand"] * HEADS[name][2]
    assert log.names[-1] in ("label_head", "interval_head")


@every_head
@pytest.mark.parametrize(
    "form",
    [lambda x: x, lambda x: x.unbind(1), lambda x: (9 * x).int()],
    ids=["stack", "list", "copied"],
)
def test_a_repeated_call_follows_its_inputs(name, form):
    head = calibrated(name)
    for seed in range(3):
        outputs, _, groups = points(name, 40, seed)
        expected = the_long_way(head, form(outputs), groups)
        assert all(map(torch.equal, head(form(outputs), **groups, generator=seeded()), expected))


@every_head
@pytest.mark.parametrize("first", [1, 40])
def test_a_call_of_any_batch_size_skips_the_checks(name, first, monkeypatch):
    head, (outputs, _, groups) = calibrated(name), points(name, first, 1)
    head(outputs, **groups)
    outputs, _, groups = points(name, 57, 2)
    expected = the_long_way(head, outputs, groups)
    monkeypatch.setattr(head._ready(), "_checked", None)
    assert all(map(torch.equal, head(outputs, **groups, generator=seeded()), expected))


def test_a_call_of_any_length_skips_the_checks(monkeypatch):
    logits, labels = classification(900)
    head = ts.ConformalClassifier(0.2).calibrate(logits.view(-1, 3, 3, 6), labels.view(-1, 3))
    head(torch.randn(3, 1, 1, 6).unbind())
    outputs = torch.randn(3, 2, 11, 6).unbind()
    expected = the_long_way(head, outputs, {})
    monkeypatch.setattr(head._ready(), "_checked", None)
    assert all(map(torch.equal, head(outputs), expected))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (lambda x, groups: (x[:, :2], groups), "2 candidates"),
        (lambda x, groups: (x, groups[:-1]), "one per point"),
        (lambda x, groups: (x, groups.float()), "integer ids"),
        (lambda x, groups: (x, None), "groups is needed"),
        (lambda x, groups: ([x], groups), "must have shape"),
    ],
)
def test_a_plan_lets_no_bad_input_through(bad, message):
    head, (outputs, _, keywords) = calibrated("by group"), points("by group", 40, 1)
    head(outputs, **keywords)
    outputs, groups = bad(outputs, keywords["groups"])
    with pytest.raises(ValueError, match=message):
        head(outputs, groups=groups)


@pytest.mark.parametrize(
    "change",
    [
        lambda head: head.thresholds.mul_(0.5),
        lambda head: setattr(head, "thresholds", head.thresholds / 2),
        lambda head: setattr(head.thresholds, "data", head.thresholds / 2),
        lambda head: setattr(head.selector, "prior", head.selector.prior.flip(0)),
        lambda head: head.share_memory().thresholds.mul_(0.5),
        lambda head: head.load_state_dict(calibrated("random MinSE", seed=5).state_dict()),
        lambda head: head.calibrate(*classification(99, seed=5)),
    ],
)
def test_a_repeated_call_follows_the_state(change):
    head, (outputs, _, _) = calibrated("random MinSE"), points("random MinSE", 400, 1)
    before = head(outputs, generator=seeded()).sets
    change(head)
    after = head(outputs, generator=seeded()).sets
    assert torch.equal(after, the_long_way(head, outputs, {})[0])
    assert not torch.equal(after, before)


def test_shared_memory_stays_shared():
    head, (outputs, _, _) = calibrated("random MinSE"), points("random MinSE", 5, 1)
    head.share_memory()(outputs)
    assert all(buffer.is_shared() for buffer in head.buffers())


@pytest.mark.parametrize("name", ["interval blend", "by group", "single"])
def test_intervals_are_differentiable_in_the_predictions(name):
    head, (outputs, _, groups) = calibrated(name), points(name, 5, 1)
    assert torch.autograd.gradcheck(
        lambda outputs: head(outputs, **groups, generator=seeded()).intervals,
        outputs.double().requires_grad_(),
    )


@pytest.mark.parametrize("name", ["blend", "interval blend"])
def test_vmap(name):
    head, (outputs, _, _) = calibrated(name), points(name, 40, 1)
    mapped = torch.vmap(head)(outputs.unflatten(0, (4, 10)))
    torch.testing.assert_close([part.flatten(0, 1) for part in mapped], list(head(outputs)))
