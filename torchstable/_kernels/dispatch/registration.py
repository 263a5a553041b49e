"""Register an operator whose points are independent: its schema, fake and batching rule."""

import inspect
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import Parameter

from torchstable._core.modes import (
    is_eager,
    is_exporting_stock,
    is_forward_mode,
    is_transforming,
    is_unobserved,
    may_be_differentiated,
)
from torchstable._kernels.dispatch.backends import family_module, forced_backend, kernels_for
from torchstable._kernels.dispatch.plans import Plan, Plans, first_tensor, plan_with, signature

library = torch.library.Library("torchstable", "FRAGMENT")

_SCHEMA_TYPES: dict[Any, str] = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    list[Tensor]: "Tensor[]",
    tuple[Tensor, Tensor]: "(Tensor, Tensor)",
    **{kind: kind.__name__ for kind in (bool, int, float, str)},
}

# Tensors of these names are the same for all points. So is a prior, unless it has a row for each.
_SHARED_NAMES = ("thresholds", "group_ids", "parameters", "gate")

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Operator:
    """Turn a function into an operator in `torch.ops.torchstable`.

    The function's parameters give the schema: tensors first, and then the settings, with each named
    tuple spread into its fields. Its body is the fake. The modules `checks`, `reference`, `cpu` and
    `cuda` beside it have functions of the same name. A family need not have checks or kernels.
    """

    def __init__(self, fake: Callable[..., Any]) -> None:
        self.family = fake.__module__
        self.name = fake.__name__
        self.__doc__ = fake.__doc__
        self.plans = Plans()
        self._types = inspect.get_annotations(fake)
        result = _SCHEMA_TYPES[self._types.pop("return")]
        names = list(self._types)
        self.tensor_names = [name for name in names if "Tensor" in str(self._types[name])]
        self._tensor_count = len(self.tensor_names)
        self._point_axes_place = names.index("point_axes") if "point_axes" in names else None
        # Dynamo cannot trace an import, so only the search within these modules is left for later.
        self._checks = family_module(self.family, "checks")
        self._references = family_module(self.family, "reference")
        self._registered_reference: Callable[..., Any] | None = None

        fields = ", ".join(
            f"{_SCHEMA_TYPES[each]} {field}"
            for name, kind in self._types.items()
            for field, each in (kind.__annotations__ if _is_bundle(kind) else {name: kind}).items()
        )
        library.define(f"{self.name}({fields}) -> {result}", tags=(torch.Tag.pt2_compliant_tag,))
        self.overload = getattr(torch.ops.torchstable, self.name).default
        library.impl(self.name, self.run_flat, "CompositeExplicitAutograd")
        torch.library.register_fake(
            self.overload, lambda *flat: fake(*self._bundled(flat)), lib=library
        )

    @property
    def reference(self) -> Callable[..., Any]:
        """The operator in plain torch: the registered function, or else the family's own."""
        if self._registered_reference is not None:
            return self._registered_reference
        return getattr(self._references, self.name)

    def register_reference(self, function: _Function) -> _Function:
        """Make the decorated function this operator's reference."""
        self._registered_reference = function
        return function

    def __call__(self, *arguments: Any) -> Any:
        # The dispatcher is half of a small call, so it is skipped where it has nothing to do.
        if is_unobserved():
            tensors = arguments[: self._tensor_count]
            is_tracked = torch.is_grad_enabled() and _needs_gradient(tensors)
            if not is_tracked and (key := self._key(arguments)):
                plan = self.plans.get(key) or self.plans.add(key, self.plan(*arguments))
                return plan(*tensors)
        if is_exporting_stock() or self._needs_reference(arguments):
            if is_eager():  # In a trace, the check would fix sizes that are meant to vary.
                self._check(arguments)
            return self.reference(*arguments)
        return self.overload(
            *[part for each in arguments for part in (each if isinstance(each, tuple) else (each,))]
        )

    def plan(self, *arguments: Any) -> Plan:
        """Check the operator's arguments, choose a back end, and return a function of the tensors.

        That function takes the tensor arguments in the schema's order, with None for an absent one,
        and checks nothing. It is right for any number of points, as long as the tensors with a
        value for each point keep their `signature`, the other tensors keep their shapes, strides,
        dtypes and device, and the same back end is forced. It bypasses torch's dispatcher, so it is
        only for eager calls that need no gradient.
        """
        self._check(arguments)
        kernels = kernels_for(self.family, first_tensor(arguments))
        plan = kernels and plan_with(getattr(kernels, self.name), arguments)
        return plan or self.plan_reference(*arguments)

    def plan_reference(self, *arguments: Any) -> Plan:
        """Return the reference as a function of the tensors alone."""
        settings = arguments[self._tensor_count :]
        return lambda *tensors: self.reference(*tensors, *settings)

    def run_flat(self, *flat: Any) -> Any:
        """Run the operator on the arguments as its schema lists them. The dispatcher calls this."""
        arguments = self._bundled(flat)
        key = self._key(arguments)
        if key is None:
            plan = self.plan(*arguments)
        else:
            plan = self.plans.get(key) or self.plans.add(key, self.plan(*arguments))
        return plan(*arguments[: self._tensor_count])

    def _key(self, arguments: tuple[Any, ...]) -> tuple[Any, ...] | None:
        """Return all that decides a plan, or None if the tensors have no signature."""
        first = arguments[0]
        per_point = [*first] if type(first) is list else [first]
        shared = []
        roles = []  # The place of each tensor that is present, negated if all points share it.
        for place in range(1, self._tensor_count):
            tensor = arguments[place]
            if tensor is None:
                continue
            if type(tensor) is Parameter:  # Such as a learned prior. It has no signature itself.
                tensor = tensor.detach()
            name = self.tensor_names[place]
            if name in _SHARED_NAMES or (name == "prior" and tensor.ndim < 2):
                shared.append(tensor)
                roles.append(-place)
            else:
                per_point.append(tensor)
                roles.append(place)
        point_axes = 1 if self._point_axes_place is None else arguments[self._point_axes_place]
        of_points = signature(per_point, point_axes)
        of_shared = signature(shared, 0) if shared else ()
        if of_points is None or of_shared is None:
            return None
        return forced_backend(), of_points, of_shared, *roles, arguments[self._tensor_count :]

    def _check(self, arguments: tuple[Any, ...]) -> None:
        if self._checks is not None:
            getattr(self._checks, self.name)(*arguments)

    def _needs_reference(self, arguments: tuple[Any, ...]) -> bool:
        """Whether the call is differentiated or batched in a way that the operator lacks."""
        tensors = arguments[0] if isinstance(arguments[0], list) else arguments[:1]
        is_tracked = torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
        return is_tracked or (
            not torch.compiler.is_compiling() and (is_forward_mode() or is_transforming())
        )

    def _bundled(self, flat: tuple[Any, ...]) -> tuple[Any, ...]:
        """Gather the schema's arguments into the named tuples that they were spread from."""
        values = iter(flat)
        return tuple(
            kind(*itertools.islice(values, len(kind._fields))) if _is_bundle(kind) else next(values)
            for kind in self._types.values()
        )


