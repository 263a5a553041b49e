"""Tempting ways to lose coverage, which the audit must catch, and the corrections of two."""

from collections.abc import Iterator
from functools import partial

import torchstable as ts
from benchmarks.audit.cases import (
    ALPHA,
    Case,
    Check,
    adaminse_coverage,
    head_coverage,
    rank_coverage,
)
from benchmarks.audit.generators import GENERATORS
from benchmarks.audit.positions import position_coverage


class Naive(ts.Smallest):
    """The smallest set, with no price paid for choosing it."""

    def required_base_alpha(self, alpha: float, num_candidates: int) -> float:
        return alpha


def coverage_controls() -> Iterator[Check]:
    control = partial(Check, promised=1 - ALPHA, must_fail=True)
    naive = Case("", "", "scaled", {"selector": Naive(), "recalibrate": False})
    yield control(
        "naive smallest set, worst case", partial(head_coverage, naive, GENERATORS["worst case"])
    )
    unblended = Case("", "", "scaled", {"blend": False})
    flattened = partial(position_coverage, unblended, "mean", is_flattened=True)
    yield control("positions taken as points", flattened, quick_runs=6000, full_runs=6000)
    yield control("AdaMinSE, the paper's bound", adaminse_coverage)
    true_bound = 1 - ts.AdaMinSE(ALPHA, 0.05).miscoverage_bound(0.05, 100)
    yield Check("AdaMinSE, corrected bound", adaminse_coverage, true_bound)
    yield control("recalibration, the paper's rank", partial(rank_coverage, False))
    yield Check("recalibration, corrected rank", partial(rank_coverage, True), 1 - ALPHA)
