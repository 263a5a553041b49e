"""The operators in Numba, vectorised and threaded."""

from torch import Tensor


def obstacle(rows: Tensor) -> str | None:
    """Say why these kernels cannot take `rows`, if they cannot."""
    return None if rows.is_cpu else f"the input is on {rows.device}"
