"""Every public entry point gives on the device what it gives on the CPU."""

import copy
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map_only

import torchstable as ts
from tests.heads.data import classification, regression, seeded
from tests.saved import cases
from tests.simulated.on_device.device import DEVICE, Device
from torchstable._kernels.dispatch import backends

LOGITS, LABELS = classification(300)
FORECASTS, TARGETS = regression(300)
GROUPS = (np.arange(300) % 2).tolist()
HEADS = {
    "default": (LOGITS, LABELS, {}),
    "by class": (LOGITS, LABELS, {"score": "aps", "randomized": False, "conditional": "class"}),
    "prior": (
        LOGITS,
        LABELS,
        {"selector": ts.MinSE(9.0, prior=[0.2, 0.3, 0.5]), "conditional": "group"},
    ),
    "own": (
        LOGITS,
        LABELS,
        {"score": ["lac", "saps", torch.neg], "selector": ts.MinSE(0.5), "vote": True},
    ),
    "maps": (
        LOGITS.view(50, 6, 3, 6).movedim(-1, 1).unbind(-1),
        LABELS.view(50, 6),
        {"class_dim": 1},
    ),
    "regressor": (FORECASTS, TARGETS, {"score": "scaled"}),
    "fewer": (FORECASTS, TARGETS, {"score": "scaled", "selector": ts.Smallest(), "max_models": 2}),
    "horizons": (
        FORECASTS.view(150, 2, 3, 2),
        TARGETS.view(150, 2),
        {"score": "scaled", "conditional": "group"},
    ),
    "all": (
        FORECASTS.view(100, 3, 3, 2),
        TARGETS.view(100, 3),
        {"score": "scaled", "positions": "all"},
    ),
}


@pytest.fixture(autouse=True, params=[True, False], ids=["float64", "no float64"])
def _device(request, monkeypatch):
    monkeypatch.setattr(Device, "has_float64", request.param)
    # Other tests hold the CPU's kernels to the reference, and compiling them would take minutes.
    monkeypatch.setattr(backends, "family_module", lambda family, name: None)
    with Device():
        yield


def there(values):
    return tree_map_only(torch.Tensor, lambda each: each.to(DEVICE), values)


def assert_same(found, expected):
    for mine, theirs in zip(tree_leaves(found), tree_leaves(expected), strict=True):
        assert mine.device.type == DEVICE.type
        torch.testing.assert_close(
            mine.cpu(), theirs, atol=1e-4, rtol=1e-4, check_dtype=False, equal_nan=True
        )


def events_of(call):
    call()
    Device.events.clear()
    call()
    return list(Device.events)


def head_and_data(name):
    outputs, targets, options = HEADS[name]
    kind = ts.ConformalRegressor if targets.is_floating_point() else ts.ConformalClassifier
    groups = {"groups": GROUPS[: len(targets)]} if options.get("conditional") == "group" else {}
    return kind(0.3, **options), outputs, targets.double().tolist(), groups


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.parametrize("how", ["calibrated there", "moved", "loaded", "never moved"])
def test_a_head(name, how):
    head, outputs, targets, groups = head_and_data(name)
    expected = head.calibrate(outputs, targets, **groups, generator=seeded())(outputs, **groups)
    if how == "calibrated there":
        head.calibrate(there(outputs), targets, **groups, generator=seeded())
        expected = copy.deepcopy(head).cpu()(outputs, **groups)
    elif how == "loaded":
        state, head = head.state_dict(), head_and_data(name)[0].to(DEVICE)
        head.load_state_dict(state)
    elif how == "moved":
        head.to(DEVICE)
    outputs = there(outputs)
    assert_same(head(outputs, **groups), expected)
    assert head.at(0.4)(outputs, **groups)[0].device.type == DEVICE.type

    groups = {key: torch.tensor(ids).to(DEVICE) for key, ids in groups.items()}
    events = events_of(lambda: head(outputs, **groups))
    assert not {"copy", "wait"} & set(events)
    assert events.count("operation") <= 100 * len(head._options.score_arguments)


@pytest.mark.parametrize("name", ["by class", "prior", "all"])
def test_p_values_and_a_confidence(name):
    head, outputs, targets, groups = head_and_data(name)
    head.calibrate(outputs, targets, **groups, generator=seeded())
    arguments = (outputs, torch.tensor(targets)) if name == "all" else (outputs,)
    groups = {key: torch.tensor(ids) for key, ids in groups.items()}
    expected = head.p_values(*arguments, **groups), head.at(0.4, confidence=0.6).thresholds
    head.to(DEVICE)
    arguments, groups = there((arguments, groups))
    p_values = partial(head.p_values, *arguments, **groups)
    assert_same((p_values(), head.at(0.4, confidence=0.6).thresholds), expected)
    assert not {"copy", "wait"} & set(events_of(p_values))


