"""A call's cost in Python, what Triton keeps on disk, and what a user is told of a fault."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchstable as ts
from tests.heads.data import classification, regression

pytest.importorskip("triton", "3.4")


def calls_before_launch(head, outputs, driver):
    """Name each Python function that starts before the driver has the launch, Triton's included."""
    names = []

    def record(frame, event, _):
        if event == "call" and frame.f_code is driver.on_launch.__code__:
            sys.setprofile(None)
        elif event == "call":
            names.append(frame.f_code.co_qualname)

    driver.launches.clear()
    sys.setprofile(record)
    try:
        head(outputs)
    finally:
        sys.setprofile(None)
    assert len(driver.launches) == 1
    return names


@pytest.mark.parametrize(
    ("head", "data", "is_list"),
    [
        (ts.ConformalClassifier(0.1), classification(270, 2, 6), False),
        (
            ts.ConformalClassifier(0.1, score="aps", selector=ts.MinSE(0.7)),
            classification(270),
            True,
        ),
        (ts.ConformalRegressor(0.1, score="scaled"), regression(270), False),
    ],
    ids=["classifier", "a draw among a list", "regressor"],
)
def test_a_head_makes_at_most_40_python_calls_before_its_launch(
    head, data, is_list, driver, monkeypatch
):
    # Only noise on the CPU asks whether to use huge pages. `bool()` says no, with no Python call.
    monkeypatch.setattr("torchstable._core.noise.is_eager", bool)
    outputs, targets = data
    with ts.use_backend("reference"):
        head.calibrate(outputs[:200], targets[:200])
    first, later = (list(x.unbind(1)) if is_list else x.clone() for x in (outputs, outputs[:7]))
    with ts.use_backend("cuda"):
        head(first)
        names = calls_before_launch(head, later, driver)
    assert "CudaLauncher.__call__" in names
    assert len(names) <= 40, names


_EDITED_RUN = """
from tests.cuda import emulator
emulator.install()
from tests.cuda.compiled.test_serving import set_size
print(set_size())
"""


def set_size():
    logits, labels = classification(100, 1, 4)
    with ts.use_backend("reference"):
        head = ts.ConformalClassifier(0.5, allow_empty=True).calibrate(logits, labels)
    with ts.use_backend("cuda"):
        return int(head(logits).sets.sum())


@pytest.mark.usefixtures("driver")
def test_an_upgrade_is_not_served_the_old_kernel_from_disk(tmp_path, pytestconfig):
    """The margin reaches a kernel through a property of its variant. This one keeps all classes."""
    assert set_size() < 400
    shutil.copytree(Path(ts.__file__).parent, tmp_path / "torchstable")
    (tmp_path / "tests").symlink_to(pytestconfig.rootpath / "tests")
    with (tmp_path / "torchstable/_kernels/labels/contract.py").open("a") as contract:
        contract.write("Scoring.absolute_margin = lambda *_: 1.0\n")
    command = [sys.executable, "-c", _EDITED_RUN]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.strip() == "400", done.stderr


_FIRST_USE = """
import torch, torchstable as ts
from torchstable._kernels.probe import toolchain
from torchstable._kernels.selection import cuda
torch.cuda.is_available = lambda: True
toolchain.can_launch_on = lambda device: True
print([cuda.is_trusted(torch.rand(2, count)) for count in (3, 4)])
"""


@pytest.mark.usefixtures("driver")
def test_a_missing_c_compiler_is_named_in_one_warning(tmp_path, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    done = subprocess.run([sys.executable, "-c", _FIRST_USE], capture_output=True, text=True)
    assert done.stdout.strip() == "[False, False]", done.stderr
    assert done.stderr.count("RuntimeWarning") == 1
    assert "Failed to find C compiler" in done.stderr
