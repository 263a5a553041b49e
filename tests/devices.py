"""The devices to test on, and a guard against tensors on any other."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]


class OnlyOn(TorchDispatchMode):
    """Fail on any operation that reads or makes a tensor on another device."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for value in tree_leaves((args, kwargs, result)):
            assert not isinstance(value, torch.Tensor) or value.device.type == self.device, function
        return result
