"""Inputs, priors, guarantees and state, with either solver."""

import copy
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchstable as ts
from tests.layers.cases import (
    ada_layer,
    build,
    each_program,
    each_solver,
    low_priors,
    quiet_cvxpylayers,
)
from tests.oracles import margin
from torchstable.layers import AdaMinSELayer, MinSELayer

pytestmark = quiet_cvxpylayers

INF, NAN, LOG2 = math.inf, math.nan, math.log(2)
SAVED = Path(__file__).parents[1] / "saved"


@each_solver
@pytest.mark.parametrize("smoothing", [0.0, 1e-14])
@pytest.mark.parametrize(
    ("sizes", "eta", "tau", "prior", "expected"),
    [
        ([3.0, 1.0, 2.0, 4.0], LOG2, 0.1, None, [0, 0.6, 0.4, 0]),
        ([1, 2, 3], 0.0, 0.2, [0, 0.5, 0.5], [0.2, 0.5, 0.3]),
        ([NAN, 1.0, 2.0, INF], LOG2, 0.0, None, [0, 0.5, 0.5, 0]),
        ([1.0, 2.0, 3.0], 1000, 0.1, [0, 0.5, 0.5], [0.1, 0.9, 0]),
        ([1.0, 2.0, 3.0], INF, 0.0, [0, 0.5, 0.5], [0, 1, 0]),
        ([2.0, 1.0, 3.0], 0.0, 1.0, None, [0, 1, 0]),
        ([7.0], 0.0, 0.0, None, [1]),
        ([2**60 + 1, 2**60], LOG2, 0.0, None, [0, 1]),
        ([2**63 - 1, -5], LOG2, 0.0, None, [0, 1]),
        ([1 + 1e-12, 1.0], LOG2, 0.0, None, [0, 1]),
    ],
)
def test_known_rows(solver, smoothing, sizes, eta, tau, prior, expected):
    layer = MinSELayer(len(sizes), eta=eta, tau=tau, smoothing=smoothing, solver=solver)
    assert layer(sizes, prior).tolist() == pytest.approx(expected, abs=2e-6)


@each_solver
@pytest.mark.parametrize("sizes", [[2.0] * 4, [NAN, INF, NAN, INF]])
def test_ties_go_to_the_lower_index_unless_smoothing_shares_them(solver, sizes):
    for smoothing, expected in [(0.0, [0.5, 0.5, 0, 0]), (0.1, [0.25] * 4)]:
        layer = ada_layer(4, smoothing=smoothing, solver=solver)
        assert layer(sizes).tolist() == pytest.approx(expected, abs=1e-5)


@each_solver
@pytest.mark.parametrize("smoothing", [0.0, 0.5])
def test_shapes_and_dtypes(solver, smoothing):
    layer = ada_layer(4, smoothing=smoothing, solver=solver, learn_prior=True)
    for shape in [(4,), (0, 4), (2, 0, 4), (2, 1, 2, 4)]:
        sizes = torch.rand(shape, requires_grad=True)
        p = layer(sizes)
        assert (p.shape, p.dtype, layer.sample(sizes).shape) == (shape, torch.float32, shape[:-1])
        p.square().sum().backward()
        assert sizes.grad.isfinite().all()
    for dtype in (torch.float64, torch.float16, torch.bfloat16):
        sizes = torch.rand(4, dtype=dtype, requires_grad=True)
        p = layer(sizes)
        assert p.dtype == torch.promote_types(dtype, torch.float32)
        assert torch.autograd.grad(p[0], sizes)[0].dtype == dtype
    array = np.arange(4.0)[::-1]
    array.flags.writeable = False
    assert_close(layer(array), layer(torch.tensor([3.0, 2.0, 1.0, 0.0], dtype=torch.float64)))
    assert layer(torch.empty(3, 4, device="meta"), torch.empty(4, device="meta")).shape == (3, 4)


