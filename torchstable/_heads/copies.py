"""Give each model its own copy of the inputs, since any of them may edit what it gets."""

import copy
import dataclasses
from collections import UserDict
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchstable._core.devices import moved_to
from torchstable._core.trees import tree_map

_DEEPEST = 5  # How far to look into an object of the user's own for tensors.
_CONSTANTS = (str, int, float, bytes, type(None))
_SHARED = (nn.Module, torch.Generator, np.random.Generator, type, ModuleType)


def own_copy(inputs: Any, device: torch.device | None, copies_caches: bool) -> Any:
    """Copy nested inputs. Tensors in containers also move to the device, if one is given."""

    def copied(value: Any) -> Any:
        if isinstance(value, Tensor):
            return copy_on(device, value)
        if isinstance(value, _CONSTANTS):
            return value
        # Hugging Face's batches are of this type, which `tree_map` does not look into.
        if isinstance(value, UserDict):
            value = copy.copy(value)
            value.data = tree_map(copied, value.data)
            return value
        if isinstance(value, np.ndarray):
            return value.copy()
        if is_cache(value):
            return _copy_of_object(value) if copies_caches else value
        return value if torch.compiler.is_compiling() else _copy_of_object(value)

    return tree_map(copied, inputs)


def copy_on(device: torch.device | None, tensor: Tensor) -> Tensor:
    return tensor.clone() if device is None or tensor.device == device else moved_to(tensor, device)


def is_cache(value: Any) -> bool:
    """Whether this is like `past_key_values`, which a model extends on purpose for its caller."""
    return type(value).__name__.endswith("Cache") or hasattr(type(value), "get_seq_length")


def _copy_of_object(value: Any) -> Any:
    """Copy a cache, or an object that holds tensors, such as a graph. Leave any other as it is."""
    copies: dict[int, Any] = {}  # `deepcopy` takes these as they are. It refuses most gradients.

    def find(part: Any, depth: int) -> None:
        if isinstance(part, Tensor):
            copies[id(part)] = part.clone()
        elif isinstance(part, _SHARED):
            copies[id(part)] = part
        elif depth < _DEEPEST and not isinstance(part, _CONSTANTS):
            for each in _parts_of(part):
                find(each, depth + 1)

    find(value, 0)
    if not (is_cache(value) or any(isinstance(each, Tensor) for each in copies.values())):
        return value
    try:
        return copy.deepcopy(value, copies)
    except TypeError:  # It holds something that exists only once, such as a lock or a file.
        return value


def _parts_of(value: Any) -> Iterable[Any]:
    if isinstance(value, dict):
        return value.values()
    if isinstance(value, (list, tuple)):
        return value
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    return getattr(value, "__dict__", {}).values()
