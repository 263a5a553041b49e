"""Argument checks. None of them waits for an accelerator."""

import inspect
import math
import numbers
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

TensorLike = Tensor | np.ndarray[Any, Any] | list[Any] | tuple[Any, ...]

MAX_CANDIDATES = 2**20
MAX_CLASSES = 2**20
MAX_CALIBRATION_POINTS = 2**28

# Far above float32 rounding, and far below any coverage that one could measure.
_SUM_TOLERANCE = 1e-5


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in this package or in torch the call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "torchstable",
        "torch",
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def as_tensor(name: str, value: TensorLike) -> Tensor:
    """Return `value` as a real tensor, sharing its memory where torch can."""
    if not isinstance(value, Tensor):
        value = (
            torch.as_tensor(value) if torch.compiler.is_compiling() else _from_array(name, value)
        )
    if value.is_complex():
        raise TypeError(f"{name} must hold real numbers, got {value.dtype}")
    return value


def _from_array(name: str, value: object) -> Tensor:
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} must be a tensor or a rectangular array: {error}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got values of type {array.dtype}")
    # Torch has few operations on unsigned integers wider than a byte.
    is_wide_unsigned = array.dtype.kind == "u" and array.itemsize > 1
    dtype = np.dtype(np.int64) if is_wide_unsigned else array.dtype.newbyteorder("=")
    is_shareable = all(step >= 0 and step % array.itemsize == 0 for step in array.strides)
    if dtype != array.dtype or not (is_shareable and array.flags.writeable):
        array = array.astype(dtype, order="C")
    return torch.from_numpy(array)


def is_eager() -> bool:
    """Whether code is simply running, and not being traced, transformed or intercepted."""
    return not (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._is_tracing()
        or is_forward_mode()
    )


def is_forward_mode() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def is_readable(tensor: Tensor) -> bool:
    """Whether reading the values costs no device sync and breaks no trace."""
    return is_eager() and tensor.is_cpu and type(tensor) in (Tensor, torch.nn.Parameter)


def moved_to(tensor: Tensor, device: torch.device) -> Tensor:
    """Move a tensor, without waiting where that is safe."""
    return tensor if tensor.device == device else tensor.to(device, non_blocking=tensor.is_cpu)


def check_number(name: str, value: float, low: float, high: float = math.inf) -> float:
    """Return `value` as a float in the closed range from `low` to `high`."""
    number = _as_float(name, value)
    if not low <= number <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {allowed}, got {value}")
    return number


