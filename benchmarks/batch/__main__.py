"""Compare ways to select among conformal sets at 90% coverage; see docs/experiments.md.

Each cell holds the mean size and, in brackets, the coverage, both with one standard error.
"""

import argparse
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from benchmarks.batch.data import DataError, MissingDataError
from benchmarks.batch.methods import AUTO, evaluate
from benchmarks.batch.summary import RATIOS, Results, by_fit, method_tables, ratio_table
from benchmarks.batch.trials import (
    CACHE,
    DATA,
    FULL,
    QUICK,
    Effort,
    Setting,
    load_data,
    settings,
    trials,
)
from benchmarks.report import Row, add_json_option, report, table


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    effort = QUICK if args.quick else FULL
    counts = {name: n for name in ("fits", "splits") if (n := getattr(args, name)) is not None}
    effort = replace(effort, **counts)
    _check(parser, args, effort)
    try:
        chosen = _choose(settings(effort), args.only, args.data)
    except DataError as error:
        sys.exit(f"error: {error}")

    results = _run(chosen, effort, args.data, args.cache)
    tables = {**method_tables(results), RATIOS: ratio_table(results, AUTO)}
    print("Cells: mean size ± standard error (coverage ± standard error)")
    report(tables, args.json)
    if args.page:
        args.page.write_text(fill_page(args.page.read_text("utf-8"), tables), "utf-8")
    if args.figure:
        from benchmarks.batch.figure import draw

        draw(results, args.figure)


def fill_page(page: str, tables: Mapping[str, Sequence[Row]]) -> str:
    """Put each table between the lines `<!-- table: TITLE -->` and `<!-- end -->` of a page."""

    def fill(match: re.Match[str]) -> str:
        if match[1] not in tables:
            return match[0]
        return f"<!-- table: {match[1]} -->\n\n{table(tables[match[1]])}\n\n<!-- end -->"

    return re.sub(r"<!-- table: (.+?) -->.*?<!-- end -->", fill, page, flags=re.DOTALL)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.batch", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=DATA, metavar="DIR", help=f"data or wheels (default: {DATA})")
    add("--cache", type=Path, default=CACHE, metavar="DIR", help=f"model fits (default: {CACHE})")
    add("--only", nargs="+", default=[], metavar="TEXT", help="settings with any TEXT in the name")
    add("--quick", action="store_true", help="few rows, trees and trials, to check that it runs")
    add("--fits", type=int, help=f"model fits for each setting (default: {FULL.fits})")
    add("--splits", type=int, help=f"calibration splits for each fit (default: {FULL.splits})")
    add("--figure", type=Path, metavar="FILE", help="also draw the results here")
    add("--page", type=Path, metavar="FILE", help="refresh the marked tables of a Markdown page")
    add_json_option(parser)
    return parser


def _check(parser: argparse.ArgumentParser, args: argparse.Namespace, effort: Effort) -> None:
    """Refuse now what would otherwise fail after minutes of work."""
    if effort.fits < 2:
        parser.error(f"--fits must be at least 2 for a standard error, got {effort.fits}")
    if effort.splits < 1:
        parser.error(f"--splits must be at least 1, got {effort.splits}")
    names = [setting.name for setting in settings(effort)]
    for text in args.only:
        if not any(text in name for name in names):
            parser.error(f"--only {text} matches none of {', '.join(names)}")
    if args.data != DATA and not args.data.is_dir():
        parser.error(f"--data must be a folder, got {args.data}")
    if args.page and not args.page.is_file():
        parser.error(f"--page must be an existing Markdown file, got {args.page}")
    for path in (args.json, args.figure):
        if path and not path.parent.is_dir():
            parser.error(f"cannot write {path}: there is no folder {path.parent}")


def _choose(offered: Sequence[Setting], only: Sequence[str], data: Path) -> list[Setting]:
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
    chosen: Sequence[Setting], effort: Effort, data: Path, cache: Path
) -> dict[Setting, Results]:
    results = {}
    with tqdm(total=len(chosen) * effort.fits * effort.splits, unit="trial") as bar:
        for setting in chosen:
            bar.set_description(setting.name)
            outcomes = []
            for trial in trials(setting, effort, data, cache):
                outcomes.append((trial.fit, evaluate(trial)))
                bar.update()
            results[setting] = by_fit(outcomes)
    return results


if __name__ == "__main__":
    main()
