"""Make one candidate [POINTS] of the columns [WIDTH, POINTS] of all."""

# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

from torchstable._kernels.intervals import contract
from torchstable._kernels.rules.cuda.choice import (
    INF,
    LOG2_E,
    at_least,
    candidates,
    factors_of,
    gate_exponents,
    softmax2,
    within,
)
from torchstable._kernels.rules.cuda.reading import at
from torchstable._kernels.selection.cuda.sort import rank_keys, sort
from torchstable._kernels.selection.cuda.tiles import entry

LEAST_SCALE = tl.constexpr(contract.LEAST_SCALE)
LEAST_WEIGHT = tl.constexpr(contract.LEAST_WEIGHT)
LEAST_SPREAD = tl.constexpr(contract.LEAST_SPREAD)
ROUNDING, REACH = tl.constexpr(contract.ROUNDING), tl.constexpr(contract.REACH)
LEVEL_REACH = tl.constexpr(contract.LEVEL_REACH)
LOG_SCALE_REACH = tl.constexpr(contract.LOG_SCALE_REACH)
NETWORKS, HIDDEN = tl.constexpr(contract.NETWORKS), tl.constexpr(contract.HIDDEN)


@triton.jit
def is_candidate(V: tl.constexpr):
    return tl.arange(0, V.width)[:, None] < V.count


@triton.jit
def any_candidate(marks, V: tl.constexpr):
    return tl.max((marks & is_candidate(V)).to(tl.int32), 0) > 0


