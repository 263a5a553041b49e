"""Every operator in plain torch: it runs on any device, and is the oracle for the others."""

from torchstable._kernels.reference.selection import (
    adaminse,
    adaminse_sample,
    minse,
    minse_sample,
)

__all__ = ["adaminse", "adaminse_sample", "minse", "minse_sample"]
