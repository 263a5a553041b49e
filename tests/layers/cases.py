"""Layers and inputs that the tests share."""

import importlib.util
import math
from functools import partial

import pytest
import torch

from tests.samples import skewed_prior
from torchstable.layers import AdaMinSELayer, MinSELayer

LEVELS = {
    "minse": {"eta": 0.7, "tau": 0.0},
    "minse with tau": {"eta": 0.4, "tau": 0.13},
    "adaminse": {"alpha": 0.45, "base_alpha": 0.17},
}
each_program = pytest.mark.parametrize("program", LEVELS)
needs_cvxpylayers = pytest.mark.skipif(
    importlib.util.find_spec("cvxpylayers") is None, reason="needs the cvxpylayers extra"
)
each_solver = pytest.mark.parametrize(
    "solver", ["native", pytest.param("cvxpylayers", marks=needs_cvxpylayers)]
)
low_priors = pytest.mark.filterwarnings("ignore:AdaMinSE(Layer)? may miss")
# cvxpylayers 1.2 converts tensors in a way that NumPy 2 has deprecated.
quiet_cvxpylayers = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning:cvxpylayers.interfaces.diffcp_if"
)
ada_layer = partial(AdaMinSELayer, alpha=0.1, base_alpha=0.05, smoothing=0.1)


def build(program, count, smoothing, **options):
    layer = AdaMinSELayer if program == "adaminse" else MinSELayer
    return layer(count, **LEVELS[program], smoothing=smoothing, **options)


def problems(rows, count, seed=0):
    """Return float64 sizes, a prior for each row, and a gradient from above."""
    generator = torch.Generator().manual_seed(seed)
    sizes, upstream = torch.rand(2, rows, count, generator=generator, dtype=torch.float64)
    return sizes, skewed_prior(rows, count, generator=generator), 2 * upstream - 1


def value_and_gradients(layer, sizes, prior, upstream):
    inputs = sizes.detach().requires_grad_(), prior.detach().requires_grad_()
    probabilities = layer(*inputs)
    return probabilities.detach(), *torch.autograd.grad(probabilities, inputs, upstream)


def assert_feasible(program, probabilities, prior, tolerance):
    """Check the program's own constraints. AdaMinSE's is tightest at a kink in c, or at an end."""
    p, prior, levels = probabilities.double(), prior.double(), LEVELS[program]
    assert (p >= 0).all()
    assert ((p.sum(-1) - 1).abs() <= tolerance).all()
    if program == "adaminse":
        alpha, base_alpha = levels.values()
        scales = (p / prior).nan_to_num(1.0).clamp(1, alpha / base_alpha)
        scales = torch.nn.functional.pad(scales, (0, 1), value=1.0)
        excess = (p[:, None] - scales[..., None] * prior.expand_as(p)[:, None]).clamp(min=0).sum(-1)
        assert ((excess + scales * base_alpha).amin(-1) <= alpha + tolerance).all()
    else:
        excess = (p - math.exp(levels["eta"]) * prior).clamp(min=0).sum(-1)
        assert (excess <= levels["tau"] + tolerance).all()
