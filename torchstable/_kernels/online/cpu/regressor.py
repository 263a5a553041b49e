"""The online regressor's recurrence: a centre from the models, and a radius around it."""

import math

import numpy as np

from torchstable._core.arrays import Array
from torchstable._kernels.online.contract import (
    DISAGREEMENT,
    DOUBT,
    ERROR_CLIP,
    ERROR_RATE,
    ERRORS,
    FAST,
    HALVING_DELAY,
    HASTE,
    IDLE_DEPTH,
    IDLE_HITS,
    LEAST_PRESSURE,
    LEAST_SHARE,
    MOST_GUESS,
    MOST_PRESSURE,
    MOST_RATIO,
    MOST_SURPRISE,
    SHARE_RATE,
    SLOW,
    IntervalBuffers,
    RadiusSettings,
)
from torchstable._kernels.online.cpu.forecasts import (
    SCRATCH_ROWS,
    bounded,
    combine,
    learn_losses,
    read_models,
    weigh_models,
)
from torchstable._kernels.online.cpu.queues import front_at, joining_places
from torchstable._kernels.online.cpu.trends import follow, next_excess, normalise
from torchstable._kernels.vector.jit import inline, kernel_on_scratch
from torchstable._kernels.vector.threads import for_row_ranges

_COST_OF_A_MODEL = 16  # A model's step takes as long as so many elements of a simple kernel.


def run_regressor(
    buffers: IntervalBuffers,
    settings: RadiusSettings,
    *,
    score: int,
    blend: bool,
    is_float32: bool,
    outputs: Array,
    due: Array,
) -> tuple[Array, Array]:
    """Return the intervals [T, S, 2] and their index [T, S], for outputs [T, S, K, D]."""
    predictions, streams, models, _ = outputs.shape
    intervals = np.empty((predictions, streams, 2))
    index = np.empty((predictions, streams), np.int64)

    def run(own: slice) -> None:
        scratch = np.empty((SCRATCH_ROWS, models))
        _run_streams(
            buffers,
            settings,
            score,
            blend,
            is_float32,
            outputs,
            due,
            intervals,
            index,
            scratch,
            own.start,
            min(own.stop, streams),
        )

    for_row_ranges(run, streams, max(predictions, 1) * models * _COST_OF_A_MODEL)
    return intervals.astype(np.float32) if is_float32 else intervals, index


@kernel_on_scratch
def _run_streams(
    buffers: IntervalBuffers,
    settings: RadiusSettings,
    score: int,
    blend: bool,
    is_float32: bool,
    outputs: Array,
    due: Array,
    intervals: Array,
    index: Array,
    scratch: Array,
    start: int,
    stop: int,
) -> None:
    """Take the streams from `start` to `stop` through all steps."""
    length, _, models, columns = buffers.pending_inputs.shape
    excess = buffers.excess
    seen = buffers.seen
    hits = buffers.hits
    steps = max(len(outputs), len(due))
    for t in range(steps):
        front = front_at(t, steps, length)
        for s in range(start, stop):
            losses = buffers.losses[s]
            trends = buffers.trends[s]
            shares = buffers.shares[s]
            delay = buffers.delays[s]
            gain = settings.gain / (1 + delay / HALVING_DELAY)

            # The prediction goes out, and joins the queues.
            if len(outputs):
                has_spread = read_models(outputs[t, s], score, scratch)
                leader = weigh_models(losses, scratch)
                centre, disagreement, doubt = combine(leader, blend, scratch)
                doubt *= has_spread
                guesses = _guesses(trends, disagreement, doubt)
                unit = 0.0
                for i in range(len(shares)):
                    unit += shares[i] * guesses[i]
                radius = _radius(unit, settings.normal, excess[s] * gain, seen[s], delay)
                lower, upper = _interval(centre, radius, is_float32)
                intervals[t, s, 0] = lower
                intervals[t, s, 1] = upper
                index[t, s] = models if blend and models > 1 else leader
                for place in joining_places(front, delay, length):
                    for k in range(models):
                        for column in range(columns):
                            buffers.pending_inputs[place, s, k, column] = outputs[t, s, k, column]
                    for i in range(len(shares)):
                        buffers.pending_guesses[place, s, i] = guesses[i]
                    buffers.pending_chosen[place, s, 0] = centre
                    buffers.pending_hints[place, s, 0] = disagreement
                    buffers.pending_hints[place, s, 1] = doubt
                    buffers.pending_radii[place, s] = radius
                    buffers.pending_intervals[place, s, 0] = lower
                    buffers.pending_intervals[place, s, 1] = upper

            # The update judges the prediction at the front, and moves the weights.
            if len(due) == 0 or math.isnan(due[t, s]):
                continue
            label = due[t, s]
            issued = buffers.pending_intervals[front, s]
            is_missed = not issued[0] <= label <= issued[1]
            buffers.steps[s] += 1
            buffers.misses[s] += is_missed
            read_models(buffers.pending_inputs[front, s], score, scratch)
            learn_losses(losses, label, scratch)

            # If that prediction had a model, its error also moves the radius.
            centre = buffers.pending_chosen[front, s, 0]
            if not math.isfinite(centre):
                continue
            error = bounded(abs(label - centre))
            if error > 0:
                pace = 1 / math.sqrt(1.0 + delay)
                radius = buffers.pending_radii[front, s]
                _learn_trends(trends, buffers.pending_hints[front, s], error, radius, pace)
                _learn_shares(shares, buffers.pending_guesses[front, s], error, pace)
            hits[s] = 0 if error > 0 else hits[s] + 1
            floor = LEAST_PRESSURE / gain
            if hits[s] > IDLE_HITS / settings.alpha:
                floor *= IDLE_DEPTH
            excess[s] = next_excess(excess[s], is_missed, settings.alpha, floor)
            seen[s] += 1


