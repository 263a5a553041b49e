"""Turn outputs into class weights, in tiles [M, CHUNK, POINTS].

Rows that fit in one tile are held in registers. Longer ones may be held one candidate at a time, or
by a team of programs. Any other is read and weighed again in every pass, by the same operations, so
that a class always gets the same bits.
"""

# mypy: disable-error-code="no-untyped-def"

from typing import Any, NamedTuple

import triton
import triton.language as tl

from torchstable._kernels.labels import contract
from torchstable._kernels.labels.cuda.sharing import as_tile, from_team, share_of
from torchstable._kernels.rules.cuda.arguments import whole
from torchstable._kernels.rules.cuda.choice import (
    BLEND,
    INF,
    LOG2_E,
    at_least,
    factors_of,
    gate_exponents,
    softmax2,
)
from torchstable._kernels.rules.cuda.reading import aligned, read
from torchstable._kernels.selection.cuda.tiles import as_bits

NEGLIGIBLE = tl.constexpr(contract.NEGLIGIBLE)
PAST_ALL = tl.constexpr(2**31 - 1)  # No class has this number.


class Own(NamedTuple):
    """The arguments that only label kernels have."""

    classes: int
    weight: tuple[int, int]
    free_ranks: int


class Recipe(NamedTuple):
    """How candidates `k` get their weights, and `held`, those of the first chunk."""

    k: Any
    peak: Any
    factor: Any
    share: Any
    held: Any


class Row(NamedTuple):
    """A weight times `unit` is a probability. Padding weighs 0.

    `top` is the largest weight and `first` its class. `is_lost` marks a row with a NaN.
    """

    recipe: Any
    unit: Any
    total: Any
    top: Any
    first: Any
    is_lost: Any


@triton.jit
def classes_of(call, V: tl.constexpr):
    return aligned(whole(call.own.classes).to(tl.int32), V.alignment)


@triton.jit
def extent(call, V: tl.constexpr):
    """Return where a loop over chunks ends. A constant lets the compiler drop the loop."""
    return tl.full((), V.chunk, tl.int32) if V.is_held else classes_of(call, V)


@triton.jit
def numbers_from(start, V: tl.constexpr):
    return start + share_of(V) * V.chunk + tl.arange(0, V.chunk)[None, :, None]


@triton.jit
def outputs_at(call, place, k, numbers, V: tl.constexpr):
    if V.scoring.binary:
        values = read(call.inputs.outputs, place, k, 0, True, V, True)
        values = tl.where(numbers == 1, values, 0 if V.scoring.from_logits else 1 - values)
    else:
        is_class = numbers < classes_of(call, V)
        values = read(call.inputs.outputs, place, k, numbers, is_class, V, V.is_unit)
    return values


@triton.jit
def weigh(call, place, k, V: tl.constexpr):
    """Return the rows of candidates `k`, or their blend."""
    if V.method != BLEND:
        row = _weigh_each(call, place, k, V)[0]
    elif V.in_turn:
        row = _survey(call, place, _blend_in_turn(call, place, V), V, True)
    else:
        row, roots = _weigh_each(call, place, k, V)
        is_candidate = tl.arange(0, V.width)[:, None, None] < V.count
        share = softmax2(_exponents(call, row, V), is_candidate) * _root_unit(row, V)
        recipe = Recipe(k, row.recipe.peak, row.recipe.factor, share, _mixed(roots, share, V))
        row = _survey(call, place, recipe, V, True)
    return row


@triton.jit
def _weigh_each(call, place, k, V: tl.constexpr):
    """Return the rows of candidates `k`, and the roots of their first chunk's weights."""
    values = _cleaned(call, place, k, 0, V)
    peak = tl.full((values.shape[0], 1, V.points), -INF, V.real)
    if V.has_logits:
        for start in range(0, extent(call, V), V.chunk):
            logits = values if V.is_held else _cleaned(call, place, k, start, V)
            peak = tl.maximum(peak, tl.max(logits, 1, keep_dims=True))
        if V.shares > 1:
            peak = as_tile(tl.max(from_team((peak,), call, V)[0], 0))
    factor = tl.full((), LOG2_E / V.exponent, V.real)
    if V.method == BLEND:
        factor = factor * factors_of(call.inputs.parameters, k, V)
    roots = _roots(values, peak, factor, V)
    return _survey(call, place, Recipe(k, peak, factor, factor, _raised(roots, V)), V, False), roots


