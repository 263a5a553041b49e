"""A model whose classes are in another order is warned of, and a merely poor one is not."""

import pytest
import torch

import torchstable as ts
from tests.heads.data import seeded


def sample(classes, points=1000, skew=0.0, seed=0):
    """Return the logits of a model that knows the true chances, and the labels."""
    generator = seeded(seed)
    prior = -skew * torch.arange(float(classes))
    labels = prior.softmax(0).multinomial(points, replacement=True, generator=generator)
    evidence = torch.randn(points, classes, generator=generator) + 2 * torch.eye(classes)[labels]
    return 2 * evidence + prior, labels


def calibrate(logits, labels, **options):
    ts.ConformalClassifier(0.1, selector=ts.Smallest(), recalibrate=False, **options).calibrate(
        logits, labels
    )


@pytest.mark.parametrize(
    ("order", "skew"),
    [([1, 0], 0), ([1, 0], 3), ([1, 2, 0], 0), ([0, 1, 2, 3, 4, 5, 6, 7, 9, 8], 0)],
    ids=["swapped", "swapped and rare", "rotated", "two of ten"],
)
def test_classes_in_another_order_are_warned_of(order, skew):
    logits, labels = sample(len(order), skew=skew)
    with pytest.warns(UserWarning, match=r"numbered \[1\] do worse than chance") as caught:
        calibrate([logits, logits[:, order], logits], labels)
    assert len(caught) == 1


def test_one_output_for_the_wrong_class_is_warned_of_even_in_data_sorted_by_label():
    logits, labels = sample(2, points=20_000)
    chances, order = logits.softmax(-1), labels.argsort()
    with pytest.warns(UserWarning, match=r"numbered \[0\].*one output is for class 0"):
        calibrate(chances[order], labels[order], binary=True, from_logits=False)


@pytest.mark.parametrize(("classes", "skew"), [(2, 0), (2, 3), (10, 0), (10, 0.7)])
def test_useless_biased_and_specialist_models_are_quiet(classes, skew):
    for seed in range(5):
        logits, labels = sample(classes, points=300, skew=skew, seed=seed)
        noise = torch.randn(logits.shape, generator=seeded(100 + seed))
        rarest = torch.eye(classes)[-1]
        is_own_class = labels[:, None] < classes // 2
        models = [
            noise,
            noise + 9 * rarest,
            rarest.expand_as(logits) * 5,
            logits.where(is_own_class, noise),
            logits.where(is_own_class, logits.roll(1, 0)),
            logits.masked_fill(torch.arange(classes) > classes // 2, -torch.inf),
        ]
        calibrate(models, labels)


def test_the_positions_of_one_example_count_as_one_piece_of_evidence():
    logits, labels = sample(2, points=12)
    calibrate([-logits[:, None].expand(-1, 200, -1)], labels[:, None].expand(-1, 200))
