"""Score a label, count a set or build it, one row at a time and with no sort."""

from typing import Any

import numpy as np

from torchstable._kernels.cpu import simd
from torchstable._kernels.cpu.jit import inline, kernel
from torchstable._kernels.cpu.memory import Array
from torchstable._kernels.cpu.softmax import LANES, new_row, weigh
from torchstable._kernels.label_conventions import APS, LAC, Scoring


@kernel
def score_labels(
    outputs: Array, labels: Array, noise: Array, scoring: Scoring, scores: Array
) -> None:
    points, candidates, classes = outputs.shape
    weights = new_row(outputs)
    for point in range(points):
        label = labels[point]
        for candidate in range(candidates):
            total, top = weigh(outputs, point, candidate, scoring.from_logits, weights)
            if np.isnan(total):
                scores[point, candidate] = -np.inf
                continue
            own, rank, masses = weights[label], 0, simd.full(0, np.float64, LANES)
            for start in range(0, classes, LANES):
                weight = simd.load(weights, (start,), LANES)
                is_tied_before = (weight == own) & (simd.lane_numbers(LANES) < label - start)
                is_before = (weight > own) | is_tied_before
                rank += simd.count(is_before)
                masses += simd.convert(simd.where(is_before, weight, 0), np.float64)
            row = scoring, 1 / total, top, noise[point]
            scores[point, candidate] = _score(row, rank, simd.total(masses), own)


@kernel
def count_sets(
    outputs: Array, thresholds: Array, noise: Array, scoring: Scoring, sizes: Array
) -> None:
    points, candidates, classes = outputs.shape
    weights, pool = new_row(outputs), new_row(outputs)
    for point in range(points):
        for candidate in range(candidates):
            total, top = weigh(outputs, point, candidate, scoring.from_logits, weights)
            threshold = thresholds[point, candidate]
            if np.isnan(total):
                size = classes
            elif scoring.kind == LAC:
                size = _count_from(weights, classes, (1 - threshold) * total)
                size = max(size, 1 - scoring.allow_empty)
            else:
                row = scoring, 1 / total, top, noise[point]
                size = _cut_ranks(row, weights, classes, pool, threshold)[0]
            sizes[point, candidate] = size


@kernel
def build_sets(
    outputs: Array, index: Array, thresholds: Array, noise: Array, scoring: Scoring, sets: Array
) -> None:
    """`sets` holds bytes."""
    points, _, classes = outputs.shape
    weights, pool = new_row(outputs), new_row(outputs)
    for point in range(points):
        if index[point] < 0:
            sets[point] = 0
            continue
        total, top = weigh(outputs, point, index[point], scoring.from_logits, weights)
        if np.isnan(total):
            sets[point] = 1
        elif scoring.kind == LAC:
            cut = weights.dtype.type((1 - thresholds[point]) * total)
            if cut <= top or scoring.allow_empty:
                _mark(sets, point, weights, cut, classes)
            else:
                _mark(sets, point, weights, top, 1)
        else:
            row = scoring, 1 / total, top, noise[point]
            _, cut, ties = _cut_ranks(row, weights, classes, pool, thresholds[point])
            _mark(sets, point, weights, cut, ties)


@kernel
def blend_rows(outputs: Array, gate: Array, from_logits: bool, blended: Array) -> None:
    points, candidates, classes = outputs.shape
    weights, mixture = new_row(outputs), new_row(outputs)
    for point in range(points):
        mixture[:] = 0
        shares, power = 0.0, gate[point, candidates]
        for candidate in range(candidates):
            total, top = weigh(outputs, point, candidate, from_logits, weights)
            bias = gate[point, candidate]
            share = (
                np.exp(bias + power * np.log(top / total))
                if power
                else np.exp(bias)
                if bias
                else 1.0
            )
            shares, factor = shares + share, share / total
            for start in range(0, classes, LANES):
                weight, so_far = (
                    simd.load(weights, (start,), LANES),
                    simd.load(mixture, (start,), LANES),
                )
                simd.store(mixture, (start,), simd.multiply_add(weight, factor, so_far))
        for start in range(0, classes, LANES):
            chances = simd.load(mixture, (start,), LANES) * (1 / shares)
            simd.store_where(
                blended, (point, start), chances, simd.lane_numbers(LANES) < classes - start
            )


