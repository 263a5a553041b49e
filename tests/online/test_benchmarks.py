"""The parts of the online experiment, and both commands from end to end."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from sklearn.linear_model import LinearRegression, SGDRegressor

from benchmarks import online_steps
from benchmarks.batch.data import DataError
from benchmarks.online import heads, learners, rivals, speed, tasks
from benchmarks.online.__main__ import main
from benchmarks.online.experiment import switches
from benchmarks.online.series import ELEC2, load_elec2, simulate_arma
from torchstable.online import QuantileTracker


@pytest.mark.parametrize("penalty", ["l1", "l2", None])
def test_sgd_is_scikit_learns(penalty):
    series = simulate_arma(range(2), 30)
    model, expected = SGDRegressor(penalty=penalty, alpha=0.1, eta0=0.005), []
    features, targets = series.features[1], series.targets[1]
    for t in range(29):
        model.partial_fit(features[t, None], targets[t, None])
        expected.extend(model.predict(features[t + 1, None]))
    actual = learners.sgd(series, 0.005, **({penalty: 0.1} if penalty else {}))
    np.testing.assert_allclose(actual[1, 1:], expected, atol=1e-12)


def test_rolling_regression_is_scikit_learns():
    series = simulate_arma(range(2), 130)
    features, targets = series.features[1], series.targets[1]
    expected = LinearRegression().fit(features[62:112], targets[62:112]).predict(features[112:124])
    np.testing.assert_allclose(learners.rolling(series, window=50, every=12)[1, 112:124], expected)


def test_arma_has_the_autocorrelation_of_its_coefficients():
    features, targets = simulate_arma(range(20), 2000)
    expected = (1 + 0.9 * 0.1) * (0.9 + 0.1) / (1 + 2 * 0.9 * 0.1 + 0.1**2)
    error = np.sqrt((1 - expected**2) / targets.size)
    assert abs(np.corrcoef(features[..., -1].flat, targets.flat)[0, 1] - expected) < 4 * error


def test_every_forecaster_switches_every_50_steps():
    has_switched = np.diff(switches(0, 170), axis=0) != 0
    assert (has_switched == (np.arange(1, 170) % 50 == 0)[:, None]).all()


def write_elec2(folder, rows):
    lines = [",".join(ELEC2.columns), *(",".join(map(str, row)) for row in rows)]
    (folder / ELEC2.file).write_text("\n".join(lines))
    return replace(ELEC2, rows=len(rows))


def test_elec2_loses_its_constant_start_and_its_other_hours(tmp_path):
    constant = [(0.4, 0, 0, 0, 0, transfer) for transfer in (0.7, 0.7, 0.8, 0.8, 0.8)]
    hours = [(period, 0.1, 0.2, 0.3, 0.4, t / 100) for t in range(7) for period in (0.3, 0.5, 0.6)]
    features, targets = load_elec2(tmp_path, write_elec2(tmp_path, constant + hours))
    assert features.tolist() == [[[0.1, 0.2, 0.3, 0.4, 0, 0.01, 0.02, 0.03, 0.04, 0.05]]]
    assert targets.tolist() == [[0.06]]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((19, 0, 0, 0, 0, 0), "span 0 to 19, not 0 to 1"),
        ((0, 0, 0, 0, 0, "?"), "line 2: transfer is '\\?'"),
        ((0, 0, 0, 0, 0, 0), "only 0 rows"),
    ],
)
def test_other_files_are_refused(tmp_path, row, message):
    with pytest.raises(DataError, match=message):
        load_elec2(tmp_path, write_elec2(tmp_path, [row]))


def test_a_missing_file_is_an_error(tmp_path):
    with pytest.raises(SystemExit, match="does not exist"):
        main(["--data", str(tmp_path)])


def test_the_quick_experiment(tmp_path):
    main(["--quick", "--json", str(tmp_path / "out.json")])
    tuned, bounds = json.loads((tmp_path / "out.json").read_text())["tables"].values()
    assert [row["Setting"] for row in tuned] == ["ARMA, in the paper"] * 2 + ["ARMA"] * 2
    assert all(0.7 < row["Ratio"] < 1.3 for row in tuned)
    assert len(bounds[0]) == 8


def test_the_quick_timing(tmp_path):
    threads = str(torch.get_num_threads())
    speed.main(["--quick", "--threads", threads, "--json", str(tmp_path / "out.json")])
    rows, replays = json.loads((tmp_path / "out.json").read_text())["tables"].values()
    assert [row["Selector"] for row in rows] == list(speed.CASES)
    assert [row["Score"] for row in replays] == list(speed.HEADS)


def test_the_quick_timing_of_steps():
    rows = online_steps.rows(is_quick=True, device=torch.device("cpu"))
    assert [row["input"] for row in rows] == ["1 x 4", "100 x 4", "1 x 4 x 10", "100 x 4 x 10"]
    assert all(list(row) == ["call", "input", "µs", "call / plain"] for row in rows)


def test_the_plain_steps_are_trackers_that_reach_their_level():
    steps, streams, cpu = 500, 50, torch.device("cpu")
    regressor = online_steps.plain_regressor(streams, cpu)
    classifier = online_steps.plain_classifier(streams, cpu)
    misses = []
    for _ in range(steps):
        targets, labels = torch.randn(streams), torch.randint(10, (streams,))
        lower, upper = regressor(torch.randn(streams, 4), targets).unbind(-1)
        sets = classifier(torch.randn(streams, 4, 10), labels)
        is_outside = (targets < lower) | (upper < targets)
        misses.append(torch.stack([is_outside, ~sets[range(streams), labels]]))
    rates = torch.stack(misses)[-150:].double().mean((0, 2))
    assert rates.tolist() == pytest.approx([0.1, 0.1], abs=4 * (0.09 / (150 * streams)) ** 0.5)


def test_the_rival_tracker_is_the_librarys():
    scores = np.random.default_rng(0).exponential(size=(60, 1))
    scores[[5, 20]] = np.nan
    tracker, met = QuantileTracker(1, 0.1, step=0.3, delay=2), []
    for late in np.concatenate([np.full((2, 1), np.nan), scores[:-2]]):
        met.append(float(tracker.thresholds))
        tracker.update_scores(late[None])
    np.testing.assert_allclose(rivals.tracker(scores, 0.1, 2, 0.3)[:, 0], met, atol=1e-12)


@pytest.mark.parametrize("rival", [rivals.dtaci, partial(rivals.pid, rate=0.1, gain=1.0)])
def test_a_rival_follows_a_shift_and_never_sees_a_label_early(rival):
    scores = np.random.default_rng(0).exponential(size=(1000, 8))
    scores[500:] *= 3
    thresholds = rival(scores, 0.1, 3)
    assert abs((scores > thresholds)[100:].mean() - 0.1) < 4 * np.sqrt(0.09 / 7200)
    scores[50] = 1e3
    is_changed = (rival(scores[:70], 0.1, 3) != thresholds[:70]).any(1)
    assert is_changed.argmax() == 54


def test_the_interval_score_by_hand():
    task = tasks.Task("", None, torch.tensor([[9.0], [1.0], [np.nan], [5.0]]), start=1)
    result = heads.judge(task, torch.tensor([0.0, 2.0]).expand(4, 1, 2))
    assert result == (0.5, {"Width": 2.0, "Interval score": 2 + 20 * 3 / 2})


def test_the_quick_comparison(tmp_path):
    heads.main(["--quick", "--page", str(tmp_path / "out.md")])
    assert (tmp_path / "out.md").read_text(encoding="utf-8").count("| Mean, DtACI") == 5


def test_the_comparison_names_a_missing_or_foreign_file(tmp_path):
    with pytest.raises(SystemExit, match=r"epf_de\.npz does not exist"):
        heads.main(["--data", str(tmp_path)])
    np.savez(tmp_path / "epf_de.npz", other=[1])
    with pytest.raises(SystemExit, match="archive of predictions, targets"):
        heads.main(["--data", str(tmp_path)])