@each_solver
@pytest.mark.parametrize("smoothing", [0.0, 0.5])
def test_a_draw_never_has_probability_zero(solver, smoothing):
    prior = torch.tensor([0.5, 0.49999994, 0.0])
    layer = MinSELayer(3, eta=0.0, smoothing=smoothing, solver=solver, prior=prior)
    noise = torch.tensor([0.0, 1 - 2**-24])
    assert layer.sample(torch.tensor([[1.0, 2.0, 3.0]] * 2), noise=noise).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MinSELayer(3, eta=-1, smoothing=1), "eta must be at least 0, got -1"),
        (lambda: MinSELayer(3, eta=1, tau=NAN, smoothing=1), "tau must be between 0 and 1"),
        (lambda: ada_layer(0), "num_candidates must be a whole number"),
        (lambda: ada_layer(3, alpha=90), "alpha must be strictly between"),
        (lambda: ada_layer(3, base_alpha=0.2), "base_alpha must be at most alpha"),
        (lambda: ada_layer(3, smoothing=-1), "smoothing must be between 0 and"),
        (lambda: ada_layer(3, smoothing=INF), "smoothing must be between 0 and"),
        (lambda: ada_layer(3, solver="scs"), "solver must be one of 'native'"),
        (lambda: ada_layer(3, solver_args={"eps": 1}), "are for solver='cvxpylayers'"),
        (lambda: ada_layer(3, prior=[0.5, 0.5]), r"prior must have shape \[3\]"),
        (lambda: ada_layer(2, prior=[0.5, 0.6]), "prior must sum to 1"),
        (lambda: ada_layer(2, prior=[0.0, 1.0], learn_prior=True), "must start above min_prior=0"),
        (lambda: ada_layer(2, learn_prior=True, min_prior=0.5), "must start above min_prior=0.5"),
        (lambda: ada_layer(2, min_prior=0.1), "set learn_prior=True"),
        (lambda: ada_layer(3)(torch.rand(5, 4)), r"sizes must have shape \[..., 3\]"),
        (lambda: ada_layer(3).sample(torch.rand(5, 4)), r"sizes must have shape \[..., 3\]"),
        (lambda: ada_layer(2)([1, 2], [1.5, -0.5]), "prior must be non-negative"),
        (lambda: ada_layer(2)([1, 2], [1.0]), "prior must have length 2"),
        (lambda: ada_layer(2).miscoverage_bound(0.05, 2, prior=[1.0]), "prior must have length 2"),
        (lambda: ada_layer(3).required_base_alpha(0.1, 4), "num_candidates must be 3"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def push_the_prior_to_the_first(layer):
    for _ in range(30):
        loss = layer(torch.tensor([1.0, 2.0, 3.0, 4.0]))[0].neg()
        layer.prior_logits.data -= 20 * torch.autograd.grad(loss, layer.prior_logits)[0]


def test_a_learned_prior_starts_where_it_is_told_and_keeps_alpha():
    start = torch.tensor([0.1, 0.2, 0.3, 0.4])
    assert_close(ada_layer(4, prior=start, learn_prior=True).prior, start)
    layer = ada_layer(4, learn_prior=True)
    layer.prior_logits.data = torch.tensor([200.0, 0.0, -50.0, 0.0])
    assert_close(layer.prior, torch.tensor([0.85, 0.05, 0.05, 0.05]))
    assert layer.miscoverage_bound(0.05, 4) == pytest.approx(0.1, abs=1e-8)


def test_the_bound_follows_a_prior_that_is_learned_below_base_alpha():
    layer = ada_layer(4, learn_prior=True, min_prior=0.0)
    assert layer.miscoverage_bound(0.05, 4) == pytest.approx(0.1)
    with pytest.warns(UserWarning, match="its prior has an entry") as caught:
        push_the_prior_to_the_first(layer)
    assert len(caught) == 1
    lowest = float(layer.prior.detach().min())
    assert layer.miscoverage_bound(0.05, 4) == pytest.approx(0.15 - lowest)
    assert layer.required_base_alpha(0.1, 4) == pytest.approx((0.05 + lowest) / 2)


def test_a_low_prior_in_the_call_warns_and_has_its_own_bound():
    layer, prior = ada_layer(2), [0.99, 0.01]
    with pytest.warns(UserWarning, match=r"prior=prior\), now 0.14"):
        layer([1.0, 2.0], prior)
    assert layer.miscoverage_bound(0.05, 2, prior=prior) == pytest.approx(0.14)
    assert layer.required_base_alpha(0.1, 2, prior=prior) == pytest.approx(0.03)


def test_the_stated_bound_covers_the_case_where_alpha_fails():
    """Fifty of 100 sets miss with probability 4/49, else one: each misses with probability 0.05."""
    with pytest.warns(UserWarning, match="may miss more often"):
        layer = ada_layer(100)
    trials = 10_000
    misses = torch.where(torch.rand(trials, 1) < 4 / 49, 50, 1)
    is_empty = torch.rand(trials, 100).argsort() < misses
    rate = is_empty.gather(1, layer.sample(~is_empty)[:, None]).float().mean()
    assert (
        0.1 + margin(0.1, trials) < rate < layer.miscoverage_bound(0.05, 100) + margin(0.14, trials)
    )


@pytest.mark.parametrize("smoothing", [0.0, 0.5])
def test_a_trained_layer_keeps_coverage_where_the_smallest_set_loses_it(smoothing):
    layer = MinSELayer(4, eta=LOG2, smoothing=smoothing, learn_prior=True)
    push_the_prior_to_the_first(layer)
    assert layer.prior[0] > 0.45
    trials, base_alpha = 20_000, layer.required_base_alpha(0.1, 4)
    # The label is 0. One set at a time leaves it out, which makes that set the smallest.
    masks = torch.ones(trials, 4, 3, dtype=torch.bool)
    masks[..., 0] = (torch.rand(trials, 1) / base_alpha).floor() != torch.arange(4)
    for selector, is_valid in [(layer, True), (ts.Smallest(), False)]:
        coverage = ts.select_sets(masks, selector).sets[:, 0].float().mean()
        assert (coverage > 0.9 - margin(0.1, trials)) == is_valid


@pytest.mark.parametrize("recalibrate", [False, True])
def test_a_head_keeps_the_layer_as_it_was_trained(recalibrate):
    layer = MinSELayer(4, eta=LOG2, smoothing=0.5, learn_prior=True)
    push_the_prior_to_the_first(layer)
    targets = torch.randn(8000)
    predictions = targets[:, None] + torch.randn(8000, 4) * torch.tensor([1.0, 2.0, 3.0, 4.0])
    head = ts.ConformalRegressor(0.1, selector=layer, recalibrate=recalibrate)
    head.calibrate(predictions[:4000], targets[:4000])
    layer.prior_logits.data[0] = -9.0
    intervals, index = head(predictions[4000:])
    assert (index == 0).float().mean() > 0.85
    is_covered = (intervals[:, 0] <= targets[4000:]) & (targets[4000:] <= intervals[:, 1])
    assert is_covered.float().mean() > 0.9 - margin(0.1, 1500)


@each_program
@each_solver
@low_priors
def test_copies_work_and_are_independent(program, solver):
    layer, sizes = build(program, 4, 0.3, solver=solver, learn_prior=True), torch.rand(1, 4)
    before = layer(sizes)
    copies = copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))
    layer.prior_logits.data[0] = 3.0
    for other in copies:
        assert other.solver == solver
        assert_close(other(sizes), before)


