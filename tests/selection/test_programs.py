"""MinSE and AdaMinSE against an LP solver, and their properties."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchstable as ts
from tests.oracles import least_expected_size

pytestmark = pytest.mark.filterwarnings("ignore:AdaMinSE may miss")


def random_problems(count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        width = rng.choice([1, 2, 3, 5, 8, 13, 30, 70])
        sizes = (
            rng.integers(0, 4, width) * 1.0 if rng.random() < 0.5 else rng.exponential(size=width)
        )
        prior = rng.dirichlet(np.full(width, 0.5)) * (rng.random(width) < 0.7)
        prior[rng.integers(width)] += 0.05
        yield rng, sizes, prior / prior.sum()


def test_minse_is_optimal_and_feasible(backend):
    for rng, sizes, prior in random_problems(100):
        eta, tau = rng.choice([0, 0.3, 1, 3]), rng.choice([0, 0.02, 0.4])
        chances = ts.minse(sizes, eta=eta, tau=tau, prior=prior).numpy()
        best = least_expected_size(sizes, prior, scale=math.exp(eta), tau=tau)
        assert chances @ sizes == pytest.approx(best, abs=1e-7)
        assert chances.sum() == pytest.approx(1, abs=1e-12)
        assert (chances - math.exp(eta) * prior).clip(0).sum() <= tau + 1e-12


def test_adaminse_is_optimal_and_feasible(backend):
    for rng, sizes, prior in random_problems(150):
        alpha = rng.choice([0.1, 0.3, 0.6])
        base_alpha = alpha * rng.choice([0.1, 0.5, 0.8, 1])
        chances = ts.adaminse(sizes, alpha=alpha, base_alpha=base_alpha, prior=prior).numpy()
        best = least_expected_size(sizes, prior, alpha=alpha, base_alpha=base_alpha)
        assert chances @ sizes == pytest.approx(best, abs=1e-7)
        assert chances.sum() == pytest.approx(1, abs=1e-12)
        kinks = np.r_[1, alpha / base_alpha, chances[prior > 0] / prior[prior > 0]]
        scales = kinks.clip(1, alpha / base_alpha)[:, None]
        spent = scales[:, 0] * base_alpha + (chances - scales * prior).clip(0).sum(1)
        assert spent.min() <= alpha + 1e-12


def test_adaminse_treats_infinite_sizes_as_huge_ones(backend):
    prior, levels = torch.tensor([0.02, 0.6, 0.3, 0.08]), {"alpha": 0.1, "base_alpha": 0.05}
    huge = torch.tensor([[1, 1e9, 1e9, 1e9], [1, 2, 1e9, 1e9], [1e9] * 4, [1, 2, 3, 1e9]])
    infinite = huge.where(huge < 1e9, torch.inf)
    torch.testing.assert_close(
        ts.adaminse(infinite, prior=prior, **levels), ts.adaminse(huge, prior=prior, **levels)
    )


@st.composite
def selectors_and_sizes(draw):
    count = draw(st.integers(1, 9))
    some = lambda values: draw(st.lists(values, min_size=count, max_size=count))  # noqa: E731
    sizes = torch.tensor(some(st.floats(width=32) | st.sampled_from([0.0, 1.0])))
    weights = torch.tensor(some(st.integers(0, 20) | st.just(1e-9)), dtype=torch.float32)
    weights[0] += weights.sum() == 0
    prior, uniform = weights / weights.sum(), torch.full((count,), 1 / count)
    eta, tau = draw(st.floats(0, 5)), draw(st.floats(0, 1))
    choices = [
        (ts.MinSE(eta, tau, prior), prior),
        (ts.AdaMinSE(0.3, draw(st.floats(0.01, 0.3)), prior), prior),
        (ts.Exponential(eta, draw(st.sampled_from([None, 2.0]))), uniform),
        (ts.Laplace(eta, draw(st.sampled_from([None, 2.0]))), uniform),
        (ts.Smallest(), uniform),
    ]
    return *choices[draw(st.integers(0, 4))], sizes


@given(selectors_and_sizes())
def test_every_selector_is_as_stable_as_it_states(case):
    selector, prior, sizes = case
    chances = selector(sizes)
    scale, tau = selector.stability(len(sizes))
    assert (chances >= 0).all()
    assert float(chances.sum()) == pytest.approx(1, abs=1e-5)
    assert (chances - scale * prior).clamp(min=0).sum() <= tau + 1e-5


@given(selectors_and_sizes())
def test_draws_on_an_even_grid_match_the_probabilities(case):
    selector, _, sizes = case
    draws = 400
    index = selector.sample(sizes.expand(draws, -1), noise=(torch.arange(draws) + 0.5) / draws)
    shares = index.bincount(minlength=len(sizes)) / draws
    torch.testing.assert_close(shares, selector(sizes), atol=1.01 / draws, rtol=0)


def test_a_batched_prior_equals_one_call_for_each_row(backend):
    sizes, prior = torch.rand(3, 4, 5), torch.rand(3, 1, 5).softmax(-1)
    expected = [ts.minse(rows, eta=0.4, prior=b[0]) for rows, b in zip(sizes, prior, strict=True)]
    torch.testing.assert_close(ts.minse(sizes, eta=0.4, prior=prior), torch.stack(expected))


@pytest.mark.parametrize(("power", "count"), [(1, 3), (6, 12), (12, 40)])
def test_tuning_beats_every_budget_on_a_grid(power, count):
    sizes = torch.rand(200, count, dtype=torch.float64) ** (1 / power)
    prior = (2 * torch.randn(count, dtype=torch.float64)).softmax(-1)
    tuned = ts.tune_minse(sizes, alpha=0.4, base_alpha=0.15, prior=prior)
    assert tuned.miscoverage_bound(0.15, count) <= 0.4
    for scale in np.linspace(1, 0.4 / 0.15, 60):
        rival = ts.MinSE(math.log(scale), max(0, 0.4 - scale * 0.15), prior)
        assert (tuned(sizes) * sizes).sum() <= (rival(sizes) * sizes).sum() + 1e-9


def test_tuning_spends_on_tau_when_only_a_rare_candidate_is_finite():
    sizes = torch.full((5, 50), torch.inf).scatter(1, torch.arange(5)[:, None], 1.0)
    tuned = ts.tune_minse(sizes, alpha=0.1, base_alpha=0.05)
    assert (tuned.eta, tuned.tau) == pytest.approx((0, 0.05))
