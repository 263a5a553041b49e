"""Check candidate sets, and measure them."""

import torch
from torch import Tensor

from torchstable._checks import (
    MAX_CANDIDATES,
    MAX_CLASSES,
    TensorLike,
    as_tensor,
    is_readable,
    one_per_point,
)
from torchstable._kernels.reference.chunks import in_chunks


def check_masks(masks: TensorLike) -> Tensor:
    """Return label sets [..., K, C] as booleans."""
    masks = as_tensor("masks", masks)
    if (
        masks.ndim < 2
        or not 1 <= masks.shape[-2] <= MAX_CANDIDATES
        or masks.shape[-1] > MAX_CLASSES
    ):
        raise ValueError(
            f"masks must have shape [N, K, C], with K from 1 to {MAX_CANDIDATES:,} and C at most "
            f"{MAX_CLASSES:,}, got {list(masks.shape)}"
        )
    return as_booleans("masks", masks)


def as_booleans(name: str, values: Tensor) -> Tensor:
    if values.dtype != torch.bool and is_readable(values) and ((values != 0) & (values != 1)).any():
        raise ValueError(f"{name} must hold booleans, or only 0 and 1: compare with a threshold")
    return values.bool()


def check_labels(labels: TensorLike, rows: Tensor) -> Tensor:
    """Return int64 labels [N] for `rows` [N, ..., C]. This reads them, on any device."""
    classes = rows.shape[-1]
    allowed = f"labels must be whole numbers from 0 to {classes - 1}"
    try:
        labels = one_per_point("labels", labels, rows)
    except TypeError:
        raise ValueError(f"{allowed}, not text or objects: map each class to its column") from None
    whole = labels.long()
    is_bad = (whole != labels) | (whole < 0) | (whole >= classes)
    if is_bad.any():
        row = int(is_bad.nonzero()[0])
        raise ValueError(f"{allowed}, got {labels[row].item()} in row {row}")
    return whole


def check_intervals(intervals: TensorLike) -> Tensor:
    """Return intervals [..., K, 2] in floating point."""
    intervals = as_tensor("intervals", intervals)
    shape = intervals.shape
    if len(shape) < 2 or shape[-1] != 2 or not 1 <= shape[-2] <= MAX_CANDIDATES:
        raise ValueError(
            f"intervals must have shape [N, K, 2] as (lower, upper), with K from 1 to "
            f"{MAX_CANDIDATES:,}, got {list(shape)}"
        )
    if intervals.is_floating_point():
        return intervals
    return intervals.to(torch.float64 if intervals.is_cpu else torch.float32)


def label_counts(masks: Tensor) -> Tensor:
    """Return the sizes of sets [..., C] as float32."""
    # `sum` first copies its input to the wider type, so it gets a chunk at a time.
    rows = torch.atleast_2d(masks).flatten(0, -2)
    return in_chunks(lambda part: part.sum(-1, dtype=torch.float32), rows).view(masks.shape[:-1])


def widths(intervals: Tensor) -> Tensor:
    """Return the lengths of intervals [..., 2], at least in float32. An empty one has 0."""
    lower, upper = intervals.to(torch.promote_types(intervals.dtype, torch.float32)).unbind(-1)
    return (upper - lower).where(upper > lower, 0)


def is_empty_interval(intervals: Tensor) -> Tensor:
    """Whether no real number lies between the bounds: crossed, NaN, or the same infinity twice."""
    return ~(intervals[..., 1] - intervals[..., 0] >= 0)


def interval_contains(intervals: Tensor, targets: Tensor) -> Tensor:
    """Whether closed intervals [..., 2] hold targets that broadcast to [...]."""
    return (intervals[..., 0] <= targets) & (targets <= intervals[..., 1])


def take_candidate(candidates: Tensor, index: Tensor) -> Tensor:
    """Pick row `index` [...] of candidates [..., K, D]."""
    if candidates.ndim == 3:  # Whole rows copy faster than `gather` moves their elements.
        return candidates[torch.arange(index.shape[0], device=index.device), index]
    return candidates.take_along_dim(index[..., None, None], dim=-2).squeeze(-2)
