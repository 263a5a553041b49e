"""The Laplace and exponential mechanisms."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec
from scipy.stats import laplace

import torchstable as ts


def integrated(centres):
    def density(point):
        survival = laplace.sf(point - centres)
        return laplace.pdf(point - centres) / survival * survival.prod()

    kinks = np.unique(centres[centres < 40])
    return quad_vec(density, -50, 40, points=kinks, epsabs=1e-11)[0]


@pytest.mark.parametrize(("count", "eta"), [(2, 1), (3, 0.1), (5, 4), (8, 30), (50, 2), (40, 300)])
def test_laplace_quadrature_has_its_stated_error(count, eta):
    sizes = torch.rand(count, dtype=torch.float64)
    expected = integrated(eta * (sizes - sizes.min()).numpy())
    selector = ts.Laplace(eta, max_size=1)
    assert np.abs(selector(sizes).numpy() - expected).max() < 1e-8
    if eta < 10:  # Beyond, rounding the sizes themselves costs more.
        assert np.abs(selector(sizes.float()).numpy() - expected).max() < 1e-6


def test_laplace_with_two_candidates_by_hand():
    loses = math.exp(-2) * (2 + 2) / 4  # P(L1 - L2 > d) = e^-d (2 + d) / 4
    assert ts.Laplace(2)([0.0, 1.0]).tolist() == pytest.approx([1 - loses, loses], abs=1e-8)


def test_sizes_are_clipped_at_max_size():
    chances = ts.Exponential(2, max_size=10)([0.0, 5.0, 50.0, math.inf])
    torch.testing.assert_close(chances, torch.tensor([0, -1, -2, -2.0]).double().softmax(0))


@pytest.mark.parametrize("mechanism", [ts.Exponential, ts.Laplace])
def test_a_row_ignores_the_rest_of_its_batch(mechanism):
    sizes = torch.tensor([[1.0, 2.0, 4.0], [0.0, 1e6, torch.inf]])
    torch.testing.assert_close(mechanism(1)(sizes)[0], mechanism(1)(sizes[0]))


@pytest.mark.parametrize("mechanism", [ts.Exponential, ts.Laplace])
def test_an_infinite_eta_takes_the_smallest(mechanism):
    assert mechanism(math.inf)([2.0, 1.0, 3.0]).tolist() == pytest.approx([0, 1, 0], abs=1e-8)
