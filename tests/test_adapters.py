"""The adapters, on the real outputs of other libraries."""

import numpy as np
import pytest
import torch
from crepes import WrapClassifier, WrapRegressor
from mapie.classification import SplitConformalClassifier
from mapie.metrics.classification import classification_coverage_score
from mapie.metrics.regression import regression_mean_width_score
from mapie.regression import SplitConformalRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

import torchstable as ts
from torchstable import adapters

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 3))
TARGETS, LABELS = X.sum(1) + RNG.normal(size=200), (X + RNG.normal(size=(200, 3))).argmax(1)


def test_mapie_label_sets():
    predictor = SplitConformalClassifier(LogisticRegression().fit(X, LABELS), [0.5, 0.9])
    output = predictor.conformalize(X, LABELS).predict_set(X)
    for level, expected in enumerate(classification_coverage_score(LABELS, output[1])):
        assert (
            ts.metrics.coverage(adapters.mapie_sets(output, level=level), LABELS).rate == expected
        )
    with pytest.raises(ValueError, match="level must pick"):
        adapters.mapie_sets(output)


@pytest.mark.parametrize(("levels", "level"), [([0.9], None), ([0.5, 0.9], 1)])
def test_mapie_intervals(levels, level):
    predictor = SplitConformalRegressor(LinearRegression().fit(X, TARGETS), levels)
    output = predictor.conformalize(X, TARGETS).predict_interval(X)
    width = ts.metrics.mean_size(adapters.mapie_intervals(output, level=level))
    assert width == pytest.approx(regression_mean_width_score(output[1])[-1])


def test_crepes_label_sets_in_both_forms():
    names = np.array(["cat", "dog", "eel"])[LABELS]
    predictor = WrapClassifier(LogisticRegression().fit(X, names))
    predictor.calibrate(X, names)
    options = {"confidence": 0.6, "smoothing": False}
    lists, array = (
        predictor.predict_set(X, **options),
        predictor.predict_set(X, labels=False, **options),
    )
    masks = adapters.crepes_sets(lists, classes=predictor.learner.classes_)
    assert torch.equal(masks, adapters.crepes_sets(array))
    assert (
        ts.metrics.coverage(masks, LABELS).rate
        == 1 - predictor.evaluate(X, names, **options)["error"]
    )


def test_crepes_intervals():
    predictor = WrapRegressor(LinearRegression().fit(X, TARGETS))
    predictor.calibrate(X, TARGETS)
    means = predictor.predict(X)[:, None]
    expected = ts.ConformalRegressor(0.05).calibrate(means, TARGETS)(means).intervals
    torch.testing.assert_close(adapters.crepes_intervals(predictor.predict_int(X)), expected)


def test_the_layouts_of_torchcp_and_puncc():
    expected = torch.tensor([[True, False, True], [False, False, False]])
    assert torch.equal(adapters.torchcp_sets(expected.int()), expected)
    assert torch.equal(adapters.puncc_sets((None, [np.array([2, 0]), []]), num_classes=3), expected)
    assert adapters.torchcp_intervals([[[0, 1]], [[2, 3]]]).tolist() == [[0, 1], [2, 3]]
    assert adapters.puncc_intervals((None, [0, 2], [[1], [3]])).tolist() == [[0, 1], [2, 3]]


def test_real_puncc_objects():
    regression = pytest.importorskip("deel.puncc.regression")
    from deel.puncc.api.prediction import BasePredictor
    from deel.puncc.classification import LAC
    from deel.puncc.metrics import classification_mean_size, regression_sharpness

    predictor = regression.SplitCP(BasePredictor(LinearRegression()))
    predictor.fit(X_fit=X, y_fit=TARGETS, X_calib=X, y_calib=TARGETS)
    output = predictor.predict(X, alpha=0.1)
    assert ts.metrics.mean_size(adapters.puncc_intervals(output)) == pytest.approx(
        regression_sharpness(*output[1:])
    )

    class Probabilities(LogisticRegression):
        predict = LogisticRegression.predict_proba

    predictor = LAC(BasePredictor(Probabilities()))
    predictor.fit(X_fit=X, y_fit=LABELS, X_calib=X, y_calib=LABELS)
    output = predictor.predict(X, alpha=0.1)
    assert ts.metrics.mean_size(
        adapters.puncc_sets(output, num_classes=3)
    ) == classification_mean_size(output[1])


def test_real_torchcp_objects():
    predictors = pytest.importorskip("torchcp.classification.predictor")
    from torchcp.classification.score import LAC
    from torchcp.regression.predictor import SplitPredictor
    from torchcp.regression.score import ABS

    logits, labels = torch.tensor(X), torch.tensor(LABELS)
    theirs = predictors.SplitPredictor(LAC(), torch.nn.Identity(), device="cpu")
    theirs.calculate_threshold(logits, labels, 0.1)
    ours = ts.ConformalClassifier(0.1, allow_empty=True).calibrate([logits], labels)
    assert torch.equal(adapters.torchcp_sets(theirs.predict(logits)), ours([logits]).sets)

    means, targets = logits[:, :1].float(), torch.tensor(TARGETS).float()
    theirs = SplitPredictor(ABS(), torch.nn.Identity(), device="cpu")
    theirs.calibrate([(means, targets[:, None])], 0.1)
    ours = ts.ConformalRegressor(0.1).calibrate([means], targets)
    torch.testing.assert_close(
        adapters.torchcp_intervals(theirs.predict(means)), ours([means]).intervals
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: adapters.mapie_intervals(np.zeros((2, 2, 1))), "the whole tuple"),
        (lambda: adapters.torchcp_intervals(torch.zeros(5, 2)), r"shape \[N, 1, 2\]"),
        (lambda: adapters.crepes_sets([[0, 1], [1, 0]]), "classes is needed"),
        (lambda: adapters.crepes_sets(np.eye(2), classes=[0, 1]), "leave it out"),
        (lambda: adapters.puncc_sets((None, [[3]]), num_classes=3), "the label 3"),
    ],
)
def test_no_layout_is_guessed(call, message):
    with pytest.raises(ValueError, match=message):
        call()
