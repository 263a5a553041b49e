"""The steps of the drift monitor's proof, each against plain Python."""

import itertools
import math

import pytest
import torch

from tests.heads.data import seeded
from torchstable._calibration.streams import Shape
from torchstable._core.noise import counted_uniforms
from torchstable._heads.drift import betting
from torchstable._heads.drift.monitor import _Watched
from torchstable._kernels.drift import cpu, reference
from torchstable._kernels.drift.contract import BINS, ROUND


def new_history(count):
    return betting.Game.start(torch.zeros(count, 1), torch.zeros(1), torch.tensor(0)).history


@pytest.mark.parametrize(("lowest", "highest"), [(0, BINS), (0, 1), (BINS - 1, BINS)])
def test_an_example_is_ranked_among_all_that_came_before_it(lowest, highest):
    bins = torch.randint(lowest, highest, (2, 7 + 3 * ROUND), generator=seeded())
    noise = torch.rand(3 * ROUND, generator=seeded(1))
    p_values, counts = reference.rank(bins[:, 7:], reference.tail_counts(bins[:, :7]), noise)
    for row, found in zip(bins.tolist(), p_values.flatten(1).tolist(), strict=True):
        expected = []
        for count, uniform in enumerate(noise.tolist(), 7):
            greater = sum(each > row[count] for each in row[:count])
            equal = row[:count].count(row[count])
            expected.append((greater + uniform * (equal + 1)) / (count + 1))
        assert found == pytest.approx(expected, abs=1e-6)
    assert torch.equal(counts, reference.tail_counts(bins))


def test_ranks_stay_right_after_a_trillion_examples():
    counts = 10**11 * torch.arange(BINS, -1, -1)[None]
    p_values, after = reference.rank(torch.full((1, ROUND), 7), counts, torch.full((ROUND,), 0.5))
    assert p_values.flatten().tolist() == pytest.approx([0.25] * ROUND)
    assert after[0, 0] == 10**12 + ROUND


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("earlier", "first"), [(1, -40), (10**11, 2**62)])
def test_the_kernel_tallies_as_the_reference_does(dtype, earlier, first):
    values = torch.randint(-2, BINS, (3, 20 * ROUND + 5), generator=seeded()).to(dtype)
    values[0, ::7], values[1, ::5], values[1, 1::5] = math.nan, math.inf, -math.inf
    edges = torch.arange(BINS - 1, dtype=dtype).repeat(3, 1)
    edges[2, :4] = 3  # Some values lie on an edge, and some edges coincide.
    counts = earlier * torch.arange(BINS, -1, -1).repeat(3, 1)
    arguments = values, edges, counts, torch.tensor(first)
    torch.testing.assert_close(cpu.tally(*arguments), reference.tally(*arguments), atol=0, rtol=0)
    assert counts[0, 0] == earlier * BINS
    with pytest.raises(RuntimeError, match="shape"):
        cpu.tally(values, edges, counts[:2], torch.tensor(first))


@pytest.mark.parametrize("back_end", [cpu, reference])
def test_sums_pass_over_nan_and_ranges_keep_it(back_end):
    nan, inf = math.nan, math.inf
    rows = [[1, 5, -3], [2, nan, 4], [nan] * 3, [inf, 0, 1], [inf, -inf, 0], [inf] * 3]
    expected = [[3, 9, nan, inf, nan, inf], [8, nan, nan, inf, inf, nan]]
    found = back_end.sum_and_range(torch.tensor(rows))
    torch.testing.assert_close(found, torch.tensor(expected), equal_nan=True)


def test_the_noise_is_splitmix64():
    def splitmix64(number):
        bits = number * 0x9E3779B97F4A7C15 % 2**64
        bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
        return bits ^ bits >> 31

    assert splitmix64(1) == 0xE220A8397B1DCDAF  # Its first output from a seed of 0.
    for first in (-20, 2**62):
        expected = [(splitmix64(first + step) >> 40) / 2**24 for step in range(50)]
        assert counted_uniforms(first + torch.arange(50)).tolist() == expected


def test_every_bet_is_fair_whatever_came_before():
    """Rows with one past get a last round in each cell, which reads off the density there."""
    for past in (torch.zeros(20, ROUND), torch.rand(150, ROUND, generator=seeded()) ** 2):
        last = ((torch.arange(16) + 0.5) / 16)[:, None, None].expand(-1, 1, ROUND)
        hits = reference.hits_of(torch.cat([past.expand(16, -1, -1), last], 1))
        gains, _ = betting.bet(hits, new_history(16))
        densities = (gains[..., -1].double() / ROUND).exp()
        assert (densities[0] > 2).all()
        assert (densities.mean(0) <= 1).all()
        assert (densities.mean(0) > 0.9999).all()


def test_wealth_is_staked_and_then_multiplied():
    gains, wealth, expected = torch.randn(40, generator=seeded()), 0.3, []
    for number, gain in enumerate(gains.tolist(), 6):
        wealth = (wealth + 0.5 / 32 * (1 + number / 16) ** -1.5) * math.exp(gain)
        expected.append(wealth)
    found = betting.compound(torch.tensor(0.3).double().log(), gains, torch.tensor(5))
    assert found.exp().tolist() == pytest.approx(expected)


def test_all_stakes_together_are_just_under_1():
    game = betting.Game.start(torch.zeros(1, 1), torch.zeros(1), torch.tensor(0))
    total = betting.compound(game.log_wealth[0, 0], torch.zeros(10**6), game.rounds)[-1].exp()
    # The stakes that are still to come sum to 0.002.
    assert 0.98 < total < 0.998


@pytest.mark.parametrize("count", [1, 2, 6])
def test_the_shares_of_all_sets_of_models_sum_to_1(count):
    sizes = range(1, count + 1)
    subsets = [each for size in sizes for each in itertools.combinations(range(count), size)]
    watched = [_Watched(Shape(count, 1, ()), each, None, None) for each in subsets]
    assert sum(math.exp(each.log_share()) for each in watched) == pytest.approx(1)


@pytest.mark.parametrize("count", range(1, BINS + 1))
def test_few_values_get_a_bin_each_and_rounding_does_not_move_them(count):
    values = (torch.arange(count) / 7 + 0.1)[None]
    edges = betting.bin_edges(values.repeat(1, 3))
    bins = reference.bins_of(values, edges)
    assert len(bins.unique()) == count
    for factor in (1 - 2e-7, 1 + 2e-7):
        assert torch.equal(reference.bins_of(values * factor, edges), bins)
