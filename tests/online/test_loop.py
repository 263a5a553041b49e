"""What every module promises about streams, labels, errors and devices."""

import copy
import math

import numpy as np
import pytest
import torch

import torchstable as ts
from tests.devices import OnlyOn
from tests.online import scalar
from tests.online.loops import LOOPS, C, assert_same, predict, record, run
from torchstable.online import ACI, COMA, AdaCOMA, AdaHedge, Hedge, QuantileTracker, StableSelection

each_loop = pytest.mark.parametrize("loop", LOOPS.values(), ids=LOOPS)


@each_loop
def test_streams_at_once_equal_separate_runs(loop):
    steps = loop.steps(9, 3)
    together = run(loop.module(3), steps)
    for stream in range(3):
        own = slice(stream, stream + 1)
        alone = run(loop.module(1), [[part[own] for part in step] for step in steps])
        assert_same(alone, [part[own] for part in together], 1e-12)


@each_loop
def test_a_missing_label_skips_its_stream(loop):
    module, (*steps, (inputs, labels, noise)) = loop.module(2), loop.steps(7, 2, missing=0)
    run(module, steps)
    unbroken, before = copy.deepcopy(module), record(module)
    run(unbroken, [(inputs, labels, noise)])
    run(module, [(inputs, torch.tensor([labels[0], math.nan]), noise)])
    assert_same([part[0] for part in record(module)], [part[0] for part in record(unbroken)])
    assert_same([part[1] for part in record(module)], [part[1] for part in before])
    assert (module.steps[1] == 6).all()


@each_loop
def test_a_bad_update_changes_nothing(loop):
    module, (*steps, (inputs, labels, noise)) = loop.module(2), loop.steps(4, 2, missing=0)
    run(module, steps)
    predict(module, inputs, noise)
    before = copy.deepcopy(module.state_dict())
    values = [C, -2, 0.5, math.inf] if loop.num_classes else [math.inf, -math.inf]
    for bad_inputs, bad_labels, message in (
        (inputs[:1], labels, r"must have shape \[2, 3"),
        (inputs[:, :2], labels, r"must have shape \[2, 3"),
        (inputs, labels[:1], r"labels must have shape \[2\], one per stream, got \[1\]"),
        (inputs, 1, r"labels must have shape \[2\]"),
        (inputs, ["a", "b"], "labels must hold real numbers"),
        (inputs.to("meta"), labels, r"move it with .to\('meta'\)"),
        *((inputs, [0, value], f"where missing, got {value} in stream 1") for value in values),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            module.update(bad_inputs, bad_labels)
        assert_same(module.state_dict(), before)


@each_loop
def test_arrays_and_columns_of_labels_equal_tensors(loop):
    def awkward(tensor):
        array = np.ascontiguousarray(tensor.numpy()[::-1])[::-1]
        array.flags.writeable = False
        return array

    steps = loop.steps(5, 2)
    arrays = [(awkward(inputs), awkward(labels[:, None]), noise) for inputs, labels, noise in steps]
    assert_same(run(loop.module(2), arrays), run(loop.module(2), steps))


@each_loop
def test_prediction_reads_no_value_on_the_host(loop):
    # A meta tensor has no values, so any read would raise.
    ((inputs, _, noise),) = loop.steps(1, 2)
    expected = predict(loop.module(2), inputs, noise)
    module, inputs = loop.module(2).to("meta"), inputs.to("meta")
    with OnlyOn("meta"):
        actual = predict(module, inputs, None)
    assert [(part.shape, part.dtype, part.is_meta) for part in actual] == [
        (part.shape, part.dtype, True) for part in expected
    ]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@each_loop
def test_a_gpu_agrees_with_the_cpu(loop):
    steps = loop.steps(9, 3)
    actual = run(loop.module(3).cuda(), [[part.cuda() for part in step] for step in steps])
    assert_same([part.cpu() for part in actual], run(loop.module(3), steps), 1e-5)


@each_loop
def test_memory_does_not_grow(loop):
    module, steps = loop.module(2), loop.steps(12, 2)
    sizes = [buffer.untyped_storage().nbytes() for buffer in module.buffers()]
    for inputs, labels, _ in steps:
        for tensor in (inputs, labels):
            tensor.requires_grad_(tensor.is_floating_point())
    run(module, steps)
    assert [buffer.untyped_storage().nbytes() for buffer in module.buffers()] == sizes
    assert not any(buffer.requires_grad for buffer in module.buffers())


def test_a_long_float32_run_does_not_drift_from_float64():
    # At this size, float32 would lose a digit of each sum within a few steps.
    base, streams = 2.0**12, 4
    widths = base + torch.rand(2000, streams, 3)
    aggregator = AdaCOMA(3, ts.MinSE(0.5), num_streams=streams).float()
    tracker = QuantileTracker(3, 0.1, num_streams=streams, step=1e-3, initial=base).float()
    for intervals in torch.stack([torch.zeros_like(widths), widths], -1):
        aggregator.update(intervals)
        tracker.update_scores(intervals[..., 1])

    for stream, rounds in enumerate(widths.transpose(0, 1)):
        *_, weights = scalar.adahedge((rounds.double() - base).tolist())
        assert aggregator.weights[stream].tolist() == pytest.approx(weights, abs=1e-9)
        scores = [*rounds[:, 0].tolist(), 0.0]
        *_, threshold = scalar.quantile_tracker(scores, 0.1, 1e-3, 0.0, base)
        assert tracker.thresholds[stream, 0] == pytest.approx(threshold, abs=1e-9)
    # Weights that had all gone to one candidate would hide any drift.
    assert aggregator.weights.amax(-1).min() < 0.9


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: AdaHedge(0), "num_candidates must be a whole number"),
        (lambda: AdaHedge(2, num_streams=1.5), "num_streams must be a whole number"),
        (lambda: Hedge(2, 0.0), "rate must be positive"),
        (lambda: ACI(2, 90), "alpha must be strictly between 0 and 1"),
        (lambda: ACI(2, 0.1, window=0), "window must be a whole number"),
        (lambda: ACI(2, 0.1, step=math.nan), "step must be positive"),
        (lambda: QuantileTracker(2, 0.1, step=1, decay=1), "decay must be below 1"),
        (lambda: QuantileTracker(2, 0.1, step=1, initial=math.inf), "initial must be finite"),
        (lambda: COMA(2, loss="width"), "loss must be one of"),
        (lambda: COMA(2, num_classes=0), "num_classes must be a whole number"),
        (lambda: COMA(2)(torch.ones(1, 2, 2, dtype=torch.bool)), "pass num_classes"),
        (lambda: COMA(2)(torch.ones(1, 2, 5)), "as num_classes=None"),
        (lambda: COMA(2, num_classes=2)(torch.rand(1, 2, 2)), "must hold booleans"),
        (lambda: AdaCOMA(2, ts.MinSE(1), output="draw"), "output must be one of"),
        (lambda: AdaCOMA(2, ts.Laplace(1)), "must be MinSE or AdaMinSE"),
        (lambda: AdaCOMA(2, ts.MinSE(1, prior=[0.5, 0.5])), "must have no prior"),
        (lambda: StableSelection(3, ts.MinSE(1, prior=[0.5, 0.5])), "num_candidates must be 2"),
        (lambda: StableSelection(3, "minse"), "selector must be a selector"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
