"""K predictors from other conformal libraries, as one function of the logits [N, K, C]."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from torch import Tensor


class GivenProbabilities(ClassifierMixin, BaseEstimator):
    """A fitted classifier whose features are its probabilities."""

    def fit(self, chances: np.ndarray, labels: object = None) -> "GivenProbabilities":
        self.classes_ = np.arange(chances.shape[1])
        return self

    def predict_proba(self, chances: np.ndarray) -> np.ndarray:
        return chances

    def predict(self, chances: np.ndarray) -> np.ndarray:
        return chances.argmax(1)


def mapie_predictors(
    score: str, logits: Tensor, labels: Tensor, alpha: float
) -> Callable[[Tensor], Any]:
    from mapie.classification import SplitConformalClassifier

    def per_model(logits: Tensor) -> np.ndarray:
        return logits.transpose(0, 1).double().softmax(-1).cpu().numpy()

    predictors = [
        SplitConformalClassifier(GivenProbabilities().fit(chances), 1 - alpha, score).conformalize(
            chances, labels.cpu().numpy()
        )
        for chances in per_model(logits)
    ]
    return lambda logits: [
        each.predict_set(x) for each, x in zip(predictors, per_model(logits), strict=True)
    ]


def torchcp_predictors(
    score: str, logits: Tensor, labels: Tensor, alpha: float
) -> Callable[[Tensor], Any]:
    from torchcp.classification.predictor import SplitPredictor
    from torchcp.classification.score import APS, LAC

    predictors = []
    for own in logits.unbind(1):
        predictor = SplitPredictor(
            {"lac": LAC, "aps": APS}[score](), torch.nn.Identity(), device=logits.device
        )
        predictor.calculate_threshold(own, labels, alpha)
        predictors.append(predictor)
    return lambda logits: [
        each.predict_with_logits(x) for each, x in zip(predictors, logits.unbind(1), strict=True)
    ]
