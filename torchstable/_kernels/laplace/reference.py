"""The chance that each candidate is the least, once Laplace noise is added.

It is an integral over the least noisy size, t. Gauss-Legendre quadrature takes it in *panels*,
which end wherever the integrand has a kink.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchstable._core.rowwise import in_chunks

_NODES, _WEIGHTS = (tuple(part.tolist()) for part in np.polynomial.legendre.leggauss(8))
_TAIL_EDGES = (2.0, 4.0, 8.0, 14.0, 24.0)  # Panels grow wider as the density falls.
_MAX_KINKS = 32  # Past the j-th smallest size lies at most 2^-j of the probability.


def laplace(handicaps: Tensor) -> Tensor:
    """Return the chances [N, K].

    A *handicap* is a size less the least of its row, in units of the noise's scale.
    """
    return in_chunks(_chances_of_least, handicaps, row_cost=_row_cost(handicaps.shape[-1]))


def laplace_backward(handicaps: Tensor, grad: Tensor) -> Tensor:
    """Return the gradient in the handicaps. It recomputes each chunk, to bound the memory."""

    def pull_back(rows: Tensor, grad: Tensor) -> Tensor:
        backward = torch.func.vjp(_chances_of_least, rows)[1]
        return backward(grad)[0]

    return in_chunks(pull_back, handicaps, grad, row_cost=_row_cost(handicaps.shape[-1]))


def _row_cost(count: int) -> int:
    """Return the number of elements in the largest temporary of one row."""
    return count * (len(_fixed_edges(count)) + min(count, _MAX_KINKS)) * len(_NODES)


def _fixed_edges(count: int) -> list[float]:
    """Return panel edges around where the least of `count` noises falls, near -log(count)."""
    depth = math.ceil(math.log(count))
    body = [-float(step) for step in range(1, depth + 1)]
    return [*(-depth - edge for edge in _TAIL_EDGES), *body, *_TAIL_EDGES]


def _chances_of_least(handicaps: Tensor) -> Tensor:
    """Integrate each candidate's hazard rate against the chance that all are still above t."""
    count = handicaps.shape[-1]
    kinks = handicaps.topk(min(count, _MAX_KINKS), largest=False).values.clamp(max=_TAIL_EDGES[-1])
    fixed = _constants(_fixed_edges(count), handicaps).expand(handicaps.shape[0], -1)
    edges = torch.cat([fixed, kinks], -1).sort().values[..., None]
    half_widths = (edges[:, 1:] - edges[:, :-1]) / 2
    points = (edges[:, :-1] + half_widths * (1 + _constants(_NODES, handicaps))).flatten(1)
    weights = (half_widths * _constants(_WEIGHTS, handicaps)).flatten(1)

    offsets = points[:, None, :] - handicaps[:, :, None]
    # The clip keeps exp away from denormal numbers, which are slow.
    density = (-offsets.abs().clamp(max=60)).exp() / 2
    survival = density.where(offsets > 0, 1 - density)
    all_survive = survival.prod(1) * weights
    chances = (density / survival * all_survive[:, None, :]).sum(-1)
    return chances / chances.sum(-1, keepdim=True)


def _constants(values: tuple[float, ...] | list[float], like: Tensor) -> Tensor:
    """Build a small tensor on the device itself, since a copy from the host would sync."""
    return torch.stack([like.new_full((), value) for value in values])
