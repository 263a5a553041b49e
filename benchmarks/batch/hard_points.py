"""Compare the default regressor with simple rivals, by interval score and on the hard points.

benchmarks/batch/README.md describes the settings and the measures.
"""

import statistics
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

from benchmarks.batch.__main__ import choose_settings
from benchmarks.batch.baselines import Problem
from benchmarks.batch.data import DataError
from benchmarks.batch.measures import COVERAGE, INTERVAL_SCORE, SIZE, measure_trial
from benchmarks.batch.methods import AUTO, BY_SCORE, evaluate_heads
from benchmarks.batch.simple import BOOSTED, boosted_cqr, simple_rivals
from benchmarks.batch.summary import Results, by_fit, ratio, worst_fifth
from benchmarks.batch.trials import CACHE, DATA, FULL, QUICK, Effort, Setting, settings, trials
from benchmarks.report import Parser, Row

ALPHA = 0.1
POINTS = 300, 2000
FITS, SPLITS, MOST_TESTED = 5, 6, 4000
METHODS = {BY_SCORE: "Default", AUTO: 'objective="width"', BOOSTED: BOOSTED}
LEGEND = (
    "A method's cell is its interval score / its width / the coverage of its worst fifth. The "
    "first two are over the best simple rival's, which is picked in hindsight by interval score. "
    "[The method](../batch/README.md) explains the rest."
)


def run(setting: Setting, effort: Effort, data: Path, cache: Path) -> Results:
    outcomes = []
    for whole in trials(setting, effort, data, cache, ALPHA):
        outputs, targets = whole.test_outputs[:MOST_TESTED], whole.test_targets[:MOST_TESTED]
        trial = replace(whole, test_outputs=outputs, test_targets=targets)
        problem = Problem(trial, ALPHA)
        rivals = simple_rivals(problem) | {BOOSTED: boosted_cqr(problem)}
        found = {name: measure_trial(sets, trial, ALPHA) for name, sets in rivals.items()}
        outcomes.append((trial.fit, found | evaluate_heads(trial, ALPHA, [BY_SCORE, AUTO])))
    return by_fit(outcomes)


def best_simple(results: Results) -> str:
    simple = (name for name in results if name not in METHODS)
    return min(simple, key=lambda name: results[name][:, INTERVAL_SCORE].mean())


def against_best(results: Results, method: str) -> tuple[float, float, float]:
    """Return the interval score and the width over the best simple rival's, and the worst fifth."""
    relative = results[method].mean(0) / results[best_simple(results)].mean(0).clip(min=1e-300)
    return relative[INTERVAL_SCORE], relative[SIZE], worst_fifth(results[method])


def setting_row(setting: Setting, results: Results) -> Row:
    best = best_simple(results)
    _, error = ratio(results[BY_SCORE][:, INTERVAL_SCORE], results[best][:, INTERVAL_SCORE])
    cells = {
        title: "{:.3f} / {:.2f} / {:.3f}".format(*against_best(results, method))
        for method, title in METHODS.items()
    }
    return {
        "Setting": setting.name,
        "Best simple rival": best,
        "Its worst fifth": f"{worst_fifth(results[best]):.3f}",
        **cells,
        "Standard error of the default's score": f"{error:.3f}",
        "Its coverage": f"{results[BY_SCORE][:, COVERAGE].mean():.3f}",
    }


def overall_row(points: int, method: str, results: Sequence[Results]) -> Row:
    scores, widths, fifths = np.array([against_best(each, method) for each in results]).T
    return {
        "Points": str(points),
        "Method": METHODS[method],
        "Mean score": f"{statistics.fmean(scores):.3f}",
        "Highest score": f"{scores.max():.3f}",
        "Mean width": f"{statistics.fmean(widths):.3f}",
        "Lowest worst fifth": f"{fifths.min():.3f}",
    }


def all_tables(results: Mapping[Setting, Results]) -> dict[str, list[Row]]:
    overall, tables = [], {}
    for points in dict.fromkeys(setting.calibration for setting in results):
        own = {each: found for each, found in results.items() if each.calibration == points}
        overall += [overall_row(points, method, list(own.values())) for method in METHODS]
        tables[f"{points:,} points, α = {ALPHA}"] = [setting_row(*item) for item in own.items()]
    return {f"Over all settings, α = {ALPHA}": overall} | tables


def main(argv: Sequence[str] | None = None) -> None:
    parser = Parser(__name__, __doc__)
    add = parser.add_argument
    add("--data", type=Path, default=DATA, metavar="DIR", help=f"data or wheels (default: {DATA})")
    add("--cache", type=Path, default=CACHE, metavar="DIR", help=f"model fits (default: {CACHE})")
    add("--only", nargs="+", default=[], metavar="TEXT", help="settings with any TEXT in the name")
    add("--quick", action="store_true", help="two trials with few points, to check that it runs")
    add("--splits", type=int, default=SPLITS, help=f"splits for each fit (default: {SPLITS})")
    add("--jobs", type=int, default=1, help="settings to run at once (default: 1)")
    args = parser.parse_args(argv)
    if min(args.splits, args.jobs) < 1:
        parser.error(f"--splits and --jobs must be at least 1, got {args.splits} and {args.jobs}")
    real = [each for each in settings() if each.score != "lac" and each.data != "synthetic"]
    try:
        real = choose_settings(real, args.only, args.data)
    except DataError as error:
        sys.exit(f"error: {error}")

    effort = QUICK if args.quick else replace(FULL, fits=FITS, splits=args.splits)
    counts = POINTS[:1] if args.quick else POINTS
    chosen = [replace(setting, calibration=points) for points in counts for setting in real]
    found = Parallel(args.jobs, return_as="generator")(
        delayed(run)(setting, effort, args.data, args.cache) for setting in chosen
    )
    results = dict(zip(chosen, tqdm(found, total=len(chosen), unit="setting"), strict=True))
    parser.report(args, all_tables(results), LEGEND)


if __name__ == "__main__":
    main()