def test_given_choices_with_bounds():
    head = ts.ConformalRegressor(0.3, score="scaled", selector="given", bounds=(-5, 5))
    expected = head.calibrate(FORECASTS, TARGETS, choices=LABELS % 3)(FORECASTS, choices=LABELS % 3)
    forecasts, choices = there((FORECASTS, LABELS % 3))
    head.calibrate(forecasts, there(TARGETS), choices=choices)
    assert_same(head(forecasts, choices=choices), expected)
    assert not {"copy", "wait"} & set(events_of(lambda: head(forecasts, choices=choices)))


def test_saturated_logits_give_no_smaller_sets():
    logits = 20 * LOGITS[:, :1]
    expected = ts.ConformalClassifier(0.1).calibrate(logits, LABELS)(logits).sets
    sets = ts.ConformalClassifier(0.1).calibrate(there(logits), LABELS)(there(logits)).sets.cpu()
    assert torch.equal(sets, expected) if Device.has_float64 else (sets >= expected).all()


@pytest.mark.parametrize(
    ("name", "how"), [("maps", "never moved"), ("fewer", "loaded"), ("all", "calibrated there")]
)
def test_a_drift_monitor(name, how):
    head, outputs, targets, _ = head_and_data(name)
    head.calibrate(outputs, targets, generator=seeded())
    expected, monitor = (ts.DriftMonitor(head).calibrate(outputs) for _ in range(2))
    if how == "calibrated there":
        monitor.calibrate(there(outputs))
    elif how == "loaded":
        monitor = ts.DriftMonitor(head).to(DEVICE)
        monitor.load_state_dict(expected.state_dict())
    drifted = tree_map_only(torch.Tensor, lambda each: each / 4, outputs)
    moved = there(drifted)
    events = events_of(lambda: (monitor.update(moved), monitor.alarm, monitor.evidence))
    assert not {"copy", "wait"} & set(events)
    assert events.count("operation") <= 130
    expected.update(drifted)
    expected.update(drifted)
    assert expected.log_evidence > 0
    assert_same(dict(monitor.named_buffers()), dict(expected.named_buffers()))
    assert not {"copy", "wait"} & set(events_of(monitor.reset))


def test_a_copy_follows_a_head_that_is_changed_in_place():
    head = ts.ConformalRegressor(0.5).calibrate([[0.0]], [1.0])
    head(there(torch.zeros(1, 1)))
    head.thresholds.mul_(2)
    assert head(there(torch.zeros(1, 1))).intervals.tolist() == [[-2, 2]]


def test_a_threshold_near_1_is_never_rounded_down():
    logits = torch.tensor([0.0, -17.5, -30]).expand(9, 1, 3)
    head = ts.ConformalClassifier(0.1).calibrate(logits, [1] * 9)
    for each in (head, copy.deepcopy(head).to(DEVICE)):
        assert each(there(logits)).sets.cpu()[:, 1].all()


def test_models_on_different_devices():
    models = [torch.nn.Linear(6, 6), torch.nn.Linear(6, 6)]
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(LOGITS[:, 0], LABELS), 100)
    with torch.no_grad():
        model = ts.ConformalModel(
            models, ts.ConformalClassifier(0.2, selector=ts.Smallest())
        ).eval()
        expected = model.calibrate(loader, generator=seeded(), progress=False)(LOGITS[:, 0])
        models[0].weight, models[0].bias = (
            torch.nn.Parameter(there(each.detach()), False) for each in models[0].parameters()
        )
        found = model.calibrate(loader, generator=seeded(), progress=False)(LOGITS[:, 0])
    assert all(
        torch.equal(mine.cpu(), theirs) for mine, theirs in zip(found, expected, strict=True)
    )