@triton.jit
def _blend_in_turn(call, place, V: tl.constexpr):
    """Add one candidate at a time, with the gate's weights relative to the greatest so far."""
    mixed, mass = tl.full((1, V.chunk, 1), 0, V.real), tl.zeros((1, 1, 1), V.real)
    greatest = tl.full((1, 1, 1), -V.largest, V.real)
    for k in range(V.count):
        row, roots = _weigh_each(call, place, k + tl.zeros((1, 1, 1), tl.int32), V)
        exponent = _exponents(call, row, V)
        fading = tl.exp2(tl.minimum(greatest - exponent, 0))
        greatest = tl.maximum(greatest, exponent)
        weight = tl.exp2(exponent - greatest)
        mixed = mixed * fading + roots * (weight * _root_unit(row, V))
        mass = mass * fading + weight
    return Recipe(mass, mass, mass, mass, _raised(mixed * (1 / mass), V))  # Only `held` is read.


@triton.jit
def _exponents(call, row, V: tl.constexpr):
    sureness = at_least(row.unit if V.has_logits else row.top, NEGLIGIBLE)
    return gate_exponents(call.inputs.parameters, row.recipe.k, tl.log2(sureness), V)


@triton.jit
def weights_at(call, place, recipe, start, V: tl.constexpr, IS_MIXED: tl.constexpr):
    if V.is_held:
        weights = recipe.held
    else:
        roots = _roots(_cleaned(call, place, recipe.k, start, V), recipe.peak, recipe.factor, V)
        weights = _mixed(roots, recipe.share, V) if IS_MIXED else _raised(roots, V)
    return weights


@triton.jit
def blank(recipe, DTYPE: tl.constexpr):
    """Return a 0 for each row."""
    return tl.zeros((recipe.held.shape[0], 1, recipe.held.shape[2]), DTYPE)


@triton.jit
def add_exactly(total, error, term):
    """Kahan's step. A plain running sum would lose a long, flat tail."""
    term -= error
    updated = total + term
    return updated, (updated - total) - term


@triton.jit
def _survey(call, place, recipe, V: tl.constexpr, IS_MIXED: tl.constexpr):
    total, error = blank(recipe, V.real), blank(recipe, V.real)
    top, first = as_bits(total), blank(recipe, tl.int32)
    for start in range(0, extent(call, V), V.chunk):
        weights = weights_at(call, place, recipe, start, V, IS_MIXED)
        total, error = add_exactly(total, error, tl.sum(weights, 1, keep_dims=True))
        most = tl.max(as_bits(weights), 1, keep_dims=True)
        holders = tl.where(as_bits(weights) == most, numbers_from(start, V), PAST_ALL)
        first = tl.where(most > top, tl.min(holders, 1, keep_dims=True), first)
        top = tl.maximum(top, most)
    if V.shares > 1:
        totals, tops, firsts = from_team((total, top, first), call, V)
        total, top = as_tile(tl.sum(totals, 0)), as_tile(tl.max(tops, 0))
        first = as_tile(tl.min(tl.where(tops == tl.max(tops, 0), firsts, PAST_ALL), 0))
    unit = 1 / total if V.has_logits else blank(recipe, V.real) + 1
    return Row(recipe, unit, total, top.to(V.real, bitcast=True), first, ~(total < INF))


@triton.jit
def _cleaned(call, place, k, start, V: tl.constexpr):
    """Return logits, whose infinities tie among themselves, or else probabilities."""
    numbers = numbers_from(start, V)
    values, is_class = outputs_at(call, place, k, numbers, V), numbers < classes_of(call, V)
    if V.has_logits:
        if not V.scoring.from_logits:
            values = tl.where(values < NEGLIGIBLE, -INF, tl.log(values))
        ceiling = tl.where(is_class, tl.full((), V.largest, V.real), -INF)
        values = tl.minimum(at_least(values, -V.largest), ceiling, tl.PropagateNan.ALL)
    else:  # Not -0 either, since weights are compared as bits.
        values = tl.where(is_class & ~(values <= 0), values, 0)
    return values


@triton.jit
def _roots(values, peak, factor, V: tl.constexpr):
    return tl.exp2((values - peak) * factor) if V.has_logits else values


@triton.jit
def _mixed(roots, share, V: tl.constexpr):
    return _raised(tl.sum(roots * share, 0, keep_dims=True), V)


@triton.jit
def _raised(values, V: tl.constexpr):
    SQUARINGS: tl.constexpr = V.squarings
    for _ in tl.static_range(SQUARINGS):
        values *= values
    return values


@triton.jit
def _root_unit(row, V: tl.constexpr):
    """Return what turns the roots of a row's weights into those of its probabilities."""
    SQUARINGS: tl.constexpr = V.squarings
    unit = row.unit
    for _ in tl.static_range(SQUARINGS):
        unit = tl.sqrt(unit)
    return unit + row.total * 0  # This spreads a NaN.
