"""The online classifier's two recurrences.

No weight depends on a cut. So the first kernel pools the models through all T steps, the head
turns the result into scores, and the second kernel cuts those into sets.
"""

import math

import numpy as np

from torchstable._core.arrays import Array
from torchstable._kernels.online.contract import (
    BASE_LOSS,
    IDLE_DEPTH,
    LABEL_LOSS_RATE,
    LEAST_CHANCE,
    SPAN,
    CutBuffers,
    PoolBuffers,
)
from torchstable._kernels.online.cpu.queues import front_at, joining_places
from torchstable._kernels.online.cpu.trends import (
    expect_losses,
    follow,
    leader_of,
    next_excess,
    normalise,
    weigh,
)
from torchstable._kernels.vector.jit import inline, kernel_on_scratch
from torchstable._kernels.vector.threads import for_row_ranges

_COST_OF_A_CHANCE = 4  # One probability takes as long as so many elements of a simple kernel.


def pool_classifiers(
    buffers: PoolBuffers, from_logits: bool, is_blended: bool, outputs: Array, due: Array
) -> tuple[Array, Array]:
    """Return pooled probabilities [T, S, C] and their index [T, S], for outputs [T, S, K, C]."""
    predictions, streams, models, classes = outputs.shape
    pooled = np.empty((predictions, streams, classes), outputs.dtype)
    index = np.empty((predictions, streams), np.int64)

    def run(own: slice) -> None:
        scratch = np.empty((3, models))
        start = own.start
        stop = min(own.stop, streams)
        _pool(buffers, from_logits, is_blended, outputs, due, pooled, index, scratch, start, stop)

    for_row_ranges(run, streams, (predictions * classes + 1) * models * _COST_OF_A_CHANCE)
    return pooled, index


@kernel_on_scratch
def _pool(
    buffers: PoolBuffers,
    from_logits: bool,
    is_blended: bool,
    outputs: Array,
    due: Array,
    pooled: Array,
    index: Array,
    scratch: Array,
    start: int,
    stop: int,
) -> None:
    """Take the streams from `start` to `stop` through all steps."""
    queue = buffers.pending_inputs
    length, _, models, classes = queue.shape
    is_present = scratch[0]
    costs = scratch[1]
    weights = scratch[2]
    steps = max(len(outputs), len(due))
    for t in range(steps):
        front = front_at(t, steps, length)
        for s in range(start, stop):
            losses = buffers.losses[s]
            if len(outputs):
                own, back = joining_places(front, buffers.delays[s], length)
                chances = queue[own, s]
                for k in range(models):
                    _to_chances(outputs[t, s, k], from_logits, chances[k])
                    is_present[k] = not math.isnan(chances[k, 0])
                    if own != back:
                        _copy(chances[k], queue[back, s, k])
                expect_losses(losses, costs)
                weigh(losses, costs, is_present, weights)
                if is_blended:
                    index[t, s] = models
                    _blend(chances, weights, pooled[t, s])
                else:
                    index[t, s] = leader_of(weights)
                    _copy(chances[index[t, s]], pooled[t, s])

            if len(due) and 0 <= due[t, s] < classes:
                for k in range(models):
                    chance = queue[front, s, k, int(due[t, s])]
                    if not math.isnan(chance):
                        loss = BASE_LOSS - math.log(max(chance, LEAST_CHANCE))
                        follow(losses[k], loss, LABEL_LOSS_RATE, 0.0, 1.0)


@inline
def _copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inline
def _to_chances(outputs: Array, from_logits: bool, chances: Array) -> None:
    """Write one model's probabilities [C], which are all NaN if any output is."""
    top = outputs[0]
    for c in range(len(outputs)):
        top = max(top, outputs[c])
    for c in range(len(outputs)):
        if not from_logits:
            chances[c] = math.nan if top == math.inf else max(outputs[c], 0)
        elif outputs[c] == top:  # Infinite logits tie among themselves.
            chances[c] = 1
        else:
            chances[c] = math.exp(outputs[c] - top)
    normalise(chances)


