"""Modules whose `state_dict` is versioned, checked before it is loaded, and kept precise."""

import json
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchstable._core.devices import moved_to, raised_to, widest_float
from torchstable._state.pickling import FORMAT_VERSION, Portable, check_version


class Stateful(Portable):
    """A module that stores a header beside its buffers.

    The header holds the format version, the settings that the state is valid for, and any facts
    that live outside tensors. It is JSON in a byte tensor, so that the whole `state_dict` is
    tensors. A saved buffer replaces the present one whatever its shape, and even if that is None.
    """

    # The buffers that must be rounded up, on a device with no float64.
    _thresholds: ClassVar[tuple[str, ...]] = ()

    def _settings(self) -> dict[str, Any]:
        """Return the constructor arguments that a loaded state must agree with."""
        return {}

    def _settings_of_version1(self, saved: dict[str, Any]) -> dict[str, Any]:
        """Return saved settings as `_settings` would give them today."""
        return saved

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._settings().items())

    def get_extra_state(self) -> Tensor:
        header = {
            "format_version": FORMAT_VERSION,
            "settings": self._settings(),
            "buffers": [name for name, buffer in self._buffers.items() if buffer is not None],
            "facts": self._facts(),
        }
        return torch.tensor(list(json.dumps(header).encode()), dtype=torch.uint8, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        header = read_header(state)
        buffers = vars(self)["_buffers"]
        if missing := [name for name in header["buffers"] if buffers.get(name) is None]:
            raise ValueError(
                f"this {type(self).__name__} was given a saved header without the tensor "
                f"{missing[0]!r}, as by from_pretrained: keep it outside that model, and restore "
                "it with load_state_dict"
            )
        self._restore_facts(header["facts"])

    def _check_state(self, state_dict: dict[str, Any], prefix: str) -> None:
        """Raise unless this module and those inside it can load the state."""
        is_given: dict[str, bool] = {}
        for path, module in self.named_modules(prefix=prefix.removesuffix(".")):
            start = f"{path}." if path else ""
            if not isinstance(module, Stateful):
                continue
            if start + "_extra_state" in state_dict:
                module._check_header(state_dict, start)
            has_state = any(each is not None for each in vars(module)["_buffers"].values())
            for name in ["_extra_state"] * has_state + [*dict(module.named_parameters("", False))]:
                is_given[start + name] = start + name in state_dict
        absent = [key for key in is_given if not is_given[key]]
        if 0 < len(absent) < len(is_given) and self._must_load_whole(state_dict, prefix):
            raise ValueError(f"state_dict lacks {absent[0]!r}: load it whole")

    def _must_load_whole(self, state_dict: dict[str, Any], prefix: str) -> bool:
        """Whether this module and those inside it hold one state, even under `strict=False`."""
        return True

    def _check_header(self, state_dict: dict[str, Any], prefix: str) -> None:
        header = read_header(state_dict[prefix + "_extra_state"])
        check_version("state_dict", header)
        saved, present = header["settings"], json.loads(json.dumps(self._settings()))
        if header["format_version"] == 1:
            saved = self._settings_of_version1(saved)
        for name in saved | present:
            if saved.get(name) != present.get(name):
                raise ValueError(
                    f"state_dict was saved with {name}={saved.get(name)!r}, but this "
                    f"{type(self).__name__} has {name}={present.get(name)!r}: "
                    "build it with the saved settings"
                )
        if missing := [name for name in header["buffers"] if prefix + name not in state_dict]:
            raise ValueError(f"state_dict lacks {prefix + missing[0]!r}: load it whole")
        self._check_facts(header["facts"])

    def _prepare_to_load(self, state_dict: dict[str, Any], prefix: str, assign: bool) -> None:
        """Act on a state that has passed the checks, before any buffer is replaced."""

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        self._check_state(state_dict, prefix)
        if prefix + "_extra_state" in state_dict:
            assign = metadata.get("assign_to_params_buffers", False)
            self._prepare_to_load(state_dict, prefix, assign)
            self._make_room(state_dict, prefix)
        elif any(prefix + name in state_dict for name in self._buffers):
            raise ValueError(f"state_dict lacks {prefix + '_extra_state'!r}: load it whole")
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)

    def _make_room(self, state_dict: dict[str, Any], prefix: str) -> None:
        """Give each buffer the shape of the saved one, so that torch can copy that into it."""
        device = next((each.device for each in self._buffers.values() if each is not None), None)
        for name in self._buffers.keys() - self._non_persistent_buffers_set:
            saved, present = state_dict.get(prefix + name), self._buffers[name]
            if saved is None:
                self._buffers[name] = None
                continue
            dtype = saved.dtype
            if present is not None:
                dtype = torch.promote_types(dtype, present.dtype)
            if device is not None and widest_float(device) != torch.float64:
                saved = state_dict[prefix + name] = self._moved(name, saved, device)
                dtype = widest_float(device) if dtype == torch.float64 else dtype
            room = torch.empty(saved.shape, dtype=dtype, device=device or saved.device)
            # It is filled at once, since another thread may read it before torch has copied.
            self._buffers[name] = room if saved.is_meta else room.copy_(saved.detach())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Let buffers follow the device, but keep their values from `.half()` and `to_empty`."""
        own = dict(self._buffers)

        def keeping_precision(tensor: Tensor) -> Tensor:
            name = next((name for name, buffer in own.items() if buffer is tensor), None)
            if name is None:
                return fn(tensor)
            if not tensor.is_meta:
                device = fn(torch.empty(0, dtype=torch.float32, device=tensor.device)).device
                tensor = self._moved(name, tensor, device)
            applied = fn(tensor)  # It may also share the memory, or leave the meta device.
            if applied.dtype != tensor.dtype:
                return tensor.to(applied.device)
            is_new = applied is not tensor and not (tensor.is_meta or applied.is_meta)
            return applied.copy_(tensor) if is_new else applied

        super()._apply(keeping_precision, recurse)
        after = vars(self)["_buffers"]
        if any(old is not None and old.is_meta > after[name].is_meta for name, old in own.items()):
            self._note_lost_values()
        return self

    def _note_lost_values(self) -> None:
        """Act on buffers that have left the meta device, and so hold arbitrary numbers."""

    def _moved(self, name: str, buffer: Tensor, device: torch.device) -> Tensor:
        return raised_to(buffer, device) if name in self._thresholds else moved_to(buffer, device)


def read_header(state: Tensor) -> dict[str, Any]:
    try:
        return json.loads(bytes(state.to(torch.uint8).tolist()))
    except ValueError:
        raise ValueError(
            "state_dict has a damaged header, as after an average of checkpoints: take all of this "
            "module's entries, with its '_extra_state', from one of them"
        ) from None