def check_positive(name: str, value: float) -> float:
    number = _as_float(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return number


def check_level(name: str, value: float) -> float:
    """Return a miscoverage level as a float."""
    number = _as_float(name, value)
    if not 0 < number < 1:
        raise ValueError(
            f"{name} must be strictly between 0 and 1 (0.1 means 90% coverage), got {value}"
        )
    return number


def check_levels(alpha: float, base_alpha: float) -> tuple[float, float]:
    alpha, base_alpha = check_level("alpha", alpha), check_level("base_alpha", base_alpha)
    if base_alpha > alpha:
        raise ValueError(
            f"base_alpha must be at most alpha ({alpha}), got {base_alpha}: "
            "selection cannot cover more than its candidates do"
        )
    return alpha, base_alpha


def _as_float(name: str, value: float) -> float:
    if type(value) is float:
        return value
    if not hasattr(value, "__float__") or isinstance(value, str):
        raise TypeError(f"{name} must be a number, got {value!r}")
    return float(value)


def check_count(name: str, value: int, limit: int = MAX_CANDIDATES) -> int:
    """Return a whole number from 1 to `limit`."""
    if not isinstance(value, numbers.Integral) or not 1 <= int(value) <= limit:
        raise ValueError(f"{name} must be a whole number from 1 to {limit:,}, got {value!r}")
    return int(value)


def check_choice(name: str, value: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def one_per_point(name: str, values: TensorLike, rows: Tensor) -> Tensor:
    """Return [N] or [N, 1] values as [N], on the device of `rows` [N, ...]."""
    values, points = as_tensor(name, values).detach(), rows.shape[0]
    if values.shape not in ((points,), (points, 1)):
        raise ValueError(
            f"{name} must have shape [{points}], one per point, got {list(values.shape)}"
        )
    return moved_to(values.reshape(points), rows.device)


def check_sizes(sizes: TensorLike) -> Tensor:
    sizes = as_tensor("sizes", sizes)
    if sizes.ndim == 0 or not 1 <= sizes.shape[-1] <= MAX_CANDIDATES:
        raise ValueError(
            f"sizes must have shape [..., K] with K from 1 to {MAX_CANDIDATES:,} candidates, "
            f"got {list(sizes.shape)}"
        )
    return sizes


def check_distribution(name: str, weights: TensorLike, tolerance: float = _SUM_TOLERANCE) -> Tensor:
    """Return probabilities [..., K] as float32 or float64. Values are checked on the CPU only."""
    weights = as_tensor(name, weights)
    if weights.ndim == 0 or weights.shape[-1] == 0:
        raise ValueError(f"{name} must have shape [..., K], got {list(weights.shape)}")
    is_half = weights.dtype in (torch.float16, torch.bfloat16)
    if is_half:
        tolerance = torch.finfo(weights.dtype).eps
    if weights.dtype not in (torch.float32, torch.float64):
        weights = weights.float()
    if is_readable(weights) and weights.numel():
        lowest, total = _lowest_entry_and_worst_total(weights)
        if lowest < 0:
            raise ValueError(f"{name} must be non-negative, got an entry of {lowest:g}")
        if not abs(total - 1) <= tolerance:
            raise ValueError(f"{name} must sum to 1, got {total:.7g}: divide it by its sum")
    return weights / weights.sum(-1, keepdim=True) if is_half else weights


def check_own_prior(prior: Tensor) -> Tensor:
    """Return a copy of a module's prior, checked even if that means waiting for its device."""
    prior = prior.detach()
    return check_distribution("prior", prior if prior.is_meta else prior.cpu()).to(
        prior.device, copy=True
    )


def _lowest_entry_and_worst_total(weights: Tensor) -> tuple[float, float]:
    if weights.ndim == 1:  # A list is several times faster than torch at this size.
        values = weights.tolist()
        return min(values), sum(values)
    weights = weights.detach()
    low, high = map(float, torch.aminmax(weights.sum(-1)))
    return float(weights.amin()), low if 1 - low > high - 1 else high


def check_prior_shape(prior: Tensor, sizes: Tensor) -> None:
    fits = prior.ndim <= sizes.ndim and prior.shape[-1] == sizes.shape[-1]
    if fits and prior.ndim > 1:
        aligned = zip(prior.shape, sizes.shape[-prior.ndim :], strict=True)
        fits = all(mine == theirs or mine == 1 for mine, theirs in aligned)
    if not fits:
        raise ValueError(
            f"prior must have length {sizes.shape[-1]}, one entry per candidate, and broadcast to "
            f"sizes of shape {list(sizes.shape)}, got shape {list(prior.shape)}"
        )


def check_prior(prior: TensorLike | None, sizes: Tensor) -> Tensor | None:
    """Return a prior that broadcasts to `sizes`, on their device."""
    if prior is None:
        return None
    prior = check_distribution("prior", prior)
    check_prior_shape(prior, sizes)
    return moved_to(prior, sizes.device)


def uniform_noise(
    shape: tuple[int, ...], device: torch.device, generator: torch.Generator | None
) -> Tensor:
    """Draw float32 uniforms in [0, 1). A CPU generator also serves other devices."""
    if generator is None:  # Dynamo traces no `generator` argument, not even None.
        return torch.rand(shape, dtype=torch.float32, device=device)
    noise = torch.rand(shape, dtype=torch.float32, device=generator.device, generator=generator)
    return moved_to(noise, device)


def check_noise(
    noise: TensorLike | None,
    generator: torch.Generator | None,
    shape: tuple[int, ...],
    device: torch.device,
) -> Tensor:
    """Return the caller's uniforms, or fresh ones."""
    if noise is None:
        return uniform_noise(shape, device, generator)
    if generator is not None:
        raise ValueError("pass either noise or generator, not both")
    noise = as_tensor("noise", noise)
    if noise.shape != shape:
        raise ValueError(f"noise must have shape {list(shape)}, got {list(noise.shape)}")
    if is_readable(noise) and noise.numel():
        low, high = map(float, torch.aminmax(noise.detach()))
        if not 0 <= low <= high <= 1:  # Rounding to a narrower type can give exactly 1.
            raise ValueError(f"noise must be uniforms in [0, 1), got values from {low} to {high}")
    return moved_to(noise, device)
