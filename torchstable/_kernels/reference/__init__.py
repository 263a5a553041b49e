"""Every operator in plain torch: it runs on any device, and is the oracle for the others."""

from torchstable._kernels.reference.labels import blend, label_scores, label_sets, set_sizes
from torchstable._kernels.reference.noisy_minimum import laplace
from torchstable._kernels.reference.selection import (
    adaminse,
    adaminse_sample,
    minse,
    minse_sample,
)
from torchstable._kernels.reference.smoothed import smoothed_gradients, smoothed_solution

__all__ = [
    "adaminse",
    "adaminse_sample",
    "blend",
    "label_scores",
    "label_sets",
    "laplace",
    "minse",
    "minse_sample",
    "set_sizes",
    "smoothed_gradients",
    "smoothed_solution",
]