def test_half_precision_leaves_the_prior_alone():
    for options in ({"learn_prior": True}, {}):
        layer = ada_layer(3, prior=torch.tensor([0.21, 0.33, 0.46]), **options)
        before = layer.prior.detach().clone()
        assert torch.equal(layer.half().bfloat16().prior, before)
    assert ada_layer(3, learn_prior=True).double().prior.dtype == torch.float64


@each_solver
def test_a_saved_layer_of_version_1_loads_into_either_solver(solver):
    state = torch.load(SAVED / "layer_v1.pt", weights_only=True)
    layer = ada_layer(4, learn_prior=True, solver=solver)
    layer.load_state_dict(state)
    assert layer([1.0, 2.0, 3.0, 4.0]).tolist() == pytest.approx([0.2, 0.4, 0.4, 0], abs=1e-5)
    annealed = ada_layer(4, learn_prior=True, smoothing=0.2)
    annealed.load_state_dict(state)
    assert annealed.smoothing == 0.1
    with pytest.raises(ValueError, match="saved with learn_prior=True"):
        ada_layer(4).load_state_dict(state)


@low_priors
def test_a_loaded_prior_changes_the_solution_and_the_bound():
    saved, fresh = ada_layer(3, prior=[0.01, 0.09, 0.9]), ada_layer(3)
    fresh.load_state_dict(saved.state_dict())
    assert fresh([1.0, 9.0, 9.5]).tolist() == pytest.approx([0.06, 0.09, 0.85])
    assert fresh.miscoverage_bound(0.05, 3) == pytest.approx(0.14)


@each_solver
def test_equal_levels_leave_only_the_prior(solver):
    layer = AdaMinSELayer(2, alpha=0.1, base_alpha=0.1, smoothing=0.1, prior=[0.3, 0.7])
    layer.solver = solver
    assert layer([1.0, 2.0]).tolist() == pytest.approx([0.3, 0.7])


def test_a_prior_that_training_broke_gives_no_bound_and_no_result():
    layer = ada_layer(3, learn_prior=True)
    layer.prior_logits.data[0] = torch.nan
    for call in (lambda: layer.miscoverage_bound(0.05, 3), lambda: layer.sample(torch.rand(3))):
        with pytest.raises(ValueError, match="prior must sum to 1, got nan"):
            call()
