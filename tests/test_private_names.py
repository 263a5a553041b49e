"""A release of torch that drops one of its private names costs speed, and never a result."""

import contextlib
import functools
import importlib
import re
import runpy
import subprocess
import sys
import types
from collections import OrderedDict
from pathlib import Path

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils import _pytree

import torchstable as ts
from torchstable._core import modes, trees

PACKAGE = Path(ts.__file__).parent
NAMES = {
    "_are_functorch_transforms_active": torch._C,
    "_len_torch_dispatch_stack": torch._C,
    "_is_tracing": torch._C,
    "_profiler_enabled": torch._C._autograd,
    "_current_level": forward_ad,
    "is_gradtrackingtensor": torch._C._functorch,
    "is_fake": torch._subclasses.fake_tensor,
}
SIZES, WEIGHTS = torch.rand(2, 20, 3, generator=torch.Generator().manual_seed(0))
PRIOR = torch.tensor([0.2, 0.3, 0.5])
# Torch's tracer is deprecated, and warns of every check of a shape.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")


@contextlib.contextmanager
def without(names):
    """Hide names from torchstable alone, since torch's own code would have moved on with them."""
    try:
        with pytest.MonkeyPatch.context() as patch:
            for name in names:
                if name == "_current_level":
                    patch.setattr(torch.autograd, "forward_ad", forward_ad_without_its_level())
                else:
                    patch.delattr(NAMES[name], name)
            reload_modes()
        yield
    finally:
        reload_modes()


def forward_ad_without_its_level():
    copy = types.ModuleType(forward_ad.__name__)
    vars(copy).update(vars(forward_ad))
    del copy._current_level
    return copy


def reload_modes():
    """Functions that others have imported see the new globals, but two aliases need renewing."""
    importlib.reload(modes)
    for module in [each for name, each in sys.modules.items() if name.startswith("torchstable.")]:
        for alias in vars(module).keys() & {"is_transforming", "is_intercepted"}:
            setattr(module, alias, getattr(modes, alias))
    torch.compiler.reset()


@pytest.fixture(params=[*NAMES, "all"])
def lost(request):
    return list(NAMES) if request.param == "all" else [request.param]


def select(sizes, prior):
    return ts.minse(sizes, eta=0.3, prior=prior)


def draw(noise):
    return ts.MinSE(0.3).sample(SIZES, noise=noise)


def tangent_of(function, value, direction):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(value, direction))).tangent


def results():
    """Return what selection, a layer and a head give, in each way that torch can run them."""
    layer = ts.layers.MinSELayer(3, eta=0.3, smoothing=0.5)
    head = ts.ConformalRegressor(0.3, selector=ts.Smallest(), score="absolute")
    head.calibrate(SIZES, WEIGHTS[:, 0], generator=torch.Generator().manual_seed(0))
    in_prior, direction = functools.partial(select, SIZES), torch.tensor([1.0, -1.0, 0.0])

    def loss(sizes, prior):
        return ((layer(sizes, prior) + select(sizes, prior)) * WEIGHTS).sum()

    def everything(sizes):
        return select(sizes, PRIOR), layer(sizes), head(sizes).intervals

    noise = WEIGHTS[:, 0]
    with FakeTensorMode(allow_non_fake_inputs=True):
        fake = draw(noise)  # The noise is real, but its check would be fake.
    leaves = SIZES.clone().requires_grad_(), PRIOR.clone().requires_grad_()
    compiled = torch.compile(everything, fullgraph=True, backend="eager")
    found = {
        "eager": [everything(SIZES), everything(WEIGHTS)],
        "compile": compiled(SIZES),
        "vmap": torch.vmap(everything)(torch.stack([SIZES, WEIGHTS])),
        "vmap over priors": torch.vmap(in_prior)(WEIGHTS.softmax(-1)),
        "backward": torch.autograd.grad(loss(*leaves), leaves),
        "grad": torch.func.grad(loss, (0, 1))(SIZES, PRIOR),
        "jvp": torch.func.jvp(in_prior, (PRIOR,), (direction,)),
        "forward mode": tangent_of(in_prior, PRIOR, direction),
        "fake": [type(fake) is not torch.Tensor, fake.shape],
        "make_fx": make_fx(draw)(noise)(WEIGHTS[:, 1]),
    }
    if hasattr(torch.jit, "trace"):  # Torch 2.16 has no TorchScript.
        found["jit"] = torch.jit.trace(select, (SIZES, PRIOR), check_trace=False)(WEIGHTS, PRIOR)
    return found


