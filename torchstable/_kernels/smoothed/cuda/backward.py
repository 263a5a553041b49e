"""The reference's `_pull_back`, in float64, on tiles [POINTS, WIDTH] that lie as in memory."""

# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

from torchstable._kernels.selection.cuda.tiles import from_bits
from torchstable._kernels.smoothed.cuda.constants import CAPPED, FREE, LEAST_CURVATURE, OVER, ZERO


@triton.jit(
    do_not_specialize=[
        *("grad_sizes", "grad_prior", "sizes", "prior", "solution", "grad", "num_rows"),
        *("sizes_row", "sizes_column", "prior_row", "prior_column", "solution_row"),
        *("solution_column", "grad_row", "grad_column", "price", "inverse_smoothing"),
    ]
)
def pull_back(
    grad_sizes,
    grad_prior,
    sizes,
    prior,
    solution,
    grad,
    num_rows: tl.int64,
    sizes_row: tl.int64,
    sizes_column: tl.int64,
    prior_row: tl.int64,
    prior_column: tl.int64,
    solution_row: tl.int64,
    solution_column: tl.int64,
    grad_row: tl.int64,
    grad_column: tl.int64,
    price: tl.int64,
    inverse_smoothing: tl.int64,
    COUNT: tl.constexpr,
    WIDTH: tl.constexpr,
    POINTS: tl.constexpr,
    EDITION: tl.constexpr,
):
    row = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)[:, None]
    column = tl.arange(0, WIDTH)[None, :].to(tl.int64)
    is_real = (row < num_rows) & (column < COUNT)
    solution += row * solution_row
    roles = _load(solution + (COUNT + column) * solution_column, is_real)
    pulls = _load(solution + (2 * COUNT + column) * solution_column, is_real)
    scale = _load(solution + 3 * COUNT * solution_column.to(tl.int64), row < num_rows)
    given = _load(grad + row * grad_row + column * grad_column, is_real)
    if prior is None:
        weights = tl.full((POINTS, WIDTH), 1 / COUNT, tl.float64)
    else:
        weights = _load(prior + row * prior_row + column * prior_column, is_real)
    price = from_bits(price, tl.float64)

    is_free, is_capped, is_over = roles == FREE, roles == CAPPED, roles == OVER
    is_full, has_share = is_capped | is_over, roles != ZERO
    free_count, over_count = _total(1, is_free), _total(1, is_over)
    per_free = 1 / tl.maximum(free_count, 1).to(tl.float64)
    per_over = 1 / tl.maximum(over_count, 1).to(tl.float64)

    # How p moves with c.
    full_mass, over_mass = _total(weights, is_full) - price, _total(weights, is_over) - price
    drift = tl.where(
        is_free, -full_mass * per_free, tl.where(is_over, over_mass * per_over, weights)
    )
    curvature, along = _total(drift * drift, has_share), _total(drift * given, has_share)
    # With no free candidate, c sits on a jump and depends on the prior alone.
    is_sliding = (_total(1, pulls > 0) > 0) & (free_count > 0) & (curvature > LEAST_CURVATURE)
    ratio = along / tl.where(free_count > 0, curvature, full_mass)
    step = tl.where(is_sliding, ratio, 0)

    rest = given - step * drift
    free_mean = tl.where(free_count > 0, _total(rest, is_free) * per_free, ratio)
    means = tl.where(
        is_over, _total(rest, is_over) * per_over, tl.where(is_capped, rest, free_mean)
    )
    size = _load(sizes + row * sizes_row + column * sizes_column, is_real)
    is_live = has_share & (tl.abs(size) < float("inf"))
    in_sizes = tl.where(is_live, (means - given) * from_bits(inverse_smoothing, tl.float64), 0)
    in_prior = tl.where(is_full, scale * (means - free_mean) + step * pulls, 0)
    tl.store(grad_sizes + row * COUNT + column, in_sizes, is_real)
    tl.store(grad_prior + row * COUNT + column, in_prior, is_real)


@triton.jit
def _load(entries, is_real):
    return tl.load(entries, is_real, other=0).to(tl.float64)


@triton.jit
def _total(values, is_counted):
    return tl.sum(tl.where(is_counted, values, 0), 1, keep_dims=True)
