"""The probe, and what users get when a kernel fails it."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode

import torchstable as ts
from torchstable._kernels.probe import trust
from torchstable._kernels.selection import cuda, reference
from torchstable._kernels.smoothed.contract import Program

launch = pytest.importorskip("torchstable._kernels.selection.cuda.launch")
pytestmark = pytest.mark.usefixtures("first_use")


@pytest.fixture
def sizes(device):
    return torch.rand(20, 4, device=device)


@pytest.fixture
def replace(monkeypatch):
    """Put a function in a launcher's place, and count its calls."""

    def replace(operator, function):
        monkeypatch.setattr(launch, operator, launcher := Mock(side_effect=function))
        return launcher

    return replace


def test_each_variant_is_probed_once(sizes, replace):
    launcher = replace("minse", launch.minse)
    assert cuda.passes_a_probe(sizes)
    assert cuda.passes_a_probe(sizes.double())
    assert launcher.call_count == 1
    for rows in (sizes, sizes[1:], sizes[:4]):
        cuda.minse(rows, None, 2.0, 0.0)
    assert launcher.call_count == 1 + 3
    cuda.minse(sizes.double(), None, 2.0, 0.0)
    assert launcher.call_count == 2 + 4
    for rows in (sizes[:4].T, sizes[::2], sizes.flatten()[1:9].view(2, 4)):
        cuda.minse(rows, None, 2.0, 0.0)
    assert launcher.call_count == 3 + 7


def test_a_probe_of_another_variant_counts_as_a_failure(sizes):
    probe = cuda.minse.probe._replace(example=lambda *_: (sizes.double(), None, 2.0, 0.0))
    guarded = trust.Guarded(cuda.minse.family, cuda.minse.operator, probe)
    with pytest.warns(RuntimeWarning, match="has no probe"):
        assert not guarded.passes(sizes, None, 2.0, 0.0)


def test_an_operator_may_take_a_list_and_return_a_pair(sizes):
    def ends(parts, program):
        return parts[0] * program.scale, parts[-1]

    def agrees(result, reference, parts, program):
        return all(map(torch.equal, result, reference(parts, program)))

    family = trust.Family("unused", lambda rows: None)
    family.launchers = Mock(ends=Mock(side_effect=ends))
    operator = Mock(reference=ends)
    operator.name = "ends"
    program = Program(2.0, 0.0, 0.0, 0.0)
    probe = trust.Probe(lambda parts, _: len(parts), lambda n, _: ([sizes] * n, program), agrees)
    first, last = trust.Guarded(family, operator, probe)([sizes, -sizes], program)
    assert torch.equal(first, -2 * last)
    assert family.launchers.ends.call_count == 2


def test_the_probe_leaves_random_state_alone(sizes):
    def states():
        on_device = torch.cuda.get_rng_state() if sizes.is_cuda else torch.get_rng_state()
        return torch.get_rng_state().tolist(), on_device.tolist(), repr(np.random.get_state())

    before = states()
    assert cuda.passes_a_probe(sizes)
    assert states() == before


def test_threads_share_one_probe(sizes, replace):
    def slow(*arguments):
        time.sleep(0.05)
        return reference.minse(*arguments)

    launcher = replace("minse", slow)
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(cuda.passes_a_probe, [sizes] * 4))
    assert launcher.call_count == 1


def _ties_to_the_higher_index(sizes, prior, *levels):
    return reference.minse(sizes.flip(-1), prior, *levels).flip(-1)


def _nan_first(sizes, *rest):
    return reference.minse(sizes.nan_to_num(-1.0, math.inf), *rest)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (RuntimeError("ptxas failed"), "raised RuntimeError: ptxas failed"),
        (_ties_to_the_higher_index, "disagreed"),
        (_nan_first, "disagreed"),
        (lambda *arguments: reference.minse(*arguments) * math.nan, "disagreed"),
    ],
    ids=["compile error", "ties", "NaN first", "NaN out"],
)
def test_a_failed_probe_warns_once(fault, message, sizes, replace):
    launcher = replace("minse", fault)
    with pytest.warns(RuntimeWarning, match=message):
        assert not cuda.passes_a_probe(sizes)
    assert not cuda.passes_a_probe(sizes)
    assert torch.equal(cuda.minse(sizes, None, 2.0, 0.0), reference.minse(sizes, None, 2.0, 0.0))
    assert launcher.call_count == 1
    with ts.use_backend("cuda"), pytest.raises(ValueError, match=message):
        ts.minse(sizes, eta=0.7)


