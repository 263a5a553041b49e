"""Turn the trials' results into means with standard errors, and those into tables."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from benchmarks.batch.data import TABLES
from benchmarks.batch.measures import COVERAGE, FIFTHS, INTERVAL_SCORE, SIZE
from benchmarks.batch.methods import AUTO, FEW_MODELS, NO_BLEND
from benchmarks.batch.rivals import VALID
from benchmarks.batch.trials import Setting
from benchmarks.report import Row

SIMPLE = ("Best single", "Mean ensemble")
RATIOS = "Size of the default over its rivals"

# For each method, the measures [F, M] of F independent fits.
Results = Mapping[str, np.ndarray]


class Cell(dict):
    """Numbers for the JSON file that print as one short text. JSON has null for infinity."""

    def __init__(self, text: str, **numbers: float) -> None:
        super().__init__({name: x if math.isfinite(x) else None for name, x in numbers.items()})
        self.text = text

    def __str__(self) -> str:
        return self.text


def by_fit(outcomes: Sequence[tuple[int, Mapping[str, tuple[float, ...]]]]) -> Results:
    """Average the trials of each fit. They share their models, so they count as one sample."""
    grouped = defaultdict(lambda: defaultdict(list))
    for fit, outcome in outcomes:
        for method, measures in outcome.items():
            grouped[method][fit].append(measures)
    return {
        method: np.array([np.mean(rows, axis=0) for rows in fits.values()])
        for method, fits in grouped.items()
    }


def estimate(samples: np.ndarray) -> tuple[float, float]:
    """Return the mean of independent samples and its standard error."""
    if np.isinf(samples).any():
        return math.inf, math.nan
    return float(samples.mean()), float(samples.std(ddof=1) / math.sqrt(len(samples)))


def ratio(top: np.ndarray, bottom: np.ndarray) -> tuple[float, float]:
    """Return the ratio of the means of paired samples, with its error by the delta method."""
    if np.isinf(top).any() or np.isinf(bottom).any():
        return float(top.mean()) / float(bottom.mean()), math.nan
    value = float(top.mean() / bottom.mean())
    return value, estimate((top - value * bottom) / bottom.mean())[1]


def worst_fifth(samples: np.ndarray) -> float:
    """Return the least of the fifths' coverages, each averaged over the fits."""
    return float(samples[:, FIFTHS].mean(0).min())


def best_of(results: Results, rivals: Sequence[str] = VALID) -> str:
    """Return the rival whose sets are smallest on average."""
    return min(
        (name for name in rivals if name in results), key=lambda n: results[n][:, SIZE].mean()
    )


def size_ratio(results: Results, method: str, other: str) -> tuple[float, float]:
    return ratio(results[method][:, SIZE], results[other][:, SIZE])


def all_tables(results: Mapping[float, Mapping[Setting, Results]]) -> dict[str, list[Row]]:
    """Return every table at every level, the ratios first."""
    tables = {f"{RATIOS}, α = {alpha}": ratio_table(found) for alpha, found in results.items()}
    for alpha, found in results.items():
        tables |= {f"{title}, α = {alpha}": rows for title, rows in method_tables(found).items()}
    return tables


def method_tables(results: Mapping[Setting, Results]) -> dict[str, list[Row]]:
    """Return tables with a row for each method and a column for each of a few settings."""
    tables = defaultdict(dict)
    for setting, methods in results.items():
        title, column = _place(setting)
        for method, samples in methods.items():
            tables[title].setdefault(method, {"Method": method})[column] = _result_cell(samples)
    return {title: list(rows.values()) for title, rows in tables.items()}


def ratio_table(results: Mapping[Setting, Results]) -> list[Row]:
    """Compare the default with its best valid rival, and its restricted forms with the default."""
    rows = []
    for setting, found in results.items():
        best = best_of(found)
        coverage, error = estimate(found[AUTO][:, COVERAGE])
        text = f"{100 * coverage:.1f} ± {100 * error:.1f}%"
        row = {
            "Setting": setting.name,
            "Best valid rival": best,
            "Auto / best": _ratio_cell(found, AUTO, best),
            "Auto / single or mean": _ratio_cell(found, AUTO, best_of(found, SIMPLE)),
            "Auto's coverage": Cell(text, coverage=coverage, error=error),
        }
        for method in (NO_BLEND, FEW_MODELS):
            if method in found:
                row[f"{method} / Auto"] = _ratio_cell(found, method, AUTO)
        rows.append(row)
    return rows


def _place(setting: Setting) -> tuple[str, str]:
    form = ", point forecasts" if setting.points else ""
    if setting.data in TABLES:
        return f"Real data, {setting.variant}{form}", setting.data
    if setting.data == "synthetic":
        title = f"Synthetic, {setting.variant}{form}, n = {setting.calibration}"
        return title, f"K = {setting.models}"
    return "Classification" if setting.score == "lac" else "Published forecasts", setting.name


def _ratio_cell(results: Results, method: str, other: str) -> Cell:
    value, error = size_ratio(results, method, other)
    return Cell(f"{value:.3f} ± {error:.3f}", ratio=value, error=error)


def _result_cell(samples: np.ndarray) -> Cell:
    coverage, coverage_error = estimate(samples[:, COVERAGE])
    size, size_error = estimate(samples[:, SIZE])
    text = f"{size:.3f} ± {size_error:.3f}" if math.isfinite(size) else "inf"
    text += f" ({100 * coverage:.1f} ± {100 * coverage_error:.1f}%)"
    of_intervals = {}
    if samples.shape[1] > INTERVAL_SCORE:
        score, fifth = float(samples[:, INTERVAL_SCORE].mean()), worst_fifth(samples)
        text += f", {score:.3f}, {100 * fifth:.0f}%"
        of_intervals = {"interval_score": score, "worst_fifth": fifth}
    return Cell(
        text,
        size=size,
        size_error=size_error,
        coverage=coverage,
        coverage_error=coverage_error,
        **of_intervals,
    )