@pytest.mark.parametrize("name", [*cases.SELECTORS, *cases.ONLINE])
def test_selectors_layers_and_online_modules(name):
    inputs, targets, _ = cases.probe(name)
    with torch.no_grad():
        module = cases.BUILDERS[name]()
        moved = copy.deepcopy(module).to(DEVICE) if name in cases.ONLINE else module
        if name in cases.SELECTORS:
            assert_same(module(there(inputs)), module(inputs))
            assert_same(
                module.sample(there(inputs), noise=np.full(12, 0.4)),
                module.sample(inputs, noise=np.full(12, 0.4)),
            )
            inputs = there(inputs)
            assert "wait" not in events_of(lambda: module.sample(inputs))
            return
        for step, labels in zip(inputs.split(2), targets.split(2), strict=True):
            for each, values in ((module, step), (moved, there(step))):
                if "Hedge" in name:
                    each.update(values)
                elif hasattr(each, "replay"):
                    assert "wait" not in events_of(partial(each, values))
                    each.update(labels.double().tolist())
                else:
                    each.update(values, labels.double().tolist())
        assert_same(dict(moved.named_buffers()), dict(module.named_buffers()))


def test_functions_take_lists_and_arrays():
    sizes, prior, masks = FORECASTS[..., 1], np.array([0.2, 0.3, 0.5]), LOGITS > 1
    intervals, costs = FORECASTS.cumsum(-1), 2.0 ** np.arange(6)
    for call in (
        lambda to: ts.minse(to(sizes), eta=0.5, prior=prior),
        lambda to: ts.adaminse(to(sizes), alpha=0.1, base_alpha=0.05, prior=prior.tolist()),
        lambda to: ts.conformal_threshold(to((9 * sizes).long()), 0.1),
        lambda to: ts.select_sets(to(masks), ts.Smallest(), size=costs),
        lambda to: ts.select_sets(to(masks), ts.MinSE(0.5, prior=prior), generator=seeded()),
        lambda to: ts.select_intervals(to(intervals), ts.MinSE(0.5), generator=seeded()),
        lambda to: ts.vote_sets(to(masks), prior),
        lambda to: ts.vote_intervals(to(intervals), prior).contains(TARGETS.double().numpy()),
        lambda to: ts.adapters.torchcp_sets(to(masks[:, 0].int())),
    ):
        assert_same(call(there), call(lambda values: values))
    assert (
        ts.tune_minse(there(sizes), alpha=0.1, base_alpha=0.05, prior=prior).eta
        == ts.tune_minse(sizes, alpha=0.1, base_alpha=0.05, prior=prior).eta
    )


@pytest.mark.parametrize("is_label", [True, False])
def test_metrics_take_lists_and_arrays(is_label):
    sets, targets = (
        (LOGITS[:, 0] > 1, LABELS.double().numpy())
        if is_label
        else (FORECASTS[:, 0].cumsum(-1), TARGETS.tolist())
    )
    for metric in (
        lambda sets: ts.metrics.coverage(sets, targets),
        lambda sets: ts.metrics.coverage_by_group(sets, targets, GROUPS),
        lambda sets: ts.metrics.coverage_by_size(sets, targets, edges=[1.5]),
        lambda sets: round(ts.metrics.mean_size(sets), 5),
        lambda sets: is_label or round(ts.metrics.interval_score(sets, targets, 0.1), 4),
        lambda sets: ts.metrics.selection_shares((sets[:, 0] > 0).long(), 2),
    ):
        assert metric(there(sets)) == metric(sets)


def test_the_device_is_as_strict_as_it_says():
    with pytest.raises(AssertionError, match="mixed devices"):
        there(LOGITS) + LOGITS
    with pytest.raises(AssertionError, match="does not wait"):
        LOGITS.to(DEVICE, non_blocking=True)
    assert {"copy", "wait"} <= set(events_of(lambda: there(LOGITS).sum().item()))


def test_calibration_there_never_waits_for_numba():
    script = (
        "import sys, torch, torchstable as ts\n"
        "from tests.simulated.on_device.device import DEVICE, Device\n"
        "with Device():\n"
        "    for head, shape in (ts.ConformalClassifier(0.1), (3, 50)), "
        "(ts.ConformalRegressor(0.1), (3,)):\n"
        "        head.calibrate(torch.randn(3000, *shape).to(DEVICE), torch.randint(9, (3000,)))\n"
        "assert 'numba' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_calibration_leaves_the_auxiliary_logits_on_the_device():
    logits, sizes, copy_to = there(torch.randn(400, 3, 300)), [], torch.Tensor.to
    labels = torch.randint(300, (400,))

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if function in (copy_to, torch.Tensor.cpu) and result.is_cpu and not args[0].is_cpu:
                sizes.append(result.numel())
            return result

    with Watch():
        head = ts.ConformalClassifier(0.2).calibrate(logits, labels)
    assert 0 < max(sizes) < head.summary().auxiliary_points * 300