class RowOperator(Operator):
    """An operator that `vmap` can batch: its tensors start with the row axis, bar a prior [K]."""

    def __init__(self, fake: Callable[..., Tensor]) -> None:
        super().__init__(fake)
        self._has_backward = False
        torch.library.register_vmap(self.overload, self._run_batched, lib=library)

    def register_autograd(
        self, backward: Callable[..., Any], setup_context: Callable[..., None]
    ) -> None:
        """Torch uses this in plain reverse mode only, so other modes go through the reference."""
        torch.library.register_autograd(
            self.overload, backward, setup_context=setup_context, lib=library
        )
        self._has_backward = True

    def _needs_reference(self, arguments: tuple[Any, ...]) -> bool:
        return self._has_backward and _is_transformed(arguments)

    def _run_batched(
        self, info: Any, dims: tuple[int | None, ...], *arguments: Any
    ) -> tuple[Tensor, int]:
        stacked = [
            _batch_first(*pair, info.batch_size) for pair in zip(arguments, dims, strict=True)
        ]
        shape = stacked[0].shape
        for position, value in enumerate(stacked):
            if isinstance(value, Tensor):
                if self.overload._schema.arguments[position].name == "prior" and value.ndim == 2:
                    value = value[:, None].expand(shape)
                stacked[position] = value.flatten(0, 1)
        return self(*stacked).unflatten(0, shape[:2]), 0


def _is_bundle(kind: Any) -> bool:
    return hasattr(kind, "_fields")


def _needs_gradient(tensors: Sequence[Any]) -> bool:
    for each in tensors:
        if type(each) is list:
            if _needs_gradient(each):
                return True
        elif each is not None and each.requires_grad:
            return True
    return False


def _is_transformed(arguments: tuple[Any, ...]) -> bool:
    """Whether forward mode or `torch.func` is differentiating this call."""
    return not torch.compiler.is_compiling() and (
        is_forward_mode()
        or any(isinstance(value, Tensor) and may_be_differentiated(value) for value in arguments)
    )


def _batch_first(value: Any, dim: int | None, batch_size: int) -> Any:
    if not isinstance(value, Tensor):
        return value
    return value.expand(batch_size, *value.shape) if dim is None else value.movedim(dim, 0)
