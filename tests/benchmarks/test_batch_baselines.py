"""The baselines against their definitions, worked out point by point in plain NumPy."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch

from benchmarks.batch import baselines
from benchmarks.batch.baselines import BASELINES, Problem
from benchmarks.batch.candidates import measure
from benchmarks.batch.trials import Trial

MODELS, CLASSES, TEST_POINTS = 3, 6, 5
GRID = np.linspace(-7, 7, 101)


class Definition:
    """Whether each method keeps the answer y at the test point x."""

    def __init__(self, trial, alpha):
        self.trial, self.alpha = trial, alpha
        self.inputs = list(trial.calibration_outputs.numpy())
        self.targets = trial.calibration_targets.tolist()
        self.scores = self.all_scores(self.inputs, self.targets)

    def label_scores(self, x):
        probabilities = np.exp(x) / np.exp(x).sum(-1, keepdims=True)
        return np.where(x == x.max(-1, keepdims=True), 0, 1 - probabilities)

    def score(self, x, y):
        if self.trial.is_regression:
            return abs(y - x[:, 0]) / x[:, 1]
        return self.label_scores(x)[:, y]

    def all_scores(self, inputs, targets):
        return np.array([self.score(x, y) for x, y in zip(inputs, targets, strict=True)])

    def quantile(self, scores, rank=None):
        rank = rank or math.ceil((len(scores) + 1) * (1 - Fraction(str(self.alpha))))
        return np.sort(scores, 0)[rank - 1] if rank <= len(scores) else scores[0] + np.inf

    def keeps(self, x, y, *, inputs, thresholds, final=None):
        """Choose the model with the smallest sets on `inputs`, then ask it about (x, y)."""
        inputs = np.array(inputs)
        if self.trial.is_regression:
            sizes = 2 * inputs[..., 1] * thresholds
        else:
            sizes = (self.label_scores(inputs) <= thresholds[:, None]).sum(-1)
        model = sizes.sum(0).argmin()
        return self.score(x, y)[model] <= (thresholds if final is None else final)[model]

    def naive_smallest(self, x, y):
        return self.keeps(x, y, inputs=[x], thresholds=self.quantile(self.scores))

    def yk_base(self, x, y):
        return self.keeps(x, y, inputs=[*self.inputs, x], thresholds=self.quantile(self.scores))

    def yk_adjust(self, x, y):
        n = len(self.scores)
        margin = math.sqrt(n) / 3 + math.sqrt(n * math.log(2 * MODELS) / 2)
        thresholds = self.quantile(self.scores, math.ceil(n * (1 - self.alpha) + margin))
        return self.keeps(x, y, inputs=[*self.inputs, x], thresholds=thresholds)

    def yk_split(self, x, y):
        half = len(self.scores) // 2
        first, second = self.quantile(self.scores[:half]), self.quantile(self.scores[half:])
        return self.keeps(x, y, inputs=self.inputs[:half], thresholds=first, final=second)

    def modsel(self, x, y):
        """Full conformal prediction: add (x, y) to the data, then select and calibrate."""
        scores = np.vstack([self.scores, self.score(x, y)])
        rank = math.ceil(len(scores) * (1 - Fraction(str(self.alpha))))
        return self.keeps(x, y, inputs=[*self.inputs, x], thresholds=self.quantile(scores, rank))

    def best_single(self, x, y):
        inputs = [*self.inputs, *self.trial.test_outputs.numpy()]
        tested = self.all_scores(self.trial.test_outputs.numpy(), self.trial.test_targets.tolist())
        hindsight = self.quantile(np.vstack([self.scores, tested]))
        final = self.quantile(self.scores)
        return self.keeps(x, y, inputs=inputs, thresholds=hindsight, final=final)

    def mean_ensemble(self, x, y):
        outputs = np.array([*self.inputs, x])
        if self.trial.is_regression:
            mean = outputs.mean(1, keepdims=True)
            scores = abs(np.array([*self.targets, y]) - mean[:, 0, 0]) / mean[:, 0, 1]
        else:
            mean = (np.exp(outputs) / np.exp(outputs).sum(2, keepdims=True)).mean(1)
            scores = self.label_scores(np.log(mean))[np.arange(len(mean)), [*self.targets, y]]
        return scores[-1] <= self.quantile(scores[:-1])


def random_trial(regression, count, seed, test_points=TEST_POINTS, models=MODELS):
    """Models of equal quality, so that the choice among them is often close."""
    rng = np.random.default_rng(seed)
    shape = (count + test_points, models)
    if regression:
        outputs = np.stack([rng.normal(size=shape), rng.uniform(0.5, 1.5, shape)], axis=2)
        targets = rng.normal(size=shape[0])
    else:
        outputs, targets = rng.normal(size=(*shape, CLASSES)), rng.integers(CLASSES, size=shape[0])
    outputs, targets = torch.tensor(outputs), torch.tensor(targets)
    return Trial(0, seed, outputs[:count], targets[:count], outputs[count:], targets[count:])


def membership(sets):
    if sets.dtype == torch.bool:
        return sets.numpy()
    lower, upper = sets.numpy()[..., 0, None], sets.numpy()[..., 1, None]
    return ((lower <= GRID) & (upper >= GRID)).any(1)


def brute_force(trial, alpha, name):
    keeps = getattr(Definition(trial, alpha), name)
    answers = GRID if trial.is_regression else range(CLASSES)
    return np.array([[keeps(x, y) for y in answers] for x in trial.test_outputs.numpy()])


@pytest.mark.parametrize("regression", [True, False])
@pytest.mark.parametrize("baseline", BASELINES.values(), ids=BASELINES)
@pytest.mark.parametrize(("count", "alpha"), [(5, 0.1), (9, 0.3), (24, 0.4), (3, 0.9)])
def test_baseline_matches_its_definition(regression, baseline, count, alpha):
    trial = random_trial(regression, count, seed=count)
    found = membership(baseline(Problem(trial, alpha)))
    np.testing.assert_array_equal(found, brute_force(trial, alpha, baseline.__name__))


@pytest.mark.parametrize("regression", [True, False])
def test_modsel_matches_full_conformal_where_it_differs_from_yk_base(regression):
    differences = 0
    for seed in range(10 if regression else 60):
        problem = Problem(random_trial(regression, 9, seed), 0.3)
        found = membership(baselines.modsel(problem))
        np.testing.assert_array_equal(found, brute_force(problem.trial, 0.3, "modsel"))
        differences += (found != membership(baselines.yk_base(problem))).sum()
    assert differences > 50


def test_modsel_covers_where_yk_base_does_not():
    problems = [Problem(random_trial(True, 19, seed, 50, 20), 0.2) for seed in range(200)]

    def shortfall_in_errors(baseline):
        coverage = [measure(baseline(p), p.trial.test_targets)[0] for p in problems]
        return (0.8 - np.mean(coverage)) / (np.std(coverage) / math.sqrt(len(problems)))

    assert shortfall_in_errors(baselines.modsel) < 3 < shortfall_in_errors(baselines.yk_base)


def test_ranks_worked_by_hand():
    assert [baselines.conformal_rank(9, alpha) for alpha in (0.5, 0.7, 0.1)] == [5, 3, 9]
    assert baselines.adjusted_rank(400, 10, 0.1) == 392
    assert baselines.adjusted_rank(2064, 6, 0.1) == 1924


@pytest.mark.parametrize(
    ("intervals", "covered", "size"),
    [
        ([[2, 5], [0, 3], [2.5, 2.75]], 1, 5),
        ([[5, 6], [0, 1], [math.inf, -math.inf]], 0, 2),
        ([[-math.inf, math.inf], [-math.inf, math.inf], [0, 1]], 1, math.inf),
        ([[9, 1]], 0, 0),
    ],
)
def test_a_union_counts_overlaps_once(intervals, covered, size):
    sets = torch.tensor([intervals], dtype=torch.float64)
    assert measure(sets, torch.tensor([4.0])) == (covered, size)


def test_masks_are_measured_in_labels():
    masks = torch.tensor([[True, True, False], [False, False, True]])
    assert measure(masks, torch.tensor([1, 0])) == (0.5, 1.5)
