"""What both selection kernels do with sizes and levels."""

import math
from typing import Any, NamedTuple

import torch

from torchstable._kernels.vector.maths import largest, limits
from torchstable._kernels.vector.symbolic import Type, Value, clamp, is_float, minimum


class Program(NamedTuple):
    """What a selection kernel is to solve.

    Attributes:
        kind: "minse" or "adaminse".
        levels: MinSE's scale and tau, or AdaMinSE's alpha and base_alpha. A planner gives floats,
            which reach the kernel as `Value`s.
        key: The type in which sizes are compared.
        is_shared_prior: Whether all points have the same prior.
    """

    kind: str
    levels: tuple[Any, Any]
    key: torch.dtype
    is_shared_prior: bool


class Budget(NamedTuple):
    """A candidate may get `scale` times its prior, and the first one `tau` more."""

    scale: Value
    tau: Value


def nan_last(sizes: Value) -> Value:
    """Turn NaN into infinity."""
    return minimum(sizes, math.inf) if is_float(sizes.dtype) else sizes


def finite(keys: Value) -> Value:
    """Clip keys so that their differences are finite."""
    if not is_float(keys.dtype):
        return keys
    return clamp(keys, -largest(keys.dtype) / 4, largest(keys.dtype) / 4)


def under_one(noise: Value) -> Value:
    return minimum(noise, 1 - float(limits(noise.dtype).epsneg))


def fixed_budget(levels: tuple[Value, Value], real: Type) -> Budget:
    """Return MinSE's budget, with a scale that is finite."""
    scale, tau = levels
    return Budget(minimum(scale, largest(real) / 4).to(real), tau.to(real))


def best_budget(levels: tuple[Value, Value], turning: Value) -> Budget:
    """Return AdaMinSE's budget, from the mass beyond base_alpha where the gain turns."""
    alpha, base_alpha = levels
    coverage = (1 - alpha).to(turning.dtype)
    largest_scale = (alpha / base_alpha).to(turning.dtype)
    scale = clamp(coverage / turning, 1, largest_scale)
    return Budget(scale, (largest_scale - scale) * base_alpha)
