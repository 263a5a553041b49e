"""Choose among candidates, or weigh them. They are the first axis of every tile."""

# mypy: disable-error-code="no-untyped-def"

import math

import triton
import triton.language as tl

from torchstable._kernels.rules import contract
from torchstable._kernels.rules.cuda.arguments import real, start_of, stride_of
from torchstable._kernels.rules.cuda.reading import at, each
from torchstable._kernels.selection.cuda.draw import draw
from torchstable._kernels.selection.cuda.sort import rank_keys

# A kernel may read a global only in this form.
SINGLE, BLEND, MEDIAN, SHAPED, NETWORK = map(tl.constexpr, contract.POOLS)
GIVEN, SMALLEST, MINSE, ADAMINSE = map(tl.constexpr, contract.CHOICES)
INF, LOG2_E = tl.constexpr(math.inf), tl.constexpr(math.log2(math.e))


@triton.jit
def candidates(V: tl.constexpr):
    """Return their numbers [WIDTH]. Padding repeats the last, so it is safe to read."""
    return tl.minimum(tl.arange(0, V.width), V.count - 1)


@triton.jit
def given(call, place, V: tl.constexpr):
    return tl.minimum(tl.maximum(each(call.inputs.draws, place, V), 0), V.count - 1).to(tl.int32)


@triton.jit
def select(sizes, call, place, V: tl.constexpr):
    """Return the index [POINTS] that the method takes among sizes [WIDTH, POINTS]."""
    if V.method == SMALLEST:
        keys = rank_keys(sizes, V.count)
        index = tl.min(tl.where(keys == tl.min(keys, 0), candidates(V)[:, None], V.count - 1), 0)
    else:
        tl.static_assert(V.method == MINSE or V.method == ADAMINSE, "no kernel has this method")
        scale, level = real(call.levels[0], sizes.dtype), real(call.levels[1], sizes.dtype)
        base_alpha, noise = real(call.levels[2], sizes.dtype), each(call.inputs.draws, place, V)
        index = draw(
            sizes,
            None if call.inputs.prior is None else start_of(call.inputs.prior),
            0 if call.inputs.prior is None else stride_of(call.inputs.prior, 0),
            noise,
            scale,
            level,
            base_alpha,
            V.count,
            V.method == ADAMINSE,
        )
    return index


@triton.jit
def factors_of(gate, k, V: tl.constexpr):
    return at(gate, k + (V.count + 1)).to(V.real)


@triton.jit
def gate_exponents(gate, k, log2_sureness, V: tl.constexpr):
    """A blend's weights are the `softmax2` of these."""
    bias, sharpness = at(gate, k).to(V.real) * LOG2_E, at(gate, V.count).to(V.real)
    return sharpness * log2_sureness + bias


@triton.jit
def softmax2(exponents, is_candidate):
    exponents = tl.where(is_candidate, exponents, -INF)
    weights = tl.exp2(exponents - tl.max(exponents, 0, keep_dims=True))
    return weights * (1 / tl.sum(weights, 0, keep_dims=True))


@triton.jit
def at_least(values, BOUND: tl.constexpr):
    """This keeps a NaN, and all the digits of a float64 bound."""
    return tl.maximum(values, tl.full((), BOUND, values.dtype), tl.PropagateNan.ALL)


@triton.jit
def at_most(values, BOUND: tl.constexpr):
    return tl.minimum(values, tl.full((), BOUND, values.dtype), tl.PropagateNan.ALL)


@triton.jit
def within(values, BOUND: tl.constexpr):
    return at_most(at_least(values, -BOUND), BOUND)
