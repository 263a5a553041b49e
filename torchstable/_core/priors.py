"""Check priors and other probabilities, with no wait for an accelerator."""

import torch
from torch import Tensor

from torchstable._core.devices import moved_to
from torchstable._core.inputs import TensorLike, as_tensor
from torchstable._core.modes import is_readable

# Far above float32 rounding, and far below any coverage that one could measure.
_SUM_TOLERANCE = 1e-5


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
    checked = check_distribution("prior", prior if prior.is_meta else prior.cpu())
    return checked.to(prior.device, copy=True)


def _lowest_entry_and_worst_total(weights: Tensor) -> tuple[float, float]:
    """Return the least entry, and the sum of the row that is furthest from 1."""
    if weights.ndim == 1:  # A list is several times faster than torch at this size.
        values = weights.tolist()
        return min(values), sum(values)
    weights = weights.detach()
    low, high = map(float, torch.aminmax(weights.sum(-1)))
    return float(weights.amin()), low if 1 - low > high - 1 else high


def check_prior_shape(prior: Tensor, sizes: Tensor) -> None:
    """Raise unless the prior has an entry for each candidate, and broadcasts to the sizes."""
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
