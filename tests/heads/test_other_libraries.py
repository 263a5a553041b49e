"""With one candidate, a head is plain split conformal prediction: MAPIE and crepes must agree."""

import numpy as np
import pytest
import torch
from crepes import ConformalRegressor
from mapie.classification import SplitConformalClassifier

import torchstable as ts
from benchmarks.other_libraries import GivenProbabilities
from tests.heads.data import classification, regression


@pytest.mark.parametrize("recalibrate", [True, False])
@pytest.mark.parametrize("score", ["lac", "aps"])
def test_label_sets_equal_mapies(score, recalibrate):
    logits, labels = classification(700, count=1)
    chances = logits[:, 0].double().softmax(-1).numpy()
    # MAPIE takes a quantile of its own kind, which is the conformal rank at this size.
    seen, new = slice(0, 100), slice(100, None)
    estimator = GivenProbabilities().fit(chances)
    theirs = SplitConformalClassifier(estimator, 0.9, score, random_state=0)
    theirs.conformalize(chances[seen], labels[seen].numpy())
    head = ts.ConformalClassifier(
        0.1, score=score, recalibrate=recalibrate, allow_empty=score == "lac", randomized=False
    )
    if score == "aps":
        # MAPIE randomises its calibration scores, so only the step from threshold to set compares.
        head.calibrate([logits[seen, 0]], labels[seen])
        expected = theirs.predict_set(
            chances[new], conformity_score_params={"include_last_label": False}
        )
        head.thresholds.fill_(
            float(theirs._mapie_classifier.conformity_score_function_.quantiles_[0])
        )
    else:
        head.calibrate([logits[seen, 0]], labels[seen])
        expected = theirs.predict_set(chances[new])
    assert torch.equal(head(logits[new]).sets, ts.adapters.mapie_sets(expected))


@pytest.mark.parametrize("score", ["absolute", "scaled"])
@pytest.mark.parametrize("grouped", [False, True])
def test_intervals_equal_crepes(score, grouped):
    outputs, targets = regression(300, count=1)
    means, scales = outputs[:, 0].double().numpy().T
    sigmas, bins = scales if score == "scaled" else None, np.arange(300) % 3 if grouped else None
    theirs = ConformalRegressor().fit(targets.numpy() - means, sigmas=sigmas, bins=bins)
    expected = theirs.predict_int(means, sigmas=sigmas, bins=bins, confidence=0.9)

    head = ts.ConformalRegressor(0.1, score=score, conditional="group" if grouped else None)
    predictions = outputs.double() if score == "scaled" else means[:, None]
    intervals = head.calibrate(predictions, targets, groups=bins)(
        predictions, groups=bins
    ).intervals
    torch.testing.assert_close(intervals, ts.adapters.crepes_intervals(expected))
