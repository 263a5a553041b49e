"""The interpreter and the emulator each change Triton for good, so each gets its own process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.cuda.emulator.driver import c_compiler

pytest.importorskip("triton")


def assert_passes(folder, root, **variables):
    folder = Path(__file__).with_name(folder)
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", folder],
        cwd=root,
        env={**os.environ, "PYTEST_ADDOPTS": "", "OMP_NUM_THREADS": "1", **variables},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert " passed" in result.stdout


def test_the_kernels_pass_their_tests_under_the_interpreter(pytestconfig):
    pytest.importorskip("triton", "3.3")  # The interpreter of 3.2 widens sums of integers.
    assert_passes("running", pytestconfig.rootpath, TRITON_INTERPRET="1")


@pytest.mark.skipif(torch.cuda.is_available(), reason="they run on the GPU")
@pytest.mark.skipif(not c_compiler(), reason="needs a C compiler and Python's headers")
def test_the_compiled_kernels_pass_their_tests_on_the_emulator(pytestconfig):
    assert_passes("compiled", pytestconfig.rootpath, EMULATED_GPU="80")
