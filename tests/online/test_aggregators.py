"""COMA, AdaCOMA and stable selection: what they choose, and what they report."""

import math

import pytest
import torch

import torchstable as ts
from tests.online import scalar
from tests.online.loops import LOOPS, assert_same
from torchstable.online import ACI, COMA, AdaCOMA, StableSelection

INF = math.inf


def around_zero(sizes):
    sizes = torch.as_tensor(sizes)
    return torch.stack([-sizes / 2, sizes / 2], -1)


def placed(sizes, is_missed):
    """Return intervals of these sizes, which hold the label 0 except where marked."""
    return around_zero(sizes) + 100 * is_missed[..., None]


@pytest.mark.parametrize("num_classes", [None, 6])
@pytest.mark.parametrize("options", [{}, {"rate": 0.3, "loss": "arctan"}])
def test_each_aggregator_follows_the_scalar_recurrence(options, num_classes):
    steps, count, scale, tau = 50, 4, 1.5, 0.05
    # Candidate i holds the whole numbers from lower[i] up to upper[i], and no class lies at an end.
    lower = torch.randint(3, (steps, count), dtype=torch.float64) - 0.5
    upper = lower + torch.randint(1, 4, (steps, count))
    labels, noises = torch.randint(4, (steps,)).tolist(), torch.rand(steps, 1)
    masks = (lower[..., None] < torch.arange(6)) & (torch.arange(6) < upper[..., None])
    candidates = masks if num_classes else torch.stack([lower, upper], -1)
    all_sizes = (upper - lower).tolist()
    if options:
        later = scalar.hedge((upper - lower).atan().tolist(), 0.3)
    else:
        later = scalar.adahedge(all_sizes)
    all_weights = [[1 / count] * count, *later]

    options = options | {"num_classes": num_classes}
    selector = ts.MinSE(math.log(scale), tau)
    drawing, coma = AdaCOMA(count, selector, **options), COMA(count, **options)
    voting = AdaCOMA(count, selector, output="vote", **options)
    records = []
    for t, (sizes, label) in enumerate(zip(all_sizes, labels, strict=True)):
        weights, step = all_weights[t], candidates[t, None]
        chances = scalar.minse(sizes, weights, scale, tau)
        index = scalar.draw(sizes, chances, float(noises[t]))
        missed = [i for i in range(count) if not masks[t, i, label]]
        beta, expected = sum(weights[i] for i in missed), sum(chances[i] for i in missed)
        records.append([index in missed, expected, beta, beta > 0.5 + 1e-9, expected > 0.5 + 1e-9])

        chosen, chosen_index = drawing(step, noise=noises[t])
        assert chosen_index == index
        assert torch.equal(chosen, step[:, index])
        for aggregator, is_missed in zip((coma, voting), records[-1][3:], strict=True):
            vote = aggregator(step)
            assert (vote.sets[0, label] if num_classes else vote.contains([label])) != is_missed
        for aggregator in (drawing, coma, voting):
            aggregator.update(step, label)

    drawn, expected, beta, by_coma, by_vote = torch.tensor(records).double().mean(0).tolist()
    bound = scale * beta + tau
    for aggregator, report in (
        (drawing, (steps, drawn, expected, beta, min(1, bound))),
        (coma, (steps, by_coma, by_coma, beta, min(1, 2 * beta))),
        (voting, (steps, by_vote, by_vote, beta, min(1, 2 * bound))),
    ):
        assert [float(value) for value in aggregator.report()] == pytest.approx(report, abs=1e-6)
        assert aggregator.weights[0].tolist() == pytest.approx(all_weights[-1], abs=1e-12)


def test_adaminse_takes_the_weights_as_its_prior():
    aggregator = AdaCOMA(3, ts.AdaMinSE(0.2, 0.1), num_streams=2, rate=1.0)
    aggregator.update(around_zero([[1.0, 2.0, 2.5], [2.5, 1.5, 1.0]]))
    sizes = torch.tensor([[3.0, 1.0, 2.0], [1.0, 2.0, 3.0]])
    chances = ts.adaminse(sizes, alpha=0.2, base_alpha=0.1, prior=aggregator.weights)
    for noise in torch.rand(20, 2):
        rows = zip(sizes.tolist(), chances.tolist(), noise.tolist(), strict=True)
        index = aggregator(around_zero(sizes), noise=noise).index
        assert index.tolist() == [scalar.draw(*row) for row in rows]


def test_only_an_update_moves_the_weights_and_it_needs_no_labels():
    aggregator = AdaCOMA(2, ts.MinSE(0.0), num_streams=2)
    intervals = around_zero([[1.0, 2.0], [2.0, 1.0]])
    assert aggregator(intervals).intervals.shape == (2, 2)
    assert (aggregator.weights == 0.5).all()
    aggregator.update(intervals)
    assert_same(aggregator.weights, torch.tensor([[0.8, 0.2], [0.2, 0.8]]).double(), 1e-7)
    assert aggregator.report().steps.tolist() == [0, 0]
    assert aggregator.report().bound.isnan().all()


def test_the_report_counts_the_set_that_went_out():
    aggregator = StableSelection(2, ts.MinSE(0.0), num_streams=2)
    intervals = torch.tensor([[0.0, 1.0], [2.0, 4.0]]).expand(2, 2, 2)
    aggregator(intervals, noise=[0.1, 0.1])
    aggregator(intervals, noise=[0.1, 0.9]).index.zero_()  # The last prediction counts.
    aggregator.update(intervals, [0.5, math.nan])
    aggregator.update(intervals, [math.nan, 0.5])  # This label comes late.
    assert aggregator.report().miscoverage.tolist() == [0, 1]
    aggregator.update(intervals, [0.5, 0.5])  # With no prediction, the mean of a draw counts.
    assert aggregator.report().miscoverage.tolist() == [0.25, 0.75]


