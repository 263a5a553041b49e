"""`Band.gradients` are those of the loss that it states, which autograd finds independently."""

import numpy as np
import torch

from tests.heads.data import seeded
from torchstable._rules.fitting import rank_weights, weights_by_rank
from torchstable._rules.label_blend import Band

ALPHA = 0.1
COUNTS = np.array([0.0] + [1.0] * 9 + [2.0, 3.0, 5.0])[:, None]


def log_probabilities(points=400):
    """Return log probabilities [1 + C, n] that are too sure. Row 0 is the label's."""
    logits = 2 * torch.randn(points, 12, generator=seeded(), dtype=torch.float64)
    labels = torch.multinomial(logits.softmax(-1), 1, generator=seeded(1))
    logs = (1.5 * logits).log_softmax(-1)
    return torch.cat([logs.gather(1, labels), logs], 1).T.contiguous()


def band_loss(logs):
    """Return the loss as a function of the steepness, with the band held fixed, and its width."""
    fixed = logs.detach()
    is_open = fixed < fixed.amax(0)
    of_labels = fixed[0].where(is_open[0], 1).numpy()
    by_rank = rank_weights(len(of_labels), ALPHA)
    near = torch.from_numpy(weights_by_rank(of_labels, by_rank)) * is_open[0]
    middle = near @ fixed[0] / near.sum()
    width = (near @ (fixed[0] - middle) ** 2 / near.sum()).sqrt() + 1e-3
    places = (logs - middle) / width
    kernel = (-0.5 * places.detach() ** 2).exp() * is_open

    def loss(steepness):
        expected = (torch.from_numpy(COUNTS) * kernel * (steepness * places).exp()).sum()
        return kernel[0] @ (expected.log() - steepness * places[0])

    return loss, width


def gradients_of(band, logs):
    return torch.from_numpy(band.gradients(logs.detach().numpy()[None, None]))[0, 0]


def assert_same(found, gradient):
    assert gradient.abs().max() > 0.1
    torch.testing.assert_close(found, gradient, rtol=0, atol=1e-6)


def test_with_true_probabilities_they_are_taken_at_power_one():
    logs = log_probabilities().requires_grad_()
    loss, width = band_loss(logs)
    (gradient,) = torch.autograd.grad(loss(width), logs)
    assert_same(gradients_of(Band(COUNTS, ALPHA, True), logs), gradient)


def test_otherwise_they_settle_on_the_gradient_at_the_best_steepness():
    logs = log_probabilities().requires_grad_()
    loss, width = band_loss(logs)
    low, high = 0.0, 6.0
    for _ in range(60):  # The loss is convex in the steepness, so bisect on its slope.
        best = torch.tensor((low + high) / 2, dtype=torch.float64, requires_grad=True)
        (slope,) = torch.autograd.grad(loss(best), best)
        low, high = (low, best.item()) if slope > 0 else (best.item(), high)
    best = best.detach()
    assert abs(best / width - 1) > 0.1
    (gradient,) = torch.autograd.grad(loss(best) * width / best, logs)

    band = Band(COUNTS, ALPHA, False)
    for _ in range(20):
        found = gradients_of(band, logs)
    assert_same(found, gradient)


def test_the_first_ones_are_carried_along_one_newton_step():
    logs = log_probabilities().requires_grad_()
    loss, width = band_loss(logs)
    steepness = torch.ones((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(loss(steepness), steepness, create_graph=True)
    (curvature,) = torch.autograd.grad(slope, steepness, retain_graph=True)
    # At steepness 1, the labels' total weight is the loss's fall when all their places rise by 1.
    (gradient,) = torch.autograd.grad(loss(steepness.detach()), logs, retain_graph=True)
    labels = -gradient[0].sum() * width
    step = (-slope / (curvature + 1e-3 * labels)).detach()
    assert step.abs() > 0.05

    def scaled_gradient(steepness):
        return torch.autograd.grad(loss(steepness) * width / steepness, logs, create_graph=True)[0]

    here, change = torch.autograd.functional.jvp(scaled_gradient, steepness.detach(), step)
    assert_same(gradients_of(Band(COUNTS, ALPHA, False), logs), here + change)
