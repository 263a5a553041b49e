"""Hedge and AdaHedge."""

import math

import pytest
import torch

from tests.online import scalar
from tests.online.loops import assert_same
from torchstable.online import AdaHedge, Hedge

INF = math.inf


def history(hedge, rounds):
    """Return the weights [T + 1, S, K] before each round and after the last."""
    weights = [hedge.weights]
    for losses in rounds:
        hedge.update(losses)
        weights.append(hedge.weights)
    return torch.stack(weights)


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("rate", [None, 0.7])
def test_each_stream_follows_the_scalar_recurrence(rate):
    rounds = torch.randn(80, 3, 5, dtype=torch.float64) + torch.linspace(0, 1, 5)
    rounds[:4] = 1.0  # The gap stays 0 at first.
    rounds[:, 1] = rounds[:, 1].round()
    hedge = AdaHedge(5, num_streams=3) if rate is None else Hedge(5, rate, num_streams=3)
    weights = history(hedge, rounds)
    for stream in range(3):
        losses = rounds[:, stream].tolist()
        expected = scalar.adahedge(losses) if rate is None else scalar.hedge(losses, rate)
        assert_same(weights[1:, stream], doubles(list(expected)), 1e-12)


def test_adahedge_keeps_its_regret_bound_where_following_the_leader_does_not():
    steps, count = 400, 4
    rounds = torch.ones(steps, 3, count, dtype=torch.float64)
    rounds[0::2, 0, 0] = rounds[1::2, 0, 1] = 0  # The leader changes at every round.
    rounds[0, 0, 0] = 0.5
    rounds[:, 1] = torch.rand(steps, count)
    rounds[:, 1, 2] *= 0.7

    def regret(hedge):
        paid = 0
        for losses in rounds:
            losses[2] = torch.eye(count)[hedge.weights[2].argmax()]  # Punish the favourite.
            paid += (hedge.weights * losses).sum(-1)
            hedge.update(losses)
        return paid - rounds.sum(0).amin(-1)

    bound = math.sqrt(steps * math.log(count)) + 4 / 3 * math.log(count) + 2
    assert regret(AdaHedge(count, num_streams=3)).max() <= bound
    assert regret(Hedge(count, 1e9, num_streams=3))[0] > 3 * bound


def test_adahedge_ignores_the_unit_and_origin_of_the_losses():
    units = doubles([1, 1e-290, 1e-30, 1e30, 1e300, 1])[:, None]
    rounds = (torch.rand(40, 1, 4, dtype=torch.float64) * 64).round() * units
    rounds[:, -1] += 2.0**52
    weights = history(AdaHedge(4, num_streams=6), rounds)
    assert_same(weights, weights[:, :1].expand_as(weights), 1e-12)


@pytest.mark.parametrize("hedge", [AdaHedge(3), Hedge(3, 1e308), Hedge(3, 5e-324), Hedge(3, 1.0)])
def test_extreme_losses_leave_a_distribution(hedge):
    largest = torch.finfo(torch.float64).max
    extremes = [[5e-324, 0, 0], [largest, -largest, INF], [INF] * 3, [-largest, largest, 0]]
    weights = history(hedge, doubles([row for row in extremes for _ in range(20)])[:, None])
    assert (weights >= 0).all()
    assert_same(weights.sum(-1), torch.ones_like(weights[..., 0]), 1e-15)


@pytest.mark.parametrize(
    ("losses", "counted"),
    [
        ([1, INF, 3], [1, 6, 3]),
        ([0, 0, INF], [0, 0, 1]),
        ([-2, -3, INF], [-2, -3, 0]),
        ([INF, INF, INF], [0, 0, 0]),
    ],
)
def test_an_infinite_loss_is_the_worst_of_its_round(losses, counted):
    weights = history(Hedge(3, 1.0), [[losses]])[-1, 0]
    assert_same(weights, (-doubles(counted)).softmax(-1), 1e-15)


def test_a_candidate_whose_weight_vanished_comes_back():
    weights = history(Hedge(2, 1.0), [[[0, 1e4]], [[1e4 + math.log(3), 0]]])
    assert_same(weights[1:, 0], doubles([[1, 0], [0.25, 0.75]]), 1e-11)


def test_one_candidate_keeps_all_the_weight():
    assert (history(AdaHedge(1), [[[2.0]], [[INF]]]) == 1).all()


def test_a_skipped_stream_stays_as_it_was():
    hedge = AdaHedge(7, num_streams=50)
    history(hedge, torch.rand(3, 50, 7))
    before, losses = dict(hedge.named_buffers()), torch.rand(50, 7)
    losses[1:] = math.nan
    hedge.update(losses, skip=torch.arange(50) > 0)
    for name, buffer in hedge.named_buffers():
        assert torch.equal(buffer[1:], before[name][1:])
        assert not torch.equal(buffer[0], before[name][0])


@pytest.mark.parametrize(
    ("losses", "options", "message"),
    [
        ([[1, 2], [3, math.nan]], {}, "losses must be numbers or \\+inf, got nan in stream 1"),
        ([[-INF, 2], [3, 4]], {}, "got -inf in stream 0"),
        ([1, 2], {}, r"losses must have shape \[2, 2\].*got \[2\]"),
        ([[1, 2], [3, 4]], {"skip": [True]}, r"skip must have shape \[2\]"),
        ([[1, 2], [3, 4]], {"skip": [0, 2]}, "skip must hold booleans"),
    ],
)
def test_a_bad_update_changes_nothing(losses, options, message):
    hedge = AdaHedge(2, num_streams=2)
    hedge.update(torch.rand(2, 2))
    before = {name: value.clone() for name, value in hedge.state_dict().items()}
    with pytest.raises(ValueError, match=message):
        hedge.update(losses, **options)
    assert_same(dict(hedge.state_dict()), before)
