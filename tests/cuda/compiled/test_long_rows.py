"""Rows of thousands of classes: how many programs take them, and how often those read them."""

import pytest
import torch

import torchstable as ts
from tests.cuda.emulator import ptx
from tests.heads.data import seeded
from torchstable._kernels.labels import label_head
from torchstable._kernels.labels.contract import APS, LAC, Scoring
from torchstable._kernels.labels.cuda.variants import layout_of_rows
from torchstable._kernels.rules.contract import Method

pytest.importorskip("triton", "3.4")


def logits_of(points, count, classes):
    random = seeded()
    shared = 3 * torch.randn(points, 1, classes, generator=random)
    return shared + torch.randn(points, count, classes, generator=random)


def assert_matches(outputs, kind, rule, level):
    """Rounding may move the last class of a set, but nothing else."""
    first, random = outputs[0], seeded(1)
    count = len(outputs) if first.ndim == 2 else first.shape[1]
    gate, noise, draws = (
        torch.rand(size, generator=random).to(first.device)
        for size in (2 * count + 1, len(first), len(first))
    )
    arguments = (
        outputs,
        torch.full((count if rule == "minse" else 1,), level, device=first.device),
        *(None, None, 0.8 + gate if rule == "blend" else None, None, noise),
        draws if rule == "minse" else None,
        *(Method(rule, 0, 1.3, 0.07), Scoring(kind, 0.0, 0, True, False), 1, False),
    )
    with ts.use_backend("cuda"):
        sets, index = label_head(*arguments)
    expected, expected_index = label_head.reference(*arguments)
    assert torch.equal(index, expected_index)
    assert (sets != expected).sum(-1).max() <= 1
    assert 10 < expected.sum(-1).float().median() < first.shape[-1] / 2


def test_one_step_of_a_language_model_is_shared_and_read_once_in_wide_loads(driver):
    logits = logits_of(21, 1, 128_000)
    labels = logits[:20, 0].softmax(-1).multinomial(1, generator=seeded())[:, 0]
    step = logits[20:].clone()
    with ts.use_backend("reference"):
        head = ts.ConformalClassifier(0.2).calibrate(logits[:20], labels)
        expected = head(step)
    with ts.use_backend("cuda"):
        head(step)  # This runs the probe.
        driver.launches.clear()
        torch.testing.assert_close(head(step), expected)
    (launch,) = driver.launches
    assert launch.programs >= 30
    assert launch.memory.loads[step.data_ptr(), 16] == step.nbytes // 16
    assert launch.memory.bytes_read(step) == step.nbytes


def test_teams_search_for_aps_sets_among_ties(device):
    """The rows are more than the teams, not aligned, and so short that some programs have none."""
    logits = logits_of(4, 1, 9001).round().half().to(device)
    assert_matches([logits], APS, "single", 0.9)


def test_teams_blend_aligned_rows_of_several_tensors(device):
    logits = logits_of(2, 3, 16_400).to(device)
    assert_matches([logits[:, 0].bfloat16(), *logits[:, 1:].unbind(1)], LAC, "blend", 0.9995)


def test_aps_reads_a_blend_of_8000_classes_once(driver):
    logits = logits_of(3, 4, 8000)
    assert_matches([logits], APS, "blend", 0.9)
    assert driver.launches[-1].memory.bytes_read(logits) == logits.nbytes


def test_one_plan_follows_the_number_and_the_alignment_of_rows(driver):
    memory = logits_of(1, 1, 34 * 16_400).flatten()
    for first, points, programs in [(0, 1, 32), (0, 33, 33), (1, 2, 64), (0, 4, 96)]:
        logits = memory[first:][: points * 16_400].view(points, 1, -1)
        assert_matches([logits], LAC, "single", 0.9995)
        assert driver.launches[-1].programs == programs


def test_many_binary_outputs_are_no_long_row():
    assert layout_of_rows([torch.empty(5000)]) == layout_of_rows([torch.empty(5)])


def test_control_programs_that_do_not_wait_for_their_team_give_wrong_sets(driver, monkeypatch):
    logits = logits_of(1, 2, 16_400)
    assert_matches([logits], LAC, "minse", 0.9995)
    waiting = ptx.parse(driver.launches[-1].ptx)
    steps = [
        step._replace(name="mov", operands=[step.operands[0], 2**40])
        if "acquire" in step.options
        else step
        for step in waiting.instructions
    ]
    monkeypatch.setattr(ptx, "parse", lambda _: waiting._replace(instructions=steps))
    with pytest.raises(AssertionError):
        assert_matches([logits], LAC, "minse", 0.9995)