@triton.jit
def median(values, V: tl.constexpr):
    ordered = sort(rank_keys(values, V.count), V.count)[0]
    middle = (entry(ordered, (V.count - 1) // 2) + entry(ordered, V.count // 2)) * 0.5
    return tl.where(any_candidate(values != values, V), float("nan"), middle)


@triton.jit
def blend(first, second, gate, V: tl.constexpr):
    """Return the two columns, and the margin for rounding."""
    weights, spreads = _weigh(first, second, gate, V)
    lower, lower_rest, magnitude = _mean(first, weights)
    upper, upper_rest, other = _mean(spreads if V.score == "scaled" else second, weights)
    if V.score == "cqr":
        magnitude = tl.maximum(magnitude, other)
    return lower + lower_rest, upper + upper_rest, magnitude * (ROUNDING * V.eps)


@triton.jit
def shaped(first, second, parameters, V: tl.constexpr):
    """Return the mean, the scale and the margin for rounding. See `split_shaped`."""
    ORIGINS: tl.constexpr = 2 * V.count + 1
    weights, spreads = _weigh(first, second, parameters, V)
    centres = _centres(first, second, V)
    rough, rest, magnitude = _mean(centres, weights)
    distance = tl.sum(weights * tl.abs(_kept(centres, weights) - rough - rest), 0)
    spread = tl.sum(weights * _kept(spreads, weights), 0)
    level = (rough - _at(parameters, ORIGINS + 2, V) + rest) * _at(parameters, ORIGINS + 5, V)
    level = within(level, LEVEL_REACH)
    power = level * (_at(parameters, ORIGINS + 8, V) * LOG2_E)
    power += _log2_term(spread, parameters, ORIGINS, V)
    power += _log2_term(distance, parameters, ORIGINS + 1, V)
    scale = tl.exp2(within(power, LOG_SCALE_REACH * LOG2_E))
    lean, tilt = _at(parameters, ORIGINS + 9, V), _at(parameters, ORIGINS + 10, V)
    return rough + (rest + lean * scale + tilt * level), scale, magnitude * (ROUNDING * V.eps)


@triton.jit
def _log2_term(values, parameters, ORIGIN: tl.constexpr, V: tl.constexpr):
    moved = (values - _at(parameters, ORIGIN, V)) * _at(parameters, ORIGIN + 3, V)
    return _log2(at_least(moved, LEAST_SCALE), V) * _at(parameters, ORIGIN + 6, V)


@triton.jit
def _centres(first, second, V: tl.constexpr):
    return (first + second) * 0.5 if V.score == "cqr" else first


@triton.jit
def _weigh(first, second, gate, V: tl.constexpr):
    """Return the weights, and the spreads times their factors."""
    k = candidates(V)[:, None]
    spreads = factors_of(gate, k, V)
    if V.score != "absolute":
        claimed = second if V.score == "scaled" else tl.abs(second - first)
        widest = tl.max(tl.where(is_candidate(V), claimed, -INF), 0)
        spreads = spreads * at_least(tl.where(claimed <= 0, widest, claimed), LEAST_SCALE)
    least = tl.min(tl.where(is_candidate(V), spreads, INF), 0)
    exponents = gate_exponents(gate, k, -_log2(spreads * (1 / least), V), V)
    return softmax2(exponents, is_candidate(V)), spreads


@triton.jit
def _log2(ratios, V: tl.constexpr):
    """The hardware's is off by 2^-22, or by that share if more, and takes 1 instruction for 25."""
    if V.has_quick_log:
        code: tl.constexpr = "lg2.approx.ftz.f32 $0, $1;"
        found = tl.inline_asm_elementwise(code, "=f,f", [ratios], tl.float32, True, 1)
    else:
        found = tl.log2(ratios)
    return found


@triton.jit
def _kept(values, weights):
    return tl.where(weights < LEAST_WEIGHT, 0, values)


@triton.jit
def _mean(values, weights):
    """Return the mean, what its rounding left out, and the mean of the magnitudes."""
    values = _kept(values, weights)
    terms = weights * values
    rough = tl.sum(terms, 0)
    return rough, tl.sum(weights * (values - rough), 0), tl.sum(tl.abs(terms), 0)


@triton.jit
def network(first, second, parameters, V: tl.constexpr):
    """Return the mean, the scale and the margin for rounding. See `split_network`."""
    K: tl.constexpr = V.count
    k = candidates(V)[:, None]
    centres = _centres(first, second, V)
    middle, unit = median(centres, V), _at(parameters, 2, V)
    gaps = tl.where(is_candidate(V), within((centres - middle) / unit, REACH), 0)
    level = within((middle - _at(parameters, 0, V)) * _at(parameters, 1, V), REACH)
    spread = tl.log(tl.sum(tl.abs(gaps), 0) / K + LEAST_SPREAD)
    move, log_scale = tl.zeros_like(middle), tl.zeros_like(middle)
    for number in range(NETWORKS):
        outer = 3 + NETWORKS * HIDDEN * (K + 3) + number * (K + 2) * (HIDDEN + 1)
        to_logits, to_shift = outer + k * (HIDDEN + 1), outer + K * (HIDDEN + 1)
        to_scale = to_shift + HIDDEN + 1
        logits = tl.zeros_like(gaps) + _at(parameters, to_logits + HIDDEN, V)
        shift = tl.zeros_like(middle) + _at(parameters, to_shift + HIDDEN, V)
        own_scale = tl.zeros_like(middle) + _at(parameters, to_scale + HIDDEN, V)
        for node in range(HIDDEN):
            inner = 3 + (number * HIDDEN + node) * (K + 3)
            hidden = tl.sum(gaps * _at(parameters, inner + k, V), 0)
            hidden += level * _at(parameters, inner + K, V)
            hidden += spread * _at(parameters, inner + K + 1, V)
            hidden = at_least(hidden + _at(parameters, inner + K + 2, V), 0)
            logits += hidden * _at(parameters, to_logits + node, V)
            shift += hidden * _at(parameters, to_shift + node, V)
            own_scale += hidden * _at(parameters, to_scale + node, V)
        move += tl.sum(softmax2(logits * LOG2_E, is_candidate(V)) * gaps, 0) + shift
        log_scale += within(own_scale, REACH)
    mean = middle + unit * (move * (1 / NETWORKS))
    return mean, tl.exp2(log_scale * (LOG2_E / NETWORKS)), tl.abs(mean) * (ROUNDING * V.eps)


@triton.jit
def _at(parameters, index, V: tl.constexpr):
    return at(parameters, index).to(V.real)
