"""The heads' real launchers, with no probe or fallback in the way."""

import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from tests import head_samples as samples
from tests.head_samples import INTERVAL_CASES, LABEL_CASES, SCORES, Case, head_arguments
from torchstable._kernels.dispatch.plans import split_arguments
from torchstable._kernels.intervals import interval_head
from torchstable._kernels.intervals.contract import IntervalScoring
from torchstable._kernels.labels import label_head
from torchstable._kernels.labels.contract import Scoring
from torchstable._kernels.labels.cuda import variants
from torchstable._kernels.probe.launch import Launch
from torchstable._kernels.rules.contract import MARGIN, Method
from torchstable._kernels.rules.cuda.variants import MOST_CANDIDATES
from torchstable._rules.label_blend import LabelBlend
from torchstable._scores.labels import score_from_scoring

pytest.importorskip("triton", "3.4")
labels = pytest.importorskip("torchstable._kernels.labels.cuda.launch")
intervals = pytest.importorskip("torchstable._kernels.intervals.cuda.launch")
pytestmark = pytest.mark.filterwarnings("ignore:All-NaN")  # From the interpreter's `max`.

CASES = [case for case in LABEL_CASES + INTERVAL_CASES if case.count <= MOST_CANDIDATES]
IN_CHUNKS = [case for case in LABEL_CASES[2::3] if 8 < case.classes < 200]


def kernels_for(case):
    return labels if case.score in SCORES else intervals


def on(device, *arguments):
    return tree_map_only(torch.Tensor, lambda x: x.to(device), arguments)


@pytest.fixture
def blocks(resize):
    """Take many points at once, and whole rows unless asked. The probes keep the real blocks."""

    def blocks(points, chunk=None):
        resize(variants, "block_of", lambda _, length, *__: (points, 1, chunk or length))

    blocks(128)
    return blocks


@pytest.mark.parametrize("case", CASES, ids=str)
def test_heads_and_sizes_match_the_reference(case, device, blocks):
    samples.assert_head_matches(kernels_for(case), case, device)
    if case in samples.SELECTING:
        samples.assert_sizes_match(kernels_for(case), case, device)


@pytest.mark.parametrize("case", LABEL_CASES[::2] + LABEL_CASES[13:16:2], ids=str)
def test_conformities_match_the_reference(case, device, blocks):
    samples.assert_conformity_matches(labels, case, device)


@pytest.mark.parametrize("case", IN_CHUNKS, ids=str)
def test_rows_that_span_chunks(case, device, blocks, resize):
    if case.score != "lac":
        case = case._replace(traits=case.traits.replace("by-class", ""))
    blocks(128, 1 << (case.classes - 1).bit_length() - 1)
    resize(variants, "_MOST_WARPS", 0)  # So no row is held in turn.
    samples.assert_head_matches(labels, case, device)
    samples.assert_conformity_matches(labels, case, device)


@pytest.mark.parametrize(
    "case",
    [
        Case("lac", "fourth root", 21, "hard list", 2),
        Case("lac", "smallest", 21, "hard proxies", 2),
    ],
    ids=str,
)
def test_candidates_that_are_held_in_turn(case, device, blocks):
    blocks(1, 16)
    samples.assert_head_matches(labels, case, device)


@pytest.mark.parametrize(("rule", "allow_empty"), [("smallest", True), ("minse", False)])
def test_choices_match_the_reference(rule, allow_empty, device, blocks):
    blocks(128, 64)
    samples.assert_choices_match(labels, "choose_set", rule, allow_empty, device)
    samples.assert_choices_match(intervals, "choose_interval", rule, allow_empty, device)


