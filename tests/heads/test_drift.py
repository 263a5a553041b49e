"""`DriftMonitor` as users hold it. The audit measures its false alarms."""

import copy
import io
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import torch

import torchstable as ts
from tests.heads.data import classification, regression, seeded

LOGITS, LABELS = classification(4000)
FORECASTS, TARGETS = regression(4000)
OWN_SCORE = ts.scores.IntervalScore(
    lambda outputs, targets: (targets - outputs[..., 0]).abs() / outputs[..., 1],
    lambda outputs, q: (
        outputs[..., 0] - q * outputs[..., 1],
        outputs[..., 0] + q * outputs[..., 1],
    ),
    columns=2,
)


def as_list(stack):
    return list(stack.unbind(1))


def in_fours(values):
    return values.unflatten(0, (-1, 4))


def with_gaps(logits):
    logits = logits.masked_fill(logits < -1, -math.inf)
    return logits.masked_fill(logits[..., :1] > 3, math.inf)


# Each has the head's options, and a function that lays out logits or forecasts.
LABEL_LAYOUTS = {
    "stack": ({}, lambda x: x),
    "list": ({}, as_list),
    "arrays": ({}, lambda x: x.numpy()),
    "one model": ({}, lambda x: [x[:, 0]]),
    "half": ({}, torch.Tensor.half),
    "bfloat16": ({}, torch.Tensor.bfloat16),
    "infinite": ({}, with_gaps),
    "probabilities": ({"from_logits": False}, lambda x: x.softmax(-1)),
    "binary": ({"binary": True}, lambda x: x[..., 0]),
    "binary list": ({"binary": True, "from_logits": False}, lambda x: as_list(x[..., 0].sigmoid())),
    "mixed": ({"score": ["lac", "saps", torch.neg]}, lambda x: x),
    "vote": ({"vote": True}, lambda x: x),
    "positions": ({}, in_fours),
    "maps": ({"class_dim": 1}, lambda x: x.view(-1, 2, 2, 3, 6).movedim(-1, 1).unbind(-1)),
}
INTERVAL_LAYOUTS = {
    "points": ({}, lambda x: x[..., 0]),
    "one forecaster": ({}, lambda x: [x[:, 0, 0]]),
    "timestamps": ({}, lambda x: (100 * x[..., 0]).long() + 10**12),
    "scaled": ({"score": "scaled"}, as_list),
    "cqr": ({"score": "cqr"}, lambda x: x.cumsum(-1)),
    "half-lines": ({"score": "cqr"}, lambda x: x.flip(-1) - torch.tensor([math.inf, 0])),
    "own": ({"score": OWN_SCORE}, lambda x: x),
    "mixed stack": ({"score": ["absolute", "scaled", OWN_SCORE]}, lambda x: x),
    "mixed list": (
        {"score": ["absolute", "scaled", "cqr"]},
        lambda x: [x[:, 0, 0], x[:, 1], x[:, 2].cumsum(-1)],
    ),
    "horizons": ({"score": "scaled"}, in_fours),
}


def head_for(outputs, **options):
    """Return a head that reads all the models, calibrated on the first 1,000 of these outputs."""
    is_label = outputs is LOGITS
    kind, targets = (
        (ts.ConformalClassifier, LABELS) if is_label else (ts.ConformalRegressor, TARGETS)
    )
    head = kind(0.1, **{"selector": ts.Smallest()} | options)
    return head.calibrate(outputs[:1000], targets[:1000], generator=seeded())


def new_monitor(head=None, reference=LOGITS[:1000]):
    return ts.DriftMonitor(head or HEAD).calibrate(reference, generator=seeded())


def assert_same_state(first, second, tolerance=0.0):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), atol=tolerance, rtol=0)


HEAD = head_for(LOGITS)
DRIFTED = LOGITS[2000:] / 2


