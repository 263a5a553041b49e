"""What each safeguard of the default is for. Every test here fails if its safeguard is removed."""

import statistics

import torch

import torchstable as ts
from tests.heads.data import seeded

SEED = 0
TESTED = 2000


def sources(count):
    """Return generators for several repetitions, so that no verdict rests on one draw."""
    return [seeded(100 * SEED + repetition) for repetition in range(count)]


def normals(random, *shape):
    return torch.randn(shape, generator=random)


def fitted(head, outputs, targets, auxiliary):
    """Fix the rule on the first examples, and calibrate on the rest, which are also tested."""
    first = outputs[:auxiliary], targets[:auxiliary]
    rest = outputs[auxiliary:], targets[auxiliary:]
    return head.calibrate(*rest, auxiliary=first, generator=seeded())


def default_width(outputs, targets, auxiliary, **options):
    """Return the mean width at 90%, for each position if there are any."""
    head = fitted(
        ts.ConformalRegressor(0.1, objective="width", **options), outputs, targets, auxiliary
    )
    return head(outputs[auxiliary:]).intervals.diff()[..., 0].mean(0)


def width(errors, scales=None):
    """Return the mean width that covers 90% of the errors, in proportion to the scales."""
    scales = torch.ones_like(errors) if scales is None else scales
    return 2 * (errors.abs() / scales).quantile(0.9, dim=0) * scales.mean(0)


def assert_mean_below(limit, ratios):
    assert statistics.fmean(ratios) < limit


def honest_models(random, points, count):
    """Return predictions with true scales, targets, and the width of an inverse-variance blend."""
    targets = 20 * normals(random, points)
    scales = (0.5 * normals(random, points, count)).exp()
    errors = scales * normals(random, points, count)
    weights = scales**-2
    best = width((weights * errors).sum(1) / weights.sum(1), weights.sum(1) ** -0.5)
    return torch.stack([targets[:, None] + errors, scales], -1), targets, best


def test_a_position_with_a_large_unit_does_not_choose_the_rule_for_the_rest():
    """Model 0 is the better at the first position, and model 1 far better at the other three."""
    (random,) = sources(1)
    scales, units = torch.tensor([[1, 3]] + [[3, 0.3]] * 3), torch.tensor([1000.0, 1, 1, 1])
    targets, errors = normals(random, TESTED, 4), scales * normals(random, TESTED, 4, 2)
    forecasts = (targets[..., None] + errors) * units[:, None]
    found = default_width(forecasts, targets * units, 200)
    assert_mean_below(2.7, found[1:] / width(errors[:, 1:, 1]))


def test_a_shift_that_was_learned_in_one_unit_is_not_added_in_another():
    """Every forecast is one unit too low, and the units differ a millionfold."""
    (random,) = sources(1)
    units = torch.tensor([1e-3, 1e3])
    truth = normals(random, TESTED, 2)
    errors = 0.3 * normals(random, TESTED, 2, 3) - 1
    found = default_width((truth[..., None] + errors) * units[:, None], truth * units, 200)
    assert_mean_below(1.3, found / units / width(errors.mean(-1)))


def test_thinning_many_rows_leaves_out_no_position():
    """Model 0 is the best at the even positions and useless at the odd ones."""
    (random,) = sources(1)
    scales = torch.tensor([[0.5, 1], [20, 1]]).repeat(32, 1)
    targets = normals(random, 700, 64)
    forecasts = targets[..., None] + scales * normals(random, 700, 64, 2)
    head = ts.ConformalRegressor(0.1, positions="all", blend=False)
    assert fitted(head, forecasts, targets, 600).summary().models == (1,)


def test_a_network_gets_no_credit_for_remembering_an_examples_other_positions():
    """Each example's twelve positions are copies, and nothing beats the mean of the models."""

    def ratio(random):
        truth, noise = normals(random, 2, 1000)
        forecasts, targets = truth[:, None] + 0.5 * normals(random, 1000, 5), truth + noise
        copies = forecasts[:, None].expand(-1, 12, -1), targets[:, None].expand(-1, 12)
        found = default_width(*copies, 40, positions="mean")[0]
        return found / width(targets - forecasts.mean(1))

    assert_mean_below(1.3, map(ratio, sources(3)))


