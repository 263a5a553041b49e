"""Where a tensor's elements lie, as far as a kernel's code depends on it."""

import math
from typing import NamedTuple

import torch

WIDEST_TILE = 4
_RESULT = -1


class Slot(NamedTuple):
    """A tensor without its values, as a planner sees it.

    Attributes:
        number: Its place among the operator's tensors that are present. A result has none.
        point_axes: How many of its first axes count points. The rest hold each point's elements.
        is_table: Whether its "points" are the rows of a table, which all calls of a plan share.
        is_planar: Whether it is a result that has its last point axis after the elements.
    """

    number: int
    dtype: torch.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    point_axes: int = 0
    is_table: bool = False
    is_planar: bool = False

    @property
    def device(self) -> str:
        return "cpu"

    @property
    def is_result(self) -> bool:
        return self.number == _RESULT

    def per_point(self, axes: int = 1) -> "Slot":
        """Mark the first axes as those that count the points."""
        return self._replace(point_axes=axes)

    def as_table(self) -> "Slot":
        """Mark the first axis as that of rows which a kernel looks up, such as groups."""
        return self._replace(point_axes=1, is_table=True)


def result_slot(
    dtype: torch.dtype, points: tuple[int, ...], width: int | None = None, is_planar: bool = False
) -> Slot:
    """Describe a contiguous result with `width` elements for each point, or with no such axis.

    Strides that depend on the number of points are set for each call. Here they only have to give
    the right form, whatever that number is.
    """
    position_stride = 1 if is_planar else width or 1
    element_stride = 2 if is_planar else 1  # Any stride but 1 says that they are not adjacent.
    shape = points
    strides = (0, position_stride)[-len(points) :]
    if width is not None:
        shape = (*shape, width)
        strides = (*strides, element_stride)
    return Slot(_RESULT, dtype, shape, strides, len(points), is_planar=is_planar)


class Form(NamedTuple):
    """All that a kernel's code assumes about a tensor. Each form needs a variant of its own.

    Attributes:
        dtype: The type of the elements.
        runs: How many evenly spaced stretches hold a point's elements, such as one for each model.
        width: The number of elements in a run.
        tile: How many adjacent elements can move at once. It is 1 if they are not adjacent.
        is_dense: Whether the tiles of successive points are adjacent too.
    """

    dtype: torch.dtype
    runs: int
    width: int
    tile: int
    is_dense: bool


def describe(slot: Slot) -> tuple[Form, tuple[int, int, int, int]]:
    """Return the form, and the strides of examples, positions, runs and elements."""
    axes = slot.point_axes
    example_stride, position_stride = (0, 0, *slot.strides[:axes])[-2:]

    # At most two of a point's axes are longer than 1. Any that is missing gets a length of 1.
    inner_axes = zip(slot.shape[axes:], slot.strides[axes:], strict=True)
    long_axes = [(size, stride) for size, stride in inner_axes if size != 1]
    padded_axes = [(1, 0), (1, 1), *long_axes]
    runs, run_stride = padded_axes[-2]
    width, element_stride = padded_axes[-1]
    if run_stride == width * element_stride:  # Runs with no gap between them are one run.
        width *= runs
        runs = 1

    tile = 1
    if element_stride == 1:
        tile = min(WIDEST_TILE, 2 ** int(math.log2(max(1, width))))
    form = Form(slot.dtype, runs, width, tile, is_dense=position_stride == tile)
    return form, (example_stride, position_stride, run_stride, element_stride)