@pytest.mark.parametrize("loss", ["size", "arctan"])
@pytest.mark.parametrize(
    ("candidates", "num_classes"),
    [([[[1.0, 0.5], [0.0, 9.0]]], None), ([[[0, 0, 0], [1, 1, 1]]], 3)],
)
def test_an_empty_set_wins_only_if_allowed(candidates, num_classes, loss):
    for allow_empty, winner in ((False, 1), (True, 0)):
        options = {"num_classes": num_classes, "loss": loss, "allow_empty": allow_empty}
        aggregator = AdaCOMA(2, ts.MinSE(math.log(2)), **options)
        assert aggregator(candidates, noise=[0.99]).index == winner
        aggregator.update(candidates)
        assert aggregator.weights[0, winner] == pytest.approx(0.8)


@pytest.mark.parametrize("allow_empty", [False, True])
def test_infinite_and_nan_intervals_lose_for_a_while(allow_empty):
    aggregator = AdaCOMA(3, ts.MinSE(math.log(3)), allow_empty=allow_empty)
    intervals = [[[-INF, INF], [math.nan, 1.0], [0.0, 5.0]]]
    assert aggregator(intervals).index == 2
    aggregator.update(intervals, 2.0)
    assert aggregator.weights.argmax() == 2
    for _ in range(5):
        aggregator.update(around_zero([[1.0, 5.0, 5.0]]))
    assert aggregator.weights.argmax() == 0


PRIOR = [0.4, 0.0, 0.3, 0.3, 0.0]
SELECTORS = [ts.MinSE(0.5, 0.02), ts.MinSE(INF), ts.AdaMinSE(0.3, 0.1)]
FIXED = [ts.Laplace(0.7), ts.Exponential(0.7), ts.Smallest(), ts.MinSE(0.3, 0.1, PRIOR)]


@pytest.mark.parametrize("output", ["sample", "vote"])
@pytest.mark.parametrize(
    ("build", "selector"),
    [*((AdaCOMA, each) for each in SELECTORS), *((StableSelection, each) for each in FIXED)],
)
def test_the_bound_holds_at_every_step_when_the_smallest_sets_miss(build, selector, output):
    aggregator = build(5, selector, num_streams=60, output=output)
    for _ in range(15):
        sizes = 1 + torch.rand(60, 5)
        is_missed = sizes.argsort().argsort() < torch.randint(4, (60, 1))
        aggregator.update(placed(sizes, is_missed), torch.zeros(60))
        report = aggregator.report()
        assert (report.expected_miscoverage <= report.bound + 1e-6).all()
    assert (report.expected_miscoverage > report.beta).any()


def test_the_bound_allows_for_adaminse_with_concentrated_weights():
    alpha, base_alpha = 0.1, 0.05
    aggregator = AdaCOMA(2, ts.AdaMinSE(alpha, base_alpha), rate=1.0)
    aggregator.update(around_zero([[1.0, 1001.0]]))
    # Only a candidate of weight 0 misses, so the bound without tau would be 0.
    aggregator.update(placed([[2.0, 1.0]], torch.tensor([[False, True]])), 0.0)
    assert [float(value) for value in aggregator.report()[2:]] == pytest.approx([0.05, 0, 0.05])


def test_a_fixed_prior_keeps_the_long_run_guarantee_against_an_adversary():
    steps, streams, count, base_alpha, step = 150, 40, 8, 0.1, 0.2
    aci = ACI(count, base_alpha, num_streams=streams, num_classes=12, step=step, window=30)
    selector = ts.MinSE(math.log(2))
    stable, greedy = (
        StableSelection(count, each, num_streams=streams, num_classes=12)
        for each in (selector, ts.Smallest())
    )
    labels = torch.zeros(streams, dtype=torch.int64)
    for _ in range(steps):
        # All classes but the last move with the true one, so a set that misses is the smallest.
        scores = torch.rand(streams, count, 1).repeat(1, 1, 12)
        scores[..., -1] = -1
        sets = aci(scores)
        for aggregator in (stable, greedy):
            aggregator(sets)
            aggregator.update(sets, labels)
        aci.update(scores, labels)
    bound = selector.miscoverage_bound(base_alpha + (0.9 + step) / (step * steps), count)
    sampling_error = 0.5 / math.sqrt(steps * streams)
    assert_same(stable.report().beta, aci.miscoverage.mean(-1), 1e-12)
    assert stable.report().bound.max() <= bound
    assert stable.report().miscoverage.mean() <= bound + 3 * sampling_error
    assert greedy.report().miscoverage.mean() > bound + 3 * sampling_error


def test_a_seeded_generator_repeats_the_draws_and_spares_the_global_one():
    loop = LOOPS["adacoma-intervals"]
    aggregator, ((intervals, _, _),) = loop.module(200), loop.steps(1, 200)
    before = torch.get_rng_state()
    first, again, other = (
        aggregator(intervals, generator=torch.Generator().manual_seed(seed)).index
        for seed in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), before)


def test_a_users_selector_may_state_its_stability_as_a_plain_tuple():
    class Uniform(ts.Selector):
        def forward(self, sizes):
            return torch.full_like(sizes, 1 / sizes.shape[-1])

        def stability(self, num_candidates):
            return 1.0, 0.0

    aggregator = ts.online.StableSelection(2, Uniform())
    aggregator.update([[[0.0, 1.0], [0.0, 3.0]]], 2.0)
    assert aggregator.report().bound.tolist() == [0.5]
