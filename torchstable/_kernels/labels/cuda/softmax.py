"""Turn outputs into class weights, in tiles [M, CHUNK, POINTS].

A row that fits in one tile is held in registers. A longer one is read and weighed again in every
pass, by the same operations, so that a class always gets the same bits.
"""

# mypy: disable-error-code="no-untyped-def"

from typing import Any, NamedTuple

import triton
import triton.language as tl

from torchstable._kernels.labels import contract
from torchstable._kernels.rules.cuda.arguments import whole
from torchstable._kernels.rules.cuda.choice import (
    BLEND,
    INF,
    LOG2_E,
    at_least,
    factors_of,
    gate_weights,
)
from torchstable._kernels.rules.cuda.reading import read
from torchstable._kernels.selection.cuda.tiles import as_bits

NEGLIGIBLE = tl.constexpr(contract.NEGLIGIBLE)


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
def classes_of(call):
    return whole(call.own.classes).to(tl.int32)


@triton.jit
def extent(call, V: tl.constexpr):
    """Return where a loop over chunks ends. A constant lets the compiler drop the loop."""
    return tl.full((), V.chunk, tl.int32) if V.is_held else classes_of(call)


@triton.jit
def numbers_from(start, V: tl.constexpr):
    return start + tl.arange(0, V.chunk)[None, :, None]


@triton.jit
def outputs_at(call, place, k, numbers, V: tl.constexpr):
    if V.scoring.binary:
        values = read(call.inputs.outputs, place, k, 0, True, V, True)
        values = tl.where(numbers == 1, values, 0 if V.scoring.from_logits else 1 - values)
    else:
        is_class = numbers < classes_of(call)
        values = read(call.inputs.outputs, place, k, numbers, is_class, V, V.is_unit)
    return values


@triton.jit
def weigh(call, place, k, V: tl.constexpr):
    """Return the rows of candidates `k`, or their blend."""
    values = _cleaned(call, place, k, 0, V)
    peak = tl.full((values.shape[0], 1, V.points), -INF, V.real)
    if V.has_logits:
        for start in range(0, extent(call, V), V.chunk):
            logits = values if V.is_held else _cleaned(call, place, k, start, V)
            peak = tl.maximum(peak, tl.max(logits, 1, keep_dims=True))
    factor = tl.full((), LOG2_E / V.exponent, V.real)
    if V.method == BLEND:
        factor = factor * factors_of(call.inputs.parameters, k, V)
    roots = _roots(values, peak, factor, V)
    row = _survey(call, place, Recipe(k, peak, factor, factor, _raised(roots, V)), V, False)
    if V.method == BLEND:
        is_candidate = tl.arange(0, V.width)[:, None, None] < V.count
        sureness = at_least(row.unit if V.has_logits else row.top, NEGLIGIBLE)
        share = gate_weights(call.inputs.parameters, k, is_candidate, tl.log2(sureness), V)
        share = share * _root(row.unit, V) + row.total * 0  # This spreads a NaN.
        row = _survey(call, place, Recipe(k, peak, factor, share, _mixed(roots, share, V)), V, True)
    return row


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
        holders = tl.where(as_bits(weights) == most, numbers_from(start, V), start + V.chunk)
        first = tl.where(most > top, tl.min(holders, 1, keep_dims=True), first)
        top = tl.maximum(top, most)
    unit = 1 / total if V.has_logits else blank(recipe, V.real) + 1
    return Row(recipe, unit, total, top.to(V.real, bitcast=True), first, ~(total < INF))


@triton.jit
def _cleaned(call, place, k, start, V: tl.constexpr):
    """Return logits, whose infinities tie among themselves, or else probabilities."""
    numbers = numbers_from(start, V)
    values, is_class = outputs_at(call, place, k, numbers, V), numbers < classes_of(call)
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
def _root(values, V: tl.constexpr):
    SQUARINGS: tl.constexpr = V.squarings
    for _ in tl.static_range(SQUARINGS):
        values = tl.sqrt(values)
    return values
