"""The fits' gradients are those that autograd finds through the heads' own pools."""

import numpy as np
import pytest
import torch

from tests.heads.data import classification, regression, seeded
from torchstable._kernels.intervals.contract import HIDDEN, NETWORKS
from torchstable._rules import label_blend, network, shaped_blend
from torchstable._rules.fitting import minibatches, rank_weights
from torchstable._rules.objectives import OBJECTIVES
from torchstable._scores.intervals import regression_score
from torchstable._scores.labels import LACScore

ALPHA, K = 0.1, 3


def leaves(*shapes):
    random = seeded()
    drawn = [torch.randn(shape, generator=random, dtype=torch.float64) for shape in shapes]
    return [(0.3 * each).requires_grad_() for each in drawn]


def arrays(tensors, axes):
    """Shape each as one fit's."""
    return [each.detach().numpy().reshape(1, -1, *[1] * axes) for each in tensors]


def log_width(errors, scales):
    scores = (errors.abs() / scales).sort(descending=True).values
    weights = torch.tensor(rank_weights(len(scores), ALPHA, hopeless_share=1 / 3))
    return (scores @ weights * scales.mean()).log()


def half_widths_and_scores(errors, scales):
    """Return each point's half-width and half its interval score, averaged over the ranks."""
    thresholds = (errors.abs() / scales).sort(descending=True).values[:, None]
    levels = torch.arange(1, len(errors) + 1)[:, None] / len(errors)
    weights = torch.tensor(rank_weights(len(errors), ALPHA, spread=0.5))
    halves = thresholds * scales
    return weights @ halves, weights @ (halves + (errors.abs() - halves).relu() / levels)


def damped_interval_score(errors, scales):
    halves, scores = half_widths_and_scores(errors, scales)
    damping = scales.detach() ** -0.75
    return scores @ damping / (halves @ damping).detach()


LOSSES = {"width": log_width, "interval_score": damped_interval_score}


def loss_of(objective, score, outputs, targets, kind, parameters):
    pool = kind("learned", tuple(range(K)), K, parameters)
    means, scales = pool.combine(regression_score(score), outputs).predictions[:, 0].T
    return LOSSES[objective](targets - means, scales)


def assert_gradients(found, loss, parameters):
    for own, expected in zip(found, torch.autograd.grad(loss, parameters), strict=True):
        assert expected.abs().max() > 1e-3
        np.testing.assert_allclose(own.ravel(), expected.flatten(), rtol=1e-4, atol=1e-5)


def test_the_losses_by_which_models_are_picked():
    errors, logs = (each.detach() for each in leaves(200, 200))
    expected = {
        "width": log_width(errors, logs.exp()),
        "interval_score": half_widths_and_scores(errors, logs.exp())[1].mean().log(),
    }
    for name, objective in OBJECTIVES.items():
        found = objective.log_loss(errors.numpy(), logs.exp().numpy(), ALPHA)
        assert found == pytest.approx(float(expected[name]))


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_shaped_blend(objective):
    outputs, targets = (each.double() for each in regression(200))
    bias, sharpness, slopes, shifts, floors = parameters = leaves(K, 1, 3, 2, 2)
    factors, origins, gains = torch.tensor([[0.7, 1, 2], [-0.1, -0.2, 0.3], [1.1, 0.9, 2]]).double()
    origins = torch.cat([origins[:2] * floors.exp(), origins[2:]])
    error = 0.6
    whole = torch.cat([bias, sharpness, factors, origins, gains, slopes, shifts * error])

    spreads = (outputs[..., 1] * factors).T[None].numpy()
    centres, answers = outputs[..., 0].T[None].numpy(), targets[None, None].numpy()
    points = shaped_blend.Forecasts(centres, spreads, np.log(spreads), answers)
    blend = shaped_blend.ForwardPass(points, shaped_blend.Learned(*arrays(parameters, 1)))
    units = shaped_blend.Units(*arrays([origins, gains], 1), error)
    found = blend.gradients(units, OBJECTIVES[objective], ALPHA)
    loss = loss_of(objective, "scaled", outputs, targets, shaped_blend.ShapedBlend, whole)
    assert_gradients(found, loss, parameters)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_network(objective, monkeypatch):
    monkeypatch.setattr(network, "_HUBER_WEIGHT", 0.0)
    outputs, targets = (each.double() for each in regression(200, "absolute"))
    layers, units = leaves((1, HIDDEN, K + 3), (1, K + 2, HIDDEN + 1)), torch.ones(3).double()
    whole = torch.cat([units, *(layer.flatten().repeat(NETWORKS) for layer in layers)])

    middle, features = network.network_features(outputs, units)
    features = np.pad(features.T, ((0, 1), (0, 0)), constant_values=1)[None]
    residuals, own = (targets - middle.T).numpy(), [layer.detach().numpy() for layer in layers]
    found = network.layer_gradients(own, features, residuals, 1.0, OBJECTIVES[objective], ALPHA)
    loss = loss_of(objective, "absolute", outputs[..., None], targets, network.Network, whole)
    assert_gradients(found, loss, layers)


@pytest.mark.parametrize("power", [1.0, 0.5, 0.125])
@torch.autograd.graph.allow_mutation_on_saved_tensors()  # The formula works in place.
def test_the_blend_of_probabilities(power):
    logits = classification(50)[0].double()
    pulls = torch.randn(50, 1, 6, generator=seeded(1), dtype=torch.float64)
    bias, sharpness, own, common = parameters = leaves(K, 1, K, 1)
    gate = torch.cat([bias, sharpness, (own + common).exp()])
    pool = label_blend.LabelBlend("learned", tuple(range(K)), K, gate, power)
    logs = pool.combine(LACScore(), logits).log()

    leads = (logits - logits.amax(-1, keepdim=True)).permute(1, 2, 0).numpy()
    gates = label_blend.Gates(*arrays(parameters, 2))
    blend = label_blend.ForwardPass(leads, np.ones((6, 1)), gates, np.array(power))
    np.testing.assert_allclose(blend.logs[0, 0].T, logs[:, 0].detach(), atol=1e-5)
    found = blend.gradients(pulls.permute(1, 2, 0)[None].numpy())
    assert_gradients(found, (pulls * logs).sum(), parameters)


@pytest.mark.parametrize("is_calibrated", [False, True])
def test_only_a_score_that_needs_true_chances_minds_their_stretch(is_calibrated):
    """These chances are in the right order, but far too sure."""
    logits = 2 * torch.randn(4000, 12, generator=seeded(), dtype=torch.float64)
    labels = torch.multinomial(logits.softmax(-1), 1, generator=seeded(1))
    logs = 3 * logits.log_softmax(-1)
    logs = torch.cat([logs.gather(1, labels), logs], 1).T[None, None].numpy()
    counts = np.array([0.0] + [1.0] * 12)[:, None]
    pulls = label_blend.Band(counts, ALPHA, is_calibrated).gradients(logs)
    assert abs(pulls.sum()) < 1e-6
    assert ((pulls * logs).sum() > 0.01 * np.abs(pulls).sum()) == is_calibrated


def test_a_fit_sees_its_own_points_equally_often_and_no_others():
    is_used = np.arange(12) % 4 != np.arange(-1, 2)[:, None]
    rows = np.concatenate(list(minibatches(is_used, 6, 6)), 1)
    seen = np.stack([np.bincount(own, minlength=12) for own in rows])
    assert (seen == is_used * np.array([[3], [4], [4]])).all()
