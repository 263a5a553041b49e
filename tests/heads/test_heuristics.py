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


def test_the_standard_error_is_that_of_the_gap_between_two_widths():
    """Only the thresholds part these two models, and an example's positions are copies."""

    def gap_and_error(random):
        errors = normals(random, 220, 1, 2).expand(-1, 16, -1)
        head = ts.ConformalRegressor(0.1, objective="width", positions="mean", blend=False)
        first, second = fitted(head, errors, torch.zeros(220, 16), 200).summary().comparison
        return first.size - second.size, first.error + second.error

    gaps, errors = zip(*map(gap_and_error, sources(16)), strict=True)
    assert 0.5 < statistics.fmean(errors) / statistics.stdev(gaps) < 2


def test_the_smallest_set_cannot_win_on_one_miss():
    """At 1%, 300 points leave 101 to compare on. If "smallest" wins, its sets are everything."""

    def rule(random):
        truth = 2 * normals(random, 300, 6)
        labels = torch.multinomial(truth.softmax(-1), 1, generator=random)[:, 0]
        logits = truth[:, None] + 0.7 * normals(random, 300, 10, 6)
        head = ts.ConformalClassifier(0.01).calibrate(logits, labels, generator=random)
        return head.summary().rule

    assert set(map(rule, sources(8))) == {"learned blend"}


def test_the_blend_is_no_worse_than_a_model_whose_top_class_covers_enough():
    """Model 0 is right 96% of the time. Seven others are seldom right, and far too sure."""

    def accuracy_lost(random):
        labels = torch.randint(10, (TESTED,), generator=random)
        leads = torch.eye(10)[labels, None] * torch.tensor([3.6] + [1.0] * 7)[:, None]
        logits = leads + normals(random, TESTED, 8, 10)
        logits[:, 1:] *= 4
        sets = fitted(ts.ConformalClassifier(0.1), logits, labels, 50)(logits).sets
        own = (logits[:, 0].argmax(-1) == labels).double().mean()
        return float(own) - ts.metrics.coverage(sets, labels).rate

    assert_mean_below(0.01, map(accuracy_lost, sources(6)))


def test_forecasts_that_are_mostly_zero_still_give_a_width_of_their_own():
    """Seven days in ten are dry, so the medians of the error and the disagreement are both 0."""
    (random,) = sources(1)
    scales = (normals(random, TESTED) - 0.5).relu() ** 2
    forecasts = scales[:, None] * (0.5 * normals(random, TESTED, 10)).exp()
    targets = scales * (0.5 * normals(random, TESTED)).exp()
    head = fitted(ts.ConformalRegressor(0.05), forecasts, targets, 300)
    means = forecasts.mean(1)
    radii = scales * ((targets - means).abs() / scales).nan_to_num(0).quantile(0.95)
    by_true_scale = torch.stack([means - radii, means + radii], 1)
    best = ts.metrics.interval_score(by_true_scale, targets, 0.05)
    assert ts.metrics.interval_score(head(forecasts).intervals, targets, 0.05) < 1.2 * best


def test_models_that_differ_only_by_rounding_give_one_width():
    (random,) = sources(1)
    level, noise = normals(random, 2, TESTED)
    forecasts = level[:, None] + 1e-6 * normals(random, TESTED, 2)
    head = fitted(ts.ConformalRegressor(0.1), forecasts, level + noise, 40)
    assert head.summary().rule == "learned blend"
    agreeing, parted = head(torch.tensor([[0, 0], [0, 1e-5]])).intervals.diff()
    assert 0.99 < parted / agreeing < 1.01


def test_a_wild_forecast_widens_an_interval_at_most_in_proportion():
    """Here the error grows as the square of the disagreement, which must not be extrapolated."""
    (random,) = sources(1)
    gaps = (0.5 * normals(random, TESTED)).exp()
    forecasts = gaps[:, None] * torch.tensor([-0.1, 0.1])
    head = fitted(ts.ConformalRegressor(0.1), forecasts, gaps**2 * normals(random, TESTED), 200)
    assert head.summary().rule == "learned blend"
    wild = torch.tensor([[-1e3, 1e3], [-1e4, 1e4]])
    near, far = head(wild).intervals.diff()
    assert 5 * near < far < 10.1 * near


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


def test_a_network_does_not_widen_without_bound_beyond_its_points():
    random = seeded()
    levels = 4 * normals(random, 3000)
    errors = torch.where(torch.stack([levels < 0, levels >= 0, levels > 99], 1), 0.2, 1.0)
    forecasts = levels[:, None] + (0.15 * levels).exp()[:, None] * errors * normals(random, 3000, 3)
    head = fitted(ts.ConformalRegressor(0.1), forecasts, levels, 1500)
    assert head.summary().rule == "network"
    unusual = torch.tensor([[40.0, 60.0, 20.0]])
    assert head(unusual).intervals.diff() < 3 * head(forecasts).intervals.diff().max()