def test_a_lucky_model_seldom_unseats_the_blend_where_misses_are_rare():
    """Twelve models are alike, and 60 points show about one miss, so some model looks the best."""

    def is_unseated(random):
        truth = 2 * normals(random, 260, 12)
        labels = torch.multinomial(truth.softmax(-1), 1, generator=random)[:, 0]
        logits = truth[:, None] + 0.7 * normals(random, 260, 12, 12)
        rule = fitted(ts.ConformalClassifier(0.02), logits, labels, 60).summary().rule
        return rule.startswith(("candidate", "smallest"))

    assert_mean_below(0.35, map(is_unseated, sources(10)))


def test_few_points_do_not_lead_the_blend_far_from_its_start():
    def ratio(random):
        predictions, targets, best = honest_models(random, TESTED, 8)
        return default_width(predictions, targets, 40, score="scaled") / best

    assert_mean_below(1.2, map(ratio, sources(8)))


def test_targets_that_no_interval_could_reach_do_not_steer_the_blend():
    """One target in 50 is wild, and the models give their scales in unlike units."""

    def ratio(random):
        predictions, targets, best = honest_models(random, TESTED, 4)
        predictions[..., 1] *= torch.tensor([1, 0.1, 1, 10])
        targets[::50] += 1000 * normals(random, TESTED // 50)
        return default_width(predictions, targets, 200, score="scaled") / best

    assert_mean_below(1.3, map(ratio, sources(4)))


def test_wild_targets_do_not_set_the_networks_unit():
    """Model 0 is good for low targets and model 1 for high ones, which only a network can learn."""

    def ratio(random):
        targets = 4 * normals(random, TESTED)
        scales = torch.where(targets[:, None] < 0, torch.tensor([0.2, 1]), torch.tensor([1, 0.2]))
        errors = scales * normals(random, TESTED, 2)
        forecasts = targets[:, None] + errors
        targets[::100] += 1e4
        return default_width(forecasts, targets, 400) / width(errors.mean(1))

    assert_mean_below(0.65, map(ratio, sources(2)))


def test_a_good_model_keeps_its_weight_though_it_is_wild_at_a_few_points():
    def ratio(random):
        predictions, targets, best = honest_models(random, TESTED, 2)
        predictions[::100, 0, 0] += 1e4
        return default_width(predictions, targets, 400, score="scaled") / best

    assert_mean_below(1.055, map(ratio, sources(3)))


def test_strong_evidence_overrules_the_prior():
    """The two good models' mean has a ratio of 1, and 0.82 once it is shrunk towards 0."""

    def ratio(random):
        targets = normals(random, TESTED)
        errors = normals(random, TESTED, 4) * torch.tensor([1, 1, 50, 50])
        return default_width(targets[:, None] + errors, targets, 300) / width(errors[:, :2].mean(1))

    assert_mean_below(0.9, map(ratio, sources(2)))


def test_scales_in_unlike_units_are_repaired_from_few_points():
    def ratio(random):
        predictions, targets, best = honest_models(random, TESTED, 4)
        predictions[..., 1] *= torch.tensor([1, 1e-3, 1, 1e3])
        return default_width(predictions, targets, 50, score="scaled") / best

    assert_mean_below(1.25, map(ratio, sources(3)))


def test_the_smallest_set_does_not_compete_where_it_is_always_the_same_models():
    """Under the absolute score it is one model's interval, at one rank more."""
    (random,) = sources(1)
    targets = normals(random, 400)
    forecasts = targets[:, None] + normals(random, 400, 2)
    summary = fitted(ts.ConformalRegressor(0.1, blend=False), forecasts, targets, 200).summary()
    assert [row.rule for row in summary.comparison] == ["candidate 0", "candidate 1"]
