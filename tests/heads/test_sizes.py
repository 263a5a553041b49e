"""The default's sets against those of one-line rules, at equal coverage on the same points."""

import pytest
import torch

import torchstable as ts
from tests.heads.data import seeded

FITTED, TESTED = 1500, 6000


def default_size(kind, outputs, targets, alpha, **options):
    """Calibrating on the tested points takes the threshold's noise out of the comparison."""
    auxiliary, tested = (outputs[:FITTED], targets[:FITTED]), (outputs[FITTED:], targets[FITTED:])
    if kind is ts.ConformalRegressor:
        options["objective"] = "width"
    head = kind(alpha, **options).calibrate(*tested, auxiliary=auxiliary, generator=seeded())
    return float(ts.metrics.mean_size(head(tested[0], generator=seeded())))


def set_size(chances, labels, alpha):
    chances = chances.scatter(1, chances.argmax(1, keepdim=True), 2.0)[FITTED:]
    price = chances.gather(1, labels[FITTED:, None]).quantile(alpha, interpolation="lower")
    return float((chances >= price).sum(1).double().mean())


def width(errors, scales, alpha):
    errors, scales = errors[FITTED:], scales[FITTED:]
    return float(2 * (errors.abs() / scales).quantile(1 - alpha) * scales.mean())


def normals(*shape):
    return torch.randn(*shape, FITTED + TESTED, generator=seeded())


def test_quantile_bands_that_are_too_narrow_at_every_scale():
    """One amount added to every band is too much for the small, and too little for the large."""
    size, noise, *others = normals(5)
    scales = (1.5 * size).exp()
    targets, centres = scales * noise, 0.3 * scales[:, None] * torch.stack(others, 1)
    bands = centres[..., None] + scales[:, None, None] * torch.tensor([-0.5, 0.5])
    errors = targets - centres.mean(1)
    added = float(2 * (errors.abs() - scales / 2)[FITTED:].quantile(0.9) + scales[FITTED:].mean())
    found = default_size(ts.ConformalRegressor, bands, targets, 0.1, score="cqr")
    assert found < 0.85 * added
    assert found < 0.9 * width(errors, scales, 0.1)


def test_skewed_errors_move_the_centre():
    """The shortest 90% of an exponential law is [0, 2.30], and the central one is 2.94 long."""
    targets = torch.empty(FITTED + TESTED).exponential_(generator=seeded(1))
    forecasts = 0.01 * normals(3).T
    assert default_size(ts.ConformalRegressor, forecasts, targets, 0.1) < 2.45


@pytest.mark.parametrize("sign", ["disagreement", "level"])
def test_point_forecasts_get_a_width_from_what_predicts_their_error(sign):
    size, noise, *others = normals(8)
    scales, others = (0.8 * size).exp(), torch.stack(others, 1)
    level = 10 * size if sign == "level" else 0 * size
    forecasts = level[:, None] + 0.2 * others * (1 if sign == "level" else scales[:, None])
    targets = level + scales * noise
    constant = width(targets - forecasts.mean(1), torch.ones_like(size), 0.05)
    assert default_size(ts.ConformalRegressor, forecasts, targets, 0.05) < 0.8 * constant


def test_nothing_to_learn_costs_little():
    level, noise, *others = normals(6)
    forecasts, targets = level[:, None] + 0.5 * torch.stack(others, 1), level + noise
    constant = width(targets - forecasts.mean(1), torch.ones_like(level), 0.1)
    assert default_size(ts.ConformalRegressor, forecasts, targets, 0.1) < 1.015 * constant


def test_independent_evidence_does_as_well_as_the_mean_of_the_logits():
    """The mean of the probabilities is far worse here, since it lets no model veto a class."""
    labels = torch.randint(30, (FITTED + TESTED,), generator=seeded(1))
    logits = 1.2 * (normals(4, 30).permute(2, 0, 1) + 1.2 * torch.eye(30)[labels, None])
    found = default_size(ts.ConformalClassifier, logits, labels, 0.1)
    assert found < 1.02 * set_size(logits.mean(1).softmax(-1), labels, 0.1)
    assert found < 0.9 * set_size(logits.softmax(-1).mean(1), labels, 0.1)


def test_a_wildly_overconfident_ensemble_at_a_small_alpha():
    truth, *errors = 3 * normals(5, 50).mT
    labels = torch.multinomial(truth.softmax(-1), 1, generator=seeded(1))[:, 0]
    logits = truth[:, None] + torch.stack(errors, 1) / 3
    calibrated = set_size(logits.mean(1).softmax(-1), labels, 0.01)
    assert default_size(ts.ConformalClassifier, 10 * logits, labels, 0.01) < 1.08 * calibrated


def test_wild_forecasts_are_left_out():
    """The median withstands them, but wastes the forecasts that are sound."""
    targets, *errors = normals(6)
    is_wild = torch.rand(FITTED + TESTED, 5, generator=seeded(1)) < 0.03
    forecasts = targets[:, None] + torch.stack(errors, 1) * torch.where(is_wild, 1000, 0.5)
    median = width(targets - forecasts.median(1).values, torch.ones_like(targets), 0.1)
    assert default_size(ts.ConformalRegressor, forecasts, targets, 0.1) < 0.95 * median
