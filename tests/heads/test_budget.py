"""Calibration holds a bounded number of bytes of outputs. Here the budget is made tiny."""

import weakref

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchstable as ts
from tests.heads.data import classification, seeded
from torchstable._calibration import auxiliary, streams

LOGITS, LABELS = classification(6000)
ROWS = 100


@pytest.fixture
def fitted(monkeypatch):
    """Allow `ROWS` rows, and return a list that gets the rows of each fit."""
    monkeypatch.setattr(streams, "_BUDGET_BYTES", ROWS * LOGITS[0].nbytes)
    seen, original = [], auxiliary._rule_from_rows
    monkeypatch.setattr(
        auxiliary, "_rule_from_rows", lambda *given: seen.append(given[2]) or original(*given)
    )
    return seen


class Column(torch.nn.Module):
    def __init__(self, k):
        super().__init__()
        self.k, self.given, self.most_alive = k, [], 0

    def forward(self, inputs):
        self.most_alive = max(self.most_alive, sum(each() is not None for each in self.given))
        output = inputs[..., self.k, :].clone()
        self.given.append(weakref.ref(output.untyped_storage()))
        return output


def wrapped():
    return ts.ConformalModel(map(Column, range(3)), ts.ConformalClassifier(0.1))


def test_no_example_is_set_aside_that_cannot_be_held(fitted):
    summary = ts.ConformalClassifier(0.1).calibrate(LOGITS, LABELS).summary()
    assert (summary.auxiliary_points, summary.calibration_points) == (ROWS, 6000 - ROWS)


@pytest.mark.parametrize("shape", [(6000,), (300, 20)])
def test_a_long_auxiliary_stream_is_sampled_evenly_whatever_its_batches(fitted, shape):
    logits = LOGITS.clone()
    logits[:, 0, 0] = torch.arange(6000) / 6000  # This marks each row's place in the stream.
    logits, labels = logits.unflatten(0, shape), LABELS.view(shape)
    for size in (17, 6000):
        batches = zip(logits.split(size), labels.split(size), strict=True)
        data = [(logits[:50], labels[:50])]
        wrapped().calibrate(data, auxiliary=batches, generator=seeded(), progress=False)
    assert torch.equal(fitted[0].outputs, fitted[1].outputs)
    places = fitted[0].outputs[:, 0, 0]
    assert len(places) == ROWS
    assert float(places.mean()) == pytest.approx(0.5, abs=4 / (12 * ROWS) ** 0.5)


def test_a_batchs_outputs_are_gone_before_the_next_is_run():
    model = wrapped()
    data = TensorDataset(LOGITS.unflatten(0, (300, 20)), LABELS.view(300, 20))
    model.calibrate(DataLoader(data, 50), progress=False)
    assert [each.most_alive for each in model.models] == [0, 0, 0]
