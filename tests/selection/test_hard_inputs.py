"""Inputs that break selection code, with results worked by hand."""

import math

import numpy as np
import pytest
import torch

import torchstable as ts

INF, NAN, LOG2 = math.inf, math.nan, math.log(2)
SELECTORS = [
    ts.MinSE(0.5, 0.1),
    ts.AdaMinSE(0.1, 0.05),
    ts.Exponential(1.0),
    ts.Laplace(1.0),
    ts.Smallest(),
]
every_selector = pytest.mark.parametrize("selector", SELECTORS, ids=lambda s: type(s).__name__)


@pytest.mark.parametrize(
    ("sizes", "options", "expected"),
    [
        ([3, 1, 2, 4], {"eta": LOG2, "tau": 0.1}, [0, 0.6, 0.4, 0]),
        ([1, 2, 3], {"eta": 0, "tau": 0.2, "prior": [0, 0.5, 0.5]}, [0.2, 0.5, 0.3]),
        ([7, 7, 7, 7], {"eta": LOG2}, [0.5, 0.5, 0, 0]),
        ([7] * 80, {"eta": math.log(40)}, [0.5, 0.5] + [0] * 78),
        ([NAN, INF, 1, INF], {"eta": LOG2}, [0.5, 0, 0.5, 0]),
        ([INF, NAN, NAN, 1], {"eta": LOG2}, [0.5, 0, 0, 0.5]),
        ([NAN] * 4, {"eta": LOG2, "tau": 0.1}, [0.6, 0.4, 0, 0]),
        ([1, 2, 3], {"eta": 1000, "tau": 0.1, "prior": [0, 0.5, 0.5]}, [0.1, 0.9, 0]),
        ([1, 2, 3], {"eta": INF, "prior": [0, 0.5, 0.5]}, [0, 1, 0]),
        ([5], {"eta": 0}, [1]),
    ],
)
def test_values_worked_by_hand(backend, sizes, options, expected):
    chances = ts.minse(torch.tensor(sizes, dtype=torch.float32), **options)
    torch.testing.assert_close(chances, torch.tensor(expected, dtype=torch.float32))


@pytest.mark.parametrize("padding", [1, 90])
def test_a_short_prior_never_draws_a_candidate_without_probability(backend, padding):
    prior = torch.tensor([0.5, 0.49999994] + [0] * padding)
    sizes = torch.arange(len(prior), dtype=torch.float32)
    for noise in (torch.tensor(1 - 2**-24), torch.tensor(1 - 2**-53, dtype=torch.float64)):
        assert ts.MinSE(0, prior=prior).sample(sizes, noise=noise) == 1


def test_a_prior_lost_in_rounding_does_not_take_the_next_ones_share(backend):
    selector = ts.MinSE(LOG2, prior=torch.tensor([0.25, 1e-9, 0.75]))
    assert selector.sample(torch.tensor([1.0, 2.0, 3.0]), noise=torch.tensor(0.7)) == 2


@every_selector
@pytest.mark.parametrize("shape", [(6, 1), (0, 4), (4,), (2, 3, 5, 4), (2, 0, 4)])
def test_shapes(backend, selector, shape):
    sizes = torch.rand(shape)
    torch.testing.assert_close(selector(sizes).sum(-1), torch.ones(shape[:-1]))
    index = selector.sample(sizes)
    assert (index.shape, index.dtype) == (shape[:-1], torch.int64)


@every_selector
def test_views_and_arrays_equal_their_copies(backend, selector):
    base = torch.rand(8, 12)
    frozen = base.numpy().copy()
    frozen.flags.writeable = False
    for view in (base.T, base[::2, 1::3], base[0].expand(5, 12), frozen, frozen[::-1, ::-2]):
        torch.testing.assert_close(selector(view), selector(torch.tensor(np.asarray(view).copy())))


