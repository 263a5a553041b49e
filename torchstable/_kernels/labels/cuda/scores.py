"""The conformity of a class, and the sets that follow from it, with no sort."""

# mypy: disable-error-code="no-untyped-def"

from typing import Any, NamedTuple

import triton
import triton.language as tl

from torchstable._kernels.labels import contract
from torchstable._kernels.labels.cuda.sharing import as_tile, from_team, greatest_of, share_of
from torchstable._kernels.labels.cuda.softmax import (
    NEGLIGIBLE,
    add_exactly,
    blank,
    classes_of,
    extent,
    numbers_from,
    outputs_at,
    weights_at,
)
from torchstable._kernels.rules import contract as rules
from torchstable._kernels.rules.cuda.arguments import real, whole
from torchstable._kernels.rules.cuda.choice import BLEND, INF
from torchstable._kernels.rules.cuda.reading import each
from torchstable._kernels.selection.cuda.tiles import as_bits

LAC, APS, SAPS = map(tl.constexpr, (contract.LAC, contract.APS, contract.SAPS))
MARGIN = tl.constexpr(rules.MARGIN)


class Edge(NamedTuple):
    """A set holds the `above` classes whose weights' bits pass `key`, and `ties` that equal it."""

    key: Any
    above: Any
    ties: Any


@triton.jit
def cut_of(thresholds, V: tl.constexpr):
    """Return the least conformity that a set keeps."""
    cut = (1 - thresholds.to(tl.float64)).to(V.real)
    return (
        tl.minimum(cut * (1 - MARGIN), cut * (1 + MARGIN), tl.PropagateNan.ALL) - V.absolute_margin
    )


@triton.jit
def noise_of(call, place, V: tl.constexpr):
    if call.inputs.noise is None:
        noise = tl.full((), 1, V.real)
    else:
        noise = each(call.inputs.noise, place, V).to(V.real)
    return noise


@triton.jit
def _conformity(call, row, noise, rank, weight, after, V: tl.constexpr):
    """Take a class of this rank and weight, with `after` of weight ranked after it."""
    step = real(call.own.weight, V.real)
    if V.scoring.kind == LAC:
        found = weight * row.unit
    elif V.scoring.kind == APS:
        excess = tl.maximum(rank.to(V.real) + (1 - whole(call.own.free_ranks)).to(V.real), 0)
        found = (after + (1 - noise) * weight) * row.unit - excess * step
        if not V.has_logits:
            found += 1 - row.total
    else:
        tl.static_assert(V.scoring.kind == SAPS, "no kernel has this score")
        top = row.top * row.unit
        found = 1 - tl.where(rank == 0, noise * top, top + ((rank - 1).to(V.real) + noise) * step)
    return found if V.scoring.allow_empty else tl.where(rank == 0, INF, found)


@triton.jit
def label_conformity(call, place, row, label, V: tl.constexpr):
    own = blank(row.recipe, V.real)
    for start in range(0, extent(call, V), V.chunk):
        weights = weights_at(call, place, row.recipe, start, V, V.method == BLEND)
        own += tl.sum(tl.where(numbers_from(start, V) == label, weights, 0), 1, keep_dims=True)
    near = own * (1 - MARGIN) - NEGLIGIBLE / row.unit
    twin = outputs_at(call, place, row.recipe.k, label, V)
    rank, after, error = blank(row.recipe, tl.int32), tl.zeros_like(own), tl.zeros_like(own)
    for start in range(0, extent(call, V), V.chunk):
        numbers = numbers_from(start, V)
        weights = weights_at(call, place, row.recipe, start, V, V.method == BLEND)
        differs = (outputs_at(call, place, row.recipe.k, numbers, V) != twin).to(tl.int32)
        if V.method == BLEND:
            differs = tl.max(differs, 0, keep_dims=True)
        is_before = tl.where(differs == 0, numbers < label, weights >= near)
        is_before &= numbers < classes_of(call, V)
        rank += count_of(is_before)
        later = tl.where(is_before | (numbers == label), 0, weights)
        after, error = add_exactly(after, error, tl.sum(later, 1, keep_dims=True))
    found = _conformity(call, row, noise_of(call, place, V), rank, own, after, V)
    return tl.where(row.is_lost, INF, found)


@triton.jit
def passes(call, row, noise, weights, numbers, cuts, V: tl.constexpr):
    """Compare each class with its cut. Only LAC can do so on a row that is not held."""
    if V.scoring.kind == LAC:
        rank, after = (numbers != row.first).to(tl.int32), weights
    else:
        rank, after = _rank_each(weights, numbers, classes_of(call, V), V)
    return ~(_conformity(call, row, noise, rank, weights, after, V) < cuts)


