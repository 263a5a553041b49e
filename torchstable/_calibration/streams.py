"""Calibration data as a stream of batches, whether it comes from tensors or from loaders.

`Examples` treats the streams of all ranks as if they were joined, in rank order, in one process.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstable._core.checks import check_calibration_size
from torchstable._core.distributed import Peers
from torchstable._core.inputs import Targets
from torchstable._core.names import Names, check_names
from torchstable._core.noise import uniform_noise

_BATCH_ELEMENTS = 2**22
_BUDGET_BYTES = 2**28  # For outputs that are held at once. Fitting a rule needs about twice that.
_LARGEST_JOINED = 2**16
_CPU = torch.device("cpu")
_NO_BATCH = "loader gave no batch: pass one that has data"


class Shape(NamedTuple):
    """The shape of one example's outputs.

    Attributes:
        candidates: K, the number of models.
        width: D, the number of values that a model gives for a point.
        positions: The size of each axis of positions, or None where it may vary.
    """

    candidates: int
    width: int
    positions: tuple[int | None, ...]


class Batch(NamedTuple):
    """B checked examples of P positions each. Without positions, P is 1.

    Attributes:
        outputs: One stack [B, P, K, D], or K tensors [B, P, 1, D].
        targets: [B, P], on the CPU.
        groups: [B], on the CPU.
        shape: That of one example.
        names: The columns, if the outputs were data frames.
        choices: The user's models [B, P], on the CPU.
    """

    outputs: list[Tensor]
    targets: Targets
    groups: Tensor | None
    shape: Shape
    names: Names | None = None
    choices: Tensor | None = None

    def take(self, examples: slice | Tensor) -> "Batch":
        is_slice = isinstance(examples, slice)
        on_device = examples if is_slice else examples.to(self.outputs[0].device)  # type: ignore[union-attr]
        return self._replace(
            outputs=[part[on_device] for part in self.outputs],
            targets=self.targets.map(lambda each: each[examples]),
            groups=None if self.groups is None else self.groups[examples],
            choices=None if self.choices is None else self.choices[examples],
        )


class Stream(NamedTuple):
    """One rank's examples.

    Attributes:
        read: Yields the examples that a mask marks, or all of them for None.
        examples: Their number. If that is unknown, `read` takes no mask.
        sample: A batch that shows their shape and device, or None for a loader with no batch.
    """

    read: Callable[[Tensor | None], Iterable[Batch]]
    examples: int | None
    sample: Batch | None

    def device(self) -> torch.device | None:
        return None if self.sample is None else self.sample.outputs[0].device


def rows_in_budget(row_size: int, itemsize: int = 4) -> int:
    """Return how many rows of so many values may be held. Half precision is widened to work on."""
    return max(16, _BUDGET_BYTES // (row_size * max(4, itemsize)))


def tensor_stream(whole: Batch) -> Stream:
    examples, positions = whole.targets.values.shape
    step = max(1, _BATCH_ELEMENTS // max(1, positions * whole.shape.candidates * whole.shape.width))

    def read(is_wanted: Tensor | None) -> Iterator[Batch]:
        for start in range(0, max(1, examples), step):
            part = slice(start, start + step)
            yield whole.take(part if is_wanted is None else start + is_wanted[part].nonzero()[:, 0])

    return Stream(read, examples, whole)


class Examples(NamedTuple):
    """The examples of all ranks, or the subset of them that `is_wanted` marks.

    Attributes:
        stream: This rank's own.
        rank: This rank's number.
        counts: How many each rank has, where that is known.
    """

    stream: Stream
    rank: int
    counts: list[int | None]
    shape: Shape
    names: Names | None
    is_wanted: Tensor | None = None

    def total(self) -> int | None:
        """Return their number, if it is known."""
        if self.is_wanted is not None:
            return int(self.is_wanted.sum())
        return None if None in self.counts else sum(count or 0 for count in self.counts)

    def where(self, is_wanted: Tensor) -> "Examples":
        return self._replace(is_wanted=is_wanted)

    def batches(self, random: torch.Generator) -> Iterator[tuple[Batch, Tensor]]:
        """Yield this rank's batches, each with two uniforms [B, 2] for each example.

        One uniform is for the score and one for the selector. They do not depend on how the
        examples are shared among batches, or among ranks whose counts are known.
        """
        # A draw below 2**31 would differ between versions of torch, and this one does not.
        seed = int(torch.randint(2**62, (), generator=random, device=_CPU)) % 2**31
        is_mine, noise_source = self._own_share(seed)
        for batch in self.stream.read(is_mine):
            check_same_shape(batch.shape, self.shape)
            check_names("the data", batch.names, self.names)
            yield batch, uniform_noise((len(batch.targets.values), 2), _CPU, noise_source)

    def _own_share(self, seed: int) -> tuple[Tensor | None, torch.Generator]:
        """Return this rank's part of the mask, and noise that goes on from the ranks before it."""
        if None in self.counts:
            return None, torch.Generator().manual_seed(seed + self.rank)
        start = earlier = sum(count or 0 for count in self.counts[: self.rank])
        is_mine = None
        if self.is_wanted is not None:
            is_mine = self.is_wanted[start : start + (self.stream.examples or 0)]
            earlier = int(self.is_wanted[:start].sum())
        noise_source = torch.Generator().manual_seed(seed)
        uniform_noise((earlier, 2), _CPU, noise_source)
        return is_mine, noise_source