@pytest.mark.parametrize(
    "fault",
    [RuntimeError("ptxas failed"), lambda *arguments: reference.adaminse_sample(*arguments) ^ 1],
    ids=["compile error", "mismatch"],
)
def test_a_variant_that_fails_turns_off_no_other(fault, sizes, replace):
    assert cuda.passes_a_probe(sizes)
    replace("adaminse_sample", fault)
    arguments = (sizes.half(), None, sizes[:, 0], 0.1, 0.05)
    with pytest.warns(RuntimeWarning, match="adaminse_sample .*torch.float16"):
        index = cuda.adaminse_sample(*arguments)
    assert torch.equal(index, reference.adaminse_sample(*arguments))

    launcher = replace("adaminse_sample", reference.adaminse_sample)
    cuda.adaminse_sample(*arguments)
    assert launcher.call_count == 0
    cuda.adaminse_sample(sizes, *arguments[1:])
    assert launcher.call_count == 2  # Another variant's probe, and its call.
    assert cuda.passes_a_probe(sizes)


def test_the_probe_notices_float32_levels_in_float64(sizes, replace):
    def rounded(sizes, prior, *levels):
        return reference.minse(sizes, prior, *np.float32(levels).tolist())

    replace("minse", rounded)
    with pytest.warns(RuntimeWarning, match="disagreed"):
        assert not cuda.passes_a_probe(sizes.double())


def test_running_out_of_memory_is_not_held_against_the_kernel(sizes, replace):
    replace("minse", torch.OutOfMemoryError())
    with pytest.raises(torch.OutOfMemoryError):
        cuda.passes_a_probe(sizes)
    replace("minse", reference.minse)
    assert cuda.passes_a_probe(sizes)


def test_nothing_is_probed_during_capture(sizes, replace, monkeypatch):
    launcher = replace("minse", launch.minse)
    with monkeypatch.context() as capture:
        capture.setattr(trust, "_is_capturing", lambda device: True)
        assert not cuda.passes_a_probe(sizes)
        cuda.minse(sizes, None, 2.0, 0.0)
        assert launcher.call_count == 0
    assert cuda.passes_a_probe(sizes)

    monkeypatch.setattr(trust, "_is_capturing", lambda device: True)
    cuda.minse(sizes, None, 2.0, 0.0)
    cuda.minse(sizes.half(), None, 2.0, 0.0)
    assert launcher.call_count == 2  # The probe, and the variant that it checked.


def test_a_plan_made_during_capture_reaches_the_kernel_later(sizes, replace, monkeypatch):
    launcher = replace("minse", launch.minse)
    with monkeypatch.context() as capture, ts.use_backend("cuda"):
        capture.setattr(trust, "_is_capturing", lambda device: True)
        plan = cuda.minse.operator.plan(sizes, None, 2.0, 0.0)
        expected = plan(sizes, None)
    assert launcher.call_count == 0
    torch.testing.assert_close(plan(sizes, None), expected)
    assert launcher.call_count == 2  # The probe, and the call.


def test_nothing_is_probed_on_fake_tensors(sizes):
    with FakeTensorMode() as mode:
        assert not cuda.passes_a_probe(mode.from_tensor(sizes))
    assert cuda.passes_a_probe(sizes)


def test_the_limit_on_candidates(device):
    assert cuda.obstacle(torch.empty(2, 128, device=device)) is None
    too_wide = torch.empty(2, 129, device=device)
    assert not cuda.passes_a_probe(too_wide)
    with ts.use_backend("cuda"), pytest.raises(ValueError, match="at most 128 candidates, not 129"):
        ts.minse(too_wide, eta=0.7)
