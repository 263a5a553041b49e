"""What every implementation of the smoothed operators agrees on.

Sizes are [N, K], float32 or float64, and the prior b is [K], [N, K] or None for uniform. Each row
solves

    minimise p . sizes + smoothing / 2 * |p|^2  over the simplex and 1 <= c <= scale,
    with  sum((p - c * b)_+) <= tau + price * (scale - c).

MinSE has no price, so c = scale. AdaMinSE has tau = 0 and price = base_alpha.

Think of one vessel per candidate, with its floor at size / smoothing and a lid c * b above that.
The `lower` level fills the vessels up to their lids with 1 - tau in all, and the `upper` level adds
tau above the lids. If one level for both is feasible, that is the answer: sparsemax.

Floors further apart than `WIDEST_GAP` fill strictly in turn, so wider gaps are cut to it. This
keeps the levels small and precise however small the smoothing is. What is cut, the surplus, only
adds a term that is piecewise linear in c to the objective.

A candidate's *cap* is the height c * b of its vessel, and its *share* is its p.

A solution is [N, 3K + 1]: p, each candidate's role, the multiplier of its lid, and c. The
multipliers are 0 unless c is strictly inside its range, where it moves with the inputs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

WIDEST_GAP = 2.0
LARGEST_FACTOR = 1e30  # Scales and multipliers stop here, so that float32 gradients stay finite.

# The roles: p is 0, is under its lid, is at its lid, or is above it.
ZERO, FREE, CAPPED, OVER = 0.0, 1.0, 2.0, 3.0

# The objective counts as flat in c where its curvature is less than this.
LEAST_CURVATURE = 1e-12


class Program(NamedTuple):
    """The constants of the program above, in the order in which the operators take them."""

    scale: float
    tau: float
    price: float
    smoothing: float

    @property
    def is_searched(self) -> bool:
        """Whether the best c must be searched for. Otherwise it is `scale`."""
        return self.price > 0 and self.scale > 1


def arithmetic(sizes: Tensor) -> torch.dtype:
    """Return the reference's type to compute in. Accelerators lack float64, or are slow in it."""
    return torch.float64 if sizes.is_cpu else sizes.dtype


def full_prior(prior: Tensor | None, sizes: Tensor) -> Tensor:
    """Return the prior, with the uniform one in place of None."""
    if prior is not None:
        return prior
    count = sizes.shape[-1]
    return torch.full((count,), 1 / count, dtype=arithmetic(sizes), device=sizes.device)


def with_probabilities(solution: Tensor) -> tuple[Tensor, Tensor]:
    """Return a copy of the p [N, K] in a solution, and the solution."""
    shares = solution[:, : solution.shape[1] // 3]
    return shares.clone(memory_format=torch.contiguous_format), solution


def check_belonging(sizes: Tensor, solution: Tensor, grad: Tensor) -> None:
    """Raise unless a solution and a gradient have the shapes that these sizes need.

    Kernels check no bounds, and the operators can be called directly.
    """
    rows, count = sizes.shape
    if grad.shape != sizes.shape or solution.shape != (rows, 3 * count + 1):
        raise ValueError(
            f"solution and grad must belong to sizes of shape {list(sizes.shape)}, got shapes "
            f"{list(solution.shape)} and {list(grad.shape)}: pass the forward operator's solution"
        )


def search_rounds(scale: float, width: float, parts: int) -> int:
    """Return how often to cut the range of log c into `parts`, to leave at most `width` of it."""
    return max(1, math.ceil(math.log(math.log(scale) / width, parts)))


def search_width(dtype: torch.dtype) -> float:
    """Return how closely to bracket log c. Interpolation does the rest, unless a kink is inside."""
    return 1e-9 if dtype == torch.float64 else 1e-6


def level_tolerance(dtype: torch.dtype, count: int) -> float:
    """Return how far rounding may move a level. Floors reach `WIDEST_GAP * count`."""
    return min(16 * count * torch.finfo(dtype).eps, 1e-5)
