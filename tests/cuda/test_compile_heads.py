"""Compile the heads' kernels ahead of time."""

import dataclasses
import os

import pytest
import torch

if os.environ.get("TRITON_INTERPRET") == "1":
    pytest.skip("the interpreter compiles nothing", allow_module_level=True)
pytest.importorskip("triton", "3.4")

from benchmarks.registers import heads
from benchmarks.registers.machine import compile_for, listing
from tests.cuda.test_compile import as_published
from tests.head_samples import Case, head_arguments
from torchstable._kernels.intervals.cuda.variants import IntervalVariant
from torchstable._kernels.labels.contract import Scoring
from torchstable._kernels.labels.cuda import launch, probe
from torchstable._kernels.probe.toolchain import cause_of


@as_published
@pytest.mark.parametrize(
    "arguments",
    [
        ("lac", "blend", 4, 1000),
        ("absolute", "minse", 8),
        ("cqr", "blend", 8),
        ("scaled", "smallest", 8),
    ],
)
def test_at_most_six_instructions_a_byte(arguments):
    row = heads.case(*arguments).measure(80)
    assert 1 < row["instructions a byte"] <= 6
    assert row["spilled bytes"] == 0


@as_published
def test_loads_are_coalesced():
    rows = compile_for(heads.case("lac", "blend", 4, 1000).launch, 80).asm["ttgir"]
    (load,) = (line for line in rows.splitlines() if "tt.load" in line and "4x1024x1x" in line)
    layout = load.partition("<f32>, ")[2].partition(">")[0]
    assert (
        f"{layout} = #ttg.blocked<{{sizePerThread = [1, 1, 1], threadsPerWarp = [1, 32, 1]" in rows
    )
    code = listing(compile_for(heads.case("cqr", "blend", 8).launch, 80))
    assert sum("LDG.E.128" in text for text in code.values()) == 2 * 16 // 4  # Two points a thread.


def test_bounds_use_no_fused_multiply_add():
    code = listing(compile_for(heads.case("scaled", "smallest", 8).launch, 80))
    assert any("FMUL" in text for text in code.values())
    assert not any("FFMA" in text for text in code.values())


def test_a_variant_has_one_compiled_kernel_which_is_its_probes():
    """Neither the lengths, strides and addresses nor the scalars may make Triton compile again."""
    known = head_arguments(Case("raps", "blend", 5, "groups"))
    memory, examples = torch.empty(2**23), []
    for points, classes, first, step in [
        (1, 100_000, 0, 0),
        (16, 2**17, 1, 2**19),
        (3, 9001, 4, 1),
    ]:
        outputs = [memory.as_strided((points, classes), (step, 1), first + k) for k in range(3)]
        changes = {name: known[name][first:][:points] for name in ("groups", "noise")}
        changes["method"] = known["method"]._replace(candidate=first)
        examples.append((known | changes | {"outputs": outputs}).values())
    examples.append(probe.HEAD.example(probe.HEAD.variant(*examples[0]), memory.device))
    assert len({probe.HEAD.variant(*each) for each in examples}) == 1
    assert len({compile_for(launch.label_head.launch(*each), 90).hash for each in examples}) == 1


@pytest.mark.parametrize(
    ("arguments", "changes", "what"),
    [
        (("aps", "blend", 2, 4), {"scoring": Scoring(7, 0.0, 0, True, False)}, "score"),
        (("lac", "minse", 2, 4), {"method": "trimmed"}, "method"),
        (("cqr", "blend", 2), {"score": "relative"}, "score"),
        (("cqr", "blend", 2), {"method": "trimmed"}, "pool"),
    ],
)
def test_what_a_kernel_does_not_know_does_not_compile(arguments, changes, what, monkeypatch):
    monkeypatch.setattr(IntervalVariant, "is_pool", True)
    planned = heads.case(*arguments).launch
    *others, variant = planned.arguments
    planned = planned._replace(arguments=(*others, dataclasses.replace(variant, **changes)))
    with pytest.raises(Exception, match=r"^at \d") as caught:
        compile_for(planned, 80)
    assert cause_of(caught.value).endswith(f"no kernel has this {what}")
