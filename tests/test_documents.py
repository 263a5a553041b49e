"""The code in the README and the docs runs, and so does every example and benchmark."""

import inspect
import json
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchstable as ts
from tests.layers.cases import needs_cvxpylayers

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(path for path in ROOT.glob("examples/*.py") if path.stem != "many_machines")


def blocks_of(page):
    """Return each block of code, with the output that follows it, if any."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(), re.DOTALL | re.MULTILINE)


def words_and_numbers(text):
    number = r"\d+\.?\d*"
    return re.sub(number, "#", text).split(), list(map(float, re.findall(number, text)))


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """Run a script or a module as the main program, and return what it prints."""

    def run(target, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [str(target), *map(str, arguments)])
        threads = torch.get_num_threads()
        try:
            if isinstance(target, Path):
                runpy.run_path(str(target), run_name="__main__")
            else:
                __import__(target, fromlist=["main"]).main()
        finally:
            torch.set_num_threads(threads)
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks_of(page)], ids=lambda page: page.name
)
def test_the_code_on_a_page_prints_what_the_page_shows(page, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in blocks_of(page):
        exec(code, names)
        (words, numbers), expected = map(words_and_numbers, (capsys.readouterr().out, shown))
        assert words == expected[0]
        # Rounding differs between processors, and a fit carries it on.
        assert numbers == pytest.approx(expected[1], rel=0.03, abs=0.011)


def test_the_reference_has_every_public_module():
    listed = re.findall(r"^::: torchstable\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.M)
    assert set(listed) == {name for name in ts.__all__ if inspect.ismodule(getattr(ts, name))}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_reports_its_coverage(run, example):
    assert "cover" in run(example, "--quick").lower()


def test_the_torchrun_example():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    command = [sys.executable, *launcher.split(), ROOT / "examples" / "many_machines.py", "--quick"]
    printed = subprocess.check_output(command, text=True, timeout=300)
    assert "100,000 points" in printed


def test_the_demo_reads_a_users_file_and_names_what_is_wrong(run, tmp_path, capsys):
    logits, labels, demo = (
        torch.randn(200, 2, 3),
        torch.randint(3, (200,)),
        ROOT / "examples" / "demo.py",
    )
    np.savez(tmp_path / "good.npz", logits=logits.numpy(), labels=labels.numpy(), models=["a", "b"])
    np.savez(tmp_path / "bad.npz", logits=logits.numpy(), labels=labels.numpy() + 1)
    assert "b alone" in run(demo, "good.npz", "--quick")
    for name, message in [("bad.npz", "from 0 to 2"), ("absent.npz", "not an .npz")]:
        with pytest.raises(SystemExit):
            run(demo, name)
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("selection", marks=needs_cvxpylayers),
        "scale",
        "heads",
        "calls",
        "limits",
        "drift",
        "wide_outputs",
        pytest.param("layers", marks=needs_cvxpylayers),
        "online.speed",
    ],
)
def test_a_speed_benchmark_prints_and_saves_its_tables(run, tmp_path, name):
    printed = run(f"benchmarks.{name}", "--quick", "--threads", 1, "--json", "out.json")
    tables = json.loads((tmp_path / "out.json").read_text())["tables"]
    assert tables
    assert all(title in printed and rows for title, rows in tables.items())


def test_the_benchmark_of_heuristics_switches_them_off(run, tmp_path):
    run("benchmarks.heuristics", "--quick", "--json", "out.json")
    (rows,) = json.loads((tmp_path / "out.json").read_text())["tables"].values()
    assert any(row["larger without it, %"] for row in rows)


def test_the_quick_audit_finds_no_fault_and_its_controls_fail(run):
    printed = run("benchmarks.audit.__main__", "--quick")
    assert "\n0 faults" in printed
    assert printed.count("SHORT |") == printed.count("| yes ") >= 8
