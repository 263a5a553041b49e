"""Known bounds on a real target. Clipping an interval to them loses no target."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstable._core.checks import check_number
from torchstable._core.modes import is_unobserved

BoundsArgument = tuple[float | None, float | None] | None


class TargetBounds(NamedTuple):
    """The least and the greatest target, each infinite if there is none.

    Attributes:
        exact: As the user gave them.
        in_float32: Rounded outwards, so that no float32 interval cuts off a target at a bound.
    """

    exact: tuple[float, float]
    in_float32: tuple[float, float]

    @staticmethod
    def checked(bounds: Any) -> "TargetBounds | None":
        """Read a user's `bounds`. Return None if they bound nothing."""
        if bounds is None:
            return None
        if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
            raise ValueError(
                "bounds must be a pair (lowest, highest), with None for a side that has no bound, "
                f"such as (0, None), got {bounds!r}"
            )
        low, high = (
            default if given is None else check_number("bounds", given, -math.inf)
            for given, default in zip(bounds, (-math.inf, math.inf), strict=True)
        )
        if not low < high:
            raise ValueError(f"bounds must have the lowest below the highest, got {bounds!r}")
        if (low, high) == (-math.inf, math.inf):
            return None
        return TargetBounds((low, high), (_float32_below(low), -_float32_below(-high)))

    def argument(self) -> tuple[float | None, float | None]:
        """Return them as a user writes them."""
        low, high = (None if math.isinf(bound) else bound for bound in self.exact)
        return low, high

    def for_type(self, dtype: torch.dtype) -> tuple[float, float]:
        """Return the bounds for intervals of this type, which is float32 or float64."""
        return self.exact if dtype == torch.float64 else self.in_float32

    def clip(self, intervals: Tensor) -> Tensor:
        """Clip intervals, in place unless torch is following the call."""
        low, high = self.for_type(intervals.dtype)
        if intervals.requires_grad or not is_unobserved():
            return intervals.clamp(low, high)
        return intervals.clamp_(low, high)

    def check_targets(self, targets: Tensor, known: Tensor | None, dtype: torch.dtype) -> None:
        """Raise if intervals of this type would cut off a target. This waits for its device."""
        low, high = self.for_type(dtype)
        values = targets.cpu().double()
        is_outside = (values < low) | (values > high)
        if known is not None:
            is_outside &= known.cpu()
        if is_outside.any():
            place = tuple(is_outside.nonzero()[0].tolist())
            row = f" in row {place[0]}" if place else ""
            raise ValueError(
                f"targets must lie within bounds={self.argument()}, got {values[place].item()}"
                f"{row}: widen the bounds, or repair that target"
            )


def _float32_below(value: float) -> float:
    """Return the greatest float32 that is not above the value."""
    with np.errstate(over="ignore"):
        nearest = np.float32(value)
    return float(nearest if float(nearest) <= value else np.nextafter(nearest, np.float32(-np.inf)))
