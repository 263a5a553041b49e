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

Picker = str | int | Callable[[Any], Any] | None


class Inputs(NamedTuple):
    """What goes to every model. With `are_fields`, the keywords come from a loader's item."""

    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    are_fields: bool = False


class Signature(NamedTuple):
    names: tuple[str, ...]
    takes_any: bool

    @classmethod
    def of(cls, model: nn.Module) -> "Signature":
        try:
            parameters = inspect.signature(
                getattr(model, "_orig_mod", model).forward
            ).parameters.values()
        except (TypeError, ValueError):
            return cls((), False)
        named = (
            each.name
            for each in parameters
            if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        )
        return cls(tuple(named), any(each.kind is each.VAR_KEYWORD for each in parameters))


def call(model: nn.Module, signature: Signature, inputs: Inputs, target: str | None) -> Any:
    """A mapping becomes keywords if the model names its keys, and else goes in as it is."""
    arguments, keywords, are_fields = _on_device_of(model, inputs)
    only = arguments[0] if len(arguments) == 1 and not keywords else None
    if isinstance(only, Mapping):
        is_named = any(name in only for name in signature.names)
        if is_named and len(signature.names) > 1:
            arguments, keywords, are_fields = (), dict(only), True
    if are_fields or not arguments:
        keywords = {
            name: value for name, value in keywords.items() if name not in _target_keys(target)
        }
        if not any(name in keywords for name in signature.names) and (
            signature.names or not signature.takes_any
        ):
            return model(next(iter(keywords.values())) if len(keywords) == 1 else keywords)
        if are_fields and not signature.takes_any:
            keywords = {name: keywords[name] for name in signature.names if name in keywords}
    return model(*arguments, **keywords)


def _on_device_of(model: nn.Module, inputs: Inputs) -> Inputs:
    for weights in itertools.chain(model.parameters(), model.buffers()):
        return inputs_on(weights.device, inputs)
    return inputs


def inputs_on(device: torch.device, inputs: Inputs) -> Inputs:
    def move(value: Any) -> Any:
        if isinstance(value, Tensor):
            return moved_to(value, device)
        if isinstance(
            value, UserDict
        ):  # As Hugging Face's batches are, which a pytree takes for leaves.
            value = copy.copy(value)
            value.data = tree_map(move, value.data)
        return value

    if (
        len(inputs.arguments) == 1
        and not inputs.keywords
        and isinstance(inputs.arguments[0], Tensor)
    ):
        return Inputs((move(inputs.arguments[0]),), {})
    arguments, keywords = tree_map(move, (inputs.arguments, inputs.keywords))
    return Inputs(arguments, keywords, inputs.are_fields)


def head_input(result: Any, picker: Picker, number: int) -> Any:
    """Return the one tensor that a model's result holds, or the one that `picker` names."""
    if (
        picker is None
        and not hasattr(result, "logits")
        and not isinstance(result, (Mapping, tuple, list))
    ):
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
    return ("labels", "label", "targets", "target", "y") if target is None else (target,)


def split_item(item: Any, target: str | None, has_groups: bool) -> tuple[Inputs, Any, Any]:
    """Return a loader item's inputs, targets and groups."""
    if isinstance(item, (list, tuple)) and len(item) in (2, 3):
        return Inputs((item[0],), {}), item[1], item[2] if len(item) == 3 else None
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
    return (
        Inputs((), fields, True),
        fields.pop(found[0]),
        fields.pop("groups", None) if has_groups else None,
    )
