"""The ranks that split conformal prediction allows, and the threshold at them."""

import math

import torch
from torch import Tensor

from torchstable._core.checks import check_calibration_size, check_level
from torchstable._core.devices import probability_dtype, widest_float
from torchstable._core.inputs import TensorLike, check_no_nan, with_missing
from torchstable._core.warn import warn

# (n + 1) * alpha is often a whole number that rounding leaves just short.
ROUNDING_GUARD = 1 + 1e-13


def conformal_threshold(scores: TensorLike, alpha: float) -> Tensor:
    """Return the ceil((n + 1) * (1 - alpha))-th smallest of n scores [n, ...], as [...].

    A new exchangeable score exceeds it with probability at most `alpha`. With too few scores it is
    +inf, and a warning says how many are needed. Masked scores are left out.

    Args:
        scores: The calibration points' scores [n, ...]. Each column gets a threshold of its own.
        alpha: The promised miscoverage.

    Returns:
        The thresholds [...], in float32 or float64, on the device of the scores.

    Raises:
        ValueError: If a score is NaN, `scores` is a scalar, or `alpha` is not strictly between 0
            and 1.

    >>> ts.conformal_threshold(torch.arange(1.0, 10.0), alpha=0.7)
    tensor(3.)
    """
    alpha = check_level("alpha", alpha)
    scores, missing = with_missing("scores", scores)
    scores = scores.detach()
    if scores.ndim == 0:
        raise ValueError("scores must have shape [n, ...], got a scalar")
    if missing is not None:
        columns = scores.reshape(len(scores), -1).T
        are_known = ~missing.reshape(len(scores), -1).T
        found = [
            conformal_threshold(column[is_known], alpha)
            for column, is_known in zip(columns, are_known, strict=True)
        ]
        return torch.stack(found).view(scores.shape[1:])
    check_calibration_size("scores", len(scores))
    check_no_nan("scores", scores)
    rank = conformal_rank(len(scores), alpha)
    if rank > len(scores):
        warn_too_few(len(scores), points_needed(alpha), alpha)
    dtype = probability_dtype(scores) if scores.is_floating_point() else widest_float(scores.device)
    return kth_smallest(scores.to(dtype), rank)


def conformal_rank(count: int, alpha: float) -> int:
    """Return ceil((count + 1) * (1 - alpha))."""
    return max(1, count + 1 - math.floor((count + 1) * alpha * ROUNDING_GUARD))


def points_needed(alpha: float, misses: int = 1) -> int:
    """Return the fewest scores that give a finite threshold, at their `misses`-th highest."""
    return max(1, math.ceil(misses / (alpha * ROUNDING_GUARD)) - 1)


def kth_smallest(scores: Tensor, rank: int) -> Tensor:
    """Return the `rank`-th smallest along the first axis, and +inf past its end."""
    if rank > len(scores):
        return scores.new_full(scores.shape[1:], torch.inf)
    if not scores.is_cpu:
        return scores.kthvalue(rank, dim=0).values
    # On the CPU, `kthvalue` takes quadratic time on scores in descending order.
    columns = scores.movedim(0, -1).clone(memory_format=torch.contiguous_format).numpy()
    columns.partition(rank - 1)
    return torch.from_numpy(columns[..., rank - 1].copy())


def warn_too_few(count: int, needed: int, alpha: float, where: str = "") -> None:
    """Warn that a threshold is infinite. `where` may name the group or class that is short."""
    warn(
        f"{count} calibration points{where} are too few for a miscoverage of {alpha:.4g}, so the "
        f"threshold is +inf and sets hold everything. At least {needed} are needed."
    )
