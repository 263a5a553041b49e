"""What both online heads promise about the loop, its replay, saving and errors."""

import copy
import io
import math
from functools import partial

import numpy as np
import pytest
import torch

import torchstable as ts
from tests.devices import OnlyOn
from tests.online.loops import assert_same
from torchstable.online import OnlineClassifier, OnlineRegressor, _head

K, C, S, DELAYS = 3, 5, 3, [0, 4, 1]
SQUARED = ts.scores.IntervalScore(
    lambda mean, y: (y - mean[..., 0]) ** 2,
    lambda mean, q: (mean[..., 0] - q.sqrt(), mean[..., 0] + q.sqrt()),
)
regressor, classifier = partial(OnlineRegressor, K), partial(OnlineClassifier, K, num_classes=C)
HEADS = {
    "absolute": regressor,
    "scaled": partial(regressor, score="scaled", blend=False),
    "cqr": partial(regressor, score="cqr"),
    "own interval": partial(regressor, score=SQUARED),
    "lac": classifier,
    "raps": partial(classifier, score=ts.scores.RAPS(0.1, 1), allow_empty=True),
    "saps": partial(classifier, score="saps", blend=False),
    "own set": partial(classifier, score=lambda chances: -chances.log()),
}
each_head = pytest.mark.parametrize("name", HEADS)
both_heads = pytest.mark.parametrize("name", ["absolute", "lac"])


def build(name, delay=0, streams=S):
    return HEADS[name](0.3, num_streams=streams, delay=delay)


