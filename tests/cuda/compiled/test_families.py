"""A sample of every family of kernels, compiled and probed as for a user, beside the reference."""

import math
import sys

import pytest
import torch

import torchstable as ts
from tests.head_samples import SCORES, Case, assert_head_matches
from tests.heads.data import classification, regression, seeded
from tests.layers.cases import build, low_priors, problems, value_and_gradients
from torchstable._core.trees import tree_map_only
from torchstable._kernels import intervals, labels

triton = pytest.importorskip("triton")
with_heads = pytest.mark.skipif(
    triton.__version__.startswith(("3.2.", "3.3.")), reason="the heads need Triton 3.4"
)


def assert_agrees(call, device, *inputs, **tolerances):
    """A kernel that fails its probe gives a warning, which is an error in these tests."""
    inputs, results = tree_map_only(torch.Tensor, lambda x: x.to(device), inputs), []
    for backend in ("cuda", "reference"):
        torch.manual_seed(1)
        with ts.use_backend(backend):
            found = call(*inputs)
        results.append([found] if isinstance(found, torch.Tensor) else list(found)[:3])
    torch.testing.assert_close(*results, **tolerances)


def calibrated(head, outputs, targets, device, **options):
    with ts.use_backend("reference"):
        return head.calibrate(outputs, targets, generator=seeded(), **options).to(device)


def test_selection(device):
    sizes = torch.randint(9, (300, 5), generator=seeded()).float()
    sizes[0, 1], sizes[1, 2] = math.nan, math.inf
    assert_agrees(ts.MinSE(0.7, 0.1), device, sizes)
    selector = ts.AdaMinSE(0.43, 0.19, prior=[0.25, 0.25, 0.5])
    assert_agrees(selector.sample, device, sizes.bfloat16()[:, ::2])


# At its first backward pass, a CUDA build of torch asks the stand-in driver for its devices.
@pytest.mark.filterwarnings("ignore:CUDA initialization")
@low_priors
def test_a_smoothed_layer_and_its_gradients(device):
    layer, inputs = build("adaminse", 3, 0.3), [each.float() for each in problems(40, 3)]
    assert_agrees(lambda *each: value_and_gradients(layer, *each), device, *inputs)


@with_heads
@pytest.mark.parametrize(
    ("head", "data"),
    [
        (ts.ConformalClassifier(0.1), classification(270, 2, 6)),
        (ts.ConformalRegressor(0.1, score="scaled"), regression(500)),
    ],
    ids=["classifier", "regressor"],
)
def test_a_default_head_calibrates_and_predicts(head, data, device):
    def sets(outputs, targets):
        return head.calibrate(outputs[:200], targets[:200], generator=seeded())(outputs[200:])

    had_numba = "numba" in sys.modules
    assert_agrees(sets, device, *data, atol=1e-4, rtol=1e-4)
    assert had_numba or "numba" not in sys.modules


@with_heads
def test_aps_with_groups_and_a_draw_among_a_list_of_halves(device):
    logits, targets = classification(240, 3, 40)
    logits, groups = logits.half(), torch.arange(240) % 2 * 5
    head = ts.ConformalClassifier(0.2, score="aps", selector=ts.MinSE(0.7), conditional="group")
    head = calibrated(head, logits[:200], targets[:200], device, groups=groups[:200])
    inputs = list(logits[200:].unbind(1)), groups[200:]
    assert_agrees(lambda parts, groups: head(parts, groups=groups), device, *inputs)


@with_heads
@pytest.mark.parametrize(
    "case",
    [
        Case("saps", "smallest", 5, "groups by-class"),
        Case("lac", "blend", 21, "planes rows"),
        Case("cqr", "shaped", 2, "list"),
    ],
    ids=str,
)
def test_other_layouts_and_rules(case, device):
    with ts.use_backend("cuda"):
        assert_head_matches(labels if case.score in SCORES else intervals, case, device)


@with_heads
def test_a_blend_of_intervals_runs_its_inline_ptx(driver):
    with ts.use_backend("cuda"):
        assert_head_matches(intervals, Case("scaled", "blend", 2, "hard groups"))
    assert "lg2.approx.ftz.f32" in driver.launches[-1].ptx


@with_heads
def test_choices_among_given_sets_and_intervals(device):
    masks, bands = classification(50)[0] > 0, regression(50, "cqr")[0]
    assert_agrees(lambda x: ts.select_sets(x, ts.Smallest()), device, masks)
    assert_agrees(lambda x: ts.select_intervals(x, ts.MinSE(0.7)), device, bands)
