"""The standard errors, and the command from end to end."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

from benchmarks.batch import rivals
from benchmarks.batch.__main__ import main
from benchmarks.batch.data import TABLES
from benchmarks.batch.summary import RATIOS, by_fit, estimate, method_tables, ratio, ratio_table
from benchmarks.batch.trials import Setting, Trial


def test_more_splits_of_the_same_fits_do_not_shrink_the_error():
    outcomes = [(0, {"A": (0.9, 1.0)}), (1, {"A": (0.9, 3.0)})]
    assert estimate(by_fit(outcomes * 50)["A"][:, 1]) == pytest.approx((2, 1))


def test_the_error_of_a_ratio_uses_the_pairing():
    bottom = np.array([1.0, 3.0])
    assert ratio(2 * bottom, bottom) == (2, 0)
    assert ratio(np.array([2.0, 2.0]), bottom) == pytest.approx((1, 0.5))


def test_ratios_are_taken_to_the_valid_rival_that_is_best_on_average():
    sizes = {"Auto": [1, 1], "Auto, 4 models": [3, 3], "YK-Base": [1, 1], "Naive smallest": [1, 1]}
    sizes |= {"CSA": [2, 2], "Best single": [1, 9], "Mean ensemble": [4, 4], "Recal": [1, 1]}
    results = {name: np.column_stack([[0.8, 0.9], size]) for name, size in sizes.items()}
    (row,) = ratio_table({Setting("cifar100"): results})
    assert row["Best valid rival"] == "CSA"
    columns = ("Auto / best", "Auto / single or mean", "Auto, 4 models / Auto")
    assert [row[column]["ratio"] for column in columns] == [0.5, 0.25, 3]
    assert str(row["Auto's coverage"]) == "85.0 ± 5.0%"


def test_rivals_are_run_again_only_when_something_changes(tmp_path, monkeypatch):
    values = torch.randn(80, 4, generator=torch.Generator().manual_seed(0))
    trial = Trial(
        0, 0, values[:40, 1:], values[:40, 0], values[40:, 1:], values[40:, 0], "absolute"
    )
    first = rivals.cached_rivals(trial, 0.1, tmp_path)
    monkeypatch.setattr(rivals, "evaluate_rivals", lambda *_: {"Fresh": (0.0, 0.0)})
    assert rivals.cached_rivals(trial, 0.1, tmp_path) == first
    assert "Fresh" in rivals.cached_rivals(trial, 0.2, tmp_path)
    assert "Fresh" in rivals.cached_rivals(replace(trial, seed=1), 0.1, tmp_path)
    assert "Fresh" in rivals.cached_rivals(
        replace(trial, test_targets=values[:40, 0]), 0.1, tmp_path
    )
    monkeypatch.setattr(rivals, "_source", lambda: b"edited")
    assert "Fresh" in rivals.cached_rivals(trial, 0.1, tmp_path)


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
    only = ["--only", "synthetic-heterogeneous-n400-K5", "digits-cautious", "bike-hom"]
    files = ["--json", "out.json", "--figure", "out.png", "--page", "out.md"]
    main(["--quick", *only, "--alpha", "0.1", *files])

    assert "Skipping bike-homogeneous" in capsys.readouterr().err
    tables = json.loads((tmp_path / "out.json").read_text())["tables"]
    tables = {title.removesuffix(", α = 0.1"): rows for title, rows in tables.items()}
    assert ["Auto, 4 models / Auto" in row for row in tables[RATIOS]] == [False, True, True]
    digits = {row["Method"]: row["digits-cautious"] for row in tables["Classification"]}
    assert digits["Auto"]["size"] < digits["Best single"]["size"] / 2
    synthetic = {row["Method"]: row["K = 5"] for row in tables["Synthetic, heterogeneous, n = 400"]}
    # Two trials that calibrate on 200 points or more have a standard error below 0.016.
    assert synthetic["Recal"]["coverage"] == pytest.approx(0.9, abs=0.05)
    assert synthetic["Naive smallest"]["size"] < synthetic["Bonferroni"]["size"]
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    page = (tmp_path / "out.md").read_text("utf-8")
    assert f"`python -m benchmarks.batch {' '.join(only)} --alpha 0.1 --quick --page FILE`" in page
    assert f"{digits['Auto']['size']:.3f} ± " in page.partition("## Classification")[2]


def test_a_page_is_replaced_only_if_a_benchmark_wrote_it(tmp_path, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    logits, labels = rng.normal(size=(200, 2, 3)), rng.integers(3, size=200)
    np.savez(tmp_path / "llm_emotion.npz", logits=logits, labels=labels)
    page = tmp_path / "batch.md"
    arguments = [
        "--data",
        tmp_path,
        "--cache",
        tmp_path,
        "--page",
        page,
        "--quick",
        "--only",
        "llm",
    ]

    for method in ("MinSE", "Recal"):
        main([*map(str, arguments), "--methods", method])
        text = page.read_text("utf-8")
        assert f"| {method} " in text.partition("## Classification, α = 0.05")[2]
        assert str(tmp_path) not in text

    page.write_text("My own notes")
    with pytest.raises(SystemExit):
        main(list(map(str, arguments)))
    assert "no benchmark wrote" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--fits", "1"], "--fits must be at least 2"),
        (["--splits", "0"], "--splits must be at least 1"),
        (["--jobs", "0"], "--jobs must be at least 1"),
        (["--alpha", "5"], "--alpha must lie between 0 and 1"),
        (["--methods", "Best"], "invalid choice: 'Best'"),
        (["--page", "."], "it is a folder"),
        (["--only", "iris"], "--only iris matches none of cifar100"),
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
