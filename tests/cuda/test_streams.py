"""A module's tensors on a GPU that the module is not on, with stand-ins for torch's streams."""

import contextlib
from unittest.mock import Mock

import pytest
import torch

from torchstable._core.devices import resident

GPU = torch.device("cuda", 0)


@pytest.fixture
def calls(monkeypatch):
    calls = Mock()
    calls.move.side_effect = lambda tensor, _: tensor.clone()
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda: calls)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    return calls


def names(calls):
    return [call[0] for call in calls.mock_calls]


def test_a_copy_is_complete_before_it_is_kept_and_later_calls_do_not_wait(calls):
    state = torch.rand(3)
    first, *later = (resident(state, GPU, calls.move) for _ in range(3))
    assert all(each is first for each in later)
    assert names(calls) == ["move", "synchronize"]
    assert torch.equal(resident(state.add_(1), GPU, calls.move), state)
    assert names(calls) == ["move", "synchronize"] * 2


def test_a_copy_that_is_only_captured_is_not_kept(calls, monkeypatch):
    state = torch.rand(3)
    with monkeypatch.context() as capture:
        capture.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
        resident(state, GPU, calls.move)
    resident(state, GPU, calls.move)
    assert names(calls) == ["move", "move", "synchronize"]
