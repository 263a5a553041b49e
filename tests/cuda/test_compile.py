"""Compile the kernels ahead of time, which needs no GPU."""

import os
import re

import pytest
import torch

if os.environ.get("TRITON_INTERPRET") == "1":
    pytest.skip("the interpreter compiles nothing", allow_module_level=True)
triton = pytest.importorskip("triton")

from benchmarks.registers import __main__ as command  # noqa: E402
from benchmarks.registers import selection, smoothed  # noqa: E402
from benchmarks.registers.machine import compile_for, executed, listing, resources  # noqa: E402
from torchstable._kernels.selection.cuda import launch  # noqa: E402
from torchstable._kernels.selection.cuda.variants import SelectionVariant  # noqa: E402

as_published = pytest.mark.skipif(
    not triton.__version__.startswith("3.7."), reason="the published counts are Triton 3.7's"
)


@pytest.mark.parametrize(
    ("family", "arguments", "architecture"),
    [
        (selection, ("minse", 1, "uniform", torch.bool), 90),
        (selection, ("adaminse_sample", 3, "batched", torch.bfloat16), 90),
        (smoothed, ("adaminse", 3), 90),
        (smoothed, ("backward", 64, torch.float64), 80),
    ],
)
def test_compiles_without_spills(family, arguments, architecture):
    case = family.case(*arguments)
    assert f".target sm_{architecture}" in compile_for(case.launch, architecture).asm["ptx"]
    assert case.measure(architecture)["spilled bytes"] == 0


@as_published
@pytest.mark.parametrize(
    ("operator", "count", "most"), [("adaminse", 8, 6), ("minse_sample", 32, 12)]
)
def test_instructions_for_each_byte(operator, count, most):
    row = selection.case(operator, count).measure(80)
    assert 1 < row["instructions a byte"] <= most
    assert row["spilled bytes"] == 0


@as_published
def test_sizes_are_read_in_wide_consecutive_loads():
    code = listing(compile_for(selection.case("minse_sample", 32).launch, 80))
    assert sum("LDG.E.128" in text for text in code.values()) == 32 // 4


def test_spills_are_seen_when_registers_are_short():
    planned = smoothed.case("backward", 2).launch
    planned = planned._replace(options={**planned.options, "maxnreg": 24})
    assert resources(compile_for(planned, 80))["spilled bytes"] > 0


def test_float64_levels_keep_their_bits():
    planned = selection.case("adaminse_sample", 2, dtype=torch.float64).launch
    code = compile_for(planned, 80).asm["ttir"]
    assert "f32" not in re.sub(r".*(ptr<f32>|arith\.extf|arith\.constant).*", "", code)


def test_a_variant_has_one_compiled_kernel():
    sizes = torch.rand(64, 16)
    views = [sizes[:, :2], sizes[1:, 1:3], sizes[:2].T, sizes[:1, ::8], sizes.view(-1)[1:3][None]]
    inputs = [(view, view, view[:, 0]) for view in views]
    inputs.append((torch.rand(1, 2), torch.rand(1), torch.rand(1)))  # A prior that broadcasts.
    assert len({SelectionVariant.of(*each) for each in inputs}) == 1
    plans = [launch.minse_sample.launch(*each, 2.0, 0.0) for each in inputs]
    assert len({compile_for(planned, 80).hash for planned in plans}) == 1


def test_loops_count_by_their_trips():
    lines = ["A", "B", "C", "@P0 BRA 0x20", "@P1 BRA 0x10", "@P2 BRA 0x70", "D", "EXIT", "BRA 0x80"]
    code = {16 * number: text for number, text in enumerate(lines)}
    assert executed(code, (3, 5)) == 1 + 3 * (2 + 5 * 2) + 3
    with pytest.raises(ValueError, match="has 2 loops"):
        executed(code)


def test_the_benchmark_writes_its_table(monkeypatch, tmp_path):
    monkeypatch.setattr(selection, "cases", lambda: [selection.case("minse_sample", 32)])
    options = ["--family", "selection", "--sm", "80", "--output", str(tmp_path / "out.md")]
    monkeypatch.setattr("sys.argv", ["registers", *options])
    command.main()
    *_, instructions, moved, _, _ = (tmp_path / "out.md").read_text().splitlines()[-1].split("|")
    assert int(moved) == 32 * 4 + 4 + 8
    assert int(instructions) > 32
