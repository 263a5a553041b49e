"""The methods that do not use torchstable, and a cache of their results on each trial."""

import functools
import hashlib
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from torch import Tensor

from benchmarks.batch import baselines, candidates, measures, projections, sacp
from benchmarks.batch.baselines import Problem
from benchmarks.batch.trials import Trial, save

RIVALS: dict[str, Callable[[Problem], Tensor]] = {
    "Best single": baselines.best_single,
    "Mean ensemble": baselines.mean_ensemble,
    "Log-mean ensemble": baselines.log_mean_ensemble,
    "Median ensemble": baselines.median_ensemble,
    "Weighted scores": projections.weighted_scores,
    "SACP": sacp.sacp,
    "CSA": projections.csa,
    "Naive smallest": baselines.naive_smallest,
    "YK-Base": baselines.yk_base,
    "YK-Adjust": baselines.yk_adjust,
    "YK-Split": baselines.yk_split,
    "ModSel": baselines.modsel,
}
LABELS_ONLY = ("Log-mean ensemble",)
# Those with a guarantee, and the best single model, which a user might happen to pick.
VALID = tuple(name for name in RIVALS if name not in ("Naive smallest", "YK-Base"))


def evaluate_rivals(trial: Trial, alpha: float) -> dict[str, tuple[float, ...]]:
    """Return the measures of each rival that is defined on the trial."""
    problem = Problem(trial, alpha)
    return {
        name: measures.measure_trial(rival(problem), trial, alpha)
        for name, rival in RIVALS.items()
        if not (trial.is_regression and name in LABELS_ONLY)
    }


def cached_rivals(trial: Trial, alpha: float, cache: Path) -> dict[str, tuple[float, ...]]:
    """Return `evaluate_rivals`, from a file whose name digests its arguments and its code."""
    digest = hashlib.sha256(_source() + repr(alpha).encode())
    for value in vars(trial).values():
        is_tensor = isinstance(value, Tensor)
        digest.update(repr(value.shape if is_tensor else value).encode())
        if is_tensor:
            digest.update(value.contiguous().numpy())
    path = cache / "rivals" / f"{digest.hexdigest()[:24]}.npz"
    if zipfile.is_zipfile(path):
        with np.load(path) as saved:
            rows = map(tuple, saved["rows"].tolist())
            return dict(zip(saved["names"].tolist(), rows, strict=True))
    found = evaluate_rivals(trial, alpha)
    save(path, names=np.array(list(found)), rows=np.array(list(found.values())))
    return found


@functools.cache
def _source() -> bytes:
    modules = baselines, candidates, measures, projections, sacp
    files = [__file__, *(module.__file__ for module in modules)]
    return b"".join(Path(file).read_bytes() for file in files)
