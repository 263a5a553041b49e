"""The tests in `running` and `compiled` launch kernels.

Without a GPU, `test_processes` runs the first under Triton's interpreter and the second on the
emulator. With EMULATED_GPU set to an architecture such as 80, pytest runs either on the emulator.
"""

import os

import pytest
import torch

from tests.cuda import emulator

_IS_INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
_ARCHITECTURE = os.environ.get("EMULATED_GPU")
_DRIVER = emulator.install(int(_ARCHITECTURE)) if _ARCHITECTURE else None
_DEVICE = "cpu" if _IS_INTERPRETED or _DRIVER else "cuda"
_CAN_LAUNCH = _DEVICE == "cpu" or torch.cuda.is_available()

collect_ignore = [] if _CAN_LAUNCH else ["running", "compiled"]
if _IS_INTERPRETED:
    collect_ignore = ["compiled"]


@pytest.fixture
def device():
    if not _CAN_LAUNCH:
        pytest.skip("needs a GPU, TRITON_INTERPRET=1 or EMULATED_GPU=80")
    return torch.empty(0, device=_DEVICE).device


@pytest.fixture
def driver():
    if _DRIVER is None:
        pytest.skip("watches the emulator")
    _DRIVER.launches.clear()
    return _DRIVER
