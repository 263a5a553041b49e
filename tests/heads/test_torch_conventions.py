"""Heads as first-class PyTorch."""

import copy
import pickle

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend

import torchstable as ts
from tests.devices import DEVICES, OnlyOn
from tests.heads.data import classification, regression, seeded

CLASSIFIERS = {
    "auto": {},
    "recalibrated": {"score": "aps", "selector": ts.Smallest(), "randomized": False},
    "by class": {"conditional": "class", "selector": ts.Smallest(), "recalibrate": False},
    "given": {"selector": "given"},
    "mixed vote": {"score": ["lac", "saps", torch.neg], "selector": ts.MinSE(0.5), "vote": True},
}
REGRESSORS = {
    "scaled auto": {"score": "scaled"},
    "by group": {"score": "scaled", "selector": ts.Smallest(), "conditional": "group"},
    "interval vote": {"score": "scaled", "recalibrate": False, "vote": True},
}
every_head = pytest.mark.parametrize("name", [*CLASSIFIERS, *REGRESSORS])


def case(name, points=600):
    """Return a head, its calibration data, and its keywords."""
    keyword = {"by group": "groups", "given": "choices"}.get(name)
    keywords = {} if keyword is None else {keyword: torch.arange(points) % 2}
    if name in CLASSIFIERS:
        return ts.ConformalClassifier(0.2, **CLASSIFIERS[name]), classification(points), keywords
    return ts.ConformalRegressor(0.2, **REGRESSORS[name]), regression(points), keywords


def calibrated(name):
    head, data, keywords = case(name)
    return head.calibrate(*data, **keywords, generator=seeded())


def inputs(name, points, device="cpu"):
    _, (outputs, _), keywords = case(name, points)
    return outputs.to(device), {key: value.to(device) for key, value in keywords.items()}


def assert_same(actual, expected):
    torch.testing.assert_close(tuple(actual), tuple(expected), equal_nan=True)


@every_head
@pytest.mark.parametrize("device", DEVICES)
def test_one_full_graph_for_all_batch_sizes(name, device):
    torch.compiler.reset()
    # Inductor takes long, so it gets the heads that between them use every operator.
    backend = "inductor" if name in ("auto", "recalibrated", "by group") else "aot_eager"
    head, counter = calibrated(name).to(device), CompileCounterWithBackend(backend)
    compiled = torch.compile(head, fullgraph=True, backend=counter)
    for points in (20, 77):
        outputs, keywords = inputs(name, points, device)
        for tensor in (outputs, *keywords.values()):
            torch._dynamo.mark_dynamic(tensor, 0)
        assert_same(compiled(outputs, **keywords), head(outputs, **keywords))
    assert counter.frame_count == 1


@every_head
def test_export_with_a_dynamic_batch(name):
    if "vote" in name and torch.__version__ < "2.7":
        pytest.skip("its strict export guards the batch against K; ts.export does not")
    head, (outputs, keywords) = calibrated(name), inputs(name, 20)
    shapes = [{0: torch.export.Dim("batch", max=2**40)}] * (1 + len(keywords))
    program = torch.export.export(head, (outputs,), keywords, dynamic_shapes=shapes)
    outputs, keywords = inputs(name, 77)
    assert_same(program.module()(outputs, **keywords), head(outputs, **keywords))


def test_the_wrapper_compiles_with_random_scores():
    torch.compiler.reset()
    models = [torch.nn.Linear(4, 5) for _ in range(2)]
    model = ts.ConformalModel(models, ts.ConformalClassifier(0.2, score="aps", recalibrate=False))
    model.calibrate([(torch.randn(99, 4), torch.randint(5, (99,)))], progress=False).eval()
    features, results = torch.randn(30, 4), []
    for run in (model, torch.compile(model, fullgraph=True, backend="aot_eager")):
        torch.manual_seed(1)
        results.append(run(features))
    assert_same(*results)


@every_head
def test_inference_reads_no_value_and_makes_no_stray_tensor(name):
    head, (outputs, keywords) = calibrated(name).to("meta"), inputs(name, 20, "meta")
    with OnlyOn("meta"):
        assert all(len(part) == 20 for part in head(outputs, **keywords))


@every_head
def test_copies_casts_and_modes_change_nothing(name):
    head, (outputs, keywords) = calibrated(name), inputs(name, 99)
    expected = head(outputs, **keywords)
    twins = copy.deepcopy(head).half(), pickle.loads(pickle.dumps(head)).to(torch.bfloat16)
    for twin in twins:
        assert torch.equal(twin.thresholds, head.thresholds)
        assert_same(twin(outputs, **keywords), expected)
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        assert_same(calibrated(name)(outputs, **keywords), expected)
    with ts.use_backend("reference"):
        assert_same(head(outputs, **keywords), expected)
    assert_same(head(outputs.requires_grad_(), **keywords), expected)
    assert all(
        len(part) == 0
        for part in head(outputs[:0], **{key: ids[:0] for key, ids in keywords.items()})
    )


def test_a_head_keeps_its_own_copy_of_a_trainable_selector():
    layer = ts.layers.MinSELayer(3, eta=0.5, smoothing=0.5, learn_prior=True)
    logits, labels = classification(300)
    head = ts.ConformalClassifier(0.2, selector=layer).calibrate(logits, labels)
    before = head(logits, generator=seeded()).index
    with torch.no_grad():
        next(layer.parameters())[0] += 9
    assert torch.equal(head(logits, generator=seeded()).index, before)


def test_a_meta_copy_runs_with_the_buffers_of_another_head():
    """This is torch's recipe for an ensemble of modules."""
    outputs, targets = (part.unflatten(0, (-1, 3)) for part in regression(300))
    head = ts.ConformalRegressor(0.2, score="scaled").calibrate(outputs, targets)
    shell, buffers = copy.deepcopy(head).to("meta"), dict(head.named_buffers())
    assert_same(torch.func.functional_call(shell, buffers, (outputs,)), head(outputs))
