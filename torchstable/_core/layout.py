"""Read outputs in the models' own layout, and give results back in it."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstable._core.checks import MAX_CANDIDATES, MAX_CLASSES, check_calibration_size
from torchstable._core.inputs import Outputs, Targets, as_floats, as_tensor, is_separate, shape_of
from torchstable._core.names import (
    Axes,
    axes_of,
    axes_of_parts,
    check_agreement,
    is_labelled,
    point_roles,
)


class MissingOutput(ValueError):
    """A list of outputs has None for a model that the head reads."""


class Checked(NamedTuple):
    """Outputs whose shapes are known to fit a layout.

    Attributes:
        outputs: A stack of floats, or a list of them with None for each model that is not read.
        examples: B.
        positions: The shape of an example's positions.
        candidates: K.
        width: D.
    """

    outputs: Any
    examples: int
    positions: tuple[int, ...]
    candidates: int
    width: int


@dataclasses.dataclass(frozen=True)
class Layout:
    """One model's output is [B, *positions], with an axis of D values put in at `value_axis`.

    A stack of K outputs is [B, *positions, K, D]. Throughout, `axes` is the number of axes that the
    positions have.

    Attributes:
        name: The argument that holds the outputs.
        widths: D for each model, or one D for all. It is empty if D is the number of classes. An
            axis of D = 1 may be left out.
        value_axis: Where the D values lie in one model's output.
        integers_as: The type in which to read integers.
        expected: The shapes that are allowed without positions, as errors word them.
    """

    name: str
    widths: tuple[int, ...]
    value_axis: int
    integers_as: torch.dtype
    expected: str

    def check(self, outputs: Outputs, axes: int, models: tuple[int, ...] | None = None) -> Checked:
        """Check the outputs of these `models`, or of all."""
        if is_separate(outputs):
            checked = self._check_list(outputs, axes, models)
        else:
            checked = self._check_stack(outputs, axes)
        _, examples, positions, candidates, width = checked
        if not (1 <= candidates <= MAX_CANDIDATES and 1 <= width <= MAX_CLASSES):
            raise self._error([examples, *positions, candidates, width], axes)
        return checked

    def arrange(
        self, outputs: Any, axes: int, models: tuple[int, ...] | None = None
    ) -> tuple[list[Tensor], tuple[int, ...]]:
        """Lay checked outputs out for the operators, with no copy if their strides allow.

        Returns:
            The stack, or a tensor for each of `models`, or with None for each of all. Their points
            are [B], or [B, P] if there are positions. Then the shape that the P positions had.
        """
        if not isinstance(outputs, Tensor):
            parts = list(outputs) if models is None else [outputs[k] for k in models]
            if self.value_axis != -1 and (axis := self.class_axis(axes)) != axes + 1:
                parts = [part.movedim(axis, -1) if part.ndim > axes + 1 else part for part in parts]
        elif models is None:
            parts = [outputs]
        else:
            parts = [outputs.select(axes + 1, k) for k in models]
            if len(self.widths) > 1 and outputs.ndim > axes + 2:  # Drop the columns that pad.
                parts = [part[..., : self.widths[k]] for part, k in zip(parts, models, strict=True)]
        if axes == 0:
            return parts, ()
        positions = tuple(parts[0].shape[1 : axes + 1])
        return parts if axes == 1 else [part.flatten(1, axes) for part in parts], positions

    def restore(
        self, sets: Tensor, index: Tensor, positions: tuple[int, ...]
    ) -> tuple[Tensor, Tensor]:
        """Undo `arrange` for an operator's results."""
        if self.has_classes_first(len(positions)):
            sets = in_positions(sets, positions, 2).movedim(1, self.class_axis(len(positions)))
        else:
            sets = in_positions(sets, positions)
        return sets, in_positions(index, positions)

    def check_with_targets(
        self, outputs: Outputs, targets: Targets, name: str
    ) -> tuple[Checked, Targets]:
        """Check outputs with the positions that the targets have, and return those as [B, P]."""
        shape = targets.values.shape
        readings = [shape]
        if self._is_value_axis_of_1(shape):  # Labels [N, 1] are most likely labels [N].
            readings.insert(0, targets.values.squeeze(self.value_axis).shape)
        problems: list[Exception] = []
        for reading in readings:
            try:
                checked = self.check(outputs, max(0, len(reading) - 1))
            except ValueError as error:
                problems.append(error)
                continue
            check_calibration_size(self.name, checked.examples)
            wanted = [checked.examples, *checked.positions]
            if wanted == list(reading):
                flat = checked.examples, math.prod(checked.positions)
                return checked, targets.map(partial(torch.reshape, shape=flat))
            # If the outputs can be read at all, the targets are the likelier culprit.
            problems.insert(
                0, ValueError(f"{name} must have shape {wanted}, one per point, got {list(shape)}")
            )
        if cure := self.cure_for_stack(outputs, readings[0]):
            raise ValueError(f"{str(problems[0]).removesuffix('.')}{cure}")
        raise problems[0]

    def lacks_positions(self, outputs: Any, candidates: int, width: int, model: int) -> bool:
        """Whether these are K outputs [B, D] or a stack [B, K, D], and cannot be read otherwise.

        Where D is 1 its axis may be left out, so [B, 1] is one position, and [B] has none. Of a
        list, only the output of this `model` is looked at.
        """
        if not isinstance(outputs, (list, tuple)):
            shape: Any = shape_of(outputs)
            if width == 1:
                return len(shape) == 2 and shape[1] == candidates
            return len(shape) == 3 and shape[1] == candidates and shape[2] == width
        shape = shape_of(outputs[model]) if model < len(outputs) else ()
        width = self.widths[model % len(self.widths)] if self.widths else width
        return len(shape) == 1 if width == 1 else len(shape) == 2 and shape[1] == width

    def cure_for_stack(
        self, outputs: Outputs, points: Sequence[int | None], candidates: int | None = None
    ) -> str:
        """Return a sentence for an error, if a stack would fit with its models on another axis.

        None stands for a number of `points` on an axis, or of `candidates`, that is not known.
        """
        shape = shape_of(outputs)
        place = len(points)
        for axis in range(place if len(shape) > place else 0):
            moved = [*shape[:axis], *shape[axis + 1 : place + 1], shape[axis]]
            pairs = zip(moved, [*points, candidates], strict=True)
            if moved != list(shape[: place + 1]) and all(b in (None, a) for a, b in pairs):
                return (
                    f". If axis {axis} of {self.name} {list(shape)} holds the models, move it to "
                    f"axis {place} with {self.name}.movedim({axis}, {place})"
                )
        return ""

    def named_axes(
        self, outputs: Outputs, points: Sequence[str], are_classes: bool = False
    ) -> Axes:
        """Return the axes of labelled outputs, whose points have these roles."""
        if not is_labelled(outputs):
            return {}
        values = "classes" if are_classes or not self.widths else "values"
        if not is_separate(outputs):
            return axes_of(self.name, outputs, [*points, "models", values])
        roles = list(points)
        has_values = any(np.ndim(part) > len(points) for part in outputs if is_labelled(part))
        if has_values:
            roles.insert(self.class_axis(len(points) - 1), values)
        return axes_of_parts(self.name, list(outputs), "models", roles)

    def agreed_axes(self, outputs: Outputs, axes: int, per_point: dict[str, Any]) -> Axes:
        """Return the outputs' named axes. Raise if a call's other arguments disagree on any."""
        if not any(map(is_labelled, (outputs, *per_point.values()))):
            return {}
        points = point_roles(1 + axes)
        found = self.named_axes(outputs, points)
        others = {name: axes_of(name, values, points) for name, values in per_point.items()}
        check_agreement({self.name: found} | others)
        return found

    def class_axis(self, axes: int) -> int:
        """Return where the values lie in one model's output, counted from 0."""
        if not -axes - 1 <= self.value_axis <= axes + 1:
            raise ValueError(
                f"class_dim must be an axis of the logits after the first, got {self.value_axis}"
            )
        return self.value_axis % (axes + 2)

    def has_classes_first(self, axes: int) -> bool:
        """Whether any axis of positions follows the classes."""
        return self.class_axis(axes) != axes + 1

    def _is_value_axis_of_1(self, shape: Sequence[int]) -> bool:
        is_an_axis = -len(shape) < self.value_axis < len(shape)
        return is_an_axis and shape[self.value_axis] == 1

    def _check_list(self, outputs: Any, axes: int, models: tuple[int, ...] | None) -> Checked:
        count = len(outputs)
        # With too few outputs, all are read, so that the caller can object to their number.
        wanted = range(count) if models is None or models[-1] >= count else models
        parts: list[Tensor | None] = [None] * count
        shapes = []
        for k in wanted:
            part = self._as_floats(outputs[k], k)
            parts[k] = part
            shapes.append(self._points_and_width(part.shape, axes, k))
        points, width = shapes[0]
        for other_points, other_width in shapes[1:]:
            if other_points != points or (other_width != width and not self.widths):
                given = [None if part is None else list(part.shape) for part in outputs]
                raise ValueError(
                    f"{self.name} must have the same shape for every candidate, got {given}"
                )
        return Checked(parts, points[0], points[1:], count, max(self.widths, default=width))

    def _as_floats(self, output: Any, model: int) -> Tensor:
        if output is None:
            raise MissingOutput(
                f"{self.name} lacks the output of model {model}, which the head reads"
            )
        if type(output) is not Tensor or output.is_complex() or output.is_nested:
            output = as_tensor(self.name, output)
        return as_floats(output, self.integers_as)

    def _points_and_width(
        self, shape: Sequence[int], axes: int, model: int
    ) -> tuple[tuple[int, ...], int]:
        width = self.widths[model % len(self.widths)] if self.widths else None
        if len(shape) == axes + 1 and width == 1:
            return tuple(shape), 1
        if len(shape) == axes + 2:
            axis = self.class_axis(axes)
            if width is None or shape[axis] == width:
                return (*shape[:axis], *shape[axis + 1 :]), shape[axis]
        raise self._error(shape, axes, model)

    def _check_stack(self, outputs: Outputs, axes: int) -> Checked:
        stack = as_floats(as_tensor(self.name, outputs), self.integers_as)
        if self.has_classes_first(axes):
            raise ValueError(
                f"{self.name} must be a list of K tensors, since a stack has its classes last and "
                f"class_dim={self.value_axis}: for one model, pass [{self.name}]"
            )
        shape = stack.shape
        width = max(self.widths, default=None)
        if len(shape) == axes + 3 and (width is None or shape[-1] == width):
            width = shape[-1]
        elif not (len(shape) == axes + 2 and width == 1):
            raise self._error(shape, axes)
        return Checked(stack, shape[0], tuple(shape[1 : axes + 1]), shape[axes + 1], width)

    def _error(self, shape: Sequence[int], axes: int, model: int | None = None) -> ValueError:
        got = f"{list(shape)}" if model is None else f"{list(shape)} from model {model}"
        message = f"{self.name} must have shape {self.expected.format(got=got)}."
        if axes:
            message += f" Since the targets have {axes + 1} axes, the first stands for as many."
        return ValueError(message)


def in_positions(values: Tensor, positions: tuple[int, ...], axis: int = 1) -> Tensor:
    """Give the axis of the P positions its shape back."""
    return values.unflatten(axis, positions) if len(positions) > 1 else values