@inline
def _guesses(trends: Array, disagreement: float, doubt: float) -> tuple[float, float, float, float]:
    """Return the four guesses at the next error. A hint that says nothing guesses the slow mean."""
    slow = trends[ERRORS, SLOW]
    fast = trends[ERRORS, FAST]
    most = MOST_GUESS * max(slow, fast)
    by_disagreement = by_doubt = slow
    if disagreement > 0 and trends[DISAGREEMENT, SLOW] > 0:
        by_disagreement = min(disagreement * (slow / trends[DISAGREEMENT, SLOW]), most)
    if doubt > 0 and trends[DOUBT, SLOW] > 0:
        by_doubt = min(doubt * trends[DOUBT, SLOW], most)
    return slow, fast, by_disagreement, by_doubt


@inline
def _radius(unit: float, normal: float, settled_pressure: float, seen: int, delay: int) -> float:
    lags = 1.0 + delay
    pressure = settled_pressure * math.sqrt(1 + HASTE / ((seen + 10) * lags))
    if not (seen > 0 and pressure < MOST_PRESSURE):
        return math.inf
    growth = math.exp(pressure)
    sinh = (growth - 1 / growth) / 2  # This takes half as long as `math.sinh`.
    return unit * (normal * (1 + math.sqrt(lags) / seen) * math.exp(sinh))


@inline
def _interval(centre: float, radius: float, is_float32: bool) -> tuple[float, float]:
    """Round the bounds as they will go out, since those decide the miss."""
    lower = centre - radius
    upper = centre + radius
    if not radius < math.inf or math.isnan(lower) or math.isnan(upper):
        return -math.inf, math.inf
    if is_float32:
        return np.float64(np.float32(lower)), np.float64(np.float32(upper))
    return lower, upper


@inline
def _learn_trends(trends: Array, hints: Array, error: float, radius: float, pace: float) -> None:
    disagreement = hints[0]
    doubt = hints[1]
    trusted = ERROR_CLIP * radius
    follow(trends[ERRORS], error, ERROR_RATE, trusted if trusted < math.inf else 0.0, pace)
    follow(trends[DISAGREEMENT], disagreement, ERROR_RATE, 0.0, pace)
    if doubt > 0:
        follow(trends[DOUBT], min(error / doubt, MOST_RATIO), ERROR_RATE, 0.0, pace)


@inline
def _learn_shares(shares: Array, guesses: Array, error: float, pace: float) -> None:
    unit = 0.0
    for i in range(len(shares)):
        unit += shares[i] * guesses[i]
    if not unit > 0:
        return
    surprise = min(error / unit - 1, MOST_SURPRISE)
    for i in range(len(shares)):
        lead = min(guesses[i] / unit - 1, MOST_SURPRISE)
        shares[i] *= 1 + SHARE_RATE * pace * surprise * lead
    normalise(shares)
    for i in range(len(shares)):
        shares[i] = max(shares[i], LEAST_SHARE)
