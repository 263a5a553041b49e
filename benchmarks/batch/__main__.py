"""Compare ways to select among conformal sets and to combine them; see benchmarks/batch/README.md.

Each cell holds the mean size and, in brackets, the coverage, both with one standard error.
The regressors aim at the mean width here, as in the paper.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from joblib import Parallel, delayed
from tqdm import tqdm

from benchmarks.batch.data import DataError, MissingDataError
from benchmarks.batch.methods import AUTO, HEADS
from benchmarks.batch.running import run_setting
from benchmarks.batch.summary import Results, all_tables
from benchmarks.batch.trials import (
    CACHE,
    DATA,
    FULL,
    QUICK,
    Effort,
    Setting,
    load_data,
    settings,
)
from benchmarks.report import Parser, writable

ALPHAS = [0.1, 0.05]
LEGEND = (
    "A method's cell is its mean size ± standard error (coverage ± standard error). For "
    "intervals, the interval score and the coverage of the worst fifth follow. "
    "[The method](../batch/README.md) explains the rows."
)


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    effort = QUICK if args.quick else FULL
    counts = {name: n for name in ("fits", "splits") if (n := getattr(args, name)) is not None}
    effort = replace(effort, **counts)
    _check(parser, args, effort)
    try:
        chosen = choose_settings(settings(effort), args.only, args.data)
    except DataError as error:
        sys.exit(f"error: {error}")

    results = {alpha: _run(chosen, effort, alpha, args) for alpha in args.alpha or ALPHAS}
    tables = all_tables(results)
    parser.report(args, tables, LEGEND)
    if args.figure:
        from benchmarks.batch.figure import draw

        draw(results, args.figure)


def _parser() -> Parser:
    parser = Parser(__name__, __doc__)
    add = parser.add_argument
    add("--data", type=Path, default=DATA, metavar="DIR", help=f"data or wheels (default: {DATA})")
    kept = f"model fits and the rivals' results (default: {CACHE})"
    add("--cache", type=Path, default=CACHE, metavar="DIR", help=kept)
    add("--only", nargs="+", default=[], metavar="TEXT", help="settings with any TEXT in the name")
    add("--alpha", nargs="+", type=float, help=f"miscoverage levels (default: {ALPHAS})")
    heads = f"heads to run besides the rivals and {AUTO} (default: {'; '.join(HEADS)})"
    add("--methods", nargs="+", choices=HEADS, metavar="NAME", help=heads)
    add("--quick", action="store_true", help="few rows, trees and trials, to check that it runs")
    add("--fits", type=int, help=f"model fits for each setting (default: {FULL.fits})")
    add("--splits", type=int, help=f"calibration splits for each fit (default: {FULL.splits})")
    add("--jobs", type=int, default=1, help="settings to run at once (default: 1)")
    add("--figure", type=writable, metavar="FILE", help="also draw the results here")
    return parser


def _check(parser: argparse.ArgumentParser, args: argparse.Namespace, effort: Effort) -> None:
    """Refuse now what would otherwise fail after minutes of work."""
    if effort.fits < 2:
        parser.error(f"--fits must be at least 2 for a standard error, got {effort.fits}")
    if effort.splits < 1:
        parser.error(f"--splits must be at least 1, got {effort.splits}")
    if args.jobs < 1:
        parser.error(f"--jobs must be at least 1, got {args.jobs}")
    for alpha in args.alpha or ():
        if not 0 < alpha < 1:
            parser.error(f"--alpha must lie between 0 and 1, got {alpha}")
    names = [setting.name for setting in settings(effort)]
    for text in args.only:
        if not any(text in name for name in names):
            parser.error(f"--only {text} matches none of {', '.join(names)}")
    if args.data != DATA and not args.data.is_dir():
        parser.error(f"--data must be a folder, got {args.data}")


def choose_settings(offered: Sequence[Setting], only: Sequence[str], data: Path) -> list[Setting]:
    """Return the settings asked for, less those that lack their data. Bad data is an error."""
    chosen = []
    for setting in offered:
        if only and not any(text in setting.name for text in only):
            continue
        try:
            load_data(setting, data)
        except MissingDataError as error:
            print(f"Skipping {setting.name}: {error}", file=sys.stderr)
        else:
            chosen.append(setting)
    if not chosen:
        raise DataError("none of the chosen settings has its data")
    return chosen


def _run(
    chosen: Sequence[Setting], effort: Effort, alpha: float, args: argparse.Namespace
) -> dict[Setting, Results]:
    heads = [name for name in HEADS if name == AUTO or name in (args.methods or HEADS)]
    found = Parallel(args.jobs, return_as="generator")(
        delayed(run_setting)(setting, alpha, effort, heads, args.data, args.cache)
        for setting in chosen
    )
    return dict(zip(chosen, tqdm(found, f"α = {alpha}", len(chosen), unit="setting"), strict=True))


if __name__ == "__main__":
    main()
