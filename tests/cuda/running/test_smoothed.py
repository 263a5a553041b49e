"""The smoothed kernels against the float64 reference, and in a layer."""

import math
from unittest.mock import patch

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.layers.cases import assert_feasible, problems
from torchstable._kernels import smoothed
from torchstable._kernels.probe.launch import Launch
from torchstable._kernels.smoothed import cuda, reference
from torchstable._kernels.smoothed.contract import FREE, Program

launch = pytest.importorskip("torchstable._kernels.smoothed.cuda.launch")

PROGRAMS = {
    "minse": (math.exp(0.7), 0.0, 0.0),
    "minse with tau": (math.exp(0.4), 0.13, 0.0),
    "adaminse": (0.45 / 0.17, 0.0, 0.17),
}


def solved(module, sizes, prior, upstream, program):
    p, solution = module.smoothed_forward(sizes, prior, *program)
    gradients = module.smoothed_backward(sizes, prior, solution, upstream, *program[2:])
    return [each.cpu() for each in (p, *gradients, solution)]


@pytest.mark.parametrize(
    ("name", "count", "smoothing", "dtype"),
    [
        ("minse", 1, 0.3, torch.float32),
        ("minse", 8, 1e-30, torch.float32),
        ("minse", 50, 0.1, torch.float32),
        ("minse with tau", 3, 2.0, torch.float64),
        ("minse with tau", 32, 0.1, torch.float32),
        ("adaminse", 6, 0.3, torch.float64),
        ("adaminse", 4, 1e-12, torch.float32),
        ("adaminse", 20, 0.05, torch.float32),
    ],
)
def test_values_and_gradients(name, count, smoothing, dtype, device, resize):
    resize(launch, "TILE", 64 * launch.width_of(count))
    sizes, prior, upstream = (each.to(dtype) for each in problems(60, count))
    sizes[::5, ::4], sizes[1::7, -1], sizes[2::9, 0] = math.inf, math.nan, -math.inf
    program = (*PROGRAMS[name], smoothing)
    strided = [each.T.contiguous().T.to(device) for each in (sizes, prior, upstream)]
    *actual, solution = solved(launch, *strided, program)
    assert_close(actual, solved(reference, sizes, prior, upstream, program)[:-1])
    assert_feasible(name, actual[0], prior, 3e-7 if dtype == torch.float32 else 1e-13)
    if (name, count) == ("adaminse", 6):
        scale, has_free = solution[:, -1], (solution[:, 6:12] == FREE).any(-1)
        inside = (scale > 1) & (scale < program[0])
        kinds = scale == 1, scale == program[0], inside & has_free, inside & ~has_free
        assert all(kind.any() for kind in kinds)


def test_offsets_past_32_bits(device):
    memory = torch.empty(2**31 + 3, device=device) if device.type == "cpu" else None
    if memory is None:
        pytest.skip("needs 8 GiB, of which only a CPU maps just the touched pages")
    for strides in [(2**30, 1), (1, 2**30)]:
        sizes = memory.as_strided((3, 3), strides).copy_(torch.rand(3, 3))
        arguments = sizes, None, sizes, (1.5, 0.1, 0.0, 0.3)
        assert_close(solved(launch, *arguments)[:-1], solved(reference, *arguments)[:-1])


def test_no_rows_and_shapes_that_do_not_belong(device):
    sizes = torch.rand(0, 3, device=device)
    p, solution = launch.smoothed_forward(sizes, None, 2.0, 0.0, 0.0, 0.3)
    assert (p.shape, solution.shape) == ((0, 3), (0, 10))
    with pytest.raises(ValueError, match="must belong to sizes"):
        launch.smoothed_backward(sizes, None, solution[:, 1:], sizes, 0.0, 0.3)
    with pytest.raises(RuntimeError, match="must match"):
        launch.smoothed_forward(sizes, sizes.new_ones(2), 2.0, 0.0, 0.0, 0.3)


def test_a_nan_in_the_prior_shows(device):
    sizes, prior = torch.tensor([[[1.0, 2, 3]], [[0.5, math.nan, 0.5]]], device=device)
    assert launch.smoothed_forward(sizes, prior, 1.0, 0.0, 0.0, 0.3)[0].isnan().all()


class Work(TorchDispatchMode):
    """Record the operations that would occupy a device."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not (function.is_view or "empty" in function.__name__):
            self.names.append(function.overloadpacket.__name__)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("prior", [None, [0.2, 0.3, 0.5]])
def test_one_launch_forward_and_one_backward(prior, device):
    sizes, upstream = (torch.rand(5, 3, device=device) for _ in range(2))
    prior = prior and torch.tensor(prior, device=device)
    program = Program(1.5, 0.1, 0.0, 0.3)
    with Work() as outside:
        smoothed.probabilities(sizes.requires_grad_(), prior, program).backward(upstream)
    assert outside.names == ["smoothed_forward", "smoothed_backward"]
    with patch.object(Launch, "run") as run, Work() as inside:
        _, solution = launch.smoothed_forward(sizes.detach(), prior, *program)
        launch.smoothed_backward(sizes.detach(), prior, solution, upstream, 0.0, 0.3)
    assert (run.call_count, inside.names) == (2, [])


@pytest.mark.usefixtures("first_use")
@pytest.mark.parametrize(
    "columns", [slice(0, 3), slice(3, 6), slice(9, 10)], ids=["p", "roles", "c"]
)
def test_the_probe_reads_the_solution(columns, device, monkeypatch):
    def spoiled(*arguments):
        p, solution = reference.smoothed_forward(*arguments)
        solution[:, columns] = 1.0
        return p, solution

    monkeypatch.setattr(launch, "smoothed_forward", spoiled)
    arguments = torch.rand(4, 3, device=device), None, 1.5, 0.1, 0.0, 0.3
    with pytest.warns(RuntimeWarning, match="smoothed_forward .* disagreed"):
        actual = cuda.smoothed_solution(*arguments)
    assert_close(actual, reference.smoothed_forward(*arguments)[1])