@every_selector
@pytest.mark.parametrize(
    ("sizes", "dtype"),
    [
        (torch.tensor([2, 1], dtype=torch.float16), torch.float32),
        (torch.tensor([2, 1], dtype=torch.bfloat16), torch.float32),
        (torch.tensor([2**24 + 1, 2**24], dtype=torch.int32), torch.float32),
        (torch.tensor([2**60 + 1, 2**60]), torch.float32),
        (torch.tensor([1 + 1e-12, 1], dtype=torch.float64), torch.float64),
        (torch.tensor([NAN, 1]), torch.float32),
    ],
)
def test_every_dtype_keeps_its_order(backend, selector, sizes, dtype):
    chances = selector(sizes)
    assert chances.dtype == dtype
    assert chances[1] > chances[0] + 0.1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ts.MinSE(-1), "eta must be at least 0, got -1"),
        (lambda: ts.Laplace(NAN), "eta must be at least 0, got nan"),
        (lambda: ts.minse([1, 2], eta=1, tau=-0.1), "tau must be between 0 and 1, got -0.1"),
        (lambda: ts.MinSE(1, NAN), "tau must be between 0 and 1, got nan"),
        (lambda: ts.Exponential(1, max_size=0), "max_size must be positive and finite, got 0"),
        (lambda: ts.minse([1, 2, 3], eta=1, prior=[0.5, 0.5]), r"prior must have length 3.*\[2\]"),
        (lambda: ts.MinSE(1, prior=[0.5, 0.5])([1, 2, 3]), "prior must have length 3"),
        (lambda: ts.MinSE(1, prior=[1.5, -0.5]), "prior must be non-negative.*-0.5"),
        (lambda: ts.MinSE(1, prior=[NAN, 1]), "prior must sum to 1, got nan"),
        (lambda: ts.MinSE(1, prior=[[0.5, 0.5]]), r"prior must have shape \[K\]"),
        (lambda: ts.minse([[1, 2]], eta=1, prior=[[0.5, 0.6]]), "prior must sum to 1, got 1.1"),
        (lambda: ts.AdaMinSE(0.1, 0.2), r"base_alpha must be at most alpha \(0.1\), got 0.2"),
        (lambda: ts.adaminse([1], alpha=90, base_alpha=0.1), "alpha must be .* 0 and 1.*got 90"),
        (lambda: ts.Smallest()(torch.empty(3, 0)), "sizes must have shape"),
        (lambda: ts.Smallest()(torch.zeros(1).expand(2**20 + 1)), "K from 1 to 1,048,576"),
        (lambda: ts.Laplace(1)(torch.zeros(2**14 + 1)), "Laplace takes at most 16,384"),
        (lambda: ts.Smallest().sample([[1, 2]], noise=[0.1, 0.2]), r"noise must have shape \[1\]"),
        (lambda: ts.Smallest().sample([[1, 2]], noise=[-0.3]), "noise must be uniforms"),
        (lambda: ts.MinSE(1, 0.1).required_base_alpha(0.1, 4), "alpha=0.1 cannot be met"),
        (lambda: ts.MinSE(INF).required_base_alpha(0.1, 4), "alpha=0.1 cannot be met"),
        (lambda: ts.MinSE(1, prior=[1.0]).miscoverage_bound(0.1, 2), "num_candidates must be 1"),
        (lambda: ts.tune_minse(torch.empty(0, 2), alpha=0.1, base_alpha=0.1), "at least one"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("count", [3, 8, 70])
def test_draws_ignore_chunks_and_threads(backend, count):
    rows = 400_000 // count
    sizes, noise = torch.randint(5, (rows, count)).float(), torch.rand(rows)
    selector = ts.MinSE(0.3, 0.05, torch.rand(count).softmax(0))
    pairs = zip(sizes.split(997), noise.split(997), strict=True)
    in_chunks = torch.cat([selector.sample(part, noise=uniforms) for part, uniforms in pairs])
    usual = torch.get_num_threads()
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            assert torch.equal(selector.sample(sizes, noise=noise), in_chunks)
    finally:
        torch.set_num_threads(usual)
