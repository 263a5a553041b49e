"""The heads' operators: by hand, the CPU kernels against the reference, and as torch operators."""

import math

import pytest
import torch
from torch.nn.functional import pad

from tests import head_samples as samples
from tests.head_samples import INTERVAL_CASES, LABEL_CASES, SCORES, Case, head_arguments
from torchstable._kernels import intervals
from torchstable._kernels import labels as label_operators
from torchstable._kernels.intervals import cpu as interval_kernels
from torchstable._kernels.intervals.contract import IntervalScoring
from torchstable._kernels.labels import cpu
from torchstable._kernels.labels.contract import Scoring
from torchstable._kernels.rules.contract import MARGIN, Method

reference, interval_reference = samples.References(label_operators), samples.References(intervals)
every_implementation = pytest.mark.parametrize(
    "kernels", [reference, cpu], ids=["reference", "cpu"]
)


def kernels_for(case):
    return cpu if case.score in SCORES else interval_kernels


@every_implementation
@pytest.mark.parametrize(
    ("score", "expected"),
    [
        ("lac", [0.8, 0.5, 0.8, 0.9]),
        ("aps", [0.6, 0.25, 0.8, 0.95]),
        ("raps", [0.6, 0.25, 0.9, 1.15]),
        ("saps", [0.6, 0.25, 0.8, 1.0]),
    ],
)
def test_scores_and_sets_worked_by_hand(kernels, score, expected):
    logits, noise = torch.tensor([0.2, 0.5, 0.2, 0.1]).log().expand(4, 1, 4), torch.full((4,), 0.5)
    scoring = Scoring(*SCORES[score], from_logits=True, allow_empty=True)
    scores = 1 - kernels.label_conformity(logits, torch.arange(4), None, noise, 1.0, scoring)
    assert scores[:, 0].tolist() == pytest.approx(expected)
    for threshold in (0.1, *expected):
        rule = None, None, None, None, noise, None, Method("single")
        sets, _ = kernels.label_head([logits], torch.tensor([threshold]), *rule, scoring, 1, False)
        assert sets[0].tolist() == [each <= threshold for each in expected]


@pytest.mark.parametrize(
    "kernels", [interval_reference, interval_kernels], ids=["reference", "cpu"]
)
def test_a_shaped_blend_worked_by_hand(kernels):
    """The weights are 3/4 and 1/4, so the spread is 3, the distance 1.5 and the mean 11.

    The scale is sqrt(3 + 1) * (2 * 1.5) * 2 = 12, at a level of 1. The centre is 11 + 12 / 4 - 2.
    """
    bands, gate = torch.tensor([[[9.0, 11], [11, 17]]]), [0, 0, 1, 1, 1]
    law = [-1, 0, 7, 1, 2, 0.25, 0.5, 1, math.log(2), 0.25, -2]
    rule = torch.tensor(gate + law), None, None, Method("shaped"), IntervalScoring("cqr")
    found, _ = kernels.interval_head([bands], torch.tensor([0.5]), None, None, *rule, 1)
    assert found[0].tolist() == pytest.approx([6, 18], abs=1e-4)


@pytest.mark.parametrize("case", LABEL_CASES + INTERVAL_CASES, ids=str)
def test_heads_match_the_reference(case):
    samples.assert_head_matches(kernels_for(case), case)


def test_a_network_with_more_outputs_than_registers():
    """Its 19 outputs fall into groups that overlap, and its loops are not written out."""
    samples.assert_head_matches(interval_kernels, Case("absolute", "network", 1, "hard", 17))


@pytest.mark.parametrize("case", samples.SELECTING, ids=str)
def test_sizes_match_the_reference(case):
    samples.assert_sizes_match(kernels_for(case), case)


@pytest.mark.parametrize("case", LABEL_CASES[::2] + LABEL_CASES[13:16:2], ids=str)
def test_conformities_match_the_reference(case):
    samples.assert_conformity_matches(cpu, case)


@pytest.mark.parametrize(("rule", "allow_empty"), [("smallest", True), ("minse", False)])
def test_choices_match_the_reference(rule, allow_empty):
    samples.assert_choices_match(cpu, "choose_set", rule, allow_empty)
    samples.assert_choices_match(interval_kernels, "choose_interval", rule, allow_empty)


