"""Subclasses of tensors work, and other containers and layouts get an error that names the cure."""

import pytest
import torch

import torchstable as ts
from tests.heads.data import classification, regression, seeded
from torchstable.online import ACI, OnlineClassifier, OnlineRegressor

LOGITS, LABELS = classification(80, count=3, classes=5)
PAIRS, TARGETS = regression(80, count=3)
FORECASTS = PAIRS[..., 0]


class Annotated(torch.Tensor):
    """Like a medical image with its metadata, it cannot follow every operation."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        if function.__name__ not in ("__get__", "is_complex"):
            raise RuntimeError(f"no metadata for {function.__name__}")
        return super().__torch_function__(function, types, args, kwargs)


def through_classifier(wrap):
    head = ts.ConformalClassifier(0.2, selector=ts.Smallest(), conditional="group")
    groups = wrap(LABELS % 2)
    head.calibrate(wrap(LOGITS), wrap(LABELS), groups=groups, generator=seeded())
    return head(list(map(wrap, LOGITS.unbind(1))), groups=groups).sets


def through_regressor(wrap):
    head = ts.ConformalRegressor(0.2, selector=ts.Smallest())
    return head.calibrate(wrap(FORECASTS), wrap(TARGETS), generator=seeded())(wrap(FORECASTS))[0]


def through_online_head(wrap):
    head = OnlineRegressor(3, 0.2, num_streams=80)
    head(wrap(FORECASTS))
    head.update(wrap(TARGETS))
    return head.replay(wrap(FORECASTS[None]), wrap(TARGETS[None])).intervals


ENTRY_POINTS = [
    through_classifier,
    through_regressor,
    through_online_head,
    lambda wrap: ACI(3, 0.2, num_streams=80)(wrap(FORECASTS)),
    lambda wrap: ts.MinSE(0.5, prior=wrap(torch.ones(3) / 3))(wrap(FORECASTS)),
    lambda wrap: ts.select_sets(wrap(LOGITS > 0), ts.Smallest()).sets,
    lambda wrap: ts.vote_sets(wrap(LOGITS > 0), wrap(torch.ones(3) / 3)).sets,
    lambda wrap: torch.tensor(ts.metrics.coverage(wrap(LOGITS[:, 0] > 0), wrap(LABELS)).rate),
]


@pytest.mark.parametrize("run", ENTRY_POINTS)
def test_a_subclass_is_read_as_its_plain_values(run):
    result = run(lambda tensor: tensor.as_subclass(Annotated))
    assert type(result) is torch.Tensor
    assert torch.equal(result, run(lambda tensor: tensor))


def test_a_subclass_keeps_its_gradient():
    forecasts = FORECASTS.clone().requires_grad_()
    head = ts.ConformalRegressor(0.2, selector=ts.Smallest()).calibrate(FORECASTS, TARGETS)
    head(forecasts.as_subclass(Annotated)).intervals.sum().backward()
    assert forecasts.grad.sum() == 2 * len(forecasts)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize("layout", [torch.strided, torch.jagged], ids=str)
def test_a_nested_tensor_is_refused_with_the_cure(layout):
    nested = torch.nested.nested_tensor([torch.zeros(2, 5), torch.zeros(3, 5)], layout=layout)
    head = ts.ConformalClassifier(0.2, selector=ts.Smallest())
    head.calibrate(LOGITS.unflatten(0, (40, 2)), LABELS.view(40, 2))
    for run in (*ENTRY_POINTS, lambda _: head([nested] * 3), lambda _: head(nested)):
        with pytest.raises(TypeError, match="is a nested tensor: pad it"):
            run(lambda _: nested)


def test_a_stack_with_its_models_on_another_axis_names_the_move():
    head = ts.ConformalClassifier(0.2, selector=ts.Smallest())
    multi_label = ts.ConformalClassifier(0.2, binary=True)
    tokens = LOGITS.unflatten(0, (20, 4)).movedim(2, 0)
    for call, move in (
        (lambda: head.calibrate(LOGITS.movedim(1, 0), LABELS), "0, 1"),
        (lambda: head.calibrate(LOGITS, LABELS)(LOGITS.movedim(1, 0)), "0, 1"),
        (lambda: head.calibrate(tokens, LABELS.view(20, 4)), "0, 2"),
        (lambda: multi_label.calibrate(LOGITS, LOGITS[:, 0] > 0), "1, 2"),
        (lambda: ts.ConformalRegressor(0.2).calibrate(FORECASTS.T, TARGETS), "0, 1"),
        (lambda: OnlineClassifier(3, 0.2, num_classes=5)(LOGITS[0, :, None]), "0, 1"),
    ):
        with pytest.raises(ValueError, match=rf"holds the models, .*\.movedim\({move}\)"):
            call()
    with pytest.raises(ValueError, match=r"one per point, got \[79\]$"):
        head.calibrate(LOGITS, LABELS[1:])
