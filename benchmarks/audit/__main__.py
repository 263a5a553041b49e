"""Promised against observed coverage, for every selector, route, score and vote.

It exits with 1 if a promise falls short, or if a control does not.
"""

import math
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from benchmarks.audit.cases import ALPHA, Case, cases, head_coverage
from benchmarks.audit.controls import coverage_controls
from benchmarks.audit.decisions import decision_checks
from benchmarks.audit.drift import drift_checks
from benchmarks.audit.generators import GENERATORS
from benchmarks.audit.positions import PROMISES, position_cases, position_coverage
from benchmarks.report import Parser

# Each of these functions yields the rows of one table, as `Check`s.
CHECKS = {
    "Controls": coverage_controls,
    "Given choices, p-values and confidence": decision_checks,
    "Streams that never raise a false alarm": drift_checks,
}

SHORT_BY = 3.3  # Standard errors. A shortfall of 0.002 is five of them.
WANTED_ERROR, CLEAR_BY = 0.0004, 10

NOTE = (
    "A cell gets runs until its standard error is 0.0004, or it is 10 of them from the promise. "
    "One that is 3.3 below is marked SHORT. There are 4 models and 99 calibration points. *Benign* "
    "models are independent, *tied* ones lie on a coarse grid, and a *tiny sample* has 19 points. "
    "In the *worst case*, one model at a time is badly wrong, and it has the smallest set."
)


class Estimate(NamedTuple):
    promised: float
    observed: float
    error: float

    def is_short(self) -> bool:
        return self.observed < self.promised - SHORT_BY * self.error

    def __str__(self) -> str:
        return f"{self.observed:.4f}" + (" SHORT" if self.is_short() else "")


def estimate(
    coverage: Callable[[int], Tensor], promised: float, runs: int, is_quick: bool
) -> Estimate:
    """Add runs until the standard error is small, or the result is far from the promise."""
    rates = coverage(runs)
    while True:
        observed, error = float(rates.mean()), float(rates.std()) / math.sqrt(len(rates))
        if is_quick or error <= WANTED_ERROR or abs(observed - promised) > CLEAR_BY * error:
            return Estimate(promised, observed, error)
        rates = torch.cat([rates, coverage(runs)])


def main() -> int:
    parser = Parser(__name__, __doc__)
    parser.add_argument("--quick", action="store_true", help="few runs: finds only gross faults")
    options = parser.parse_args()
    torch.manual_seed(0)
    # These are on purpose here.
    warnings.filterwarnings("ignore", ".*(too few|AdaMinSE may miss|will hold everything)")
    measure = partial(estimate, is_quick=options.quick)

    runs, faults = 60 if options.quick else 2000, 0

    def row(case: Case, coverages: dict[str, Callable[[int], Tensor]]) -> dict[str, object]:
        nonlocal faults
        found = {name: measure(coverage, 1 - ALPHA, runs) for name, coverage in coverages.items()}
        faults += sum(each.is_short() for each in found.values())
        error = max(each.error for each in found.values())
        settings = {
            "route": case.route,
            "rule": case.rule,
            "score": case.score,
            "promised": 1 - ALPHA,
        }
        return (
            settings
            | {name: str(each) for name, each in found.items()}
            | {"largest error": f"{error:.4f}"}
        )

    rows = [
        row(
            case,
            {
                name: partial(head_coverage, case, generator)
                for name, generator in GENERATORS.items()
            },
        )
        for case in tqdm(list(cases()), "Auditing points", disable=None)
    ]
    with_positions = [
        row(
            case,
            {"mean, from 0.3 by at": partial(position_coverage, case, "mean", level=0.3)}
            | {
                promise: partial(position_coverage, case, promise)
                for promise in PROMISES
                if (case.route, promise) != ("stability", "all")
            },
        )
        for case in tqdm(list(position_cases()), "Auditing positions", disable=None)
    ]

    tables = {"Observed coverage": rows, "With positions": with_positions}
    for title, checks in CHECKS.items():
        tables[title] = []
        for check in checks():
            result = measure(check.outcomes, check.promised, check.runs(options.quick))
            faults += result.is_short() != check.must_fail
            tables[title].append(
                {
                    "check": check.name,
                    "promised": check.promised,
                    "observed": str(result),
                    "error": f"{result.error:.4f}",
                    "must fall short": "yes" if check.must_fail else "no",
                }
            )

    parser.report(options, tables, NOTE)
    print(f"\n{faults} faults")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
