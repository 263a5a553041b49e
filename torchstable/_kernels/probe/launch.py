"""A launch as data, so that the same one can be run, or compiled ahead of time."""

import abc
import struct
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstable._kernels.dispatch.plans import Planner, split_arguments


class Launch(NamedTuple):
    """One run of a Triton kernel. Its `arguments` start with the results, which are still empty."""

    kernel: Any
    programs: int
    arguments: tuple[Any, ...]
    options: Mapping[str, Any]

    def run(self) -> None:
        if self.programs:
            with torch.cuda.device_of(self.arguments[0]):  # Triton takes the current device.
                self.kernel[(self.programs,)](*self.arguments, **self.options)


class Launcher(abc.ABC):
    """Launches one variant of a kernel, with one set of settings, on any number of points."""

    result_count = 1

    @abc.abstractmethod
    def launch(self, *tensors: Any) -> Launch:
        """Take the operator's tensors, allocate the results, and return their launch."""

    def run(self, *tensors: Any) -> Any:
        """Return what the operator returns."""
        launch = self.launch(*tensors)
        launch.run()
        results = launch.arguments[: self.result_count]
        return results if self.result_count > 1 else results[0]


class LaunchPlanner(Planner):
    """An operator's kernel with no probe or fallback. Its plans serve only their own variant."""

    def __init__(self, launcher_for: Callable[..., Launcher]) -> None:
        super().__init__(lambda *arguments: launcher_for(*arguments).run)
        self._launcher_for = launcher_for

    def launch(self, *arguments: Any) -> Launch:
        """Return the launch for the operator's whole arguments, without running it."""
        tensors, _ = split_arguments(arguments)
        return self._launcher_for(*arguments).launch(*tensors)


def bits_of(dtype: torch.dtype, *numbers: float) -> tuple[int, ...]:
    """Return the bit patterns of floats. Triton 3.2 rounds any float argument to float32."""
    real, whole = "dq" if dtype == torch.float64 else "fi"
    count = len(numbers)
    return struct.unpack(f"{count}{whole}", struct.pack(f"{count}{real}", *numbers))


def dtype_of(tensor: Tensor | None) -> torch.dtype | None:
    return None if tensor is None else tensor.dtype