@inline
def _blend(chances: Array, weights: Array, pooled: Array) -> None:
    """Write the power mean [C] of chances [K, C], with the power 1/4. With no model, it is NaN."""
    for c in range(len(pooled)):
        pooled[c] = 0
    for k in range(len(weights)):
        if weights[k] > 0:
            for c in range(len(pooled)):
                pooled[c] += weights[k] * math.sqrt(math.sqrt(chances[k, c]))
    for c in range(len(pooled)):
        square = pooled[c] * pooled[c]
        pooled[c] = square * square
    normalise(pooled)


@kernel_on_scratch
def to_lac_scores(pooled: Array, allow_empty: bool) -> None:
    """Turn probabilities [T, S, C] into minus their conformities. A NaN row stays NaN."""
    for t in range(pooled.shape[0]):
        for s in range(pooled.shape[1]):
            row = pooled[t, s]
            top = leader_of(row)
            for c in range(len(row)):
                row[c] = -row[c]
            if not (allow_empty or math.isnan(row[top])):
                row[top] = -math.inf


def cut_scores(buffers: CutBuffers, alpha: float, scores: Array, due: Array) -> Array:
    """Return the sets [T, S, C] for scores [T, S, C]."""
    predictions, streams, classes = scores.shape
    sets = np.empty(scores.shape, np.bool_)

    def run(own: slice) -> None:
        _cut(buffers, alpha, scores, due, sets, own.start, min(own.stop, streams))

    for_row_ranges(run, streams, predictions * classes + len(due) * buffers.recent.shape[1])
    return sets


@kernel_on_scratch
def _cut(
    buffers: CutBuffers, alpha: float, scores: Array, due: Array, sets: Array, start: int, stop: int
) -> None:
    """Take the streams from `start` to `stop` through all steps."""
    length, _, classes = buffers.pending_scores.shape
    excess = buffers.excess
    seen = buffers.seen
    steps = max(len(scores), len(due))
    for s in range(start, stop):  # One stream at a time keeps its window in the cache.
        span = SPAN + buffers.delays[s]
        for t in range(steps):
            front = front_at(t, steps, length)
            if len(scores):
                cut = _next_cut(buffers.ordered[s], seen[s], alpha, excess[s], span)
                for c in range(classes):
                    sets[t, s, c] = not scores[t, s, c] > cut
                for place in joining_places(front, buffers.delays[s], length):
                    buffers.pending_cuts[place, s] = cut
                    _copy(scores[t, s], buffers.pending_scores[place, s])

            if len(due) and 0 <= due[t, s] < classes:
                score = buffers.pending_scores[front, s, int(due[t, s])]
                cut = buffers.pending_cuts[front, s]
                buffers.steps[s] += 1
                buffers.misses[s] += score > cut
                if not math.isnan(score):
                    _slide(buffers.recent[s], buffers.ordered[s], seen[s], score)
                    floor = -span if cut > -math.inf else -span * IDLE_DEPTH
                    excess[s] = next_excess(excess[s], score > cut, alpha, floor)
                    seen[s] += 1


@inline
def _next_cut(ordered: Array, seen: int, alpha: float, excess: float, span: float) -> float:
    if not excess < span:
        return math.inf
    count = min(max(seen, 0), len(ordered))
    above = math.floor((count + 1) * (alpha * (1 - excess / span)))
    return ordered[max(count - max(above, 1), 0)]


@inline
def _slide(recent: Array, ordered: Array, seen: int, score: float) -> None:
    """Put a score in place of the oldest one, in a ring [W] and in its sorted twin."""
    slot = seen % len(recent)
    oldest = recent[slot]
    recent[slot] = score
    place = 0
    for i in range(len(ordered) - 1):
        place += ordered[i] < oldest
    while place > 0 and ordered[place - 1] > score:
        ordered[place] = ordered[place - 1]
        place -= 1
    while place < len(ordered) - 1 and ordered[place + 1] < score:
        ordered[place] = ordered[place + 1]
        place += 1
    ordered[place] = score