@pytest.mark.parametrize("power", [1.0, 0.25])
@pytest.mark.parametrize(
    ("score", "classes"), [("lac", 10), ("aps", 10), ("aps", 8000), ("aps", 30_000)]
)
def test_float32_stays_within_half_the_margin(score, classes, power, device, blocks):
    points = 256 if classes == 10 else 2
    chunk = {10: 16, 8000: 2**12, 30_000: 2**14}[classes]  # Held, held in turn, and in chunks.
    blocks(points if classes == 10 else 1, chunk)  # NumPy adds one long row in pairs.
    logits = torch.randn(points, 2, classes) * (6 if classes == 10 else 2)
    logits[..., 0] += 0 if classes == 10 else 19
    targets, noise = torch.randint(classes, (points, 1)), torch.rand(points)
    pool = LabelBlend("blend", (0, 1), 0, torch.tensor([0.3, -1, 3, 0.9, 1.1]).double(), power)
    scoring = Scoring(*SCORES[score], True, True)
    chances = pool.combine(score_from_scoring(scoring), logits.double())[:, 0]
    exact = own = chances.gather(1, targets)
    if score == "aps":
        exact = chances.where(chances < own, 0).sum(1, True) + (1 - noise[:, None]) * own

    arguments = logits, targets[:, 0], pool.parameters, noise, power, scoring
    ratios = (labels.label_conformity(*on(device, *arguments)).cpu() + 1e-13) / (exact + 1e-13)
    assert 0.99 < ratios.min() <= ratios.max() <= 1 + MARGIN / 2
    table = 1 - exact * (1 + MARGIN / 2), torch.arange(points), None
    rule = pool.parameters, None, noise, None, pool.method(), scoring, 1, False
    sets, _ = labels.label_head(*on(device, [logits], *table, *rule))
    assert sets.cpu().gather(1, targets).all()


def test_a_flat_tail_of_many_chunks_is_not_lost(device):
    """Each chunk of 4,096 adds just under half a unit in the last place to the total."""
    logits = torch.zeros(1, 1, 256_000, device=device)
    logits[..., 0] = 25.0
    label, scoring = torch.tensor([0], device=device), Scoring(*SCORES["lac"], True, True)
    found = labels.label_conformity(logits, label, None, None, 1.0, scoring).item()
    assert found == pytest.approx(1 / (1 + 255_999 * math.exp(-25.0)), rel=MARGIN / 16)


@pytest.mark.parametrize("strides", [(2**30, 3, 1), (3, 2**30, 1), (3, 1, 2**30)])
def test_offsets_past_32_bits(strides, device):
    # Each stride fits in 32 bits and its multiples do not. A CPU maps only the touched pages.
    outputs = torch.empty(2**31 + 9, dtype=torch.float16, device=device)
    outputs = outputs.as_strided((3, 3, 3), strides).copy_(torch.randn(3, 3, 3))
    rule = torch.full((3,), 0.7, device=device), *[None] * 5
    rest = None, Method("smallest"), Scoring(*SCORES["lac"], True, False), 1, False
    expected = label_head.reference([outputs], *rule, *rest)
    torch.testing.assert_close(labels.label_head([outputs], *rule, *rest), expected)
    arguments = [outputs[..., ::2]], *rule, Method("smallest"), IntervalScoring("cqr"), 1
    expected = interval_head.reference(*arguments)
    torch.testing.assert_close(intervals.interval_head(*arguments), expected)


@pytest.mark.parametrize("case", [LABEL_CASES[19], LABEL_CASES[24], INTERVAL_CASES[7]], ids=str)
def test_a_call_is_one_launch_and_the_allocation_of_its_results(case, device, monkeypatch):
    done = []

    class Recording(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            done.append(function.overloadpacket.__name__)
            return function(*args, **(kwargs or {}))

    monkeypatch.setattr(Launch, "run", lambda _: done.append("launch"))
    arguments = on(device, *head_arguments(case).values())
    kernel = labels.label_head if case.score in SCORES else intervals.interval_head
    plan, (tensors, _) = kernel.plan(*arguments), split_arguments(arguments)
    with Recording():
        plan(*tensors)
    assert done == ["new_empty", "new_empty", "launch"]


def test_no_points(device):
    arguments = head_arguments(Case("lac", "blend", 5))
    arguments["outputs"] = [arguments["outputs"][0][:0]]
    sets, index = labels.label_head(*on(device, *arguments.values()))
    assert (sets.shape, index.shape) == ((0, 5), (0,))
