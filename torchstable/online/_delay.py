"""Keep each prediction until its label comes, and notice labels that belong to another."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchstable._core.devices import moved_to
from torchstable._core.inputs import TensorLike, as_tensor
from torchstable._core.modes import is_eager
from torchstable._core.names import axes_of
from torchstable._kernels.online.contract import LABELLED, NOTHING, WAITING
from torchstable.online._streams import Streams, has_any

MAX_DELAY = 2**20

Delay = int | Sequence[int] | TensorLike


class Delayed(Streams):
    """A module whose labels come `delay` predictions late.

    Whatever is needed to judge a label waits in queues. These are the buffers `pending_*`, of shape
    [longest delay + 1, S, ...]. Each prediction moves the queues forward by one place, and joins
    them at the index of its stream's delay. So index 0, the front, always holds the prediction that
    the next labels belong to.
    """

    delays: Tensor
    pending_status: Tensor
    pending_inputs: Tensor

    _derived = (*Streams._derived, "_latest")

    def __init__(self, num_candidates: int, num_streams: int, delay: Delay) -> None:
        super().__init__(num_candidates, num_streams)
        self.delay = _check_delay(delay, self.num_streams)
        self._check_names("delay", delay, axes_of("delay", delay, ["streams"]))
        # The inputs of the latest prediction, until an update ends its step.
        self._latest: Tensor | None = None

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | ({"delay": self.delay} if self.delay else {})

    def _restore_facts(self, facts: dict[str, Any]) -> None:
        super()._restore_facts(facts)
        self._latest = None

    def _add_queues(self, **blanks: Tensor) -> None:
        """Register a queue for each keyword, with its value in every place and every stream."""
        self._own_buffers["delays"] = torch.tensor(self.delay).expand(self.num_streams).clone()
        longest_delay = self.delay if isinstance(self.delay, int) else max(self.delay)
        blanks["status"] = torch.tensor(NOTHING, dtype=torch.int8)
        for name, blank in blanks.items():
            queue = blank.expand(longest_delay + 1, self.num_streams, *blank.shape).clone()
            self._own_buffers[f"pending_{name}"] = queue

    def _await_labels(self, **entries: Tensor) -> None:
        """Add one step's entries [S, ...] to the queues that the keywords name."""
        entries["status"] = torch.full_like(self.pending_status[0], WAITING)
        for name, entry in entries.items():
            queue = getattr(self, f"pending_{name}")
            entry = entry.detach().to(torch.promote_types(queue.dtype, entry.dtype))
            queue = torch.cat([queue[1:], entry[None]])
            if not isinstance(self.delay, int):
                # Each stream's entry joins at its own delay. What lies behind that is never read.
                queue[self.delays, torch.arange(self.num_streams, device=queue.device)] = entry
            self._own_buffers[f"pending_{name}"] = queue

    def _due(self, is_known: Tensor) -> Tensor:
        """Return the streams [S] whose known label has a prediction that waits for it."""
        status = self.pending_status
        # An empty front is no mistake in the first steps, as long as some prediction is queued.
        is_unexpected = (status[0] == LABELLED) | (status.amax(0) == NOTHING)
        if has_any(is_known & is_unexpected):
            self._warn_of_unawaited_labels()
        return is_known & (status[0] == WAITING)

    def _warn_of_unawaited_labels(self) -> None:
        self._warn_once(
            "unawaited",
            "labels came for which no prediction waits, and are ignored. Predict once before each "
            "update, and set delay to the number of later predictions that go out before a label "
            "comes",
        )

    def _settle(self, is_due: Tensor) -> None:
        """Mark the front of these streams as labelled, so that no second label counts for it."""
        status = self.pending_status.clone()
        status[0].masked_fill_(is_due, LABELLED)
        self.pending_status = status

    def _note_prediction(self, inputs: Tensor) -> None:
        """Remember a prediction's inputs, to compare them with those that `update` is given."""
        if is_eager():
            self._latest = inputs.detach().clone()

    def _match_labels(self, name: str, inputs: Tensor, is_known: Tensor) -> Tensor:
        """Return the streams [S] whose label counts.

        Warn if the `inputs` given to `update` show that the labels belong to another prediction.
        """
        if self.delay:
            is_known = self._due(is_known)
            streams = torch.arange(len(inputs), device=inputs.device)
            due_inputs = self.pending_inputs[0]
            latest_inputs = self.pending_inputs[self.delays, streams]
            accepted = [due_inputs, latest_inputs]
        else:
            accepted = [] if self._latest is None else [moved_to(self._latest, inputs.device)]
        if accepted and "late" not in self._warned_about:
            is_mismatched = is_known
            for each in accepted:
                is_mismatched = is_mismatched & _differs(inputs, each)
            if has_any(is_mismatched):
                or_due = f" or those of delay={self.delay} steps before" if self.delay else ""
                self._warn_once(
                    "late",
                    f"update got other {name} than the latest{or_due}, so labels are judged "
                    "against sets that were not issued for them, which loses coverage. If labels "
                    f"come d steps late, build this {type(self).__name__} with delay=d",
                )
        return is_known

    def _end_step(self, is_due: Tensor) -> None:
        self._latest = None
        if self.delay:
            self._settle(is_due)


def _differs(first: Tensor, second: Tensor) -> Tensor:
    """Return the streams [S] in which two inputs differ.

    They are compared in float32, since the same numbers may come in two types.
    """
    first = first.detach().float().flatten(1)
    second = second.detach().float().flatten(1)
    return ((first != second) & ~(first.isnan() & second.isnan())).any(1)


def _check_delay(delay: Delay, num_streams: int) -> int | tuple[int, ...]:
    """Return one number if all streams share it, and else each stream's."""
    values = as_tensor("delay", delay)  # type: ignore[arg-type]
    if values.shape not in ((), (num_streams,)):
        raise ValueError(
            f"delay must be one number, or one for each of the {num_streams} streams, "
            f"got shape {list(values.shape)}"
        )
    delays = values.flatten().tolist()
    for each in delays:
        if type(each) is not int or not 0 <= each <= MAX_DELAY:
            raise ValueError(f"delay must be a whole number from 0 to {MAX_DELAY:,}, got {each}")
    return delays[0] if len(set(delays)) == 1 else tuple(delays)