@pytest.mark.parametrize("name", [*LABEL_LAYOUTS, *INTERVAL_LAYOUTS])
def test_it_is_quiet_until_the_outputs_drift(name):
    if name in LABEL_LAYOUTS:
        (options, lay_out), kind = LABEL_LAYOUTS[name], ts.ConformalClassifier
        outputs, drifted = LOGITS, LOGITS + torch.tensor([2.0, 0, 0, 0, 0, 0])
        targets = LABELS % 2 if options.get("binary") else LABELS
    else:
        (options, lay_out), kind = INTERVAL_LAYOUTS[name], ts.ConformalRegressor
        outputs, drifted, targets = FORECASTS, FORECASTS + torch.tensor([1.5, 0]), TARGETS
    shapes = {"positions": (-1, 4), "horizons": (-1, 4), "maps": (-1, 2, 2)}
    reference = lay_out(outputs[:1600])
    head = kind(0.3, selector=ts.Smallest(), **options)
    head.calibrate(reference, targets[:1600].view(shapes.get(name, -1)), generator=seeded())
    monitor = new_monitor(head, reference)
    for batch in (outputs[:0], outputs[1600:1604], outputs[1604:2800]):
        monitor.update(lay_out(batch))
    assert not monitor.alarm
    monitor.update(lay_out(drifted[2800:]))
    assert monitor.alarm
    assert 100 <= monitor.evidence < math.inf


def stale(outputs):
    return torch.cat([outputs[:, :2], outputs[:, 2:].flip(0)], 1)


def less_agreed(forecasts):
    mean = forecasts.mean(1, keepdim=True)
    return forecasts + torch.tensor([0.7, 0]) * (forecasts - mean)


@pytest.mark.parametrize(
    ("outputs", "change"),
    [
        (LOGITS, lambda x: 1.3 * x),
        (LOGITS, stale),
        (LOGITS, lambda x: x[LABELS[1000:] % 2 == 0]),
        (LOGITS, lambda x: x * torch.tensor([1, math.nan, 1])[:, None]),
        (FORECASTS, less_agreed),
        (FORECASTS, lambda x: x * torch.tensor([1, 0.8])),
        (FORECASTS, lambda x: x * torch.tensor([1, math.nan, 1])[:, None]),
        (FORECASTS, lambda x: x * torch.tensor([1, math.inf, 1])[:, None]),
    ],
)
def test_it_sees_each_kind_of_drift(outputs, change):
    head = HEAD if outputs is LOGITS else head_for(outputs, score="scaled")
    monitor, changed = new_monitor(head, outputs[:1000]), change(outputs[1000:])
    kept = changed.clone()
    monitor.update(changed)
    assert monitor.alarm
    torch.testing.assert_close(changed, kept, equal_nan=True)


@pytest.mark.parametrize("step", [-1.0, 0.0, 1.0])
def test_constant_outputs_are_quiet_until_they_move(step):
    monitor = new_monitor(head_for(FORECASTS[..., 0]), torch.zeros(200, 3))
    monitor.update(torch.full((3000, 3), step))
    assert monitor.alarm == bool(step)


def test_a_sorted_reference_is_as_good_as_any():
    points = FORECASTS[..., 0]
    monitor = new_monitor(head_for(points), points[points[:1000].sum(1).argsort()])
    monitor.update(points[1000:])
    assert not monitor.alarm


@pytest.mark.parametrize(
    ("head", "outputs", "targets"),
    [
        (ts.ConformalClassifier(0.3, selector=ts.Smallest()), LOGITS, LABELS),
        (ts.ConformalRegressor(0.3, score="scaled", positions="mean"), FORECASTS, TARGETS),
    ],
)
def test_examples_count_whole_and_without_their_padding(head, outputs, targets):
    examples = in_fours(outputs)
    head.calibrate(examples[:100], in_fours(targets)[:100])
    plain, padded = new_monitor(head, examples[:500]), new_monitor(head, examples[:500])
    plain.update(examples[500:])
    padded.update(torch.cat([examples[500:], examples[500:] * math.nan], 1))
    assert_same_state(plain, padded, 1e-5)
    with pytest.raises(ValueError, match="pass all their positions"):
        plain.update(outputs)


