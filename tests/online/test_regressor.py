"""The online regressor's coverage and width."""

import math
from statistics import NormalDist

import pytest
import torch

import torchstable as ts
from torchstable._kernels.online import reference
from torchstable._scores.intervals import regression_score
from torchstable.online import OnlineRegressor

STEPS, S, INF, NAN = 2000, 16, math.inf, math.nan
NORMAL_WIDTH = 2 * NormalDist().inv_cdf(0.95)


def normal(*tail):
    return torch.randn(STEPS, S, *tail, dtype=torch.float64)


def steady():
    """The first of three models is the best, and its error has a variance of 1.09."""
    return normal(3) * torch.tensor([0.3, 1.0, 3.0]), normal()


def replayed(outputs, labels, **options):
    """Return the misses and widths [T, S]."""
    head = OnlineRegressor(outputs.shape[2], 0.1, num_streams=S, **options)
    lower, upper = head.replay(outputs, labels).intervals.unbind(-1)
    return (labels < lower) | (upper < labels), upper - lower


def is_near_alpha(misses):
    return abs(misses.double().mean() - 0.1) < 4 * math.sqrt(0.09 / misses.numel())


def test_the_first_steps_by_hand():
    head, quantile = OnlineRegressor(2, 0.1), NORMAL_WIDTH / 2 * math.sqrt(math.pi / 2)
    assert head([[1.0, 5.0]]).intervals.tolist() == [[-INF, INF]]
    head.update(2.0)  # The errors are 1 and 3, the mean's is 1, and the disagreement was 2.
    assert head.weights[0].tolist() == pytest.approx([0.75, 0.25])
    intervals, index = head([[0.0, 4.0]])
    # The disagreement is now 1.5, and the expected error over the best model's went from 1 to 1.5.
    unit = (1 + 1 + 1.5 / 2 + 1.5) / 4
    radius = unit * quantile * 2 * math.exp(math.sinh(-0.1 * 0.025 * math.sqrt(1 + 200 / 11)))
    assert intervals[0].tolist() == pytest.approx([1 - radius, 1 + radius])
    assert index == 2