def series(name, steps=40):
    """Return outputs and labels with gaps in both, ties, and an outlier."""
    head = build(name)
    if isinstance(head, OnlineClassifier):
        labels = torch.randint(C, (steps, S))
        outputs = torch.randn(steps, S, K, C) + torch.eye(C)[labels, None]
        labels[torch.rand(steps, S) < 0.15] = -1
    else:
        labels = torch.randn(steps, S).mul(3).round()
        outputs = (labels[..., None] + torch.randn(steps, S, K) * 2).round()
        if head.score in ("scaled", "cqr"):
            spreads = torch.rand(steps, S, K) - 0.2 + outputs * (head.score == "cqr")
            outputs = torch.stack([outputs, spreads], -1)
        labels[torch.rand(steps, S) < 0.15] = math.nan
    outputs[steps // 2, :, 1] = 1e6
    outputs[torch.rand(steps, S, K) < 0.15] = math.nan
    outputs[steps // 3, 1] = math.nan
    return outputs, labels


def looped(head, outputs, labels, start=0):
    issued = []
    for t in range(start, len(outputs)):
        issued.append(head(outputs[t]))
        head.update(labels[t - head.delays, range(head.num_streams)])
    return [torch.stack(parts) for parts in zip(*issued, strict=True)]


def assert_close(actual, expected):
    torch.testing.assert_close(list(actual), list(expected), equal_nan=True)


@each_head
@pytest.mark.parametrize("delay", [0, DELAYS])
def test_a_replay_is_the_loop_and_goes_on_as_it(name, delay, monkeypatch):
    monkeypatch.setattr(_head, "_CHUNK", 150)
    (outputs, labels), by_loop, by_replay = series(name), build(name, delay), build(name, delay)
    expected = looped(by_loop, outputs, labels)
    parts = [by_replay.replay(outputs[a:b], labels[a:b]) for a, b in ((0, 2), (2, 3), (3, 33))]
    parts.append(looped(by_replay, outputs, labels, start=33))
    assert_close(map(torch.cat, zip(*parts, strict=True)), expected)
    assert_close(by_replay.buffers(), by_loop.buffers())

    sets, due = expected[0], torch.arange(40)[:, None] + by_loop.delays < 40
    if sets.dtype == torch.bool:
        is_known, is_in = labels >= 0, sets.gather(-1, labels.clamp(min=0)[..., None])[..., 0]
    else:
        is_known, is_in = ~labels.isnan(), (sets[..., 0] <= labels) & (labels <= sets[..., 1])
    assert_same(by_loop.steps, (is_known & due).sum(0))
    assert_same(by_loop.misses, (is_known & due & ~is_in).sum(0))


@both_heads
def test_the_kernels_follow_the_reference_through_a_long_run(name):
    # This is long enough for the classifier's window to come round.
    outputs, labels = series(name, 700 if name == "lac" else 250)
    if name == "absolute":  # A spell of exact forecasts, and a jump in scale.
        outputs[50:100], labels[50:100] = 1.0, 1.0
        outputs[150:], labels[150:] = 1e4 * outputs[150:], 1e4 * labels[150:]
    with ts.use_backend("reference"):
        expected = build(name, 2).replay(outputs, labels)
    assert_close(build(name, 2).replay(outputs, labels), expected)


@each_head
def test_streams_at_once_equal_separate_runs(name):
    outputs, labels = series(name, 20)
    together = build(name, DELAYS).replay(outputs, labels)
    for s, delay in enumerate(DELAYS):
        alone = build(name, delay, 1).replay(outputs[:, s, None], labels[:, s])
        assert_close([part[:, 0] for part in alone], [part[:, s] for part in together])


@each_head
def test_a_state_dict_resumes_exactly_in_mid_step(name):
    (outputs, labels), unbroken, resumed = series(name, 20), *(build(name, 3) for _ in range(2))
    unbroken.replay(outputs[:10], labels[:10])
    unbroken(outputs[10])
    snapshot, file = unbroken.state_dict(), io.BytesIO()
    unbroken.update(labels[7])
    expected = looped(unbroken, outputs, labels, start=11)
    torch.save(snapshot, file)  # The steps since have not changed it.
    file.seek(0)
    resumed.load_state_dict(torch.load(file, weights_only=True))
    resumed.half().update(labels[7])
    assert_same(looped(resumed, outputs, labels, start=11), expected)
    assert_same(resumed.state_dict(), unbroken.state_dict())


@both_heads
def test_updates_may_be_left_out_and_results_changed(name):
    (outputs, labels), regular, sparse = series(name, 12), build(name, 2), build(name, 2)
    labels[5] = -1 if name == "lac" else math.nan
    looped(regular, outputs, labels)
    for t, step in enumerate(outputs):
        given = step.clone().requires_grad_()
        sparse(given)[0].zero_()
        given.detach().zero_()
        if t >= 2 and t != 7:
            sparse.update(labels[t - 2])
    assert_same(sparse.state_dict(), regular.state_dict())


@both_heads
def test_a_second_label_is_warned_of_and_ignored(name):
    head = build(name)
    head(series(name)[0][0])
    head.update([1, 1, -1 if name == "lac" else math.nan])
    with pytest.warns(UserWarning, match="no prediction waits"):
        head.update([1, 1, 1])
    assert head.steps.tolist() == [1, 1, 1]


@pytest.mark.parametrize("name", ["absolute", "cqr", "lac"])
def test_arrays_and_separate_outputs_equal_a_stack(name):
    outputs, labels = series(name, 8)
    expected = build(name).replay(outputs, labels)
    assert_same(build(name).replay(outputs.numpy(), labels.numpy()), expected)
    masked = np.ma.array(labels.nan_to_num(-9999).numpy(), mask=labels.isnan().numpy())
    assert_same(build(name).replay(outputs, masked), expected)
    assert_same(build(name).replay(outputs.unbind(2), labels.tolist()), expected)
    assert_close(looped(build(name), [step.unbind(1) for step in outputs], labels), expected)


@both_heads
def test_bad_input_changes_nothing(name):
    (outputs, labels), head = series(name, 6), build(name, 1)
    head.replay(outputs, labels)
    head(outputs[0])
    before, wrong = copy.deepcopy(head.state_dict()), labels.clone()
    wrong[5, 2] = C if name == "lac" else math.inf
    for call, message in (
        (lambda: head(outputs[0, :, :2]), r"outputs must have a shape that starts with \[3, 3"),
        (lambda: head(outputs[0].unbind(1)[:2]), "or be 3 tensors"),
        (lambda: head(outputs[0].to("meta")), "move it with"),
        (lambda: head.update(labels[0, :2]), r"labels must have shape \[3\]"),
        (lambda: head.update(wrong[5]), "where missing, got .* in stream 2"),
        (lambda: head.replay(outputs, wrong), "where missing, got .* in stream 2"),
        (lambda: head.replay(outputs, labels[:, 0]), r"labels must have shape \[T, 3\]"),
        (lambda: head.replay(outputs[1:], labels), r"a shape that starts with \[6, 3, 3"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
        assert_same(head.state_dict(), before)


@each_head
@pytest.mark.parametrize("delay", [0, DELAYS])
def test_prediction_reads_no_value_on_the_host(name, delay):
    outputs = series(name)[0][0]
    expected, head, outputs = (
        build(name)(outputs),
        build(name, delay).to("meta"),
        outputs.to("meta"),
    )
    with OnlyOn("meta"):
        actual = head(outputs)
    assert [(x.shape, x.dtype) for x in actual] == [(x.shape, x.dtype) for x in expected]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: regressor(90), "alpha must be strictly between"),
        (lambda: regressor(0.1, score="lac"), "score must be one of 'absolute'"),
        (lambda: classifier(0.1, score="cqr"), "score must be one of 'lac'"),
        (lambda: classifier(0.1, num_classes=0), "num_classes must be a whole number"),
        (lambda: classifier(0.1, score=torch.sum)(torch.randn(1, K, C)), "score must map"),
        (lambda: regressor(0.1).load_state_dict(regressor(0.2).state_dict()), "alpha=0.2"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
