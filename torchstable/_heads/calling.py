"""Call a user's model as it expects, and find the head's input in what it returns."""

import copy
import inspect
import itertools
from collections import UserDict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchstable._core.devices import moved_to
from torchstable._core.trees import tree_map

# The `output` argument of a `ConformalModel`: a key, a place, a function, or None to guess.
OutputPicker = str | int | Callable[[Any], Any] | None


class ModelInputs(NamedTuple):
    """What goes to every model.

    Attributes:
        arguments: The positional arguments.
        keywords: The keyword arguments.
        are_fields: Whether the keywords are the fields of a dict, of which a model may want only
            some.
    """

    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    are_fields: bool = False


class Signature(NamedTuple):
    """The names that a model's `forward` takes as keywords, and whether it has `**keywords`."""

    names: tuple[str, ...]
    takes_any: bool

    @classmethod
    def of(cls, model: nn.Module) -> "Signature":
        original = getattr(model, "_orig_mod", model)  # `torch.compile` wraps the model.
        try:
            parameters = inspect.signature(original.forward).parameters.values()
        except (TypeError, ValueError):
            return cls(names=(), takes_any=False)
        names = tuple(
            each.name
            for each in parameters
            if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        )
        return cls(names, takes_any=any(each.kind is each.VAR_KEYWORD for each in parameters))


def call_model(
    model: nn.Module, signature: Signature, inputs: ModelInputs, target: str | None
) -> Any:
    """Run a model on the inputs, in the form that its signature asks for.

    A dict becomes keywords if the model names its keys, and otherwise goes in as it is. The targets
    are left out of the keywords, since a model that got them might use them.
    """
    arguments, keywords, are_fields = _on_device_of(model, inputs)
    only = arguments[0] if len(arguments) == 1 and not keywords else None
    if isinstance(only, Mapping):
        is_named = any(name in only for name in signature.names)
        if is_named and len(signature.names) > 1:
            arguments, keywords, are_fields = (), dict(only), True
    if are_fields or not arguments:
        left_out = _target_keys(target)
        keywords = {name: value for name, value in keywords.items() if name not in left_out}
        names_a_keyword = any(name in keywords for name in signature.names)
        takes_only_keywords = signature.takes_any and not signature.names
        if not (names_a_keyword or takes_only_keywords):  # It wants one positional argument.
            return model(next(iter(keywords.values())) if len(keywords) == 1 else keywords)
        if are_fields and not signature.takes_any:
            keywords = {name: keywords[name] for name in signature.names if name in keywords}
    return model(*arguments, **keywords)


def _on_device_of(model: nn.Module, inputs: ModelInputs) -> ModelInputs:
    """Move the inputs to the model's first tensor. A model that has none takes them anywhere."""
    for weights in itertools.chain(model.parameters(), model.buffers()):
        return inputs_on(weights.device, inputs)
    return inputs


def inputs_on(device: torch.device, inputs: ModelInputs) -> ModelInputs:
    """Move every tensor in the inputs to a device, however deeply it is nested."""

    def move(value: Any) -> Any:
        if isinstance(value, Tensor):
            return moved_to(value, device)
        # Hugging Face's batches are of this type, which `tree_map` does not look into.
        if isinstance(value, UserDict):
            value = copy.copy(value)
            value.data = tree_map(move, value.data)
        return value

    is_one_argument = len(inputs.arguments) == 1 and not inputs.keywords
    if is_one_argument and isinstance(inputs.arguments[0], Tensor):  # This spares a slow walk.
        return ModelInputs((move(inputs.arguments[0]),), {})
    arguments, keywords = tree_map(move, (inputs.arguments, inputs.keywords))
    return ModelInputs(arguments, keywords, inputs.are_fields)


def head_input(result: Any, picker: OutputPicker, number: int) -> Any:
    """Return the part of a model's result that `picker` names.

    With no picker, that is its "logits" or its only tensor. `number` is the model's, for the error.
    """
    is_container = isinstance(result, (Mapping, tuple, list))
    if picker is None and not is_container and not hasattr(result, "logits"):
        return result
    if callable(picker):
        return picker(result)
    if isinstance(result, Tensor):
        return result
    fields: Mapping[Any, Any] = {}
    if isinstance(result, Mapping):
        fields = result
    elif isinstance(result, (tuple, list)):
        fields = dict(zip(getattr(result, "_fields", range(len(result))), result, strict=True))
    wanted = "logits" if picker is None else picker
    if wanted in fields:
        return fields[wanted]
    if isinstance(wanted, str) and hasattr(result, wanted):
        return getattr(result, wanted)
    if isinstance(wanted, int) and -len(fields) <= wanted < len(fields):
        return list(fields.values())[wanted]
    tensors = [value for value in fields.values() if isinstance(value, Tensor)]
    if picker is None and len(tensors) == 1:
        return tensors[0]
    raise ValueError(
        f"model {number} returned a {type(result).__name__} with the keys {list(fields)}, and "
        f"output={picker!r} picks none: pass one of them as output=, or a function of the result"
    )


def _target_keys(target: str | None) -> tuple[str, ...]:
    """Return the keys under which a dict may hold the targets."""
    return ("labels", "label", "targets", "target", "y") if target is None else (target,)


def split_item(item: Any, target: str | None, has_groups: bool) -> tuple[ModelInputs, Any, Any]:
    """Return a loader item's inputs, targets and groups."""
    if isinstance(item, (list, tuple)) and len(item) in (2, 3):
        groups = item[2] if len(item) == 3 else None
        return ModelInputs((item[0],), {}), item[1], groups
    if not isinstance(item, Mapping):
        raise ValueError("loader must yield (inputs, targets), (inputs, targets, groups) or a dict")
    found = [key for key in _target_keys(target) if key in item]
    if len(found) != 1:
        raise ValueError(
            f"loader gave the keys {list(item)}, and target={target!r} picks "
            f"{'several' if found else 'none'}: build the ConformalModel with the targets' key as "
            "target="
        )
    fields = dict(item)
    targets = fields.pop(found[0])
    groups = fields.pop("groups", None) if has_groups else None
    return ModelInputs((), fields, are_fields=True), targets, groups
