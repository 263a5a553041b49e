"""The standard errors, and the command from end to end."""

import json

import numpy as np
import pytest
from sklearn.datasets import load_digits

from benchmarks.batch.__main__ import main
from benchmarks.batch.data import TABLES
from benchmarks.batch.summary import RATIOS, by_fit, estimate, method_tables, ratio, ratio_table
from benchmarks.batch.trials import Setting


def test_more_splits_of_the_same_fits_do_not_shrink_the_error():
    outcomes = [(0, {"A": (0.9, 1.0)}), (1, {"A": (0.9, 3.0)})]
    assert estimate(by_fit(outcomes * 50)["A"][:, 1]) == pytest.approx((2, 1))


def test_the_error_of_a_ratio_uses_the_pairing():
    bottom = np.array([1.0, 3.0])
    assert ratio(2 * bottom, bottom) == (2, 0)
    assert ratio(np.array([2.0, 2.0]), bottom) == pytest.approx((1, 0.5))


def test_ratios_are_taken_to_the_rival_that_is_best_on_average():
    sizes = {"Auto": [1, 1], "ModSel": [4, 4], "Best single": [1, 5], "Mean ensemble": [2, 2]}
    results = {name: np.column_stack([[0.9, 0.9], size]) for name, size in sizes.items()}
    (row,) = ratio_table({Setting("cifar100"): results}, ["Auto"])
    assert row["Best rival"] == "Mean ensemble"
    assert (row["Auto / ModSel"]["ratio"], row["Auto / best"]["ratio"]) == (0.25, 0.5)


def test_an_infinite_size_prints_as_such_and_is_valid_json():
    tables = method_tables({Setting("cifar100"): {"A": np.array([[1, np.inf], [0.9, 2]])}})
    cell = tables["Classification"][0]["cifar100"]
    assert str(cell) == "inf (95.0 ± 5.0%)"
    assert json.loads(json.dumps(cell, allow_nan=False))["size"] is None


def test_quick_run(tmp_path, monkeypatch, capsys):
    # MNIST takes seconds to parse, so negatives of the other digits stand in for it.
    images, labels = load_digits(return_X_y=True)
    kinds = [(images / 16, labels), (1 - images / 16, labels)]
    monkeypatch.setattr("benchmarks.batch.specialists._collections", lambda: kinds)
    monkeypatch.setattr("benchmarks.batch.specialists.TRAINING", 200)
    monkeypatch.setattr("benchmarks.batch.specialists.FOREIGN", 20)
    monkeypatch.chdir(tmp_path)
    page = tmp_path / "page.md"
    page.write_text("Before\n<!-- table: Classification -->\nstale\n<!-- end -->\nAfter\n")
    only = ["--only", "synthetic-het", "digits-cautious", "bike-hom"]
    main(["--quick", *only, "--json", "out.json", "--figure", "out.png", "--page", "page.md"])

    assert "Skipping bike-homogeneous" in capsys.readouterr().err
    tables = json.loads((tmp_path / "out.json").read_text())["tables"]
    assert len(tables[RATIOS]) == 2
    digits = {row["Method"]: row["digits-cautious"] for row in tables["Classification"]}
    assert digits["Auto"]["size"] < digits["Best single"]["size"] / 2
    synthetic = {row["Method"]: row["K = 5"] for row in tables["Synthetic, heterogeneous, n = 400"]}
    # Two trials that calibrate on 200 points or more have a standard error below 0.016.
    assert synthetic["Recal"]["coverage"] == pytest.approx(0.9, abs=0.05)
    assert synthetic["Naive smallest"]["size"] < synthetic["Bonferroni"]["size"]
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    before, _, header, *_, after = filter(None, page.read_text("utf-8").splitlines())
    assert (before, after) == ("Before", "After")
    assert "digits-cautious" in header


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--fits", "1"], "--fits must be at least 2"),
        (["--splits", "0"], "--splits must be at least 1"),
        (["--only", "iris"], "--only iris matches none of abalone"),
        (["--data", "nowhere"], "--data must be a folder"),
        (["--figure", "nowhere/out.png"], "there is no folder nowhere"),
        (["--only", "bike"], "none of the chosen settings has its data"),
        (["--data", "."], "abalone.csv: it is empty"),
    ],
)
def test_a_bad_call_stops_before_any_work(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / TABLES["abalone"].file).touch()
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert cause in f"{stop.value} {capsys.readouterr().err}"
    assert not (tmp_path / ".cache").exists()
