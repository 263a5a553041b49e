"""The tests in `running` launch kernels: on a GPU, or in the process of `test_interpreter`."""

import os

import pytest
import torch

_DEVICE = "cpu" if os.environ.get("TRITON_INTERPRET") == "1" else "cuda"
_CAN_LAUNCH = _DEVICE == "cpu" or torch.cuda.is_available()

collect_ignore = [] if _CAN_LAUNCH else ["running"]


@pytest.fixture
def device():
    if not _CAN_LAUNCH:
        pytest.skip("needs a GPU or TRITON_INTERPRET=1")
    return torch.empty(0, device=_DEVICE).device
