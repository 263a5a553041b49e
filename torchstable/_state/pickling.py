"""Pickle a module by its public class, its arguments and its state, and by no private name."""

import inspect
import sys
from typing import Any, ClassVar, Self

from torch import nn

from torchstable._core.trees import name_for_export
from torchstable._core.warn import muted
from torchstable._state import version1

FORMAT_VERSION = 4

_REGISTRIES = ("_buffers", "_parameters", "_modules")


class Portable(nn.Module):
    """A module that is unpickled by calling its constructor, and then giving it its state.

    An old pickle therefore gets whatever a later release adds in the constructor.
    """

    # The private attributes that a pickle leaves out, because the constructor and
    # `_restore_facts` bring them back.
    _derived: ClassVar[tuple[str, ...]] = ()

    def _arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, by default from the attributes of the same names."""
        return _arguments_among(type(self), vars(self))

    def _facts(self) -> dict[str, Any]:
        """Return the state that is not in tensors."""
        return {}

    def _check_facts(self, facts: dict[str, Any]) -> None:
        """Raise if saved facts do not fit this module.

        For example, a pickle holds a function by its name only, and the function may have changed.
        """

    def _restore_facts(self, facts: dict[str, Any]) -> None:
        """Take back what `_facts` returned. The buffers are already loaded."""

    def __getstate__(self) -> dict[str, Any]:
        # This keeps torch's attributes, the public ones, and any that a user or a subclass added.
        attributes = {
            name: value
            for name, value in super().__getstate__().items()
            if name not in self._derived
        }
        return {
            "format_version": FORMAT_VERSION,
            "arguments": self._arguments(),
            "facts": self._facts(),
            "attributes": attributes,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format_version" not in state:
            state = version1.upgraded(state, _arguments_among(type(self), state))
        check_version("the pickle", state)
        attributes = dict(state["attributes"])
        with muted():  # The module gave its warnings when it was first built.
            _own_class(type(self)).__init__(self, **state["arguments"])
            # Keep any buffer, parameter or submodule that is newer than the pickle.
            for name in _REGISTRIES:
                vars(self)[name].update(attributes.pop(name))
            super().__setstate__(attributes)
            self._check_facts(state["facts"])
            self._restore_facts(state["facts"])


def _own_class(cls: type) -> Any:
    """Return the class of this package that `cls` is, or derives from."""
    return next(each for each in cls.__mro__ if each.__module__.split(".")[0] == "torchstable")


def _arguments_among(cls: type, attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes and submodules that are named like arguments of the constructor."""
    known = attributes | attributes["_modules"]
    names = inspect.signature(_own_class(cls)).parameters
    return {name: known[name] for name in names if name in known}


def check_version(name: str, header: dict[str, Any]) -> None:
    """Raise if a header comes from a later release than this one."""
    if header["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {header['format_version']}, and this torchstable "
            f"reads up to {FORMAT_VERSION}: upgrade torchstable"
        )


def publish(package: str) -> None:
    """Make the classes in a package's `__all__` go by a public path, like `torchstable.MinSE`.

    Pickles and exported programs then name no private module, so private code is free to move.
    """
    namespace = vars(sys.modules[package])
    for name in namespace["__all__"]:
        cls = namespace[name]
        if not isinstance(cls, type):
            continue
        _set_module(cls, package)
        _hide_private_annotations(cls)
        if hasattr(cls, "_fields"):  # `torch.export.save` needs a name for each named tuple.
            name_for_export(cls, f"{package}.{name}")


class _PublicModuleName(str):
    """A `__module__` that is spelled as the public package, but finds the defining module.

    Two readers want different things from `__module__`. Pickle and `safe_globals` use its text,
    which must stay what the stored files hold. `inspect.getsource` looks it up in `sys.modules`,
    and must arrive at the file with the class in it. So this string has the public text, but it
    hashes like the name of the defining module, and equals both names.
    """

    defining_module: str

    def __new__(cls, package: str, defining_module: str) -> Self:
        name = super().__new__(cls, package)
        name.defining_module = defining_module
        return name

    def __hash__(self) -> int:
        return hash(self.defining_module)

    def __eq__(self, other: object) -> bool:
        return other in (str(self), self.defining_module)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)  # A pickle holds the plain text, and never this class.


def _set_module(cls: Any, package: str) -> None:
    if isinstance(cls.__module__, _PublicModuleName):  # The package has been reloaded.
        return
    # From Python 3.13, `inspect` needs this line number, and setting `__module__` deletes it.
    first_line = vars(cls).get("__firstlineno__")
    cls.__module__ = _PublicModuleName(package, cls.__module__)
    if first_line is not None:
        cls.__firstlineno__ = first_line


def _hide_private_annotations(cls: type) -> None:
    """Keep them out of `help()`, which prints the annotations of a class or of its nearest base."""
    annotations = inspect.get_annotations(cls)
    cls.__annotations__ = {
        name: annotation for name, annotation in annotations.items() if not name.startswith("_")
    }
