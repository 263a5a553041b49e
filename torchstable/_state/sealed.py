"""Keep a state that changes at every step its module's own, whatever tools do with its buffers.

Tools reach the buffers through `_buffers`, and the module seals them at that moment. Its own code
and its users reach them as attributes, which ends the seal and undoes what a tool has written.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchstable._core.warn import warn
from torchstable._state.seals import Buffers, Seal, has_other_ranks
from torchstable._state.stateful import Stateful


class _Registry:
    """A way to a module's buffers that passes by the property `_buffers`.

    Its `__dict__` is no such way, since torch 2.6 compiles a look there as a read of the property.
    """

    def __init__(self, buffers: Buffers) -> None:
        self.buffers = buffers


class SealedState(Stateful):
    """A module whose buffers change only by its own steps, by name, or by `load_state_dict`."""

    _derived = (
        *Stateful._derived,
        "_registry",
        "_seal",
        "_was_overwritten",
        "_warned_about",
        "_fault",
    )

    def __init__(self) -> None:
        self._seal: Seal | None = None
        self._was_overwritten = False
        super().__init__()
        self._warned_about: set[str] = set()
        self._fault: str | None = None  # Why the module cannot take a step, if it cannot.

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned_about:
            warn(message)
            self._warned_about.add(topic)

    @property
    def _own_buffers(self) -> Buffers:
        """The buffers, for code that neither keeps one nor hands one out."""
        if self._seal is not None:
            self._unseal()
        if self._was_overwritten and not torch.compiler.is_compiling():
            self._was_overwritten = False
            self._warn_once(
                "overwritten",
                f"a tool such as AveragedModel wrote into the buffers of this "
                f"{type(self).__name__}, which has kept its own state, since a mix of two states "
                "keeps no guarantee. To take another's state, use load_state_dict",
            )
        return self._registry.buffers

    @property
    def _device(self) -> torch.device:
        # `state_dict` asks for this, so it must leave the seal on.
        return next(each.device for each in self._registry.buffers.values() if each is not None)

    def _unseal(self) -> None:
        seal = self._seal
        if seal is None:
            return
        self._seal = None
        if torch.compiler.is_compiling():  # A trace cannot look, and the copies are always right.
            seal.restore()
        elif seal.is_broken():
            # It is no mistake that each rank has a state of its own.
            self._was_overwritten |= not has_other_ranks() and seal.is_worth_a_warning()
            seal.restore()

    def _hand_out_buffers(self) -> Buffers:
        buffers = self._registry.buffers
        if not torch.compiler.is_compiling() and (self._seal is None or self._seal.is_broken()):
            self._unseal()
            self._seal = Seal(buffers)
        return buffers

    @property
    def _buffers(self) -> Buffers:
        return self._hand_out_buffers()

    @_buffers.setter
    def _buffers(self, buffers: Buffers) -> None:
        self.__dict__["_buffers"] = buffers
        self._registry = _Registry(buffers)

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_buffers", ()):  # It is missing while a pickle is opened.
            return self._own_buffers[name]
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if type(value) is Tensor and name in self.__dict__.get("_buffers", ()):
            self._own_buffers[name] = value
        else:
            super().__setattr__(name, value)

    def _facts(self) -> dict[str, Any]:
        return {"fault": self._fault} if self._fault else {}

    def _restore_facts(self, facts: dict[str, Any]) -> None:
        self._fault = facts.get("fault")

    def __getstate__(self) -> dict[str, Any]:
        self._unseal()
        return super().__getstate__()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # A distributed checkpoint is first read into the tensors of a `state_dict`.
        self._unseal()
        self._was_overwritten = False
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._seal = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._seal = None
        return self

    def _note_lost_values(self) -> None:
        self._fault = "has no state, since it was on the meta device: load a state_dict"

    def _replicate_for_data_parallel(self) -> Self:
        replica = super()._replicate_for_data_parallel()
        replica._seal = None
        replica._fault = (
            "is a replica made by DataParallel, which drops what it learns: call it outside"
        )
        return replica
