"""The wrapper of K modules, calibrated from a loader."""

import pytest
import torch
from sklearn.dummy import DummyClassifier
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchstable as ts
from tests.heads.data import classification, regression, seeded

LOGITS, LABELS = classification(400)


class Column(nn.Module):
    """Stands for model k, and records how it is called."""

    def __init__(self, k):
        super().__init__()
        self.k, self.dropout, self.calls = k, nn.Dropout(), []

    def forward(self, inputs):
        self.calls.append((len(inputs), self.training, torch.is_grad_enabled()))
        return self.dropout(inputs[:, self.k])


def wrapped(head):
    return ts.ConformalModel([Column(k) for k in range(3)], head)


def loader(*tensors, **options):
    return DataLoader(TensorDataset(*tensors), batch_size=32, **options)


@pytest.mark.parametrize("options", [{}, {"selector": ts.MinSE(0.5)}, {"recalibrate": False}])
def test_a_loader_gives_the_same_head_as_tensors(options):
    model = wrapped(ts.ConformalClassifier(0.1, score="aps", **options))
    model.calibrate(loader(LOGITS, LABELS), generator=seeded(), progress=False)
    head = ts.ConformalClassifier(0.1, score="aps", **options).calibrate(
        LOGITS, LABELS, generator=seeded()
    )
    assert model.head.summary() == head.summary()
    assert torch.equal(
        model.eval()(LOGITS, generator=seeded()).sets, head(LOGITS, generator=seeded()).sets
    )


def test_models_run_once_a_point_in_eval_mode_and_get_their_modes_back(capsys):
    model = wrapped(ts.ConformalClassifier(0.1))
    model.models[1].dropout.eval()
    model.calibrate(loader(LOGITS, LABELS, shuffle=True))
    counts, training, with_gradients = zip(*model.models[0].calls, strict=True)
    # The first batch also runs ahead, for its shape, and the probe for batch effects takes 50.
    assert sum(counts) == 400 + 32 + 50
    assert not any(training + with_gradients)
    assert [each.dropout.training for each in model.models] == [True, False, True]
    assert "Calibrating" in capsys.readouterr().err


def test_a_failure_names_the_batch_and_restores_the_modes():
    model, labels = wrapped(ts.ConformalClassifier(0.1, recalibrate=False)), LABELS.clone()
    labels[70] = 6
    with pytest.raises(ValueError, match=r"in batch 2.*got 6 in row 6"):
        model.calibrate(loader(LOGITS, labels), progress=False)
    assert model.models[0].training


def test_a_stream_needs_auxiliary_data_to_recalibrate():
    model = wrapped(ts.ConformalClassifier(0.1))
    batches = list(loader(LOGITS, LABELS))
    with pytest.raises(ValueError, match="auxiliary=another_loader"):
        model.calibrate(iter(batches), progress=False)
    model.calibrate(iter(batches[3:]), auxiliary=iter(batches[:3]), progress=False)
    summary = model.head.summary()
    assert (summary.calibration_points, summary.auxiliary_points) == (304, 96)


def test_only_the_winning_model_runs():
    outputs, targets = regression(400, "absolute")
    outputs[:, :2] += 9
    groups = torch.arange(400) % 2
    model = wrapped(ts.ConformalRegressor(0.1, blend=False, conditional="group"))
    model.calibrate(loader(outputs, targets, groups), progress=False).eval()
    for each in model.models:
        each.calls.clear()
    assert (model(outputs, groups=groups).index == 2).all()
    assert [len(each.calls) for each in model.models] == [0, 0, 1]


def test_a_loader_that_changes_its_batches_is_never_bypassed():
    class Scaling(DataLoader):
        def __iter__(self):
            return ((9 * logits, labels) for logits, labels in super().__iter__())

    scaling = Scaling(TensorDataset(LOGITS, LABELS), batch_size=32)
    with pytest.raises(ValueError, match="not a plain DataLoader"):
        wrapped(ts.ConformalClassifier(0.1)).calibrate(scaling, progress=False)
    model = wrapped(ts.ConformalClassifier(0.1, recalibrate=False)).calibrate(
        scaling, progress=False
    )
    expected = ts.ConformalClassifier(0.1, recalibrate=False).calibrate(9 * LOGITS, LABELS)
    assert torch.equal(model.head.thresholds, expected.thresholds)


