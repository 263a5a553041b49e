"""From outputs to sets, sizes or conformities."""

# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

from torchstable._kernels.labels.cuda.scores import (
    LAC,
    count_of,
    cut_of,
    find_edge,
    label_conformity,
    noise_of,
    passes,
    within_edge,
)
from torchstable._kernels.labels.cuda.sharing import as_tile, from_team, share_of
from torchstable._kernels.labels.cuda.softmax import (
    blank,
    classes_of,
    extent,
    numbers_from,
    outputs_at,
    weigh,
    weights_at,
)
from torchstable._kernels.rules.cuda.arguments import stride_of, whole
from torchstable._kernels.rules.cuda.choice import (
    BLEND,
    GIVEN,
    INF,
    SINGLE,
    candidates,
    given,
    select,
)
from torchstable._kernels.rules.cuda.reading import (
    each,
    locate,
    pointer_to,
    store_each,
    thresholds_of,
)


@triton.jit
def head(sets, indices, call, V: tl.constexpr):
    if V.shares == 1:
        _head(sets, indices, call, locate(call, tl.program_id(0), V), V)
    else:  # There may be fewer teams than points.
        team, teams = tl.program_id(0) // V.shares, tl.num_programs(0) // V.shares
        for point in range(team, whole(call.points).to(tl.int32), teams):
            _head(sets, indices, call, locate(call, point, V), V)


@triton.jit
def _head(sets, indices, call, place, V: tl.constexpr):
    k = candidates(V)[:, None, None]
    if V.method == SINGLE or V.method == BLEND:
        index, slot = whole(call.candidate), tl.zeros((1, 1, 1), tl.int32)
    else:
        if V.method == GIVEN:
            index = given(call, place, V)
        else:
            index = select(_sizes(call, place, V), call, place, V)
        slot = index[None, None, :]
        k = slot
    row, noise = weigh(call, place, k, V), noise_of(call, place, V)
    thresholds = thresholds_of(call, place, slot, V)
    IS_SEARCHED: tl.constexpr = V.scoring.kind != LAC and not V.by_class
    if IS_SEARCHED:
        edge = find_edge(call, place, row, noise, cut_of(tl.load(thresholds), V), V)
    for start in range(0, extent(call, V), V.chunk):
        numbers = numbers_from(start, V)
        weights = weights_at(call, place, row.recipe, start, V, V.method == BLEND)
        if IS_SEARCHED:
            members, edge = within_edge(call, weights, edge, V)
        else:
            cuts = _cuts(call, thresholds, numbers, V, V.by_class)
            members = passes(call, row, noise, weights, numbers, cuts, V)
        _store_set(sets, members | row.is_lost, call, place, numbers, V)
    # The interpreter of Triton 3.9 cannot take a scalar in a mask, so this is a tile.
    share = tl.zeros_like(place.point) + share_of(V)
    tl.store(indices + place.point, index, place.is_real & (share == 0))


@triton.jit
def sizes(result, call, V: tl.constexpr):
    place = locate(call, tl.program_id(0), V)
    store_each(result, _sizes(call, place, V), place, V.count)


@triton.jit
def conformity(result, call, V: tl.constexpr):
    place = locate(call, tl.program_id(0), V)
    row = weigh(call, place, candidates(V)[:, None, None], V)
    label = tl.minimum(tl.maximum(each(call.inputs.labels, place, V), 0), classes_of(call, V) - 1)
    found = label_conformity(call, place, row, label.to(tl.int32)[None, None, :], V)
    store_each(result, tl.sum(found, 1), place, 1 if V.method == BLEND else V.count)


@triton.jit
def choose(sets, indices, call, V: tl.constexpr):
    place = locate(call, tl.program_id(0), V)
    k, counts = candidates(V)[:, None, None], tl.full((V.width, 1, V.points), 0, tl.int32)
    for start in range(0, extent(call, V), V.chunk):
        numbers = numbers_from(start, V)
        is_in = outputs_at(call, place, k, numbers, V) != 0
        counts += count_of(is_in & (numbers < classes_of(call, V)))
    found = tl.sum(counts, 1).to(tl.float32)
    index = select(
        found if V.scoring.allow_empty else tl.where(found == 0, INF, found), call, place, V
    )
    for start in range(0, extent(call, V), V.chunk):
        numbers = numbers_from(start, V)
        members = outputs_at(call, place, index[None, None, :], numbers, V) != 0
        _store_set(sets, members, call, place, numbers, V)
    tl.store(indices + place.point, index, place.is_real)


@triton.jit
def _sizes(call, place, V: tl.constexpr):
    """Return the sizes [WIDTH, POINTS] at the proxy thresholds, or else at the real ones."""
    if V.in_turn:
        found = tl.full((V.width, V.points), 0, tl.float32)
        for k in range(V.count):
            size = _sizes_of(call, place, k + tl.zeros((1, 1, 1), tl.int32), V)
            found = tl.where(candidates(V)[:, None] == k, size, found)
    else:
        found = _sizes_of(call, place, candidates(V)[:, None, None], V)
    return found


@triton.jit
def _sizes_of(call, place, k, V: tl.constexpr):
    row, noise = weigh(call, place, k, V), noise_of(call, place, V)
    if call.inputs.parameters is None:
        thresholds = thresholds_of(call, place, k, V)
    else:
        thresholds = pointer_to(call.inputs.parameters, k)
    BY_CLASS: tl.constexpr = V.by_class and call.inputs.parameters is None
    if V.scoring.kind != LAC and not BY_CLASS:
        edge = find_edge(call, place, row, noise, cut_of(tl.load(thresholds), V), V)
        size = tl.minimum(edge.above + edge.ties, classes_of(call, V))  # Padding ranks last.
    else:
        size = blank(row.recipe, tl.int32)
        for start in range(0, extent(call, V), V.chunk):
            numbers = numbers_from(start, V)
            weights = weights_at(call, place, row.recipe, start, V, False)
            cuts = _cuts(call, thresholds, numbers, V, BY_CLASS)
            members = passes(call, row, noise, weights, numbers, cuts, V)
            size += count_of(members & (numbers < classes_of(call, V)))
        if V.shares > 1:
            size = as_tile(tl.sum(from_team((size,), call, V)[0], 0))
    return tl.sum(tl.where(row.is_lost, classes_of(call, V), size), 1).to(tl.float32)


@triton.jit
def _cuts(call, thresholds, numbers, V: tl.constexpr, BY_CLASS: tl.constexpr):
    if BY_CLASS:
        stride = stride_of(call.inputs.thresholds, 1 if call.inputs.groups is None else 2)
        thresholds = thresholds + tl.minimum(numbers, classes_of(call, V) - 1) * stride
    return cut_of(tl.load(thresholds), V)


@triton.jit
def _store_set(sets, members, call, place, numbers, V: tl.constexpr):
    classes = classes_of(call, V)
    if V.classes_first:
        entries = sets + (
            (place.example * classes + numbers) * whole(call.positions) + place.position
        )
    else:
        entries = sets + place.point * classes + numbers
    tl.store(entries, members, place.is_real & (numbers < classes))
