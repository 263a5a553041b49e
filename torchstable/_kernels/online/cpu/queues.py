"""Find a step's places in the queues, and the labels that are due at it.

To move a queue [L, S, ...] at every step would take time in proportion to the delay. So a kernel
treats it as a ring, whose front moves on by one place with each prediction. Before T predictions,
the caller moves the ring's entries forward by T places, and so the front ends at index 0 again.
"""

import math

from torchstable._core.arrays import Array
from torchstable._kernels.online.contract import LABELLED, NOTHING, WAITING, LabelBuffers
from torchstable._kernels.vector.jit import inline, kernel_on_scratch

# What `match_labels` can find.
IN_ORDER, UNAWAITED, INVALID = range(3)


@inline
def front_at(step: int, steps: int, length: int) -> int:
    """Return the place of the front after the prediction of this step."""
    return (step + 1 - steps) % length


@inline
def joining_places(front: int, delay: int, length: int) -> tuple[int, int]:
    """Return where a prediction joins: `delay` places behind the front, and at the very back."""
    own = front + min(max(delay, 0), length - 1)
    if own >= length:
        own -= length
    back = front - 1 if front > 0 else length - 1
    return own, back


@kernel_on_scratch
def queue_labels(buffers: LabelBuffers, steps: int, labels: Array, due: Array) -> None:
    """Mark the predictions of T steps as waiting.

    A replay also queues their `labels` [T, S]. It gets in `due` [T, S] those that reach the front,
    which are then settled. For a lone prediction, both arrays are empty.
    """
    delays, status, queued = buffers
    for t in range(steps):
        front = front_at(t, steps, len(status))
        for s in range(len(delays)):
            for place in joining_places(front, delays[s], len(status)):
                status[place, s] = WAITING
                queued[place, s] = labels[t, s] if len(labels) else math.nan
            if len(due):
                due[t, s] = queued[front, s] if status[front, s] == WAITING else math.nan
                if not math.isnan(due[t, s]):
                    status[front, s] = LABELLED


@kernel_on_scratch
def match_labels(
    buffers: LabelBuffers,
    labels: Array,
    num_classes: int,
    lowest: float,
    highest: float,
    due: Array,
) -> int:
    """Check an update's labels [S], and write in `due` [1, S] those that count, or else NaN.

    This changes no buffer, so that the caller can still raise. Regression has 0 classes. A label
    must be finite, and lie from `lowest` to `highest`.
    """
    _, status, queued = buffers
    found = IN_ORDER
    for s in range(len(labels)):
        label = labels[s]
        if math.isnan(label) or (num_classes > 0 and label == -1):
            label = queued[0, s]  # A replay may have left the label here.
        elif not (lowest <= label <= highest and _is_label(label, num_classes)):
            return INVALID
        elif status[0, s] != WAITING:
            # An empty front is no mistake in the first steps, as long as a prediction is queued.
            is_empty = True
            for place in range(len(status)):
                is_empty &= status[place, s] == NOTHING
            if is_empty or status[0, s] == LABELLED:
                found = UNAWAITED
        due[0, s] = label if status[0, s] == WAITING else math.nan
    return found


@inline
def _is_label(label: float, num_classes: int) -> bool:
    if num_classes == 0:
        return math.isfinite(label)
    return 0 <= label < num_classes and label == int(label)


@kernel_on_scratch
def settle_labels(buffers: LabelBuffers, due: Array) -> None:
    """Mark the front as labelled where a label [1, S] is due, so that no second one counts."""
    for s in range(due.shape[1]):
        if not math.isnan(due[0, s]):
            buffers.pending_status[0, s] = LABELLED
