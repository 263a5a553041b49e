"""A model's weights: where they are, a checksum of them, and what the host can see of a change."""

import ctypes
import zlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchstable._core.modes import version_of

_MOST_VALUES = 2**16  # A checksum reads so many of a tensor's values, evenly spaced.
_WINDOW_BYTES = 64


def named_layers(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """Yield a model's modules, named as they are without the wrappers of `torch.compile`."""
    for name, module in model.named_modules():
        if "_orig_mod" not in module._modules:
            yield ".".join(part for part in name.split(".") if part != "_orig_mod"), module


class Weight(NamedTuple):
    """A parameter or a stored buffer, as it was at some moment.

    Attributes:
        registry: The dictionary in which its layer holds it, under `key`.
        version: Torch's count of its changes in place, if it keeps one.
        address: That of its values, if it is a plain tensor.
        window: On the CPU, a view of its first bytes. An edit through `.data` shows only there.
        seen: What the window held.
        storage: This keeps the window's memory alive.
    """

    registry: Any
    key: str
    tensor: Tensor
    version: object
    address: int | None
    window: Any
    seen: bytes
    storage: Any
    device: torch.device
    kind: str

    @classmethod
    def of(cls, registry: Any, key: str) -> "Weight":
        tensor = registry[key]
        version = address = window = storage = None
        if not nn.parameter.is_lazy(tensor) and not tensor.is_inference():
            version = version_of(tensor)
        if _is_plain(tensor):
            address = tensor.data_ptr()
        if address and tensor.is_cpu:
            storage = tensor.untyped_storage()
            room = storage.data_ptr() + storage.nbytes() - address
            size = min(_WINDOW_BYTES, tensor.nbytes, room)
            window = (ctypes.c_char * max(0, size)).from_address(address)
        seen = b"" if window is None else window.raw
        device, kind = tensor.device, _kind(tensor)
        return cls(registry, key, tensor, version, address, window, seen, storage, device, kind)

    def has_at_most_moved(self, earlier: "Weight") -> bool:
        """Judge without reading a value. A move replaces a buffer, but keeps a parameter."""
        if self.kind != earlier.kind:
            return False
        if self.device != earlier.device or self.tensor.is_meta:
            return True
        if self.tensor is earlier.tensor:
            return self.version == earlier.version
        return not isinstance(self.tensor, nn.Parameter)


def stored_tensors_of(
    model: nn.Module, left_out: Collection[str]
) -> Iterator[tuple[str, Any, str]]:
    """Yield the name, the registry and the key of each tensor that a `state_dict` would hold."""
    for prefix, layer in named_layers(model):
        for registry in (layer._parameters, layer._buffers):
            for key, tensor in registry.items():
                is_stored = tensor is not None and key not in layer._non_persistent_buffers_set
                if is_stored and f"{prefix}.{key}" not in left_out:
                    yield f"{prefix}.{key}", registry, key


def _is_plain(tensor: Tensor) -> bool:
    is_dense = tensor.layout == torch.strided and not (tensor.is_quantized or tensor.is_meta)
    return is_dense and type(tensor) in (Tensor, nn.Parameter)


def _kind(tensor: Tensor) -> str:
    """Describe a tensor. Float64 counts as float32, since a cast between them costs no coverage."""
    dtype = torch.float32 if tensor.dtype == torch.float64 else tensor.dtype
    return f"{dtype}{[] if nn.parameter.is_lazy(tensor) else list(tensor.shape)}"


def checksum_of(tensors: Sequence[Tensor]) -> int | None:
    """Return a number that is the same on every device, or None if a tensor cannot be read."""
    if not all(
        _is_plain(each) and each.untyped_storage().nbytes() for each in tensors if each.numel()
    ):
        return None
    checksum = 0
    for tensor in tensors:
        # An odd step does not keep landing in the same few columns.
        values = tensor.detach().reshape(-1)[:: tensor.numel() // _MOST_VALUES | 1].cpu()
        dtype = torch.float32 if values.dtype == torch.float64 else values.dtype
        values = torch.empty(len(values), dtype=dtype, device="cpu").copy_(values)
        checksum = zlib.crc32(_kind(tensor).encode(), checksum)
        checksum = zlib.crc32(values.view(torch.uint8).numpy().data, checksum)
    return checksum
