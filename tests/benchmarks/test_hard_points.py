"""The interval score, the fifths, the simple rivals, and the command that compares by them."""

import json
import math

import numpy as np
import pytest
import torch

import torchstable as ts
from benchmarks.batch.baselines import Problem
from benchmarks.batch.hard_points import main
from benchmarks.batch.measures import FIFTHS, INTERVAL_SCORE, measure_trial
from benchmarks.batch.simple import simple_rivals
from benchmarks.batch.trials import Trial


def test_the_measures_against_values_worked_by_hand():
    """The disagreement falls from point to point, and the level rises."""
    level = torch.arange(5.0)
    forecasts = torch.stack([level - (5 - level), level + (5 - level)], 1)
    targets, empty = torch.tensor([0.5, 2.5, 0.5, 5, 0.5]), [math.inf, -math.inf]
    first = torch.tensor([[0, 1], [0, 1], [0, 1], empty, [0, 1]])
    second = torch.tensor([empty, [3, 4], empty, empty, empty])
    trial = Trial(0, 0, forecasts, targets, forecasts, targets, "absolute")
    found = measure_trial(torch.stack([first, second], 1), trial, 0.1)
    assert found[INTERVAL_SCORE] == pytest.approx((5 + 20 * (0.5 + 2)) / 5)
    assert found[FIFTHS] == (1, 0, 1, 0, 1, 1, 0, 1, 0, 1)


def test_the_mean_by_deviation_is_split_conformal_in_that_unit():
    values = torch.randn(29, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    forecasts, targets = values[:, 1:], values[:, 0]
    trial = Trial(0, 0, forecasts[:19], targets[:19], forecasts[19:], targets[19:], "absolute")
    found = simple_rivals(Problem(trial, 0.1))
    assert len(found) == 2 * 5
    means, deviations = forecasts.mean(1), forecasts.std(1)
    threshold = ((targets - means).abs() / deviations)[:19].sort().values[17]
    upper = (means + threshold * deviations)[19:]
    torch.testing.assert_close(found["Mean, by deviation"][:, 0, 1], upper, rtol=0, atol=0.05)


def test_quick_run(tmp_path):
    random = np.random.default_rng(0)
    scales = np.exp(random.normal(size=(1500, 1)))
    values = scales * random.normal(size=(1500, 7))
    file = tmp_path / "matbench_dielectric.npz"
    np.savez(file, predictions=0.3 * values[:, 1:], targets=values[:, 0])
    output = tmp_path / "out.json"
    with ts.use_backend("reference"):  # So few points are not worth compiling a kernel for.
        main(["--quick", "--only", "dielectric", "--data", str(tmp_path), "--json", str(output)])
    (row,) = json.loads(output.read_text())["tables"]["300 points, α = 0.1"]
    assert row["Best simple rival"].endswith("by deviation")
    default, narrow = (row[name].split(" / ") for name in ("Default", 'objective="width"'))
    assert float(default[0]) < float(narrow[0])
