"""A module's tensors on a GPU that the module is not on, with stand-ins for torch's streams."""

import contextlib
from unittest.mock import Mock

import pytest
import torch

from torchstable._core.devices import resident

GPU = torch.device("cuda", 0)


@pytest.fixture
def cuda(monkeypatch):
    cuda = Mock(stream="first", is_capturing=False)
    cuda.move.side_effect = lambda tensor, _: tensor.clone()
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda: cuda.stream)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: cuda.is_capturing)
    return cuda


def test_each_stream_reads_only_the_copy_that_it_queued(cuda):
    state, seen = torch.rand(3), []
    for cuda.stream in ("first", "second", "first", "second"):
        seen.append(resident(state, GPU, cuda.move))
    assert [each is seen[0] for each in seen] == [True, False, True, False]
    assert cuda.move.call_count == 2
    assert torch.equal(resident(state.add_(1), GPU, cuda.move), state)


def test_a_capture_takes_an_earlier_copy_and_keeps_none_of_its_own(cuda):
    state = torch.rand(3)
    cuda.is_capturing = True
    captured = resident(state, GPU, cuda.move)
    cuda.is_capturing = False
    real = resident(state, GPU, cuda.move)
    assert real is not captured
    cuda.stream, cuda.is_capturing = "second", True
    assert resident(state, GPU, cuda.move) is real
