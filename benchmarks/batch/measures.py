"""What is measured of a method's sets on one trial."""

import math

import torch
from torch import Tensor

from benchmarks.batch.candidates import Regressors, measure
from benchmarks.batch.trials import Trial

# The places of the measures. Label sets have only the first two.
COVERAGE, SIZE, INTERVAL_SCORE, FIFTHS = 0, 1, 2, slice(3, None)


def measure_trial(sets: Tensor, trial: Trial, alpha: float) -> tuple[float, ...]:
    """Return the coverage and the mean size, and for intervals the score and each fifth's coverage.

    The fifths are by the models' disagreement, by their mean forecast, and by any scale or band
    that they predict. A union of intervals misses by the distance to its nearest part, and an empty
    set by the distance to the mean forecast.
    """
    coverage, size = measure(sets, trial.test_targets)
    if not trial.is_regression:
        return coverage, size
    models, targets = Regressors(trial.test_outputs, trial.score), trial.test_targets
    lower, upper = sets.unbind(2)
    outside = torch.maximum(lower - targets[:, None], targets[:, None] - upper).clamp(min=0)
    distances = outside.where(lower <= upper, math.inf).amin(1)
    is_covered = (distances == 0).double()
    level = models.centres.mean(1)
    distances = distances.where(distances.isfinite(), (targets - level).abs())

    keys = [models.centres.std(1), level]
    if trial.score != "absolute":
        keys.append(models.sizes(torch.tensor(float(trial.score == "scaled"))).mean(1))
    fifths = [fifth for key in keys for fifth in key.argsort(stable=True).tensor_split(5)]
    score = size + 2 / alpha * distances.mean().item()
    return coverage, size, score, *(is_covered[fifth].mean().item() for fifth in fifths)
