"""From predictions to an interval, in tiles [WIDTH, POINTS] as in `selection.cuda.tiles`."""

# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

from torchstable._kernels.intervals.cuda.pools import (
    LEAST_SCALE,
    any_candidate,
    blend,
    median,
    network,
    shaped,
)
from torchstable._kernels.rules.cuda.arguments import start_of, whole
from torchstable._kernels.rules.cuda.choice import (
    BLEND,
    GIVEN,
    INF,
    MEDIAN,
    NETWORK,
    SHAPED,
    SINGLE,
    at_least,
    at_most,
    candidates,
    given,
    select,
    within,
)
from torchstable._kernels.rules.cuda.reading import (
    at,
    gather,
    locate,
    read,
    store_each,
    thresholds_of,
    widened,
)
from torchstable._kernels.selection.cuda.tiles import entry, places, to_columns


@triton.jit
def head(intervals, indices, call, V: tl.constexpr):
    place = locate(call, tl.program_id(0), V)
    first, second = _columns(call, place, V)
    if V.is_pool:
        index, margin = whole(call.candidate), 0
        if V.method == BLEND:
            first, second, margin = blend(first, second, call.inputs.parameters, V)
        elif V.method == SHAPED:
            first, second, margin = shaped(first, second, call.inputs.parameters, V)
        elif V.method == NETWORK:
            first, second, margin = network(first, second, call.inputs.parameters, V)
        elif V.method == MEDIAN:
            first, second = median(first, V), median(second, V)
        else:
            tl.static_assert(V.method == SINGLE, "no kernel has this pool")
            first, second = entry(first, 0), entry(second, 0)
        threshold = tl.load(thresholds_of(call, place, 0, V)).to(V.real)
        lower, upper = _ends(first, second, threshold, V)
        lower, upper = lower - margin, upper + margin
    else:
        k = candidates(V)[:, None]
        thresholds = tl.load(thresholds_of(call, place, k, V)).to(V.real)
        if V.method == GIVEN:
            index = given(call, place, V)
        else:
            seen = thresholds
            if call.inputs.parameters is not None:
                seen = at(call.inputs.parameters, k).to(V.real)
            found, is_last = _sizes(first, second, seen, V)
            index = select(_ranked(found, is_last, V), call, place, V)
        lower, upper = _ends(first, second, thresholds, V)
        lower, upper = entry(lower, index), entry(upper, index)
    lower, upper = _known(lower, upper)
    middle, is_empty = within((lower + upper) * 0.5, V.largest), lower > upper
    middle = tl.where(middle == middle, middle, 0)
    lower, upper = tl.where(is_empty, middle, lower), tl.where(is_empty, middle, upper)
    _store(intervals, indices, lower, upper, index, place)


@triton.jit
def sizes(result, call, V: tl.constexpr):
    place = locate(call, tl.program_id(0), V)
    first, second = _columns(call, place, V)
    thresholds = tl.load(thresholds_of(call, place, candidates(V)[:, None], V)).to(V.real)
    found, is_last = _sizes(first, second, thresholds, V)
    found = tl.where(any_candidate(is_last, V), _ranked(found, is_last, V), found)
    store_each(result, found, place, V.count)


@triton.jit
def choose(intervals, indices, call, V: tl.constexpr):
    place = locate(call, tl.program_id(0), V)
    lower, upper = _columns(call, place, V)
    is_last = (lower != lower) | (upper != upper) if V.allow_empty else ~(upper - lower >= 0)
    found = _with_half_lines(tl.where(upper > lower, upper - lower, 0), lower, upper, is_last, V)
    index = select(_ranked(found, is_last, V), call, place, V)
    _store(intervals, indices, entry(lower, index), entry(upper, index), index, place)


@triton.jit
def _columns(call, place, V: tl.constexpr):
    """Return the first and the last column of the outputs. Their padding may hold anything."""
    IS_KNOWN: tl.constexpr = (V.score == "absolute" or V.score == "scaled") or V.score == "cqr"
    tl.static_assert(IS_KNOWN, "no kernel has this score")
    k = candidates(V)[:, None]
    if V.is_dense and V.count == len(V.sources):
        offsets = place.point * V.columns
        first = gather(call.inputs.outputs, k, offsets, 0, True, V)
        second = gather(call.inputs.outputs, k, offsets, 1, True, V) if V.columns == 2 else first
    elif V.is_dense:
        COUNT: tl.constexpr = V.count * V.columns
        WIDTH: tl.constexpr = V.width * V.columns
        start = tl.program_id(0).to(tl.int64) * V.points
        rows = tl.minimum(whole(call.points) - start, V.points).to(tl.int32)
        sweep, row, column, is_real = places(rows, COUNT, WIDTH, V.points)
        corner = start_of(call.inputs.outputs[0]) + start * COUNT
        if V.points * COUNT % 16 == 0:
            corner = tl.multiple_of(corner, 16)
        inside = tl.arange(0, 128) if COUNT == WIDTH else row * COUNT + column
        tile = to_columns(widened(tl.load(corner + inside + sweep * COUNT, is_real), V), WIDTH)
        if V.columns == 2:
            first, second = tl.split(
                tl.permute(tl.reshape(tile, (V.width, 2, V.points)), (0, 2, 1))
            )
        else:
            first, second = tile, tile
    else:
        first = read(call.inputs.outputs, place, k, 0, True, V)
        second = read(call.inputs.outputs, place, k, 1, True, V) if V.columns == 2 else first
    return first, second


@triton.jit
def _ends(first, second, radius, V: tl.constexpr):
    if V.score == "scaled" or V.method == SHAPED or V.method == NETWORK:
        radius, second = radius * at_least(second, LEAST_SCALE), first
    return first - radius, second + radius


@triton.jit
def _known(lower, upper):
    """An interval whose width is NaN becomes everything."""
    is_known = upper - lower == upper - lower
    return tl.where(is_known, lower, -INF), tl.where(is_known, upper, INF)


@triton.jit
def _sizes(first, second, thresholds, V: tl.constexpr):
    """Return the sizes, and which candidates rank last whatever theirs are."""
    if V.score == "absolute":
        found, is_last = 2 * thresholds, ~(tl.abs(first) < INF)
    else:
        lower, upper = _ends(first, second, thresholds, V)
        lower, upper = _known(lower, upper)
        found, is_last = upper - lower, upper < lower
        if V.ranks_half_lines:
            found = _with_half_lines(found, lower, upper, is_last, V)
    return found, is_last


@triton.jit
def _with_half_lines(widths, lower, upper, is_last, V: tl.constexpr):
    has_bounded = any_candidate((widths < INF) & ~is_last, V)
    return tl.where(has_bounded, widths, tl.where(lower == -INF, upper, -lower))


@triton.jit
def _ranked(found, is_last, V: tl.constexpr):
    return tl.where(is_last, INF, at_most(found, V.largest))


@triton.jit
def _store(intervals, indices, lower, upper, index, place):
    entries = intervals + place.point[:, None] * 2 + tl.arange(0, 2)
    tl.store(entries, tl.join(lower, upper), place.is_real[:, None])
    tl.store(indices + place.point, index, place.is_real)