@inline
def _score(row: Any, rank: int, mass: float, weight: float) -> float:
    """Score the class of this rank and weight, which has `mass` of weight before it."""
    scoring, unit, top, noise = row
    if rank == 0 and not scoring.allow_empty:
        return -np.inf
    if scoring.kind == LAC:
        return 1 - weight * unit
    if scoring.kind == APS:
        return (mass + noise * weight) * unit + scoring.weight * max(
            0, rank + 1 - scoring.free_ranks
        )
    return noise * top * unit if rank == 0 else top * unit + (rank - 1 + noise) * scoring.weight


@inline
def _count_from(weights: Array, classes: int, cut: float) -> int:
    size = 0
    for start in range(0, classes, LANES):
        size += simd.count(simd.load(weights, (start,), LANES) >= cut)
    return min(size, classes)  # The padding counts only if every class does.


@inline
def _cut_ranks(row: Any, weights: Array, classes: int, pool: Array, threshold: float) -> Any:
    """Find the set by a quickselect that cuts at the mean weight, which suits a heavy tail.

    Return its size, a weight above which all classes are in, and how many of that weight are.
    """
    real = weights.dtype.type
    size, mass, last_cut, last_ties = 0, 0.0, real(np.inf), 0
    source, left, cut = weights, classes, real(1 / (row[1] * classes))
    while left:
        above, tied, mass_above = _weigh_above(source, left, cut)
        # No class above the cut scores more than a weightless one at it, and none below less.
        keeps_above = _score(row, size + above, mass + mass_above, 0.0) > threshold
        if not keeps_above:
            size, mass, last_cut, last_ties = size + above, mass + mass_above, cut, 0
            while last_ties < tied and _score(row, size, mass, cut) <= threshold:
                size, mass, last_ties = size + 1, mass + cut, last_ties + 1
            if last_ties < tied:
                break
        kept, mean = _keep_side(source, left, cut, keeps_above, pool)
        # Rounding can put a mean outside its values. One of them always makes progress.
        source, left, cut = pool, kept, mean if 1 < kept < left else pool[0]
    return size, last_cut, last_ties


@inline
def _weigh_above(source: Array, left: int, cut: float) -> Any:
    above, tied, masses = 0, 0, simd.full(0, np.float64, LANES)
    for start in range(0, left, LANES):
        weight, is_live = (
            simd.load(source, (start,), LANES),
            simd.lane_numbers(LANES) < left - start,
        )
        is_above = is_live & (weight > cut)
        above, tied = above + simd.count(is_above), tied + simd.count(is_live & (weight == cut))
        masses += simd.convert(simd.where(is_above, weight, 0), np.float64)
    return above, tied, simd.total(masses)


@inline
def _keep_side(source: Array, left: int, cut: float, keeps_above: bool, pool: Array) -> Any:
    """Move the weights strictly on one side of the cut to the pool. Return their count and mean."""
    kept, totals = 0, simd.full(0, source.dtype, LANES)
    for start in range(0, left, LANES):
        weight, is_live = (
            simd.load(source, (start,), LANES),
            simd.lane_numbers(LANES) < left - start,
        )
        is_kept = is_live & (weight > cut if keeps_above else weight < cut)
        simd.store_packed(pool, (kept,), weight, is_kept)
        kept, totals = kept + simd.count(is_kept), totals + simd.where(is_kept, weight, 0)
    return kept, simd.total(totals) / source.dtype.type(kept)


@inline
def _mark(sets: Array, point: int, weights: Array, cut: float, ties: int) -> None:
    """Mark the classes above the cut, and the first `ties` at it."""
    classes = sets.shape[1]
    for start in range(0, classes, LANES):
        weight, lanes = simd.load(weights, (start,), LANES), simd.lane_numbers(LANES)
        is_in, is_tied = weight > cut, weight == cut
        while ties and simd.count(is_tied):
            is_next = lanes == simd.first_lane(is_tied)
            is_in, is_tied, ties = is_in | is_next, is_tied ^ is_next, ties - 1
        simd.store_where(
            sets, (point, start), simd.convert(is_in, np.uint8), lanes < classes - start
        )
