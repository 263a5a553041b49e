"""The rivals by interval score: one-line rules, and a boosted quantile model under CQR."""

import numpy as np
import torch
from torch import Tensor

from benchmarks.batch.baselines import Problem, split_thresholds
from benchmarks.batch.candidates import Regressors

BOOSTED = "Boosted CQR"
BOOSTING = {"max_depth": 3, "max_iter": 30, "learning_rate": 0.2}


def simple_rivals(problem: Problem) -> dict[str, Tensor]:
    """Calibrate each model, the mean and the median on all points, with each kind of width.

    The width is constant, or follows the models' standard deviation, or is the models' own.
    """
    models = problem.scores.shape[1]
    names = [*(f"Model {k}" for k in range(models)), "Mean", "Median"]
    # A small floor keeps the scale positive where all models agree.
    floor = 1e-3 * float(problem.calibration.centres.std(1).mean()) + 1e-12
    calibration, test = _forms(problem.calibration, floor), _forms(problem.test, floor)
    found = {}
    for form, candidates in calibration.items():
        scores = candidates.scores(problem.trial.calibration_targets)
        intervals = test[form].intervals(split_thresholds(scores, problem.alpha))
        found |= {f"{name}, {form}": intervals[:, k, None] for k, name in enumerate(names)}
    return found


def boosted_cqr(problem: Problem) -> Tensor:
    """Learn two quantiles of the mean's error on half of the points, and calibrate on the rest."""
    # Imported here so that the other rivals work without scikit-learn.
    from sklearn.ensemble import HistGradientBoostingRegressor

    def features(models: Regressors) -> np.ndarray:
        level, spread = models.centres.mean(1, keepdim=True), models.centres.std(1, keepdim=True)
        own = [models.centres - level, models.scales, models.upper - models.lower]
        return torch.cat([level, spread, *own], 1).numpy()

    targets, half = problem.trial.calibration_targets, len(problem.scores) // 2
    seen, alpha = features(problem.calibration[:half]), problem.alpha
    errors = targets[:half].numpy() - seen[:, 0]
    boosters = [
        HistGradientBoostingRegressor("quantile", quantile=level, **BOOSTING).fit(seen, errors)
        for level in (alpha / 2, 1 - alpha / 2)
    ]

    def bands(models: Regressors) -> Regressors:
        inputs = features(models)
        ends = np.stack([inputs[:, 0] + booster.predict(inputs) for booster in boosters], 1)
        return Regressors(torch.from_numpy(ends)[:, None], "cqr")

    scores = bands(problem.calibration[half:]).scores(targets[half:])
    return bands(problem.test).intervals(split_thresholds(scores, alpha))


def _forms(models: Regressors, floor: float) -> dict[str, Regressors]:
    centres = _with_mean_and_median(models.centres)
    deviations = (models.centres.std(1, keepdim=True) + floor).expand_as(centres)
    forms = {
        "constant": Regressors(centres, "absolute"),
        "by deviation": Regressors(torch.stack([centres, deviations], 2), "scaled"),
    }
    if models.score != "absolute":
        forms["own width"] = Regressors(_with_mean_and_median(models.outputs), models.score)
    return forms


def _with_mean_and_median(values: Tensor) -> Tensor:
    pools = values.mean(1, keepdim=True), values.quantile(0.5, 1, keepdim=True)
    return torch.cat([values, *pools], 1)
