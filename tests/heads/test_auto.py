"""`selector="auto"` finds the rule that suits the data."""

import pytest
import torch

import torchstable as ts
from tests.heads.data import classification, regression, seeded


def calibrated(outputs, targets, score="scaled", **options):
    head = ts.ConformalRegressor(0.1, score=score, **options)
    return head.calibrate(outputs[:2000], targets[:2000], generator=seeded())


def size(head, outputs):
    return ts.metrics.mean_size(head(outputs[2000:]))


@pytest.mark.parametrize("score", ["absolute", "scaled", "cqr"])
def test_a_blend_of_independent_models_beats_each_and_is_candidate_k(score):
    outputs, targets = regression(4000, score)
    head = calibrated(outputs, targets, score)
    assert head.summary().models == (0, 1, 2)
    assert (head(outputs).index == 3).all()
    alone = [size(calibrated(outputs[:, [k]], targets, score), outputs[:, [k]]) for k in range(3)]
    assert size(head, outputs) < 0.8 * min(alone)


@pytest.mark.parametrize("blend", [True, False])
def test_useless_models_do_no_harm(blend):
    outputs, targets = regression(4000, "absolute")
    outputs[:, [0, 2]] += 50 * torch.randn(4000, 2)
    alone = size(calibrated(outputs[:, [1]], targets, "absolute"), outputs[:, [1]])
    assert size(calibrated(outputs, targets, "absolute", blend=blend), outputs) < 1.06 * alone


def test_without_blending_specialists_are_chosen_point_by_point():
    targets, is_left = torch.randn(4000), torch.rand(4000, 1) < 0.5
    scales = torch.where(is_left, torch.tensor([0.1, 2.0]), torch.tensor([2.0, 0.1]))
    outputs = torch.stack([targets[:, None] + scales * torch.randn(4000, 2), scales], -1)
    head = calibrated(outputs, targets, blend=False)
    summary = head.summary()
    assert (summary.rule, summary.route) == ("smallest", "recalibration")
    assert [row.rule for row in summary.comparison] == ["candidate 0", "candidate 1", "smallest"]
    assert torch.equal(head(outputs).index == 0, is_left[:, 0])


@pytest.mark.parametrize(("points", "auxiliary"), [(40, 0), (400, 191), (20_000, 4096)])
def test_calibration_gets_the_larger_share_or_all(points, auxiliary):
    summary = ts.ConformalClassifier(0.1).calibrate(*classification(points)).summary()
    assert (summary.calibration_points, summary.auxiliary_points) == (points - auxiliary, auxiliary)


def test_the_rule_depends_on_the_auxiliary_points_alone():
    auxiliary = classification(200, seed=9)
    first, second = (
        ts.ConformalClassifier(0.1).calibrate(*classification(300, seed=seed), auxiliary=auxiliary)
        for seed in range(2)
    )
    assert torch.equal(first.rule_parameters, second.rule_parameters)
    assert first.summary().comparison == second.summary().comparison
    assert not torch.equal(first.thresholds, second.thresholds)


def test_repr_and_summary_state_the_guarantee():
    head = ts.ConformalClassifier(0.1, recalibrate=False)
    assert "not calibrated" in repr(head)
    head.calibrate(*classification(123))
    for text in (repr(head), str(head.summary())):
        for fact in ("at least 90%", "stability", "each candidate: 0.05", "123 calibration"):
            assert fact in text
    assert "* " in str(ts.ConformalClassifier(0.1).calibrate(*classification(400)).summary())


@pytest.mark.parametrize("fault", ["zero scales", "other units", "an infinite target"])
def test_a_fault_in_the_data_does_not_spoil_the_blend(fault):
    outputs, targets = regression(4000)
    clean = size(calibrated(outputs, targets), outputs)
    if fault == "zero scales":
        outputs[..., 1] *= torch.rand(4000, 3) > 0.02
    elif fault == "other units":
        outputs[..., 1] *= torch.tensor([1, 0.01, 30])
    else:
        targets[:2000:400] = torch.inf
    assert size(calibrated(outputs, targets), outputs) < 1.1 * clean


def test_the_blend_repairs_temperatures():
    logits, labels = classification(4000)

    def mean_size(logits):
        head = ts.ConformalClassifier(0.1).calibrate(
            logits[:2000], labels[:2000], generator=seeded()
        )
        return size(head, logits)

    assert mean_size(logits * torch.tensor([0.2, 1, 4])[:, None]) < 1.05 * mean_size(logits)


def test_the_split_leaves_rare_misses_to_calibration():
    by_class = ts.ConformalClassifier(0.1, conditional="class").calibrate(*classification(200))
    assert by_class.summary().auxiliary_points == 20


@pytest.mark.parametrize(("points", "kept"), [(150, 99), (250, 199), (320, 299), (610, 399)])
def test_points_that_would_only_raise_the_threshold_go_to_the_rule(points, kept):
    """At 1%, the threshold is the highest of 99 to 198 scores, and the next of 199 to 298."""
    summary = ts.ConformalClassifier(0.01).calibrate(*classification(points)).summary()
    assert (summary.calibration_points, summary.auxiliary_points) == (kept, points - kept)


def test_a_subset_is_found_whose_models_only_help_together():
    """Models 1 and 3 err in opposite ways, so their mean is the truth. Each is poor alone."""
    random = torch.Generator().manual_seed(0)
    truth, error = 2 * torch.randn(2, 4000, 10, generator=random)
    labels = torch.multinomial(truth.softmax(-1), 1, generator=random)[:, 0]
    others = truth + 2.5 * torch.randn(3, 4000, 10, generator=random)
    logits = torch.stack([others[0], truth + error, others[1], truth - error, others[2]], 1)
    head = ts.ConformalClassifier(0.1, max_models=2).calibrate(logits, labels, generator=random)
    assert head.summary().models == (1, 3)