def test_it_reads_only_the_models_of_its_head_and_keeps_them():
    head = head_for(LOGITS, max_models=2)
    read = head.summary().models
    whole, partial = new_monitor(head), new_monitor(head)
    head.calibrate(LOGITS[:500, :2], LABELS[:500])
    whole.update(DRIFTED)
    partial.update([DRIFTED[:, k] if k in read else None for k in range(3)])
    assert_same_state(whole, partial)
    assert whole.alarm
    with pytest.raises(ValueError, match=f"lacks the output of model {read[0]}"):
        whole.update([DRIFTED[:, k] if k != read[0] else None for k in range(3)])


@pytest.mark.parametrize(
    ("outputs", "drifted"),
    [
        (LOGITS, LOGITS + torch.tensor([2.0, 0, 0, 0, 0, 0])),
        (FORECASTS, FORECASTS + torch.tensor([1.5, 0])),
        (FORECASTS, FORECASTS * torch.tensor([1, 0.7])),
    ],
)
def test_it_sees_drift_where_a_router_runs_one_model(outputs, drifted):
    is_idle = torch.randint(3, (4000, 1, 1), generator=seeded(3)) != torch.arange(3)[:, None]
    head = HEAD if outputs is LOGITS else head_for(outputs, score="scaled")
    outputs, drifted = (each.masked_fill(is_idle, math.nan) for each in (outputs, drifted))
    monitor = new_monitor(head, outputs[:1000])
    monitor.update(outputs[1000:2500])
    assert not monitor.alarm
    monitor.update(drifted[2500:])
    assert monitor.alarm


def test_a_head_with_groups_needs_none_here():
    head = ts.ConformalClassifier(0.3, selector=ts.Smallest(), conditional="group")
    monitor = new_monitor(head.calibrate(LOGITS[:300], LABELS[:300], groups=LABELS[300:600] % 2))
    monitor.update(DRIFTED)
    assert monitor.alarm


@pytest.mark.parametrize("size", [7, 32, 333])
def test_the_cut_into_batches_makes_no_difference(size):
    whole, cut, stream = new_monitor(), new_monitor(), 0.8 * LOGITS[1000:1700]
    whole.update(stream)
    for batch in stream.split(size):
        cut.update(batch)
    assert_same_state(whole, cut, 1e-3)
    assert whole.evidence > 1


def test_a_batch_of_many_steps_equals_small_ones_and_the_state_does_not_grow():
    points = regression(200_000, "absolute")[0]
    head = head_for(points)
    whole, cut = new_monitor(head, points[:1000]), new_monitor(head, points[:1000])
    size = sum(each.numel() for each in whole.buffers())
    whole.update(points[1000:193_000])
    for batch in points[1000:193_000].split(20_000):
        cut.update(batch)
    assert_same_state(whole, cut, 1e-3)
    assert sum(each.numel() for each in whole.buffers()) == size
    assert not whole.alarm


def test_an_alarm_in_the_middle_of_a_batch_stays_on_until_reset():
    monitor, quiet = new_monitor(), classification(30_000, seed=1)[0]
    assert monitor.evidence == 1
    monitor.update(torch.cat([DRIFTED[:100] / 3, quiet]))
    assert monitor.alarm
    assert monitor.log_wealth.max() < 0  # The wealth itself is long gone.
    seed = monitor.seed
    monitor.reset()
    assert (monitor.alarm, monitor.evidence) == (False, 1)
    assert torch.equal(monitor.counts, new_monitor().counts)
    assert monitor.seed > seed
    monitor.update(quiet[:2000])
    assert not monitor.alarm
    monitor.update(DRIFTED)
    assert monitor.alarm


def reloaded(monitor):
    file = io.BytesIO()
    torch.save(monitor.state_dict(), file)
    file.seek(0)
    fresh = ts.DriftMonitor(ts.ConformalClassifier(0.2))  # Its head need not be calibrated.
    fresh.load_state_dict(torch.load(file, weights_only=True))
    return fresh


