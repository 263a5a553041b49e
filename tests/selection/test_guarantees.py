"""The bounds on adversaries that reach them. Sets are empty (size 0) or everything (size 1)."""

import math
import warnings

import pytest
import torch

import torchstable as ts
from tests.oracles import margin

POINTS = 100_000


def miscoverage(selector, is_empty):
    index = selector.sample((~is_empty).float())
    return float(is_empty.gather(1, index[:, None]).float().mean())


@pytest.mark.parametrize(("eta", "tau"), [(0, 0), (math.log(2), 0), (1, 0.05)])
def test_worst_case_oracles_meet_the_bound_exactly(eta, tau):
    is_empty = torch.eye(10, dtype=torch.bool)[torch.randint(10, (POINTS,))]
    selector = ts.MinSE(eta, tau)
    bound = selector.miscoverage_bound(0.1, 10)
    assert bound == pytest.approx(math.exp(eta) / 10 + tau)
    assert miscoverage(selector, is_empty) == pytest.approx(bound, abs=margin(bound, POINTS))


@pytest.mark.parametrize(
    "selector",
    [
        ts.MinSE(0.1),
        ts.MinSE(2),
        ts.MinSE(0.5, 0.03),
        ts.AdaMinSE(0.1, 0.04),
        ts.Exponential(1),
        ts.Laplace(1),
        ts.Smallest(),
    ],
    ids=repr,
)
def test_coin_flips_keep_coverage_where_argmin_loses_it(selector):
    points = 20_000
    base_alpha = selector.required_base_alpha(0.1, 8)
    assert selector.miscoverage_bound(base_alpha, 8) <= 0.1
    assert miscoverage(selector, torch.rand(points, 8) < base_alpha) <= 0.1 + margin(0.1, points)
    if not isinstance(selector, ts.Smallest) and base_alpha > 0.02:
        naive = miscoverage(ts.Smallest(), torch.rand(points, 8) < base_alpha)
        assert naive > 0.1 + margin(0.1, points)


def test_adaminse_exceeds_alpha_under_a_small_prior_and_tuning_does_not():
    empties = torch.where(torch.rand(POINTS, 1) < 4 / 49, 50, 1)
    is_empty = (torch.arange(100) + torch.randint(100, (POINTS, 1))) % 100 < empties
    assert float(is_empty.float().mean()) == pytest.approx(0.05, abs=margin(0.05, POINTS))

    selector = ts.AdaMinSE(0.1, 0.05)
    with pytest.warns(UserWarning, match="tune_minse"):
        observed = miscoverage(selector, is_empty)
    assert observed == pytest.approx(0.13673, abs=margin(0.137, POINTS))
    assert selector.miscoverage_bound(0.05, 100) == pytest.approx(0.14)
    assert selector.required_base_alpha(0.1, 100) == pytest.approx(0.03)

    tuned = ts.tune_minse((~is_empty[:2000]).float(), alpha=0.1, base_alpha=0.05)
    assert miscoverage(tuned, is_empty[2000:]) <= 0.1 + margin(0.1, POINTS - 2000)


@pytest.mark.parametrize(
    ("prior", "count", "expected"), [([0.01, 0.99], 2, 1), (None, 21, 1), (None, 20, 0)]
)
def test_adaminse_warns_once_and_only_when_its_bound_exceeds_alpha(prior, count, expected):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        selector = ts.AdaMinSE(0.1, 0.05, prior)
        selector(torch.rand(3, count))
        selector.sample(torch.rand(3, count))
    assert len(caught) == expected
