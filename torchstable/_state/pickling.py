"""Pickle a module by its public class, its arguments and its state, and by no private name."""

import inspect
import sys
from typing import Any, ClassVar

from torch import nn

from torchstable._core.trees import name_for_export
from torchstable._core.warn import muted
from torchstable._state import version1

FORMAT_VERSION = 3

_REGISTRIES = ("_buffers", "_parameters", "_modules")


class Portable(nn.Module):
    """A module that is unpickled by building it anew, and then giving it its state.

    So whatever a later release adds in a constructor, an earlier pickle gets too.
    """

    # The private attributes that the constructor and `_restore_facts` bring back.
    _derived: ClassVar[tuple[str, ...]] = ()

    def _arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments. By default, the attributes of the same names."""
        return _arguments_among(type(self), vars(self))

    def _facts(self) -> dict[str, Any]:
        """Return the state that is not in tensors."""
        return {}

    def _check_facts(self, facts: dict[str, Any]) -> None:
        """Raise if saved facts do not fit this module. A pickle holds a function by name only."""

    def _restore_facts(self, facts: dict[str, Any]) -> None:
        """Take back what `_facts` returned. The buffers are already loaded."""

    def __getstate__(self) -> dict[str, Any]:
        # Torch's own, the public ones, and whatever a user or a subclass has added.
        attributes = super().__getstate__()
        return {
            "format_version": FORMAT_VERSION,
            "arguments": self._arguments(),
            "facts": self._facts(),
            "attributes": {k: v for k, v in attributes.items() if k not in self._derived},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format_version" not in state:
            state = version1.upgraded(state, _arguments_among(type(self), state))
        check_version("the pickle", state)
        attributes = dict(state["attributes"])
        with muted():  # The original has already said all this.
            _own_class(type(self)).__init__(self, **state["arguments"])
            for name in _REGISTRIES:
                attributes[name] = vars(self)[name] | attributes[name]
            super().__setstate__(attributes)
            self._check_facts(state["facts"])
            self._restore_facts(state["facts"])


def _own_class(cls: type) -> Any:
    """Return the class of this package that `cls` is, or derives from."""
    return next(each for each in cls.__mro__ if each.__module__.split(".")[0] == "torchstable")


def _arguments_among(cls: type, attributes: dict[str, Any]) -> dict[str, Any]:
    known = attributes | attributes["_modules"]
    return {
        name: known[name] for name in inspect.signature(_own_class(cls)).parameters if name in known
    }


def check_version(name: str, header: dict[str, Any]) -> None:
    if header["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {header['format_version']}, and this torchstable "
            f"reads up to {FORMAT_VERSION}: upgrade torchstable"
        )


def publish(package: str) -> None:
    """Make the classes that a package exports go by that name, which is what a pickle records."""
    namespace = vars(sys.modules[package])
    for name in namespace["__all__"]:
        if isinstance(kind := namespace[name], type):
            kind.__module__ = package
            if hasattr(kind, "_fields"):
                name_for_export(kind, f"{package}.{name}")
