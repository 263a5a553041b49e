"""What the fits share, and what they hand to calibration."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchstable._kernels.rules.contract import Pool

FOLDS = 4
LEARNED_BLEND = "learned blend"

Array = np.ndarray[Any, Any]
# A pool that was fitted on all points, and one fitted without each fold.
Fitted = tuple[Pool, list[Pool]]


class Problem(Protocol):
    """The auxiliary points of one task, with a blend fitted to them."""

    def pools(self) -> dict[str, Fitted]:
        """Return the learned pools."""

    def mixtures(self) -> list["Mixture"]:
        """Return the blends by which to judge subsets of the models."""


class Mixture(NamedTuple):
    """A blend as the mean of terms [K, m, N] by weights [K, N], and the size of such a mean."""

    pool: Pool
    weights: Array
    terms: Array
    size: Callable[[Array], float]


def typical(values: Tensor) -> float:
    """Return the mean magnitude, with no weight on what is wild."""
    sizes = values.abs().nan_to_num(0).flatten()
    usual = sizes[sizes > 0].median().nan_to_num(0)
    return float(sizes.clamp(max=8 * usual).mean())


def plain_gate(count: int, sharpness: float) -> Tensor:
    return torch.tensor(
        [0.0] * count + [sharpness] + [1.0] * count, dtype=torch.float64, device="cpu"
    )
