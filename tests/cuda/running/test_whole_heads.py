"""The heads' kernels as users reach them: behind the probe, and beside the other two backends."""

import itertools

import pytest
import torch

import torchstable as ts
from tests.head_samples import INTERVAL_CASES, LABEL_CASES, SCORES, Case, head_arguments
from tests.heads.data import classification, regression, seeded
from tests.plan_samples import PLAN_CASES, assert_one_plan_serves_all_points
from torchstable._kernels.intervals import cuda as intervals
from torchstable._kernels.labels import cuda as labels
from torchstable._kernels.labels import label_head
from torchstable._kernels.labels.cuda import variants
from torchstable._kernels.probe import toolchain, trust

pytest.importorskip("triton", "3.4")
launch = pytest.importorskip("torchstable._kernels.labels.cuda.launch")
pytestmark = [pytest.mark.filterwarnings("ignore:All-NaN"), pytest.mark.usefixtures("first_use")]


def head_for(case):
    return labels.label_head if case.score in SCORES else intervals.interval_head


def arguments_on(device, case):
    arguments = list(head_arguments(case).values())
    return torch.utils._pytree.tree_map_only(torch.Tensor, lambda x: x.to(device), arguments)


@pytest.mark.parametrize(
    "case",
    [
        *(LABEL_CASES[number] for number in (1, 7, 8, 15, 18, 24, 26, 29)),
        *INTERVAL_CASES[:-2:2],
        Case("aps", "blend", 1100, "list mixed-types"),
        Case("lac", "adaminse", 10, count=64),
        Case("cqr", "minse", 2, count=40),
        Case("absolute", "adaminse", 1, count=1),
    ],
    ids=str,
)
def test_variants_pass_their_probes(case, device):
    assert head_for(case).passes(*arguments_on(device, case))


def _ties_to_the_higher_class(outputs, *rest):
    sets, index = label_head.reference([part.flip(-1) for part in outputs], *rest)
    return sets.flip(-1), index


def _nan_as_zero(outputs, *rest):
    return label_head.reference([part.nan_to_num(0) for part in outputs], *rest)


def _without_groups(outputs, thresholds, groups, *rest):
    return label_head.reference(outputs, thresholds, groups * 0, *rest)


@pytest.mark.parametrize("fault", [_ties_to_the_higher_class, _nan_as_zero, _without_groups])
def test_the_probe_catches_a_faulty_kernel(fault, device, monkeypatch):
    monkeypatch.setattr(launch, "label_head", fault)
    arguments = arguments_on(device, Case("aps", "minse", 7, "groups"))
    with pytest.warns(RuntimeWarning, match="disagreed"):
        found = labels.label_head(*arguments)
    torch.testing.assert_close(found, label_head.reference(*arguments))


@pytest.mark.parametrize(
    "case", [INTERVAL_CASES[-2], Case("aps", "single", 257, "by-class")], ids=str
)
def test_the_reference_serves_calls_beyond_the_limits(case, device):
    head, arguments = head_for(case), arguments_on(device, case)
    expected = head.operator.reference(*arguments)
    torch.testing.assert_close(head(*arguments), expected)
    assert trust._faults == {}


def test_an_older_triton_gives_one_warning_and_keeps_selection(device, monkeypatch):
    monkeypatch.setattr("triton.__version__", "3.2.0")
    monkeypatch.setattr(toolchain, "fault", toolchain.fault.__wrapped__)
    rows = torch.rand(2, 3, device=device)
    with pytest.warns(RuntimeWarning, match="3.2.0 is older than") as caught:
        trusted = [family.is_trusted(rows) for family in (labels, intervals) * 2]
    assert (len(caught), any(trusted)) == (1, False)
    with ts.use_backend("cuda"):
        assert ts.active_backend(rows) == "cuda"


def misses(head, make, device, seeds):
    """Calibrate on copies of a point and predict it, with the kernels on one side or on both."""
    places, missed = {"cuda": device, "cpu": "cpu", "reference": "cpu"}, 0
    for seed, (first, second) in itertools.product(range(seeds), itertools.product(places, places)):
        if "cuda" in (first, second):
            outputs, targets = make(1, seed)
            copies = outputs.repeat_interleave(12, 0).to(places[first]), targets.repeat(12)
            with ts.use_backend(first):
                head.calibrate(*copies, generator=seeded())
            assert outputs.shape[1] == 1 or head.summary().rule == "blend"
            with ts.use_backend(second):
                found = head(outputs.to(places[second]))
            missed += ts.metrics.coverage(found, targets.to(places[second])).rate < 1
    return missed


@pytest.mark.parametrize(("score", "count", "classes"), [("aps", 1, 150), ("lac", 3, 6)])
def test_tied_labels_stay_covered(score, count, classes, device, resize):
    resize(variants, "block_of", lambda _, length, *__: (32, 1, length))
    head = ts.ConformalClassifier(0.1, score=score, randomized=False)
    assert misses(head, lambda n, seed: classification(n, count, classes, seed), device, 3) == 0


@pytest.mark.filterwarnings("ignore:every set will hold everything")
def test_classes_that_only_rounding_can_order_stay_covered(device):
    def make(_, seed):
        row = 5 + torch.randn(3, generator=seeded(seed))  # Every class ties in the mean.
        return torch.stack([row.roll(k) for k in range(3)])[None], torch.tensor([seed % 3])

    assert misses(ts.ConformalClassifier(0.1, score="aps", randomized=False), make, device, 3) == 0


def test_control_with_no_margin_tied_labels_are_lost(device, resize, monkeypatch):
    resize(variants, "block_of", lambda _, length, *__: (32, 1, length))
    monkeypatch.setattr("torchstable._scores.labels.MARGIN", 0.0)
    head = ts.ConformalClassifier(0.1, score="aps", randomized=False)
    assert misses(head, lambda n, seed: classification(n, 1, 150, seed), device, 3) > 0


def test_tied_intervals_stay_covered(device):
    def make(points, seed):
        outputs, targets = regression(points, "cqr", 3, seed)
        return outputs + 290.0 * (seed % 2), targets.double() + 290.0 * (seed % 2) + 1e-9

    assert misses(ts.ConformalRegressor(0.1, score="cqr"), make, device, 4) == 0


@pytest.mark.parametrize("case", PLAN_CASES[1::3], ids=str)
def test_one_plan_serves_all_points(case, device):
    with ts.use_backend("cuda"):
        assert_one_plan_serves_all_points(case, device)
    assert len(trust._faults) > 1  # The points with gaps between them take another variant.
