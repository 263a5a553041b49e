"""The one check of the arguments of the heads' operators, for every back end.

A kernel trusts every shape, so without this check it could read past a tensor. The check reads only
the shape, the dtype and the device of each tensor, so a stand-in with those will do.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torchstable._core.checks import check_choice
from torchstable._core.devices import probability_dtype
from torchstable._kernels.rules.contract import (
    ADAMINSE,
    BLEND,
    GIVEN,
    MINSE,
    POOLS,
    SINGLE,
    SMALLEST,
    Method,
    count_candidates,
)

# The methods that an operator takes. Each maps K to the number of parameters that it needs, or is
# None if it needs none.
Methods = Mapping[str, Callable[[int], int] | None]

SELECTIONS: Methods = {SMALLEST: None, MINSE: None, ADAMINSE: None}
HEAD_METHODS: Methods = {
    SINGLE: None,
    BLEND: lambda count: 2 * count + 1,
    GIVEN: None,
    **SELECTIONS,
}

# The method of an operator that reports on every candidate, and so arrives at none.
EVERY_CANDIDATE = Method("")


class Inputs(NamedTuple):
    """The tensors of a call, or one fact about each. `outputs` is a sequence of them."""

    outputs: Any
    thresholds: Any = None
    groups: Any = None
    group_ids: Any = None
    parameters: Any = None
    prior: Any = None
    noise: Any = None
    draws: Any = None
    labels: Any = None

    def besides_outputs(self) -> tuple[Any, ...]:
        return self[1:]

    def map(self, function: Callable[[Any], Any]) -> "Inputs":
        """Apply a function to each tensor that is present."""
        others = (None if each is None else function(each) for each in self.besides_outputs())
        return Inputs(tuple(map(function, self.outputs)), *others)


class Call:
    """The checked arguments of one of the heads' operators. `contract` explains the letters.

    Args:
        inputs: The tensors.
        columns: D, the numbers that a candidate has for each point.
        point_axes: How many of the first axes count points.
        method: How a set is arrived at, or `EVERY_CANDIDATE`.
        methods: The methods that this operator takes.
        threshold_shape: The shape of one candidate's thresholds in one group.

    Attributes:
        inputs: The tensors, with None for any that the method does not read.
        points: The shape of the points.
        count: K, the number of candidates.
        candidates_left: M, the number of candidates that the method leaves.
        dtype: The type to compute in.

    Raises:
        ValueError: If a shape, a device or the method is wrong.
    """

    def __init__(
        self,
        inputs: Inputs,
        columns: int,
        point_axes: int,
        method: Method,
        methods: Methods,
        threshold_shape: tuple[int, ...] = (),
    ) -> None:
        if method is not EVERY_CANDIDATE:
            check_choice("method", method.method, methods)
        self.method = method
        self.is_pool = method.method in POOLS
        count_parameters = methods.get(method.method)
        if self.is_pool and count_parameters is None:
            inputs = inputs._replace(parameters=None)
        if inputs.groups is None:
            inputs = inputs._replace(group_ids=None)
        self.inputs = inputs
        self.columns = columns
        self.points = tuple(inputs.outputs[0].shape[:point_axes])
        self.count = _count_checked_candidates(inputs.outputs, point_axes, columns)
        self.candidates_left = 1 if self.is_pool else self.count
        self.dtype = probability_dtype(*inputs.outputs)
        self._check_method(count_parameters)
        self._check_thresholds(threshold_shape)
        _check_shape("prior", inputs.prior, (self.count,))
        for name in ("groups", "noise", "draws", "labels"):
            _check_shape(name, getattr(inputs, name), self.points)
        self._check_devices()

    def _check_method(self, count_parameters: Callable[[int], int] | None) -> None:
        """Check that the method has the draws and the parameters that it needs."""
        name, inputs = self.method.method, self.inputs
        needs_draws = name in (GIVEN, MINSE, ADAMINSE)
        if needs_draws != (inputs.draws is not None):
            raise ValueError(f"draws must {'be' if needs_draws else 'not be'} given for {name!r}")
        if name == SINGLE and self.count != 1:
            raise ValueError(f"outputs must hold one candidate for {name!r}, got {self.count}")
        if count_parameters is None:  # Any parameters are then the thresholds of proxy sizes.
            _check_shape("parameters", inputs.parameters, (self.count,))
        elif inputs.parameters is None:
            raise ValueError(f"parameters must be given for {name!r}")
        else:
            _check_shape("parameters", inputs.parameters, (count_parameters(self.count),))

    def _check_thresholds(self, threshold_shape: tuple[int, ...]) -> None:
        thresholds = self.inputs.thresholds
        in_a_group = (self.candidates_left, *threshold_shape)
        if self.inputs.groups is None:
            _check_shape("thresholds", thresholds, in_a_group)
            return
        rows = thresholds.shape[0] if thresholds.shape else 0
        if not rows:
            raise ValueError("thresholds must have a row for each group, got none")
        _check_shape("thresholds", thresholds, (rows, *in_a_group))
        _check_shape("group_ids", self.inputs.group_ids, (rows,))

    def _check_devices(self) -> None:
        device = self.inputs.outputs[0].device
        for tensor in (*self.inputs.outputs, *self.inputs.besides_outputs()):
            if tensor is not None and tensor.device != device:
                raise ValueError(
                    f"all tensors must be on one device, got {device} and {tensor.device}"
                )


def check_power(power: float, powers: tuple[float, ...]) -> None:
    """Raise unless the kernels can blend with this power."""
    if power not in powers:
        raise ValueError(f"power must be one of {powers}, got {power}")


def _count_checked_candidates(outputs: list[Any], point_axes: int, columns: int) -> int:
    """Return K. An axis of size 1 after the points may be left out."""
    shapes = [tuple(part.shape) for part in outputs]
    points = shapes[0][:point_axes]
    count = count_candidates(shapes, point_axes, columns) if columns else 0
    inner = [size for size in (count // len(shapes), columns) if size != 1]
    have_that_shape = all(
        shape[:point_axes] == points and [size for size in shape[point_axes:] if size != 1] == inner
        for shape in shapes
    )
    if not (count and have_that_shape and point_axes in (1, 2) and len(points) == point_axes):
        raise ValueError(
            f"outputs must all have {point_axes} axes of points and then {columns} values for each "
            f"candidate, got shapes {[list(shape) for shape in shapes]}"
        )
    return count


def _check_shape(name: str, tensor: Any, shape: tuple[int, ...]) -> None:
    if tensor is not None and tensor.shape != shape:
        raise ValueError(f"{name} must have shape {list(shape)}, got {list(tensor.shape)}")
