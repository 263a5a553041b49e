"""Run torchstable's heads on one trial."""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

import torchstable as ts
from benchmarks.batch.measures import measure_trial
from benchmarks.batch.trials import Trial

FEW = 4
AUTO, NO_BLEND, FEW_MODELS = "Auto", "Auto, no blend", f"Auto, {FEW} models"
BY_SCORE = "Auto, interval score"
# The options of each head, given α. Unless they say otherwise, a regressor aims at the mean width.
HEADS: dict[str, Callable[[float], dict[str, object]]] = {
    "Bonferroni": lambda _: {"selector": ts.Smallest(), "recalibrate": False},
    "MinSE": lambda _: {"selector": ts.MinSE(eta=1.0), "recalibrate": False},
    "AdaMinSE": lambda alpha: {"selector": ts.AdaMinSE(alpha, alpha / 2), "recalibrate": False},
    "Recal": lambda alpha: {"selector": ts.AdaMinSE(alpha, alpha / 5), "recalibrate": True},
    "Recal, smallest": lambda _: {"selector": ts.Smallest(), "recalibrate": True},
    NO_BLEND: lambda _: {"blend": False},
    FEW_MODELS: lambda _: {"max_models": FEW},
    AUTO: lambda _: {},
    BY_SCORE: lambda _: {"objective": "interval_score"},
}


def evaluate_heads(
    trial: Trial, alpha: float, names: Sequence[str]
) -> dict[str, tuple[float, ...]]:
    """Return each head's measures on the test points."""
    with warnings.catch_warnings():
        # Expected with 50 models. The tables show it as an infinite size.
        warnings.filterwarnings("ignore", ".* calibration points are too few")
        return {
            name: measure_trial(_head_sets(trial, alpha, **HEADS[name](alpha)), trial, alpha)
            for name in names
            if name != FEW_MODELS or trial.test_outputs.shape[1] > FEW
            if name != BY_SCORE or trial.is_regression
        }


def _head_sets(trial: Trial, alpha: float, **options: object) -> Tensor:
    kind = ts.ConformalRegressor if trial.is_regression else ts.ConformalClassifier
    aim = {"objective": "width"} if trial.is_regression else {}
    head = kind(alpha, score=trial.score, **aim | options)
    generator = torch.Generator().manual_seed(trial.seed)
    head.calibrate(trial.calibration_outputs, trial.calibration_targets, generator=generator)
    result = head(trial.test_outputs, generator=generator)
    return result.intervals[:, None] if trial.is_regression else result.sets
