"""Read calibration data from a loader, without keeping the models' outputs.

A sampler that repeats or favours points would cost coverage, so it gets a warning.
"""

import bisect
import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils import data
from torch.utils.data import DataLoader, IterableDataset

from torchstable._calibration.streams import Batch, Stream, tensor_stream
from torchstable._core.warn import warn

Evaluate = Callable[[Any], Batch]


_MOST_DROPPED = 0.05  # A loader may leave out this share of its points with no warning.
_MOST_AHEAD = 16  # So many items may be read early, to learn the shape of the outputs.
_CURE = "Calibrate on a plain DataLoader that gives each point once."


class _Items(NamedTuple):
    """What a loader yields.

    Attributes:
        batches: The data set's indices in each item, if the loader can be split.
        ahead: Yields the first few items, which `read` will yield again.
        read: Yields the items for the examples that a mask marks. Each comes with how many of its
            first examples count, or with None if all do.
    """

    batches: list[list[Any]] | None
    ahead: Callable[[], Iterator[Any]]
    read: Callable[[Tensor | None], Iterable[tuple[Any, int | None]]]


def loader_streams(
    loader: Iterable[Any],
    auxiliary: Iterable[Any] | None,
    evaluate: Callable[[Any, bool], Batch],
    progress: bool,
) -> tuple[Stream, Stream | None]:
    """Return the streams of the loader and of the auxiliary one.

    `evaluate` runs the models on an item, and is told whether that item is auxiliary. It runs once
    more on each loader's first item, to learn the shape of the outputs.
    """
    items = _items(loader)
    data = _stream(items, lambda item: evaluate(item, False), progress)
    if auxiliary is None:
        return data, None
    others = None if auxiliary is loader else _items(auxiliary)
    if others is None or not _points(loader, items).isdisjoint(_points(auxiliary, others)):
        raise ValueError("auxiliary must hold other points than the calibration data")
    return data, _stream(others, lambda item: evaluate(item, True), progress)


def _points(loader: Any, items: _Items) -> set[Any]:
    """Return the identities of a loader's points, or none if they cannot be known."""
    return set() if items.batches is None else set(identities(loader.dataset, items.batches))


def _items(loader: Any) -> _Items:
    """Open a loader, and warn if its sampler would cost coverage."""
    is_indexed = (
        isinstance(loader, DataLoader)
        and type(loader).__iter__ is DataLoader.__iter__  # A subclass may change what it yields.
        and loader.batch_sampler is not None
        and not isinstance(loader.dataset, IterableDataset)
    )
    items = _indexed(loader) if is_indexed else _streamed(loader)
    warn_if_unfair(loader, items.batches)
    return items


def _stream(items: _Items, evaluate: Evaluate, progress: bool) -> Stream:
    """Return the stream of batches that `evaluate` makes of a loader's items."""

    def run(item: Any, number: int) -> Batch:
        try:
            return evaluate(item)
        except ValueError as error:
            raise ValueError(f"in batch {number} of the calibration pass, {error}") from error

    def read(is_wanted: Tensor | None) -> Iterator[Batch]:
        from tqdm.auto import tqdm

        with_progress = tqdm(items.read(is_wanted), "Calibrating", disable=not progress)
        for number, (item, count) in enumerate(with_progress):
            yield from _in_pieces(_shaped_like(sample, run(item, number)).take(slice(count)))

    sample = None
    if (item := next(ahead := items.ahead(), None)) is None:
        return Stream(read, 0, None)
    first = run(item, 0)
    if items.batches is not None and len(first.targets.values) != len(items.batches[0]):
        warn(
            f"the loader turns {len(items.batches[0])} items into {len(first.targets.values)} "
            "examples. Parts or copies of one item are not exchangeable with new items, so "
            "coverage can fall short: keep them together, as positions of one example"
        )
    examples = None if items.batches is None else sum(map(len, items.batches))
    sample = first.take(torch.arange(0, device="cpu"))  # An empty copy keeps no outputs alive.
    if first.targets.values.shape == (1, 1) and first.shape[1:] == (1, ()):
        # One value for one example may be a sentence of one token. Only other items can tell.
        later = (run(item, number) for number, item in enumerate(ahead, 1))
        shape = next((each.shape for each in later if each.shape.positions), sample.shape)
        sample = sample._replace(shape=shape)
    return Stream(read, examples, sample)


def _shaped_like(sample: Batch | None, batch: Batch) -> Batch:
    """Give a batch its axis of positions back, if that had the length 1 and was taken for none."""
    if sample is None or batch.shape.positions or sample.shape.positions != (None,):
        return batch
    return batch._replace(shape=batch.shape._replace(positions=(None,)))


def _in_pieces(batch: Batch) -> Iterator[Batch]:
    """Yield a batch a few examples at a time, so that the copies made of it stay small."""
    for piece in tensor_stream(batch).read(None):
        yield piece
        # The reader still holds the piece, which would keep the whole batch alive during the next.
        piece.outputs.clear()


def _indexed(loader: Any) -> _Items:
    """Open a plain `DataLoader`, of whose data set any subset can be loaded."""
    # Drawn once, so that a shuffling loader cannot put a point in both parts.
    batches = [list(batch) for batch in loader.batch_sampler]

    def read(is_wanted: Tensor | None) -> Iterable[tuple[Any, int | None]]:
        marks = itertools.repeat(True) if is_wanted is None else iter(is_wanted.tolist())
        wanted: list[list[Any]] = []
        counts: list[int | None] = []
        for batch in batches:
            kept = list(itertools.compress(batch, marks))
            if not kept:
                continue
            # A model that ends in `squeeze()` would lose its batch axis on a single example. So
            # that example is loaded twice, and counts once.
            is_doubled = len(kept) == 1 and len(batches[0]) > 1
            wanted.append(2 * kept if is_doubled else kept)
            counts.append(1 if is_doubled else None)
        return _Counted(load(wanted), counts)

    def ahead() -> Iterator[Any]:
        yield from list(load(batches[:1]))
        yield from load(batches[1:_MOST_AHEAD])

    def load(batches: list[list[Any]]) -> Iterable[Any]:
        return DataLoader(
            loader.dataset,
            batch_sampler=batches,
            num_workers=loader.num_workers,
            collate_fn=loader.collate_fn,
            pin_memory=loader.pin_memory,
            timeout=loader.timeout,
            worker_init_fn=loader.worker_init_fn,
            multiprocessing_context=loader.multiprocessing_context,
            prefetch_factor=loader.prefetch_factor,
        )

    return _Items(batches, ahead, read)


@dataclasses.dataclass
class _Counted:
    """Items with their counts. Unlike `zip` it has a length, for the progress bar."""

    items: Iterable[Any]
    counts: list[int | None]

    def __iter__(self) -> Iterator[tuple[Any, int | None]]:
        return zip(self.items, self.counts, strict=True)

    def __len__(self) -> int:
        return len(self.counts)


def _streamed(loader: Iterable[Any]) -> _Items:
    """Open any other iterable, which can be read only once and only whole."""
    rest, seen = iter(loader), []

    def ahead() -> Iterator[Any]:
        for item in itertools.islice(rest, _MOST_AHEAD):
            seen.append(item)
            yield item

    return _Items(None, ahead, lambda _: ((item, None) for item in itertools.chain(seen, rest)))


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