def examples_of_all_ranks(
    data: Stream,
    auxiliary: Stream | None,
    options: str,
    generator: torch.Generator | None,
    peers: Peers,
) -> tuple[Examples, Examples | None, torch.Generator]:
    """Check that the ranks agree, and return a generator that is in the same state on each."""
    streams = [data] if auxiliary is None else [data, auxiliary]
    peers.device = next((stream.device() for stream in streams if stream.sample), peers.device)
    seed_device = _CPU if generator is None else generator.device
    mine = _Introduction(
        options=options,
        counts=[stream.examples for stream in streams],
        samples=[(stream.sample.shape, stream.sample.names) for stream in streams if stream.sample],
        seed=int(torch.randint(2**62, (), generator=generator, device=seed_device)),
    )
    ranks = peers.gather(mine)
    if any(each.options != options or len(each.counts) != len(streams) for each in ranks):
        raise ValueError("every rank must build the same head, and all or none pass auxiliary data")
    samples = [sample for each in ranks for sample in each.samples]
    if not samples:
        raise ValueError(_NO_BATCH)
    shape = samples[0][0]
    names = next((names for _, names in samples if names), None)
    for other_shape, other_names in samples:
        check_same_shape(other_shape, shape)
        check_names("the data", other_names, names)
    check_calibration_size("the data", sum(each.counts[0] or 0 for each in ranks))

    joined = [
        Examples(stream, peers.rank, [each.counts[number] for each in ranks], shape, names)
        for number, stream in enumerate(streams)
    ]
    random = torch.Generator().manual_seed(ranks[0].seed)
    return joined[0], None if auxiliary is None else joined[1], random


class _Introduction(NamedTuple):
    """What a rank tells the others before calibration begins."""

    options: str
    counts: list[int | None]
    samples: list[tuple[Shape, Names | None]]
    seed: int


def concatenated(parts: Sequence[Sequence[Tensor | None]]) -> list[Any]:
    """Join the tensors of many batches column by column. A column that is all None stays None."""
    if not parts:
        raise ValueError(_NO_BATCH)
    columns = ([each for each in column if each is not None] for column in zip(*parts, strict=True))
    return [torch.cat(column) if column else None for column in columns]


def join_last(parts: list[Any]) -> None:
    """Join the last named tuples of rows until each is larger than the next, so that they stay few.

    A small tensor that lives on splits the memory that its batch's outputs have just freed. The
    next outputs then do not fit there, and the process grows with every batch.
    """
    while len(parts) > 1 and len(parts[-2][0]) <= min(len(parts[-1][0]) * 2, _LARGEST_JOINED):
        parts[-2:] = [parts[-1]._make(concatenated(parts[-2:]))]


def check_same_shape(shape: Shape, expected: Shape) -> None:
    if shape == expected:
        return

    def shown(shape: Shape) -> list[Any]:
        return [*(size or "any" for size in shape.positions), shape.candidates, shape.width]

    only_positions_differ = (shape.candidates, shape.width) == (expected.candidates, expected.width)
    cure = ": only positions='mean' lets the positions vary" if only_positions_differ else ""
    raise ValueError(
        f"all calibration outputs must have the same shape for each example, got {shown(shape)} "
        f"and {shown(expected)}{cure}"
    )
