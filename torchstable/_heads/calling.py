"""Call a user's model as it expects, and find the head's input in what it returns."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchstable._heads.copies import copy_on, is_cache, own_copy

# The `output` argument of a `ConformalModel`: a key, a place, a function, or None to guess.
OutputPicker = str | int | Callable[[Any], Any] | None

FOR_A_STACK = (
    "it needs no ConformalModel: give its output to the head itself, as in "
    "head.calibrate(module(inputs), labels)"
)
SAME_INPUT = (
    "Every model gets the same input. If each needs its own, pass them all in one tuple or dict, "
    "and wrap each model in a module that picks its part"
)


def module_list(models: Any) -> nn.ModuleList:
    """Check the `models` argument of a `ConformalModel`."""
    if isinstance(models, (Mapping, nn.ModuleDict)):
        raise TypeError(
            "models must be a list of modules, and not a dict: pass list(models.values()). A "
            "result's index then counts in that order"
        )
    if isinstance(models, nn.Module) and not isinstance(models, nn.ModuleList):
        raise TypeError(
            "models must be a list of modules: for one model, pass [model]. If it returns the "
            f"stack [N, K, C] of K models, {FOR_A_STACK}"
        )
    # Some of scikit-learn's ensembles can be iterated over.
    models = (
        list(models) if isinstance(models, Iterable) and not hasattr(models, "fit") else [models]
    )
    if not models:
        raise ValueError("models must hold at least one module")
    for model in models:
        if isinstance(model, nn.Module):
            continue
        cure = "wrap it in an nn.Module, or give a list of the outputs to the head itself"
        if hasattr(model, "predict") or hasattr(model, "predict_proba"):
            cure = (
                "give the head itself a list of each estimator's predict(X), or of its "
                "predict_proba(X) with from_logits=False, as in head.calibrate(outputs, y)"
            )
        raise TypeError(f"models must be torch modules, got a {type(model).__name__}: {cure}")
    return nn.ModuleList(models)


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
    """How a model's `forward` takes keywords.

    Attributes:
        model: The model that this describes.
        names: Those that it takes.
        required: Those of them that have no default.
        takes_any: Whether it has `**keywords`.
    """

    model: nn.Module
    names: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    takes_any: bool = False

    @classmethod
    def of(cls, model: nn.Module) -> "Signature":
        original = getattr(model, "_orig_mod", model)  # `torch.compile` wraps the model.
        try:
            parameters = inspect.signature(original.forward).parameters.values()
        except (TypeError, ValueError):
            return cls(model)
        named = [
            each
            for each in parameters
            if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        ]
        return cls(
            model,
            names=tuple(each.name for each in named),
            required=tuple(each.name for each in named if each.default is each.empty),
            takes_any=any(each.kind is each.VAR_KEYWORD for each in parameters),
        )

    def unpacks(self, fields: Mapping[str, Any], keywords: dict[str, Any]) -> bool:
        """Whether a dict, given with these keywords, holds arguments and is not itself one."""
        if not any(name in fields for name in self.names):
            return False
        if not keywords:
            return len(self.names) > 1
        is_complete = all(name in fields or name in keywords for name in self.required)
        return is_complete and (len(self.names) > 1 or self.takes_any)


def call_model(
    model: nn.Module, signature: Signature, inputs: ModelInputs, target: str | None
) -> Any:
    """Run a model on the inputs, in the form that its signature asks for.

    A dict becomes keywords if the model names its keys, and otherwise goes in as it is. The targets
    are left out of the keywords, since a model that got them might use them.
    """
    arguments, keywords, are_fields = inputs
    beside_fields: dict[str, Any] = {}  # The caller named these, so none is dropped as unknown.
    only = arguments[0] if len(arguments) == 1 else None
    if isinstance(only, Mapping) and signature.unpacks(only, keywords):
        arguments, keywords, beside_fields, are_fields = (), dict(only), keywords, True
    if are_fields or not arguments:
        left_out = _target_keys(target)
        keywords = {name: value for name, value in keywords.items() if name not in left_out}
        names_a_keyword = any(name in keywords for name in signature.names)
        takes_only_keywords = signature.takes_any and not signature.names
        if not (names_a_keyword or takes_only_keywords):  # It wants one positional argument.
            argument = next(iter(keywords.values())) if len(keywords) == 1 else keywords
            return model(argument, **beside_fields)
        if are_fields and not signature.takes_any:
            keywords = {name: keywords[name] for name in signature.names if name in keywords}
    return model(*arguments, **{**keywords, **beside_fields})


def inputs_for(
    model: nn.Module, inputs: ModelInputs, device: torch.device | None, copies_caches: bool
) -> ModelInputs:
    """Copy the inputs to the model's first tensor, or to `device` if it has none."""
    weights = _first_parameter(model)
    weights = next(model.buffers(), None) if weights is None else weights
    device = device if weights is None else weights.device
    arguments, keywords, are_fields = inputs
    if len(arguments) == 1 and not keywords and isinstance(arguments[0], Tensor):
        return ModelInputs((copy_on(device, arguments[0]),), {})  # This spares a slow walk.
    arguments, keywords = own_copy((arguments, keywords), device, copies_caches)
    return ModelInputs(arguments, keywords, are_fields)


def _first_parameter(module: nn.Module) -> Tensor | None:
    """`parameters()` would take as long as a small model does."""
    for parameter in module._parameters.values():
        if parameter is not None:
            return parameter
    for child in module._modules.values():
        if child is not None and (found := _first_parameter(child)) is not None:
            return found
    return None


def holds_cache(inputs: ModelInputs) -> bool:
    for argument in (*inputs.arguments, inputs.keywords):
        values = argument.values() if isinstance(argument, Mapping) else (argument,)
        if any(map(is_cache, values)):
            return True
    return False


def has_one_for_each(inputs: ModelInputs, models: int) -> bool:
    """Whether the inputs look like one for each model."""
    given = inputs.arguments or tuple(inputs.keywords.values())
    parts = given[0] if len(given) == 1 else inputs.arguments
    is_list = isinstance(parts, (list, tuple)) and len(parts) == models > 1
    return is_list and not isinstance(parts[0], str)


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
        raise ValueError(
            "loader must yield (inputs, targets), (inputs, targets, groups) or a dict. "
            f"{SAME_INPUT}"
        )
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
