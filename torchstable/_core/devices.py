"""Move tensors between devices, and choose the types that each can hold."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torchstable._core.modes import may_be_fake, version_of

_copies = WeakTensorKeyDictionary()


def widest_float(device: torch.device) -> torch.dtype:
    """Return float64 wherever the device has it."""
    if device.type in ("cpu", "cuda", "meta"):
        return torch.float64
    if device.type == "mps":
        return torch.float32
    try:
        return torch.empty(0, dtype=torch.float64, device=device).dtype
    except (TypeError, RuntimeError):
        return torch.float32


def probability_dtype(*inputs: Tensor) -> torch.dtype:
    """Return the type to compute in: float32, unless an input has more."""
    return torch.float64 if torch.float64 in [each.dtype for each in inputs] else torch.float32


def moved_to(tensor: Tensor, device: torch.device) -> Tensor:
    """Move a tensor, in a type that the device can hold, and without waiting where that is safe."""
    if tensor.device == device:
        return tensor
    if tensor.dtype == torch.float64:
        tensor = tensor.to(widest_float(device))
    # Only CUDA is sure to have read the source by the time that the call returns.
    is_safe = (
        tensor.is_cpu
        and device.type == "cuda"
        and (torch.compiler.is_compiling() or not tensor.is_pinned())
    )
    return tensor.to(device, non_blocking=is_safe)


def raised_to(thresholds: Tensor, device: torch.device) -> Tensor:
    """Move thresholds. If they must be rounded, they go up, so that no set shrinks."""
    if thresholds.dtype == torch.float64 and widest_float(device) != torch.float64:
        rounded = thresholds.float()
        higher = rounded.nextafter(torch.full_like(rounded, torch.inf))
        thresholds = rounded.where(rounded >= thresholds, higher)
    return moved_to(thresholds, device)


def resident(
    state: Tensor, device: torch.device, move: Callable[[Tensor, torch.device], Tensor] = moved_to
) -> Tensor:
    """Return a module's tensor on the device of its inputs, without copying it on every call.

    On CUDA each stream gets a copy of its own. Nothing then has to wait, for the copy is queued
    ahead of all that reads it.
    """
    if state.device == device:
        return state
    if (
        torch.compiler.is_compiling()
        or type(state) is not Tensor
        or state.requires_grad
        or state.is_meta
    ):
        return move(state, device)
    edition = state.data_ptr(), None if state.is_inference() else version_of(state)
    known_edition, copies = _copies.get(state, (None, {}))
    if known_edition != edition:
        copies = {}
        _copies[state] = edition, copies
    stream, is_capturing = _stream_on(device)
    if is_capturing:
        # A captured copy would not run until the replay, so it cannot be kept. Any earlier one
        # will do, since torch waits for the device before it captures.
        earlier = [copy for (place, _), copy in copies.items() if place == device]
        return earlier[0] if earlier else move(state, device)
    if (device, stream) not in copies:
        with torch.inference_mode(False):  # The copy must outlive that mode.
            copy = move(state, device)
        if may_be_fake(copy):
            return copy
        copies[device, stream] = copy
    return copies[device, stream]


def _stream_on(device: torch.device) -> tuple[object, bool]:
    """Return the device's current stream, if it has streams, and whether that is being captured."""
    if device.type != "cuda" or not torch.cuda.is_initialized():  # It is not, for fake tensors.
        return None, False
    with torch.cuda.device(device):
        return torch.cuda.current_stream(), torch.cuda.is_current_stream_capturing()