def test_a_split_never_mixes_the_samplers_batches():
    def collate(rows):
        assert len({row // 100 for row in rows}) == 1
        return LOGITS[rows], LABELS[rows]

    buckets = DataLoader(
        range(400), batch_sampler=torch.arange(400).view(4, 100).tolist(), collate_fn=collate
    )
    model = wrapped(ts.ConformalClassifier(0.1)).calibrate(buckets, progress=False)
    assert model.head.summary().calibration_points == 209


@pytest.mark.parametrize(
    ("models", "cure"),
    [
        ({"a": nn.Identity()}, r"list\(models.values\(\)\)"),
        (nn.ModuleDict({"a": nn.Identity()}), r"list\(models.values\(\)\)"),
        ([DummyClassifier()], r"predict_proba\(X\) with from_logits=False"),
        (DummyClassifier(), r"predict_proba\(X\) with from_logits=False"),
        ([torch.neg], "wrap it in an nn.Module"),
        (nn.Identity(), r"pass \[model\].*head.calibrate\(module\(inputs\), labels\)"),
    ],
)
def test_what_is_no_list_of_modules_gets_its_cure(models, cure):
    with pytest.raises(TypeError, match=cure):
        ts.ConformalModel(models, ts.ConformalClassifier(0.1))


@pytest.mark.parametrize(
    ("head", "data"),
    [
        (ts.ConformalClassifier, (LOGITS, LABELS)),
        (ts.ConformalRegressor, regression(400, "absolute")),
    ],
)
def test_one_module_that_returns_a_stack_is_sent_to_the_head(head, data):
    with pytest.raises(ValueError, match=r"looks like a stack.*head.calibrate\(module"):
        ts.ConformalModel([nn.Identity()], head(0.1)).calibrate(loader(*data), progress=False)


def test_an_input_for_each_model_gets_its_cure():
    model = ts.ConformalModel(
        [nn.Linear(6, 6), nn.Linear(6, 6)], ts.ConformalClassifier(0.1, selector=ts.Smallest())
    )
    first, second, cure = LOGITS[:, 0], LOGITS[:, 1], "a module that picks its part"
    for data in (
        list(zip(zip(first, second, strict=True), LABELS, strict=True)),
        TensorDataset(first, second, LABELS),
    ):
        with pytest.raises((TypeError, ValueError), match=cure):
            model.calibrate(DataLoader(data, 32), progress=False)
    model.eval().calibrate(loader(first, LABELS), progress=False)
    for inputs in ([[first, second]], [first, second]):
        with pytest.raises(TypeError, match=cure):
            model(*inputs)


def test_given_choices_and_a_confidence_reach_the_head():
    choices = torch.arange(400) % 3
    model = wrapped(ts.ConformalClassifier(0.1, selector="given")).eval()
    with pytest.raises(ValueError, match="To pass choices, yield dicts"):
        model.calibrate([(LOGITS, LABELS, choices)], progress=False)
    model.calibrate([{"inputs": LOGITS, "labels": LABELS, "choices": choices}], progress=False)
    head = ts.ConformalClassifier(0.1, selector="given").calibrate(LOGITS, LABELS, choices=choices)
    found, expected = (each.at(0.2, confidence=0.9) for each in (model, head))
    assert torch.equal(found(LOGITS, choices=choices).sets, expected(LOGITS, choices=choices).sets)


def test_inference_in_train_mode_warns():
    model = wrapped(ts.ConformalClassifier(0.1)).calibrate(loader(LOGITS, LABELS), progress=False)
    with pytest.warns(UserWarning, match=r"call \.eval") as caught:
        model(LOGITS)
    assert caught[0].filename == __file__
