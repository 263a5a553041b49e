"""Run every method on the trials of one setting."""

from collections.abc import Sequence
from pathlib import Path

from benchmarks.batch.methods import evaluate_heads
from benchmarks.batch.rivals import cached_rivals
from benchmarks.batch.summary import Results, by_fit
from benchmarks.batch.trials import Effort, Setting, trials


def run_setting(
    setting: Setting, alpha: float, effort: Effort, heads: Sequence[str], data: Path, cache: Path
) -> Results:
    outcomes = [
        (trial.fit, cached_rivals(trial, alpha, cache) | evaluate_heads(trial, alpha, heads))
        for trial in trials(setting, effort, data, cache, alpha)
    ]
    return by_fit(outcomes)
