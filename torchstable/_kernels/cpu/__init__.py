"""The operators in Numba, vectorised and threaded."""

from torch import Tensor

from torchstable._kernels.cpu.labels import blend, label_scores, label_sets, set_sizes
from torchstable._kernels.cpu.selection import adaminse, adaminse_sample, minse, minse_sample
from torchstable._kernels.cpu.smoothed import smoothed_gradients, smoothed_solution

__all__ = [
    "adaminse",
    "adaminse_sample",
    "blend",
    "label_scores",
    "label_sets",
    "minse",
    "minse_sample",
    "obstacle",
    "set_sizes",
    "smoothed_gradients",
    "smoothed_solution",
]


def obstacle(rows: Tensor) -> str | None:
    """Say why these kernels cannot take `rows`, if they cannot."""
    return None if rows.is_cpu else f"the input is on {rows.device}"
