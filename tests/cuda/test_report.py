"""The command for those who have a GPU. Here its steps are stand-ins."""

import subprocess

import pytest
import torch

from benchmarks import gpu_report


@pytest.fixture
def page(monkeypatch, tmp_path):
    monkeypatch.setattr("sys.argv", ["gpu_report", "--page", str(tmp_path / "gpu.md")])
    return tmp_path / "gpu.md"


def test_it_refuses_with_no_gpu(page, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match=r"No report was written: torch .* finds no GPU"):
        gpu_report.main()
    assert not page.exists()


def test_a_step_that_fails_is_on_the_page_and_stops_no_other(page, monkeypatch):
    def run(command, **_):
        if "pytest" in command:
            return subprocess.CompletedProcess(command, 1, "1 failed, 9 passed\n", "")
        assert command[-2:] == ["--device", "cuda"]
        return subprocess.CompletedProcess(command, 0, f"# Title\n\n## Of {command[-3]}\n", "")

    pytest.importorskip("triton")
    monkeypatch.setattr(gpu_report, "obstacle", lambda: None)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (8, 0))
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "a stand-in")
    monkeypatch.setattr(subprocess, "run", run)
    with pytest.raises(SystemExit, match=r"the page says how: Tests\.$"):
        gpu_report.main()
    lines = page.read_text().splitlines()
    expected = "## Tests: FAILED", "1 failed, 9 passed", "## benchmarks.heads: completed"
    assert {*expected, "### Of benchmarks.heads", "### Of benchmarks.selection"} <= {*lines}