@pytest.mark.parametrize(
    "twin_of",
    [
        reloaded,
        copy.deepcopy,
        lambda monitor: pickle.loads(pickle.dumps(monitor)),
        lambda monitor: copy.deepcopy(monitor).half(),
        lambda monitor: copy.deepcopy(monitor).to(torch.bfloat16),
    ],
)
def test_a_copy_resumes_exactly(twin_of):
    monitor = new_monitor()
    with torch.inference_mode():
        monitor.update(LOGITS[1000:1501])
    twin, saved = twin_of(monitor), monitor.state_dict()
    kept = copy.deepcopy(saved)
    for each in (monitor, twin):
        each.update(DRIFTED[:301])
    assert_same_state(monitor, twin)
    assert twin.evidence == monitor.evidence > 1
    torch.testing.assert_close(saved, kept, atol=0, rtol=0)


def test_it_does_not_own_its_head_and_pickles_by_public_names():
    monitor = new_monitor()
    assert not list(monitor.children())
    assert b"torchstable._" not in pickle.dumps(monitor)
    monitor.to("meta")
    assert HEAD.thresholds.is_cpu


def test_a_state_for_other_settings_is_refused():
    state = new_monitor().state_dict()
    with pytest.raises(ValueError, match="false_alarm"):
        ts.DriftMonitor(HEAD, 0.05).load_state_dict(state)
    with pytest.raises(ValueError, match="from_logits"):
        ts.DriftMonitor(ts.ConformalClassifier(0.1, from_logits=False)).load_state_dict(state)


def test_it_follows_the_global_seed_without_moving_it():
    seeds = []
    for seed in (0, 0, 1):
        before = torch.manual_seed(seed).get_state()
        monitor = ts.DriftMonitor(HEAD).calibrate(LOGITS[:1000])
        monitor.update(DRIFTED)
        monitor.reset()
        assert torch.equal(torch.get_rng_state(), before)
        seeds.append(monitor.seed)
    assert seeds[0] == seeds[1] != seeds[2]


def test_autocast_gradients_and_compilation_change_nothing():
    plain, other = new_monitor(), new_monitor()
    plain.update(DRIFTED[:100])
    plain.update(DRIFTED[100:200])
    with torch.autocast("cpu"):
        other.update(DRIFTED[:100].clone().requires_grad_())
    torch.compile(lambda logits: other.update(logits / 2), backend="eager")(2 * DRIFTED[100:200])
    assert_same_state(plain, other)
    assert not any(each.requires_grad for each in other.buffers())


def test_no_thread_loses_its_update():
    monitor = new_monitor()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(monitor.update, LOGITS[1000:2280].split(40)))
    assert monitor.rounds == 40


def test_bad_input_is_named_and_changes_nothing():
    with pytest.raises(TypeError, match=r"pass its \.head"):
        ts.DriftMonitor(ts.ConformalModel([torch.nn.Identity()], ts.ConformalClassifier(0.1)))
    for level in (0, 1, 5, math.nan):
        with pytest.raises(ValueError, match="false_alarm must be"):
            ts.DriftMonitor(HEAD, level)
    with pytest.raises(RuntimeError, match="ConformalClassifier is not calibrated"):
        new_monitor(ts.ConformalClassifier(0.1))
    fresh = ts.DriftMonitor(HEAD)
    for use in (lambda: fresh.update(LOGITS), lambda: fresh.alarm, fresh.reset):
        with pytest.raises(RuntimeError, match="DriftMonitor is not calibrated"):
            use()

    monitor = new_monitor()
    with pytest.raises(ValueError, match="at least 2 examples"):
        monitor.calibrate(LOGITS[:1])
    with pytest.raises(ValueError, match="nothing but NaN"):
        monitor.calibrate(LOGITS * math.nan)
    for call in (monitor.update, monitor.calibrate):
        for outputs in (LOGITS[:, :2], LOGITS[..., :5], LOGITS[:, 0], in_fours(LOGITS)):
            with pytest.raises(ValueError, match="logits"):
                call(outputs)
    assert_same_state(monitor, new_monitor())


def test_columns_in_another_order_are_refused():
    frame = pd.DataFrame(FORECASTS[..., 0].numpy(), columns=["a", "b", "c"])
    monitor = pickle.loads(pickle.dumps(new_monitor(head_for(frame), frame[:1000])))
    monitor.update(frame[1000:])
    with pytest.raises(ValueError, match="in that order"):
        monitor.update(frame[["b", "a", "c"]])
