"""A saved run resumes as if unbroken, also from the files of earlier versions."""

import io
import json
from pathlib import Path

import pytest
import torch

import torchstable as ts
from tests.online.loops import BUILDERS, LOOPS, K, assert_same, predict, record, run
from torchstable.online import ACI, COMA, AdaCOMA, StableSelection

SAVED = sorted((Path(__file__).parents[1] / "saved").glob("online_v*.pt"))


@pytest.mark.parametrize("loop", LOOPS.values(), ids=LOOPS)
def test_a_run_saved_in_mid_step_resumes_as_if_unbroken(loop):
    steps = loop.steps(15, 3)
    inputs, labels, noise = steps[7]
    unbroken, resumed, file = loop.module(3), loop.module(3), io.BytesIO()
    run(unbroken, steps[:7])
    predict(unbroken, inputs, noise)
    snapshot = unbroken.state_dict()
    unbroken.update(inputs, labels)
    expected = run(unbroken, steps[8:])

    torch.save(snapshot, file)  # The steps since have not changed it.
    file.seek(0)
    resumed.load_state_dict(torch.load(file, weights_only=True))
    resumed.half().update(inputs, labels)
    assert_same(run(resumed, steps[8:]), expected)


@pytest.mark.parametrize("name", BUILDERS)
def test_the_file_of_each_format_version_resumes(name):
    assert SAVED
    for path in SAVED:
        saved = torch.load(path, weights_only=True)[name]
        module = LOOPS[f"{name}-intervals"].module(2)
        module.load_state_dict(saved["state"])
        run(module, zip(*saved["next_steps"], strict=True))
        assert_same(record(module), saved["record"], 1e-6)


@pytest.mark.parametrize(
    ("saved", "other", "message"),
    [
        (ACI(K, 0.1), ACI(K, 0.2), "alpha=0.1"),
        (ACI(K, 0.1), ACI(K, 0.1, window=9), "window=250"),
        (COMA(K), COMA(K, num_streams=2), "num_streams=1"),
        (COMA(K), COMA(K, rate=0.1), "rate=None"),
        (AdaCOMA(K, ts.MinSE(1.0)), AdaCOMA(K, ts.MinSE(2.0)), "eta=1.0"),
        (StableSelection(K, ts.Laplace(1)), StableSelection(K, ts.Exponential(1)), "'Laplace'"),
    ],
)
def test_other_settings_are_refused(saved, other, message):
    with pytest.raises(ValueError, match=message):
        other.load_state_dict(saved.state_dict())


def test_a_later_format_is_refused():
    state = COMA(K).state_dict()
    header = json.loads(bytes(state["_extra_state"].tolist()))
    header["format_version"] += 1
    state["_extra_state"] = torch.tensor(list(json.dumps(header).encode()), dtype=torch.uint8)
    with pytest.raises(ValueError, match="upgrade torchstable"):
        COMA(K).load_state_dict(state)
