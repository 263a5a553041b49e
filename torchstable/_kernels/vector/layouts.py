"""Where a tensor's elements lie, as far as a kernel's code depends on it."""

import math
from typing import NamedTuple

import torch

WIDEST_TILE = 4
_RESULT = -1


class Slot(NamedTuple):
    """A tensor without its values.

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
        return self._replace(point_axes=axes)

    def as_table(self) -> "Slot":
        return self._replace(point_axes=1, is_table=True)


def result_slot(
    dtype: torch.dtype, points: tuple[int, ...], width: int | None = None, is_planar: bool = False
) -> Slot:
    """Describe a contiguous result with `width` elements for each point, or with no such axis.

    Strides that depend on the number of points are set for each call. Here they only have to give
    the right form, whatever that number is.
    """
    position, element = (1, 2) if is_planar else (width or 1, 1)
    shape, strides = points, (0, position)[-len(points) :]
    if width is not None:
        shape, strides = (*shape, width), (*strides, element)
    return Slot(_RESULT, dtype, shape, strides, len(points), is_planar=is_planar)


class Form(NamedTuple):
    """A point's elements are `runs` of `width`, and `tile` of them can move at once.

    With `is_dense`, the tiles of successive points touch too.
    """

    dtype: torch.dtype
    runs: int
    width: int
    tile: int
    is_dense: bool


def describe(slot: Slot) -> tuple[Form, tuple[int, int, int, int]]:
    """Return the form, and the strides of examples, positions, runs and elements."""
    axes = slot.point_axes
    example, position = (0, 0, *slot.strides[:axes])[-2:]
    inner = [
        axis for axis in zip(slot.shape[axes:], slot.strides[axes:], strict=True) if axis[0] != 1
    ]
    (runs, run), (width, element) = [(1, 0), (1, 1), *inner][-2:]
    if run == width * element:
        runs, width = 1, runs * width
    tile = min(WIDEST_TILE, 2 ** int(math.log2(max(1, width)))) if element == 1 else 1
    return Form(slot.dtype, runs, width, tile, position == tile), (example, position, run, element)
