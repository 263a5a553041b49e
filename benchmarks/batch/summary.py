"""Turn the trials' results into means with standard errors, and those into tables."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from benchmarks.batch.data import TABLES
from benchmarks.batch.trials import Setting
from benchmarks.report import Row

RIVALS = ("ModSel", "Best single", "Mean ensemble")
RATIOS = "Size of the default over its rivals"

# For each method, the (coverage, size) [F, 2] of F independent fits.
Results = Mapping[str, np.ndarray]


class Cell(dict):
    """Numbers for the JSON file that print as one short text. JSON has null for infinity."""

    def __init__(self, text: str, **numbers: float) -> None:
        super().__init__({name: x if math.isfinite(x) else None for name, x in numbers.items()})
        self.text = text

    def __str__(self) -> str:
        return self.text


def by_fit(outcomes: Sequence[tuple[int, Mapping[str, tuple[float, float]]]]) -> Results:
    """Average the trials of each fit. They share their models, so they count as one sample."""
    grouped = defaultdict(lambda: defaultdict(list))
    for fit, outcome in outcomes:
        for method, pair in outcome.items():
            grouped[method][fit].append(pair)
    return {
        method: np.array([np.mean(pairs, axis=0) for pairs in fits.values()])
        for method, fits in grouped.items()
    }


def estimate(samples: np.ndarray) -> tuple[float, float]:
    """Return the mean of independent samples and its standard error."""
    if np.isinf(samples).any():
        return math.inf, math.nan
    return float(samples.mean()), float(samples.std(ddof=1) / math.sqrt(len(samples)))


def ratio(top: np.ndarray, bottom: np.ndarray) -> tuple[float, float]:
    """Return the ratio of the means of paired samples, with its error by the delta method."""
    value = float(top.mean() / bottom.mean())
    return value, estimate((top - value * bottom) / bottom.mean())[1]


def method_tables(results: Mapping[Setting, Results]) -> dict[str, list[Row]]:
    """Return tables with a row for each method and a column for each of a few settings."""
    tables = defaultdict(dict)
    for setting, methods in results.items():
        title, column = _place(setting)
        for method, samples in methods.items():
            tables[title].setdefault(method, {"Method": method})[column] = _result_cell(samples)
    return {title: list(rows.values()) for title, rows in tables.items()}


def ratio_table(results: Mapping[Setting, Results], methods: Sequence[str]) -> list[Row]:
    """Compare the methods' sizes with ModSel's, and with the rival that is best on average."""
    rows = []
    for setting, found in results.items():
        sizes = {method: samples[:, 1] for method, samples in found.items()}
        _, best = min((sizes[rival].mean(), rival) for rival in RIVALS)
        row = {"Setting": setting.name, "Best rival": best}
        for method in methods:
            for label, rival in (("ModSel", "ModSel"), ("best", best)):
                value, error = ratio(sizes[method], sizes[rival])
                text = f"{value:.3f} ± {error:.3f}"
                row[f"{method} / {label}"] = Cell(text, ratio=value, error=error)
        rows.append(row)
    return rows


def _place(setting: Setting) -> tuple[str, str]:
    if setting.data in TABLES:
        return f"Real data, {setting.variant}", setting.data
    if setting.data == "synthetic":
        return f"Synthetic, {setting.variant}, n = {setting.calibration}", f"K = {setting.models}"
    return "Classification", setting.name


def _result_cell(samples: np.ndarray) -> Cell:
    (coverage, coverage_error), (size, size_error) = map(estimate, samples.T)
    text = f"{size:.3f} ± {size_error:.3f}" if math.isfinite(size) else "inf"
    return Cell(
        f"{text} ({100 * coverage:.1f} ± {100 * coverage_error:.1f}%)",
        size=size,
        size_error=size_error,
        coverage=coverage,
        coverage_error=coverage_error,
    )
