"""A launch as data, so that the same one can be run, or compiled ahead of time."""

import abc
import struct
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstable._kernels.dispatch.plans import Planner, split_arguments

_NO_HOOKS = None, None, None  # What Triton would tell its own profiler, and two calls to that.


class Launch(NamedTuple):
    """One run of a Triton kernel. Its `arguments` start with the results, which are still empty.

    Triton takes dozens of Python calls to find the code for some arguments. Launches that are sure
    to get the same code may skip that by sharing `loaded`, a list that the first of them fills.
    That one takes the short way too, so a probe checks it.
    """

    kernel: Any
    programs: int
    arguments: tuple[Any, ...]
    options: Mapping[str, Any]
    loaded: list[Any] | None = None

    def run(self) -> None:
        if not self.programs:
            return
        device = self.arguments[0].get_device()
        if device >= 0 and device != torch.cuda.current_device():
            with torch.cuda.device(device):  # Triton takes the current device.
                self.run()
        elif self.loaded is None:
            self.kernel[(self.programs,)](*self.arguments, **self.options)
        else:
            if not self.loaded:
                self.loaded[:] = self._load()
            start, stream_of, *handles = self.loaded
            start(self.programs, 1, 1, stream_of(device), *handles, *_NO_HOOKS, *self.arguments)

    def _load(self) -> tuple[Any, ...]:
        from triton.runtime import driver

        code = self.kernel.run(*self.arguments, grid=(1,), warmup=True, **self.options)
        return code.run, driver.active.get_current_stream, code.function, code.packed_metadata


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