@pytest.fixture(scope="module")
def expected():
    return results()


def test_every_result_stays(lost, expected):
    with without(lost):
        assert_close(results(), expected)


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith("_")])
def test_without_a_flag_no_call_skips_the_dispatcher(name):
    assert modes.is_unobserved()
    is_needed = name != "_is_tracing" or hasattr(torch.jit, "trace")
    with without([name]):
        assert modes.is_unobserved() != is_needed


def test_a_torch_without_torchscript_loses_no_speed():
    with without([]), pytest.MonkeyPatch.context() as patch:
        patch.delattr(torch._C, "_is_tracing")
        for name in ("trace", "is_tracing"):
            patch.delattr(torch.jit, name, raising=False)
        reload_modes()
        assert modes.is_unobserved()
        assert modes.is_eager()


def test_values_are_still_checked(lost):
    with without(lost):
        with pytest.raises(ValueError, match="prior must sum to 1"):
            select(SIZES, 2 * PRIOR)
        with pytest.raises(ValueError, match="noise must be uniforms"):
            draw(torch.full((20,), 2.0))


@pytest.mark.parametrize(
    ("name", "stand_in"),
    [
        ("_are_functorch_transforms_active", "is_transforming"),
        ("_len_torch_dispatch_stack", "is_intercepted"),
        ("_current_level", "_unpacks_duals"),
    ],
)
def test_control_a_stand_in_that_always_says_no_is_caught(name, stand_in, expected):
    with without([name]):
        setattr(modes, stand_in, lambda: False)
        with pytest.raises((AssertionError, RuntimeError, TypeError)):
            assert_close(results(), expected)


def test_the_package_imports_and_runs_without_any_of_them():
    script = """
import torch
from torch.utils import _pytree
lost = [
    (torch._C, "_are_functorch_transforms_active"), (torch._C, "_len_torch_dispatch_stack"),
    (torch._C, "_is_tracing"), (torch._C._autograd, "_profiler_enabled"),
    (torch._C._functorch, "is_gradtrackingtensor"), (torch._subclasses.fake_tensor, "is_fake"),
    (torch.autograd.forward_ad, "_current_level"), (_pytree, "_register_namedtuple"),
    (_pytree, "tree_leaves"), (_pytree, "tree_map_only"),
]
for owner, name in lost:
    delattr(owner, name)
import torchstable as ts
print(ts.minse(torch.tensor([2.0, 1.0]), eta=0.0, tau=0.25).tolist())
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=PACKAGE.parent, text=True)
    assert printed.strip() == "[0.25, 0.75]"


def test_the_stand_ins_walk_containers_as_torch_does(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "torch.utils._pytree", None)
        ours = types.SimpleNamespace(**runpy.run_path(trees.__file__))
    assert ours.tree_map is not _pytree.tree_map
    tree = [1, (2, None, "text"), {"a": OrderedDict(b=3)}, ts.SelectedSets(4, 5)]
    assert ours.tree_leaves(tree) == _pytree.tree_leaves(tree)
    assert repr(ours.tree_map(str, tree)) == repr(_pytree.tree_map(str, tree))
    assert repr(ours.tree_map_only(int, float, tree)) == repr(
        _pytree.tree_map_only(int, float, tree)
    )


def test_a_tensor_without_a_version_never_counts_as_unchanged():
    assert modes.version_of(SIZES) == modes.version_of(SIZES)
    bare = types.SimpleNamespace()
    assert modes.version_of(bare) != modes.version_of(bare)


def test_only_the_files_with_stand_ins_use_private_names():
    # `torch._C.__file__` is only a place to look for OpenMP, which may be missing anyway.
    private = r"\btorch(\.\w+)*\._(?!_|C\.__file__)|from torch\b\S* import .*\b_"
    users = {path.name for path in PACKAGE.rglob("*.py") if re.search(private, path.read_text())}
    assert users == {"modes.py", "trees.py"}
