"""Selectors borrowed from differential privacy.

They are here for comparison: at the same eta, MinSE never has a larger expected size.
"""

from typing import Any

import torch
from torch import Tensor

from torchstable._core.checks import check_number, check_positive
from torchstable._core.devices import probability_dtype
from torchstable._core.inputs import TensorLike, check_sizes
from torchstable._core.rowwise import in_chunks
from torchstable._kernels.laplace import laplace
from torchstable._kernels.selection.contract import largest_safe, rank_keys
from torchstable._selectors.base import Selector, draw_from
from torchstable._selectors.stability import Stability, scale_of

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

    def forward(self, sizes: TensorLike) -> Tensor:
        sizes = check_sizes(sizes)
        rows = sizes.reshape(-1, sizes.shape[-1])
        if rows.requires_grad:  # Each chunk's backward pass would fill a gradient for all the rows.
            return self._solve(rows).reshape(sizes.shape)
        return in_chunks(self._solve, rows).reshape(sizes.shape)

    def _draw(self, sizes: Tensor, noise: Tensor) -> Tensor:
        def draw_chunk(rows: Tensor, uniforms: Tensor) -> Tensor:
            return draw_from(self._solve(rows), uniforms)

        rows = sizes.detach().reshape(-1, sizes.shape[-1])
        return in_chunks(draw_chunk, rows, noise.reshape(-1)).reshape(noise.shape)

    def _solve(self, rows: Tensor) -> Tensor:
        """Return the probabilities for sizes [N, K]."""
        raise NotImplementedError

    def _penalties(self, sizes: Tensor) -> Tensor:
        """Map the sizes into [0, 1], and return eta times each one's excess over the smallest."""
        dtype = probability_dtype(sizes)
        keys = rank_keys(sizes)
        if self.max_size is None:
            scaled = _scaled_by_row(keys, dtype)
        else:
            scaled = (keys.to(dtype) / self.max_size).clamp(0, 1)
        return min(self.eta, largest_safe(dtype)) * (scaled - scaled.amin(-1, keepdim=True))


def _scaled_by_row(keys: Tensor, dtype: torch.dtype) -> Tensor:
    """Map each row's smallest finite size to 0, and its largest and +inf to 1."""
    if not keys.is_floating_point():
        keys = (keys - keys.amin(-1, keepdim=True)).to(dtype)
    is_finite = keys.isfinite()
    halves = keys / 2  # Their differences cannot overflow.
    lowest = halves.where(is_finite, torch.inf).amin(-1, keepdim=True)
    excess = (halves - lowest).where(is_finite, 0)
    span = excess.amax(-1, keepdim=True)
    return (excess / span.where(span > 0, 1)).where(is_finite, (keys > 0).to(dtype))


class Exponential(_Mechanism):
    """The exponential mechanism, which chooses with the probabilities softmax(-eta * x).

    Here x is the sizes mapped into [0, 1]. If each candidate misses with probability at most
    `base_alpha`, the chosen one misses with probability at most `base_alpha * e^eta`.

    Args:
        eta: A number of at least 0. A larger one favours small candidates more, and needs
            candidates that are built at a lower miscoverage.
        max_size: The positive size that maps to x = 1. Sizes are divided by it and clipped to
            [0, 1]. None scales each row from its smallest to its largest finite size.

    Raises:
        ValueError: If `eta` or `max_size` is out of range.
        TypeError: If either is not a number.

    >>> ts.Exponential(eta=math.log(3))(torch.tensor([5.0, 9.0]))
    tensor([0.7500, 0.2500])
    """

    def _solve(self, rows: Tensor) -> Tensor:
        return (-self._penalties(rows)).softmax(-1)


class Laplace(_Mechanism):
    """The Laplace mechanism, which chooses the least of x plus Laplace noise of scale 1 / eta.

    Here x is the sizes mapped into [0, 1]. If each candidate misses with probability at most
    `base_alpha`, the chosen one misses with probability at most `base_alpha * e^eta`.

    The probabilities come from Gauss-Legendre quadrature, for up to 16,384 candidates. Their
    absolute error is below 1e-8 in float64, and below 1e-6 in float32.

    Args:
        eta: A number of at least 0. A larger one favours small candidates more, and needs
            candidates that are built at a lower miscoverage.
        max_size: The positive size that maps to x = 1. Sizes are divided by it and clipped to
            [0, 1]. None scales each row from its smallest to its largest finite size.

    Raises:
        ValueError: If `eta` or `max_size` is out of range.
        TypeError: If either is not a number.

    >>> ts.Laplace(eta=1.0)(torch.tensor([5.0, 9.0]))
    tensor([0.7241, 0.2759])
    """

    def _solve(self, rows: Tensor) -> Tensor:
        count = rows.shape[-1]
        if count > _MAX_LAPLACE_CANDIDATES:
            raise ValueError(
                f"sizes has {count:,} candidates, and Laplace takes at most "
                f"{_MAX_LAPLACE_CANDIDATES:,}: use MinSE or Exponential"
            )
        return laplace(self._penalties(rows))
