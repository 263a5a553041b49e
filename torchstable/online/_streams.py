"""State for S streams of K candidates, and the checks on what a step is given.

Updates check first, and then replace buffers rather than write into them. So a bad update changes
nothing, and a tensor or `state_dict` read earlier keeps its values. The heads' kernels do write in
place, and `_in_place` says how they keep the same promises.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchstable._core.checks import MAX_CLASSES, check_count
from torchstable._core.devices import moved_to, widest_float
from torchstable._core.inputs import TensorLike, as_tensor
from torchstable._core.names import Axes, Names, axes_of, check_names, names_of
from torchstable._state.sealed import SealedState

MAX_STREAMS = 2**28

Labels = TensorLike | float
Method = TypeVar("Method", bound=Callable[..., Any])


class Streams(SealedState):
    """A module whose inputs and state start with the axes [S, K]."""

    _derived = (*SealedState._derived, "_names")

    def __init__(self, num_candidates: int, num_streams: int) -> None:
        super().__init__()
        self.num_candidates = check_count("num_candidates", num_candidates)
        self.num_streams = check_count("num_streams", num_streams, MAX_STREAMS)
        self._names: Names | None = None

    def _settings(self) -> dict[str, Any]:
        return {"num_candidates": self.num_candidates, "num_streams": self.num_streams}

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | ({"names": self._names} if self._names else {})

    def _restore_facts(self, facts: dict[str, Any]) -> None:
        super()._restore_facts(facts)
        self._names = Names(*facts["names"]) if "names" in facts else None

    def _check_names(self, name: str, values: Any, axes: Axes) -> None:
        """Raise if labelled values disagree with earlier ones, and else remember their names.

        The state of each stream and model is kept by its place, so another order would mix them up.
        """
        if not axes:
            return
        # A replay's frames have the streams as their columns, and a step's have the models.
        found = names_of(values, axes, has_columns="models" in axes and "rows" not in axes)
        known = self._names
        check_names(name, found, known, partial(self._warn_once, "names"))
        self._names = found.after(known) if found and known else found

    def _add_state(self, name: str, shape: tuple[int, ...], value: float) -> None:
        """Register a buffer full of `value`: int64 for an int, and else the widest float."""
        dtype = torch.int64 if type(value) is int else widest_float(torch.get_default_device())
        self._own_buffers[name] = torch.full(shape, value, dtype=dtype)

    def _on_device(self, name: str, values: Tensor) -> Tensor:
        """Copy values from the CPU to this module's device, and refuse those on another device."""
        if self._fault is not None:  # Every input passes through here.
            raise RuntimeError(f"this {type(self).__name__} {self._fault}")
        device = self._device
        if values.device != device and not values.is_cpu:
            raise ValueError(
                f"{name} is on {values.device}, and this {type(self).__name__} on {device}: "
                f"move it with .to('{values.device}')"
            )
        return moved_to(values, device)

    def _per_candidate(self, name: str, values: TensorLike, *tail: int) -> Tensor:
        """Return values [S, K, *tail] on this module's device."""
        tensor = as_tensor(name, values)
        shape = (self.num_streams, self.num_candidates, *tail)
        if tensor.shape != shape:
            raise ValueError(
                f"{name} must have shape {list(shape)}, which starts with num_streams and "
                f"num_candidates, got {list(tensor.shape)}"
            )
        tensor = self._on_device(name, tensor)
        self._check_names(name, values, axes_of(name, values, ["streams", "models", "values"]))
        return tensor

    def _per_stream(self, name: str, values: Labels) -> Tensor:
        """Return values [S] from [S] or [S, 1], or from a number if there is one stream."""
        tensor = as_tensor(name, values).detach()  # type: ignore[arg-type]
        count = self.num_streams
        is_number_for_one_stream = tensor.ndim == 0 and count == 1
        if tensor.shape not in ((count,), (count, 1)) and not is_number_for_one_stream:
            raise ValueError(
                f"{name} must have shape [{count}], one per stream, got {list(tensor.shape)}"
            )
        self._check_names(name, values, axes_of(name, values, ["streams"]))
        return self._on_device(name, tensor.reshape(count))

    def _read_labels(self, labels: Labels, num_classes: int | None) -> tuple[Tensor, Tensor]:
        """Return the labels [S], as class indices if there are classes, and which are known."""
        return check_labels(self._per_stream("labels", labels), num_classes)


def forgetting_names_on_error(method: Method) -> Method:
    """Keep a call that raises from teaching its module the names of its arguments."""

    @wraps(method)
    def call(self: Streams, /, *arguments: Any, **keywords: Any) -> Any:
        before = self._names
        try:
            return method(self, *arguments, **keywords)
        except BaseException:
            self._names = before
            raise

    return cast(Method, call)


def check_labels(labels: Tensor, num_classes: int | None) -> tuple[Tensor, Tensor]:
    """Return labels [S] or [S, T], as class indices if there are classes, and which are known."""
    is_known = ~labels.isnan()
    if num_classes is None:
        refuse("labels", labels, labels.isinf(), "finite, or NaN where missing")
        return labels, is_known
    is_known &= labels.float() != -1  # As a byte, -1 would equal the class 255.
    classes = labels.where(is_known, 0).long()
    is_wrong = is_known & ((classes != labels) | (classes < 0) | (classes >= num_classes))
    refuse("labels", labels, is_wrong, f"from 0 to {num_classes - 1}, or -1 where missing")
    return classes, is_known


def check_num_classes(num_classes: int | None) -> int | None:
    return None if num_classes is None else check_count("num_classes", num_classes, MAX_CLASSES)


def has_any(marks: Tensor) -> bool:
    """Whether any entry is True.

    This waits for the device, so a prediction may call it only on the CPU.
    """
    return not marks.is_meta and bool(marks.any())


def refuse(name: str, values: Tensor, is_wrong: Tensor, allowed: str, cure: str = "") -> None:
    """Raise at the first wrong value. This waits for the device, so only updates may call it."""
    if has_any(is_wrong):
        place = tuple(is_wrong.nonzero()[0].tolist())
        raise ValueError(
            f"{name} must be {allowed}, got {values[place].item()} in stream {place[0]}{cure}"
        )


def at_label(values: Tensor, labels: Tensor) -> Tensor:
    """Return the entries [..., K] of values [..., K, C] at each stream's label [...]."""
    return values.gather(-1, labels[..., None, None].expand(*values.shape[:-1], 1))[..., 0]