def excess_against_adversaries(delay, steps):
    """Stream 0 dodges every finite interval, 1 those within 100, and 2 does so by turns."""
    head, forecasts = (
        OnlineRegressor(1, 0.1, num_streams=3, delay=delay),
        torch.zeros(3, 1).double(),
    )
    reach, labels, misses = torch.tensor([1e290, 100, 100], dtype=torch.float64), [], []
    for t in range(steps):
        upper = head(forecasts).intervals[:, 1]
        dodges = (upper < reach) & torch.tensor([True, True, t // 100 % 2 == 0])
        labels.append((1.001 * upper + 1e-9).where(dodges, 1e-3))
        misses.append(labels[t] > upper)
        if t >= delay:
            head.update(labels[t - delay])
    return (torch.stack(misses).double() - 0.1).cumsum(0).max()


@pytest.mark.parametrize("delay", [0, 5])
def test_the_bound_holds_at_every_step_against_adversaries(delay):
    assert 20 < excess_against_adversaries(delay, 400) <= 160 * (1 + delay / 25) + delay + 1


def test_a_radius_that_ignores_its_misses_breaks_that_bound(monkeypatch):
    monkeypatch.setattr(reference, "_next_excess", lambda excess, *_: excess)
    with ts.use_backend("reference"):
        assert excess_against_adversaries(0, 200) > 161


@pytest.mark.parametrize("blend", [True, False])
def test_the_best_of_four_changes(blend):
    is_best = torch.arange(STEPS)[:, None, None] // 500 == torch.arange(4)
    outputs = normal(4) * (3 - 2.0 * is_best)
    misses, widths = replayed(outputs, torch.zeros(STEPS, S), blend=blend)
    assert is_near_alpha(misses)
    assert widths[10:].mean() < 1.15 * NORMAL_WIDTH  # That of always knowing the best.
    assert widths[1:].isfinite().all()


def test_the_unit_of_a_stream_is_immaterial():
    outputs, labels = steady()
    units = torch.logspace(-3, 6, S, dtype=torch.float64)
    (misses, widths), scaled = replayed(outputs, labels), (outputs * units[:, None], labels * units)
    torch.testing.assert_close(replayed(*scaled), (misses, widths * units))


@pytest.mark.parametrize(
    "units",
    [torch.logspace(-3, 6, STEPS), *(x ** (torch.arange(STEPS) >= 500) for x in (1e6, 1e-6))],
    ids=["growth", "jump", "fall"],
)
def test_a_changing_scale_is_followed(units):
    (outputs, labels), units = steady(), units[:, None]
    misses, widths = replayed(outputs * units[..., None], labels * units)
    assert is_near_alpha(misses[100:])
    assert (widths / units)[700:].mean() < 1.25 * NORMAL_WIDTH
    errors = ((outputs[..., 0] - labels) * units).abs()
    assert not is_near_alpha(errors[100:] > errors[:100].quantile(0.9, 0))  # Split conformal.


@pytest.mark.parametrize("fault", [1e12, -9999.0, NAN, INF])
def test_a_faulty_model_and_wild_labels_do_little_harm(fault):
    outputs, labels = steady()
    outputs[:200, :, 0], outputs[600:900, :, 1], labels[300::100] = NAN, fault, 1e9
    misses, widths = replayed(outputs, labels)
    assert is_near_alpha(misses)
    assert widths[300:].mean() < 1.2 * NORMAL_WIDTH


def test_heavy_tails():
    outputs, labels = steady()
    misses, widths = replayed(outputs, labels / normal())
    assert is_near_alpha(misses)
    assert widths[100:].mean() < 1.15 * 2 * math.tan(0.45 * math.pi)  # Cauchy's own.


def test_a_constant_spell_gives_points_and_earns_no_licence_to_miss():
    outputs, labels = (part.float() for part in steady())
    outputs[:1000], labels[:1000] = 0.1, 0.1
    misses, widths = replayed(outputs, labels)
    assert not misses[:1000].any()
    assert (widths[1:1000] == 0).all()
    assert is_near_alpha(misses[1000:])


def test_with_no_model_the_interval_is_everything_and_nothing_is_learnt():
    head = OnlineRegressor(2, 0.1)
    head.replay(torch.randn(50, 1, 2), torch.randn(50))
    before = head([[0.0, 1.0]]).intervals
    assert head([[NAN, INF]]).intervals.tolist() == [[-INF, INF]]
    head.update(3.0)
    assert torch.equal(head([[0.0, 1.0]]).intervals, before)
    assert head.steps == 51


@pytest.mark.parametrize("score", ["scaled", "cqr"])
def test_models_that_know_where_they_are_good_are_followed(score):
    is_sure = torch.rand(STEPS, S, 1) < 0.5
    scales = torch.cat([is_sure, ~is_sure], -1) * -9.0 + 10
    scales = scales * normal(1).exp()
    centres = scales * normal(2)
    columns = (centres, 7 * scales) if score == "scaled" else (centres - scales, centres + scales)
    head = OnlineRegressor(2, 0.1, score=score, num_streams=S, blend=False)
    intervals, index = head.replay(torch.stack(columns, -1), torch.zeros(STEPS, S))
    assert torch.equal(index[100:], scales.argmin(-1)[100:])
    torch.testing.assert_close(
        intervals.mean(-1)[100:], centres.gather(-1, index[..., None])[100:, :, 0]
    )
    assert is_near_alpha((intervals[..., 0] > 0) | (intervals[..., 1] < 0))
    assert (intervals.diff()[..., 0] / scales.amin(-1))[100:].mean() < 1.15 * NORMAL_WIDTH


@pytest.mark.parametrize("backend", ["auto", "reference"])
def test_crossed_quantiles_have_the_spread_that_the_batch_heads_give_them(backend):
    """The first model's quantiles are often crossed. The last claims to be certain."""
    centres, labels = torch.randn(20, 1, 3).double(), torch.randn(20, 1)
    reach = torch.rand(20, 1, 3).double() * torch.tensor([1, 4, 0])
    reach[::2, :, 0] *= -1
    quantiles = torch.stack([centres - reach, centres + reach], -1)
    spreads = regression_score("cqr").spreads(quantiles)
    torch.testing.assert_close(spreads[..., 0], 2 * reach[..., 0].abs())

    def intervals(score, outputs):
        with ts.use_backend(backend):
            return OnlineRegressor(3, 0.1, score=score).replay(outputs, labels).intervals

    expected = intervals("scaled", torch.stack([centres, spreads], -1))
    torch.testing.assert_close(intervals("cqr", quantiles), expected)
    # With a sign, a crossed pair would count as the least sure, and give other intervals.
    assert not torch.allclose(intervals("scaled", torch.stack([centres, 2 * reach], -1)), expected)


def test_sums_of_the_next_24_steps_with_a_delay_for_each_horizon():
    moves, horizons = torch.randn(STEPS + 24, S).double().cumsum(0), torch.arange(S) % 2 * 23 + 1
    labels = moves.gather(0, torch.arange(STEPS)[:, None] + horizons)
    misses, widths = replayed(moves[:STEPS, :, None], labels, delay=horizons - 1)
    for first, horizon in enumerate((1, 24)):
        own = misses[:, first::2].double()
        assert abs(own.mean() - 0.1) < 4 * math.sqrt(0.09 * horizon / own.numel())
        assert widths[200:, first::2].mean() < 1.15 * NORMAL_WIDTH * math.sqrt(horizon)
