"""The one place where the ranks of a process group talk to each other."""

import contextlib
from collections.abc import Callable
from types import TracebackType
from typing import Any, NamedTuple, Self, TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")
ProcessGroup = Any  # Builds of torch without distributed support lack the class.


class Peers:
    """The ranks of a process group, or with None this process alone.

    Use it in a `with` block. An error on one rank inside the block is then raised on all of them,
    where the others would wait for ever: the rank that fails sends its error in place of its part
    in the next exchange.

    Attributes:
        device: Where this rank's data is. NCCL sends objects through the current GPU, which would
            otherwise be the first one on every rank.
    """

    def __init__(self, group: ProcessGroup | None, device: torch.device | None = None) -> None:
        self.device = device
        self._group = group
        self._are_others_waiting = group is not None

    @property
    def is_alone(self) -> bool:
        return self._group is None

    @property
    def rank(self) -> int:
        return 0 if self._group is None else dist.get_rank(self._group)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if error is None:
            self.gather(None)  # Another rank may have failed since the last exchange.
        elif isinstance(error, Exception) and self._are_others_waiting:
            self._exchange(_Failure.of(error))

    def gather(self, value: T) -> list[T]:
        """Return every rank's value. Tensors in it must be on the CPU."""
        if self._group is None:
            return [value]
        self._are_others_waiting = False  # They are not, if what follows raises.
        values = self._exchange(value)
        for rank, theirs in enumerate(values):
            if isinstance(theirs, _Failure):
                raise theirs.kind(f"rank {rank} failed: {theirs.message}")
        self._are_others_waiting = True
        return values

    def results_of(self, step: Callable[[], T]) -> list[T]:
        """Run one step on every rank, in a `with` block of its own, and gather the results."""
        with self:
            return self.gather(step())

    def gather_on_first(self, value: T) -> list[T]:
        """Like `gather`, but only the first rank gets the values, and the others get none."""
        if self._group is None:
            return [value]
        self.gather(None)  # A failure can only be reported in this kind of exchange.
        values: list[Any] = [None] * dist.get_world_size(self._group) if self.rank == 0 else []
        first = dist.get_global_rank(self._group, 0)
        with self._on_own_gpu():
            dist.gather_object(value, values or None, first, self._group)
        return values

    def from_first(self, value: T | None) -> T:
        """Return the first rank's value, so that unlike machines cannot disagree about it."""
        first = self.gather(value)[0]
        assert first is not None
        return first

    def _exchange(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * dist.get_world_size(self._group)
        with self._on_own_gpu():
            dist.all_gather_object(values, value, self._group)
        return values

    def _on_own_gpu(self) -> contextlib.AbstractContextManager[Any]:
        if self.device is not None and self.device.type == "cuda":
            return torch.cuda.device(self.device)
        return contextlib.nullcontext()


class _Failure(NamedTuple):
    """An error in a form that can always be pickled."""

    kind: type[Exception]
    message: str

    @classmethod
    def of(cls, error: Exception) -> "_Failure":
        kinds = (kind for kind in (ValueError, TypeError) if isinstance(error, kind))
        return cls(next(kinds, RuntimeError), str(error))
