"""A `state_dict` opens whole: today's, and the saved file of every released format version."""

import io
import json
from pathlib import Path

import pytest
import torch

import torchstable as ts
from tests.heads.data import classification, regression, seeded
from torchstable._state import FORMAT_VERSION

SAVED = Path(__file__).parent / "saved"
LOGITS, LABELS = classification(300)


def fresh():
    """The saved files depend on these, so add to them but change none."""
    return {
        "selector": ts.MinSE(0.5, 0.01),
        "blend": ts.ConformalClassifier(0.1, score="raps", randomized=False),
        "by class": ts.ConformalClassifier(0.3, conditional="class", selector=ts.Smallest()),
        "by group": ts.ConformalRegressor(0.2, score="scaled", conditional="group", blend=False),
        "vote": ts.ConformalRegressor(0.2, score="scaled", recalibrate=False, vote=True),
    }


def snapshot():
    """Return what a file in `saved` holds: each module's state, inputs and results."""
    modules = fresh() | {"selector": ts.MinSE(0.5, 0.01, [0.7, 0.2, 0.1])}
    cases = {}
    for name, module in modules.items():
        outputs, targets = (
            (LOGITS, LABELS) if isinstance(module, ts.ConformalClassifier) else regression(300)
        )
        groups = {"groups": torch.arange(300) % 2} if name == "by group" else {}
        if name == "selector":
            outputs = outputs[..., 1]
        else:
            module.calibrate(outputs, targets, **groups, generator=seeded())
        inputs, keywords = (
            outputs[:12].clone(),
            {key: ids[:12].clone() for key, ids in groups.items()},
        )
        cases[name] = module.state_dict(), inputs, keywords, list(module(inputs, **keywords))
    return cases


def assert_opens(file):
    for name, (state, inputs, keywords, expected) in torch.load(file, weights_only=True).items():
        module = fresh()[name]
        module.load_state_dict(state)
        torch.testing.assert_close(list(module(inputs, **keywords)), expected, equal_nan=True)


def test_a_round_trip():
    torch.save(snapshot(), file := io.BytesIO())
    assert_opens(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_opens(version):
    assert_opens(SAVED / f"heads_v{version}.pt")


def state_with_version(state, version):
    header = json.loads(bytes(state["_extra_state"].tolist())) | {"format_version": version}
    return state | {
        "_extra_state": torch.tensor(list(json.dumps(header).encode()), dtype=torch.uint8)
    }


@pytest.mark.parametrize(
    ("settings", "edit", "message"),
    [
        ({"alpha": 0.2}, dict, "saved with alpha=0.2"),
        ({"score": "aps"}, dict, "saved with score='aps'"),
        ({"selector": ts.MinSE(0.1)}, dict, "saved with eta=0.1"),
        ({}, lambda state: state_with_version(state, 99), "format version 99"),
        (
            {},
            lambda state: {k: v for k, v in state.items() if k != "thresholds"},
            "lacks 'thresholds'",
        ),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_changes_nothing(settings, edit, message):
    usual = {"alpha": 0.1, "selector": ts.MinSE(0.5)}
    other = ts.ConformalClassifier(**usual | settings).calibrate(LOGITS[:200], LABELS[:200])
    head = ts.ConformalClassifier(**usual).calibrate(LOGITS, LABELS)
    before = head.thresholds.clone(), head.summary()
    with pytest.raises(ValueError, match=message):
        head.load_state_dict(edit(other.state_dict()))
    assert torch.equal(head.thresholds, before[0])
    assert head.summary() == before[1]


def test_a_header_that_comes_without_its_tensors_is_refused():
    """Hugging Face's `from_pretrained` does that, if it is told to ignore mismatched sizes."""
    header = ts.ConformalClassifier(0.1).calibrate(LOGITS, LABELS).state_dict()["_extra_state"]
    head = ts.ConformalClassifier(0.1)
    with pytest.raises(ValueError, match="as by from_pretrained"):
        head.set_extra_state(header)
    with pytest.raises(RuntimeError, match="not calibrated"):
        head(LOGITS)


def test_a_refused_wrapper_keeps_its_weights():
    first, second = (
        ts.ConformalModel([torch.nn.Linear(2, 2)], ts.ConformalClassifier(a)) for a in (0.1, 0.2)
    )
    with pytest.raises(ValueError, match="alpha"):
        first.load_state_dict(second.state_dict())
    assert not torch.equal(first.models[0].weight, second.models[0].weight)
