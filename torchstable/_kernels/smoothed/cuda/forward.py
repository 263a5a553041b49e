"""The reference's `_solve`, in float64, on tiles [WIDTH, POINTS] in order of size.

A gap's `surplus` and `mass` lie with the candidate after it.
"""

# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

from torchstable._kernels.selection.cuda.draw import weights_at
from torchstable._kernels.selection.cuda.sort import rank_keys, sort
from torchstable._kernels.selection.cuda.tiles import flip, from_bits, previous
from torchstable._kernels.smoothed.cuda.constants import (
    CAPPED,
    FREE,
    LARGEST_FACTOR,
    NO_FLOOR,
    OVER,
    WIDEST_GAP,
    ZERO,
)
from torchstable._kernels.smoothed.cuda.search import (
    best_scale,
    levels,
    multipliers,
    open_level,
    open_surplus,
)


@triton.jit(
    do_not_specialize=[
        *("out", "solution", "sizes", "prior", "num_rows", "sizes_row", "sizes_column"),
        *("prior_row", "prior_column", "halvings", "top", "least_tau", "price", "smoothing"),
        *("bound", "tolerance"),
    ]
)
def solve(
    out,
    solution,
    sizes,
    prior,
    num_rows: tl.int64,
    sizes_row: tl.int64,
    sizes_column: tl.int64,
    prior_row: tl.int64,
    prior_column: tl.int64,
    halvings: tl.int32,
    top: tl.int64,
    least_tau: tl.int64,
    price: tl.int64,
    smoothing: tl.int64,
    bound: tl.int64,
    tolerance: tl.int64,
    IS_SEARCHED: tl.constexpr,
    COUNT: tl.constexpr,
    WIDTH: tl.constexpr,
    POINTS: tl.constexpr,
    EDITION: tl.constexpr,
):
    """Store p and the solution. `top` is the largest scale, at which tau is least."""
    top, least_tau = from_bits(top, tl.float64), from_bits(least_tau, tl.float64)
    price, smoothing = from_bits(price, tl.float64), from_bits(smoothing, tl.float64)
    bound, tolerance = from_bits(bound, tl.float64), from_bits(tolerance, tl.float64)
    row = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)[None, :]
    source = tl.minimum(row, num_rows - 1)  # Rows past the end repeat the last, and store nothing.
    rank = tl.arange(0, WIDTH)[:, None]
    is_real, has_gap = rank < COUNT, (rank > 0) & (rank < COUNT)

    tile = tl.load(sizes + source * sizes_row + rank.to(tl.int64) * sizes_column, is_real, other=0)
    keys, order = sort(rank_keys(tile, COUNT), COUNT)
    if prior is not None:
        prior += source * prior_row
    weights = weights_at(prior, prior_column.to(tl.int64), order, COUNT, tl.float64)
    keys = tl.minimum(tl.maximum(keys.to(tl.float64), -bound), bound)
    gaps = tl.where(has_gap, keys - previous(keys), 0)
    floors = tl.where(is_real, tl.cumsum(tl.minimum(gaps / smoothing, WIDEST_GAP), 0), NO_FLOOR)
    surplus = tl.maximum(gaps - WIDEST_GAP * smoothing, 0)
    mass = tl.where(has_gap, previous(tl.cumsum(weights, 0)), price)

    scale = tl.zeros((1, POINTS), tl.float64) + top
    if IS_SEARCHED:
        scale = best_scale(
            floors, weights, surplus, mass, top, least_tau, price, smoothing, tolerance, halvings
        )
    tau = least_tau + price * (top - scale)
    caps, lower, upper = levels(floors, weights, scale, tau)
    single = open_level(floors, 1.0)
    is_tight = upper < single - tolerance
    depth, excess = tl.where(is_tight, lower, single) - floors, upper - floors - caps
    caps = tl.where(is_tight | (tau <= 0), caps, float("inf"))
    is_filled, is_over = depth > tolerance, (excess > tolerance) & is_tight
    shares = tl.where(is_filled, tl.minimum(depth, caps), 0) + tl.where(is_over, excess, 0)
    shares += 0 * tl.sum(weights, 0, keep_dims=True)  # A NaN in the prior must show.

    roles = tl.where(is_filled, tl.where(depth >= caps - tolerance, CAPPED, FREE), ZERO)
    roles = tl.where(is_over, OVER, roles)
    is_moving = (scale > 1) & (scale < top) & is_tight
    # At a kink with c fixed, the last vessel to fill up is the one that gives way.
    lids = tl.where(roles == CAPPED, floors + caps, -1)
    last = tl.min(tl.where(lids == tl.max(lids, 0, keep_dims=True), rank, WIDTH), 0, keep_dims=True)
    is_kink = tl.sum(((roles == FREE) | is_moving).to(tl.int32), 0, keep_dims=True) == 0
    roles = tl.where(is_kink & (rank == last), FREE, roles)

    pulls = tl.zeros((WIDTH, POINTS), tl.float64)
    if IS_SEARCHED:
        reach = _sum_after(open_surplus(surplus, mass, scale, tau))
        pulls = multipliers(floors, caps, lower, upper) + reach / smoothing
        pulls = tl.where(is_moving, tl.minimum(pulls, LARGEST_FACTOR), 0)

    is_stored = is_real & (row < num_rows)
    solution += row * (3 * COUNT + 1)
    tl.store(out + row * COUNT + order, shares, is_stored)
    tl.store(solution + order, shares, is_stored)
    tl.store(solution + COUNT + order, roles, is_stored)
    tl.store(solution + 2 * COUNT + order, pulls, is_stored)
    tl.store(solution + 3 * COUNT, scale, row < num_rows)


@triton.jit
def _sum_after(values):
    """Sum what follows each entry. A difference of sums would lose it beside an infinite size."""
    rank = tl.arange(0, values.shape[0])[:, None]
    after = tl.zeros(values.shape, values.dtype)
    for bit in tl.static_range(7):
        if values.shape[0] >> bit > 1:
            other = flip(values, 1 << bit)
            after += tl.where(rank & (1 << bit) == 0, other, 0)
            values += other
    return after