@triton.jit
def _rank_each(weights, numbers, classes, V: tl.constexpr):
    rank = tl.zeros(weights.shape, tl.int32)
    after, error = tl.zeros_like(weights), tl.zeros_like(weights)
    for number in range(classes):
        other = tl.sum(tl.where(numbers == number, weights, 0), 1, keep_dims=True)
        is_before = (other > weights) | ((other == weights) & (numbers > number))
        rank += is_before.to(tl.int32)
        after, error = add_exactly(
            after, error, tl.where(is_before | (numbers == number), 0, other)
        )
    return rank, after


@triton.jit
def find_edge(call, place, row, noise, cut, V: tl.constexpr):
    """Bisect the weights' bits for the greatest weight of a class outside the set, or else -1.

    Both ends move on to weights that occur, so this takes fewer rounds than a weight has bits.
    """
    top = as_bits(row.top)
    low, high = tl.full(top.shape, -1, top.dtype), tl.where(row.is_lost, -1, top)
    above, reach = blank(row.recipe, tl.int32), blank(row.recipe, tl.int32)
    lighter = blank(row.recipe, V.real)
    while _any(low < high):
        is_open, key = low < high, high - ((high - low - 1) >> 1)
        count, after, least, most = _split(call, place, row, key, V)
        weight = least.to(V.real, bitcast=True)
        is_out = _conformity(call, row, noise, count - 1, weight, after, V) < cut
        rises, falls = is_open & is_out, is_open & ~is_out
        low, high = tl.where(rises, least, low), tl.where(falls, most, high)
        reach, above = tl.where(rises, count, reach), tl.where(falls, count, above)
        lighter = tl.where(rises, after, lighter)

    # Of the classes with that weight, the last is out. Bisect for how many are in.
    weight, ties, limit = low.to(V.real, bitcast=True), tl.zeros_like(above), reach - above - 1
    while _any(ties < limit):
        is_open, tie = ties < limit, (ties + limit) >> 1
        after = lighter + (reach - above - 1 - tie).to(V.real) * weight
        is_out = _conformity(call, row, noise, above + tie, weight, after, V) < cut
        ties = tl.where(is_open & ~is_out, tie + 1, ties)
        limit = tl.where(is_open & is_out, tie, limit)
    return Edge(low, above, ties)


@triton.jit
def _split(call, place, row, key, V: tl.constexpr):
    """Return how many weights reach `key`, the sum of the rest, and the bits on either side."""
    count, least, most = (
        blank(row.recipe, tl.int32),
        as_bits(row.top),
        tl.full(key.shape, -1, key.dtype),
    )
    after, error = blank(row.recipe, V.real), blank(row.recipe, V.real)
    for start in range(0, extent(call, V), V.chunk):
        weights = weights_at(call, place, row.recipe, start, V, V.method == BLEND)
        bits = as_bits(weights)
        is_heavy = bits >= key
        count += count_of(is_heavy)
        light = tl.sum(tl.where(is_heavy, 0, weights), 1, keep_dims=True)
        after, error = add_exactly(after, error, light)
        least = tl.minimum(least, tl.min(tl.where(is_heavy, bits, least), 1, keep_dims=True))
        most = tl.maximum(most, tl.max(tl.where(is_heavy, -1, bits), 1, keep_dims=True))
    if V.shares > 1:
        counts, afters, leasts, mosts = from_team((count, after, least, most), call, V)
        count, after = as_tile(tl.sum(counts, 0)), as_tile(tl.sum(afters, 0))
        least, most = as_tile(tl.min(leasts, 0)), as_tile(tl.max(mosts, 0))
    return count, after, least, most


@triton.jit
def within_edge(call, weights, edge, V: tl.constexpr):
    """Return a chunk's members, and the edge for the next chunk."""
    is_tied = as_bits(weights) == edge.key
    ties = edge.ties
    if V.shares > 1:  # Those in earlier programs go first.
        tied = from_team((count_of(is_tied),), call, V)[0]
        ties -= tl.sum(tl.where(tl.arange(0, V.shares) < share_of(V), tied, 0), 0)
    is_early = tl.cumsum(is_tied.to(tl.int32), 1) <= ties
    members = (as_bits(weights) > edge.key) | (is_tied & is_early)
    return members, Edge(edge.key, edge.above, edge.ties - count_of(is_tied))


@triton.jit
def count_of(marks):
    return tl.sum(marks.to(tl.int32), 1, keep_dims=True)


@triton.jit
def _any(marks):
    return greatest_of(marks.to(tl.int32)) > 0
