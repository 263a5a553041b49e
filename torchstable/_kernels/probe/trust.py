"""Let no compiled variant of a kernel see a user's data before it has passed a probe there."""

import importlib
import threading
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstable._core.modes import is_intercepted
from torchstable._core.trees import tree_map_only
from torchstable._kernels.dispatch.backends import forced_backend
from torchstable._kernels.dispatch.plans import (
    Plan,
    Planner,
    Plans,
    first_tensor,
    plan_with,
    split_arguments,
)
from torchstable._kernels.dispatch.registration import Operator
from torchstable._kernels.probe import toolchain


class Probe(NamedTuple):
    """How to check an operator.

    Attributes:
        variant: Maps the operator's arguments to all that its compiled code depends on, or to
            None if they are beyond the kernel's limits and so left to the reference.
        example: Maps a variant and a device to small, fixed arguments of that variant there.
        agrees: Judges `(result, reference, *arguments)`. All tensors are on the CPU, and
            `reference` is the operator's.
        layout: Maps the operator's tensors to all that can change the variant between two calls of
            one plan. It runs on every call, so it has to be quick.
    """

    variant: Callable[..., Hashable]
    example: Callable[[Any, torch.device], tuple[Any, ...]]
    agrees: Callable[..., bool]
    layout: Callable[..., Hashable] = lambda *tensors: None


_lock = threading.RLock()
# For each device, operator and variant that has been probed: its fault, or None if it has none.
_faults: dict[tuple[torch.device, str, Hashable], str | None] = {}
_warned: set[str] = set()


@dataclass
class Family:
    """The kernels of a `cuda` package, whose module `launch` implements each operator.

    `limit` says why they cannot take some rows, if they cannot.
    """

    package: str
    limit: Callable[[Tensor], str | None] = lambda _: None
    oldest_triton: tuple[int, int] = toolchain.OLDEST_TRITON

    def obstacle(self, rows: Tensor) -> str | None:
        """Say why the kernels cannot take `rows`, if they cannot."""
        if not toolchain.is_installed():
            return "Triton is not installed"
        if rows.is_floating_point() and rows.element_size() == 1:
            return f"its kernels do not take {rows.dtype}"
        if reason := self.limit(rows) or self._unfit_triton(rows.device):
            return reason
        return None if toolchain.can_launch_on(rows.device) else f"the input is on {rows.device}"

    def is_trusted(self, rows: Tensor) -> bool:
        """Whether to send `rows` to the guarded operators. Warns of a Triton that is unfit."""
        reason = self.obstacle(rows)
        if reason and toolchain.is_installed() and reason == self._unfit_triton(rows.device):
            _warn_once(reason)
        return reason is None

    def _unfit_triton(self, device: torch.device) -> str | None:
        """A fault that all families share is worded alike, so that it gives one warning."""
        if reason := toolchain.fault() or toolchain.fault(self.oldest_triton):
            return reason
        return toolchain.launcher_fault() if toolchain.can_launch_on(device) else None

    @cached_property
    def launchers(self) -> ModuleType:
        return importlib.import_module(f"{self.package}.launch")


class Guarded(Planner):
    """An operator's kernel, with the reference behind it for any variant that has not passed."""

    def __init__(self, family: Family, operator: Operator, probe: Probe) -> None:
        super().__init__(self.plan_guarded)
        self.family = family
        self.operator = operator
        self.probe = probe

    def plan_guarded(self, *arguments: Any) -> Plan:
        """Return a plan that gives each layout to the kernel once its variant has passed."""
        tensors, settings = split_arguments(arguments)
        device = first_tensor(arguments).device
        reference = self.operator.plan_reference(*arguments)
        layout_of = self.probe.layout
        by_layout = Plans()

        def choose(*tensors: Any) -> Plan:
            arguments = (*tensors, *settings)
            if self.passes(*arguments):
                plan = plan_with(self._kernel(), arguments)
                return by_layout.add(layout_of(*tensors), plan or reference)
            variant = self.probe.variant(*arguments)
            fault = _faults.get((device, self.operator.name, variant))
            if fault and forced_backend() == "cuda":
                raise ValueError(f"the 'cuda' backend is forced, but {fault}: use 'auto'")
            if fault or variant is None:
                return by_layout.add(layout_of(*tensors), reference)
            return reference  # This is not kept, since a probe may be possible next time.

        def run(*tensors: Any) -> Any:
            plan = by_layout.get(layout_of(*tensors)) or choose(*tensors)
            return plan(*tensors)

        choose(*tensors)
        return run

    def _kernel(self) -> Callable[..., Any]:
        return getattr(self.family.launchers, self.operator.name)

    def passes(self, *arguments: Any) -> bool:
        """Whether the variant for these arguments is sound. Its first use runs the probe."""
        device = first_tensor(arguments).device
        variant = self.probe.variant(*arguments)
        key = device, self.operator.name, variant
        if variant is not None and key not in _faults and can_probe(device):
            with _lock:
                if key not in _faults:
                    self._try(variant, device)
        return key in _faults and _faults[key] is None

    def _try(self, variant: Hashable, device: torch.device) -> None:
        """A failure turns off this variant alone, since every other has its own probe."""
        try:
            fault = self._fault(variant, device)
        except torch.OutOfMemoryError:
            raise  # This says nothing about the kernel, so the next call tries again.
        except Exception as error:
            fault = f"raised {toolchain.cause_of(error)}"
        name = self.operator.name
        fault = fault and f"one variant of the kernel for {name} on {device} {fault}, at {variant}"
        _faults[device, name, variant] = fault
        if fault:
            _warn_once(fault)

    def _fault(self, variant: Hashable, device: torch.device) -> str | None:
        """Run the launcher on the device and the reference on the CPU. This waits for both."""
        with torch.device("cpu"), torch.no_grad():  # Whatever the caller's modes are.
            arguments = self.probe.example(variant, device)
            if self.probe.variant(*arguments) != variant:
                return "has no probe"
            result = self._kernel()(*arguments)
            result, arguments = tree_map_only(Tensor, Tensor.cpu, (result, arguments))
            is_sound = self.probe.agrees(result, self.operator.reference, *arguments)
        return None if is_sound else "disagreed with the reference"


def candidates_up_to(most: int) -> Callable[[Tensor], str | None]:
    """Return the limit of a family whose rows are [N, K]."""

    def limit(rows: Tensor) -> str | None:
        count = rows.shape[-1]
        return f"its kernels take at most {most} candidates, not {count}" if count > most else None

    return limit


def has_only_passed(device: torch.device) -> bool:
    """Whether some variant has been probed on this device, and none has failed."""
    with _lock:
        return {fault for key, fault in _faults.items() if key[0] == device} == {None}


def can_probe(device: torch.device) -> bool:
    """A probe reads values back, which neither graph capture nor fake tensors allow."""
    return not (is_intercepted() or _is_capturing(device))


def _is_capturing(device: torch.device) -> bool:
    if device.type != "cuda":
        return False
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()


def _warn_once(reason: str) -> None:
    with _lock:
        if reason in _warned:
            return
        _warned.add(reason)
    warnings.warn(
        f"torchstable will use its slower reference implementation, because {reason}. Set "
        "TORCHSTABLE_BACKEND=reference to use it for everything, without this warning.",
        RuntimeWarning,
        stacklevel=2,
    )