@pytest.mark.parametrize("case", [LABEL_CASES[0], LABEL_CASES[1], INTERVAL_CASES[1]], ids=str)
def test_a_point_does_not_depend_on_its_batch_or_the_threads(case):
    kernels, arguments = kernels_for(case), head_arguments(case)
    run = kernels.label_head if kernels is cpu else kernels.interval_head
    expected = run(*arguments.values())[0]
    for points in (0, 1, 15, 16, 17, 33, 20_011):
        rows = torch.arange(points) % samples.POINTS
        outputs = [part[rows] for part in arguments["outputs"]]
        assert torch.equal(run(*(arguments | {"outputs": outputs}).values())[0], expected[rows])


@pytest.mark.parametrize("positions", [1, 16, 530, 9001])
def test_planes_of_any_length(positions):
    arguments = head_arguments(Case("lac", "blend", 7, "planes"))
    outputs = [torch.randn(3, 7, positions).mT for _ in range(3)]
    flat = arguments | {"outputs": [part.contiguous() for part in outputs], "classes_first": False}
    found = cpu.label_head(*(arguments | {"outputs": outputs}).values())[0]
    assert torch.equal(found.mT, cpu.label_head(*flat.values())[0])


@every_implementation
@pytest.mark.parametrize("score", ["lac", "aps"])
@pytest.mark.parametrize(("classes", "spread"), [(10, 6), (128_000, 2)])
@pytest.mark.parametrize("power", [1.0, 0.25])
def test_float32_stays_within_half_the_margin(kernels, score, classes, spread, power):
    """A long flat tail under one sure class is what a plain running sum loses."""
    points = 20_000 // math.isqrt(classes) // 8
    logits, labels = spread * torch.randn(points, 2, classes), torch.randint(classes, (points,))
    logits[..., 0] += 0 if classes == 10 else 19
    gate = torch.tensor([0.3, -1.0, 3.0, 0.9, 1.1], dtype=torch.float64)
    noise, scoring = torch.rand(points), Scoring(*SCORES[score], True, True)
    each = (logits.double() * gate[3:, None]).softmax(-1)
    weights = (gate[:2] + gate[2] * each.amax(-1).log()).softmax(-1)[..., None]
    chances = (weights * each**power).sum(1) ** (1 / power)
    chances /= chances.sum(-1, keepdim=True)
    exact = own = chances[torch.arange(points), labels]
    if score == "aps":
        exact = (chances * (chances < own[:, None])).sum(-1) + (1 - noise) * own

    found = kernels.label_conformity(logits, labels, gate, noise, power, scoring)[:, 0]
    assert (found <= exact * (1 + MARGIN / 2) + 1e-13).all()
    assert (found >= exact * 0.99 - 1e-13).all()
    ids, thresholds = torch.arange(points + 1), 1 - pad(exact, (0, 1))[:, None] * (1 + MARGIN / 2)
    rule = gate, None, noise, None, Method("blend", power=power)
    sets, _ = kernels.label_head([logits], thresholds, ids[:-1], ids, *rule, scoring, 1, False)
    assert sets[torch.arange(points), labels].all()


@pytest.mark.parametrize(
    "case",
    [
        Case("aps", "minse", 5, "groups"),
        Case("lac", "blend", 5, "planes"),
        Case("cqr", "blend", 2, "list"),
    ],
    ids=str,
)
def test_opcheck(case):
    operators, known = torch.ops.torchstable, head_arguments(case)

    def check(operator):
        fields = {
            k: v
            for each in known.values()
            if isinstance(each, tuple)
            for k, v in each._asdict().items()
        }
        names = [argument.name for argument in operator.default._schema.arguments]
        torch.library.opcheck(operator.default, [(known | fields)[name] for name in names])

    if case.score == "cqr":
        check(operators.interval_head)
        known |= {"intervals": torch.stack(known["outputs"], 1), "allow_empty": False}
        known |= {"method": Method("smallest"), "thresholds": torch.rand(3)}
        check(operators.interval_sizes)
        check(operators.choose_interval)
        return
    check(operators.label_head)
    if case.rule == "minse":
        check(operators.label_sizes)
        (outputs,) = known["outputs"]
        known |= {
            "outputs": outputs,
            "masks": outputs > 0,
            "labels": known["groups"].abs(),
            "gate": None,
        }
        check(operators.label_conformity)
        check(operators.choose_set)


def test_the_laplace_operator():
    torch.library.opcheck(
        torch.ops.torchstable.laplace.default, (torch.rand(5, 3, requires_grad=True),)
    )
