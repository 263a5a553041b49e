"""See whether a loader's sampler gives other than a plain subset of its data."""

import bisect
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils import data

from torchstable._core.warn import warn

_MOST_DROPPED = 0.05  # A loader may leave out this share of its points with no warning.
_CURE = "Calibrate on a plain DataLoader that gives each point once."


def warn_if_unfair(loader: Any, batches: list[list[Any]] | None) -> None:
    """Warn if a loader does not give a plain subset of its data, with each point once.

    `batches` are the indices that it is about to give, if they are known.
    """
    if fault := _fault(loader, batches):
        warn(f"the loader {fault}, so coverage can fall short on new data. {_CURE}")


def _fault(loader: Any, batches: list[list[Any]] | None) -> str | None:
    """Return what is wrong with a loader's sampling, in words that follow "the loader"."""
    samplers = list(_samplers(loader))
    for each in samplers:
        weights = getattr(each, "weights", None)
        if isinstance(weights, Tensor) and len(weights[weights > 0].unique()) > 1:
            return "draws its points with unequal weights"
        if getattr(each, "replacement", False):
            return "draws its points with replacement"
        if isinstance(each, data.DistributedSampler) and each.total_size > len(each.dataset):  # type: ignore[arg-type]
            return "has a DistributedSampler, which repeats points to make its shards equal"
    if batches is None:
        return None
    points = identities(loader.dataset, batches)
    if len(set(points)) < len(points):
        return f"repeats {len(points) - len(set(points)):,} of its {len(points):,} points"

    innermost = samplers[-1]
    is_random = isinstance(innermost, (data.RandomSampler, data.SubsetRandomSampler))
    is_shuffled = is_random or getattr(innermost, "shuffle", False)
    drops_last = any(getattr(each, "drop_last", False) for each in samplers)
    if drops_last and not is_shuffled and _leaves_many_out(points, innermost):
        total = len(innermost)
        return f"always drops the last {total - len(points):,} of its {total:,} points"

    # A user's own sampler that takes another subset each time may well favour some points.
    is_known = type(innermost).__module__.startswith("torch.") or isinstance(innermost, Sequence)
    if not is_known and _leaves_many_out(points, loader.dataset):
        again = set(identities(loader.dataset, [list(batch) for batch in loader.batch_sampler]))
        if _is_uneven(set(points), again, len(loader.dataset)):
            return "draws some points more often than others"
    return None


def _leaves_many_out(points: list[Any], source: Any) -> bool:
    return hasattr(source, "__len__") and len(points) < (1 - _MOST_DROPPED) * len(source)


def _is_uneven(first: set[Any], second: set[Any], total: int) -> bool:
    """Whether two draws from `total` points overlap too much to be uniform, yet are not the same.

    Two uniform subsets share a known part of their points, and a fixed subset shares all.
    """
    shared = len(first & second)
    expected = len(first) * len(second) / total
    return expected + 4 * math.sqrt(expected + 1) < shared < (1 - _MOST_DROPPED) * len(first)


def _samplers(loader: Any) -> Iterator[Any]:
    """Yield the samplers that wrap each other, from the outermost."""
    sampler = getattr(loader, "batch_sampler", None)
    sampler = getattr(loader, "sampler", None) if sampler is None else sampler
    while sampler is not None:
        yield sampler
        sampler = getattr(sampler, "sampler", None)


def identities(dataset: Any, batches: list[list[Any]]) -> list[Any]:
    """Name each point by its first data set, so that subsets and joins cannot hide a repeat."""

    def identity(dataset: Any, index: Any) -> Any:
        if isinstance(index, (Tensor, np.ndarray)):
            index = index.tolist()
        if not isinstance(index, numbers.Integral):
            return id(dataset), repr(index)
        if type(dataset) is data.Subset:
            return identity(dataset.dataset, dataset.indices[int(index)])
        if type(dataset) is data.ConcatDataset:
            part = bisect.bisect_right(dataset.cumulative_sizes, int(index))
            start = dataset.cumulative_sizes[part - 1] if part else 0
            return identity(dataset.datasets[part], index - start)
        return id(dataset), index

    return [identity(dataset, index) for batch in batches for index in batch]
