"""Run torchstable's heads and the baselines on one trial."""

import warnings

import torch
from torch import Tensor

import torchstable as ts
from benchmarks.batch.baselines import BASELINES, Problem
from benchmarks.batch.candidates import measure
from benchmarks.batch.trials import Trial

ALPHA = 0.1
AUTO = ("Auto", "Auto, no blend")
# The options of each head.
HEADS = {
    "Bonferroni": {"selector": ts.Smallest(), "recalibrate": False},
    "MinSE": {"selector": ts.MinSE(eta=1.0), "recalibrate": False},
    "AdaMinSE": {"selector": ts.AdaMinSE(ALPHA, 0.05), "recalibrate": False},
    "Recal": {"selector": ts.AdaMinSE(ALPHA, 0.02), "recalibrate": True},
    "Recal, smallest": {"selector": ts.Smallest(), "recalibrate": True},
    "Auto, no blend": {"selector": "auto", "blend": False},
    "Auto": {"selector": "auto"},
}


def evaluate(trial: Trial) -> dict[str, tuple[float, float]]:
    """Return each method's coverage and mean size on the test points."""
    problem = Problem(trial, ALPHA)
    sets = {name: baseline(problem) for name, baseline in BASELINES.items()}
    with warnings.catch_warnings():
        # Expected with 50 models. The tables show it as an infinite size.
        warnings.filterwarnings("ignore", ".* calibration points are too few")
        sets |= {name: _head_sets(trial, **options) for name, options in HEADS.items()}
    return {name: measure(found, trial.test_targets) for name, found in sets.items()}


def _head_sets(trial: Trial, **options: object) -> Tensor:
    if trial.is_regression:
        head = ts.ConformalRegressor(ALPHA, score="scaled", **options)
    else:
        head = ts.ConformalClassifier(ALPHA, score="lac", **options)
    generator = torch.Generator().manual_seed(trial.seed)
    head.calibrate(trial.calibration_outputs, trial.calibration_targets, generator=generator)
    result = head(trial.test_outputs, generator=generator)
    return result.intervals[:, None] if trial.is_regression else result.sets
