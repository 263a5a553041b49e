"""Selectors borrowed from differential privacy. MinSE at the same eta is never larger."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstable._checks import TensorLike, check_number, check_positive, check_sizes
from torchstable._kernels.conventions import largest_safe, probability_dtype, rank_keys
from torchstable._kernels.reference.chunks import in_chunks
from torchstable._selectors.base import Selector
from torchstable._stability import Stability, scale_of

_NODES, _WEIGHTS = (tuple(part.tolist()) for part in np.polynomial.legendre.leggauss(8))
_TAIL_EDGES = (2.0, 4.0, 8.0, 14.0, 24.0)
_MAX_KINKS = 32  # Past the j-th smallest size lies at most 2^-j of the probability.
_MAX_LAPLACE_CANDIDATES = 2**14


class _Mechanism(Selector):
    """An eta-stable selector on sizes mapped into [0, 1], row by row."""

    def __init__(self, eta: float, max_size: float | None = None) -> None:
        super().__init__()
        self.eta = check_number("eta", eta, 0)
        self.max_size = None if max_size is None else check_positive("max_size", max_size)

    def stability(self, num_candidates: int) -> Stability:
        return Stability(scale_of(self.eta), 0.0)

    def _settings(self) -> dict[str, Any]:
        return {"eta": self.eta, "max_size": self.max_size}

    def _handicaps(self, sizes: TensorLike) -> Tensor:
        """Return eta times each unit size's lead over the row's smallest."""
        sizes = check_sizes(sizes)
        dtype = probability_dtype(sizes)
        keys = rank_keys(sizes)
        if self.max_size is None:
            unit = _span_to_unit(keys, dtype)
        else:
            unit = (keys.to(dtype) / self.max_size).clamp(0, 1)
        return min(self.eta, largest_safe(dtype)) * (unit - unit.amin(-1, keepdim=True))


def _span_to_unit(keys: Tensor, dtype: torch.dtype) -> Tensor:
    """Map each row's smallest finite size to 0, and its largest and +inf to 1."""
    if not keys.is_floating_point():
        keys = (keys - keys.amin(-1, keepdim=True)).to(dtype)
    is_finite = keys.isfinite()
    halves = keys / 2  # Their differences cannot overflow.
    lowest = halves.where(is_finite, torch.inf).amin(-1, keepdim=True)
    lead = (halves - lowest).where(is_finite, 0)
    span = lead.amax(-1, keepdim=True)
    return (lead / span.where(span > 0, 1)).where(is_finite, (keys > 0).to(dtype))


class Exponential(_Mechanism):
    """Choose with probabilities softmax(-eta * x), which is eta-stable.

    x is the size over `max_size`, clipped to [0, 1]. By default each row is scaled from its
    smallest to its largest finite size.

    >>> ts.Exponential(eta=math.log(3))(torch.tensor([5.0, 9.0]))
    tensor([0.7500, 0.2500])
    """

    def forward(self, sizes: TensorLike) -> Tensor:
        return (-self._handicaps(sizes)).softmax(-1)


class Laplace(_Mechanism):
    """Choose the least of x + Laplace noise of scale 1 / eta, which is eta-stable.

    x is as in `Exponential`. The probabilities come from Gauss-Legendre quadrature between the
    kinks of the integrand. Their absolute error is below 1e-8 in float64, and 1e-6 in float32.

    >>> ts.Laplace(eta=1.0)(torch.tensor([5.0, 9.0]))
    tensor([0.7241, 0.2759])
    """

    def forward(self, sizes: TensorLike) -> Tensor:
        handicaps = self._handicaps(sizes)
        count = handicaps.shape[-1]
        if count > _MAX_LAPLACE_CANDIDATES:
            raise ValueError(
                f"sizes has {count:,} candidates, and Laplace takes at most "
                f"{_MAX_LAPLACE_CANDIDATES:,}: use MinSE or Exponential"
            )
        panels = len(_fixed_edges(count)) + min(count, _MAX_KINKS)
        rows = handicaps.reshape(-1, count)
        chances = in_chunks(_chances_of_least, rows, row_cost=count * panels * len(_NODES))
        return chances.reshape(handicaps.shape)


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
