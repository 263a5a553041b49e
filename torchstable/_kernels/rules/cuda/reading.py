"""Find a block's points, and read their inputs. The points are the last axis of every tile."""

# mypy: disable-error-code="no-untyped-def"

from typing import Any, NamedTuple

import triton
import triton.language as tl

from torchstable._kernels.rules.cuda.arguments import start_of, stride_of, whole


class Place(NamedTuple):
    """Where a block's points are, each as int64 [POINTS].

    Those past the end repeat the last point, so only stores need the mask `is_real`.
    """

    point: Any
    is_real: Any
    example: Any
    position: Any


@triton.jit
def locate(call, block, V: tl.constexpr):
    number = block.to(tl.int64) * V.points + tl.arange(0, V.points)
    point = tl.minimum(number, whole(call.points) - 1)
    example, position = tl.zeros_like(point), point
    if V.point_axes == 2:
        example = position // whole(call.positions)
        position -= example * whole(call.positions)
    return Place(point, number < whole(call.points), example, position)


@triton.jit
def pointer_to(view, index):
    """Index the first axis."""
    return start_of(view) + index * stride_of(view, 0)


@triton.jit
def at(view, index):
    return tl.load(pointer_to(view, index))


@triton.jit
def each(view, place, V: tl.constexpr):
    """Read one value for each point."""
    offset = place.position * stride_of(view, V.point_axes - 1)
    return tl.load(start_of(view) + (place.example * stride_of(view, 0) + offset))


@triton.jit
def read(parts, place, k, column, mask, V: tl.constexpr, IS_UNIT: tl.constexpr = False):
    """Read the outputs of candidates `k`. IS_UNIT promises that columns are consecutive."""
    EACH: tl.constexpr = V.count // len(parts)
    part = k // EACH
    offset = k % EACH * _of_part(parts, part, 1 + V.point_axes)
    offset = offset + place.position * _of_part(parts, part, V.point_axes)
    offset = offset + place.example * _of_part(parts, part, 1)
    if not IS_UNIT:
        column = column * _of_part(parts, part, 2 + V.point_axes)
    return gather(parts, part, offset, column, mask, V)


@triton.jit
def gather(parts, part, offset, column, mask, V: tl.constexpr):
    """Read from the tensors that `part` numbers. A constant `column` costs no instruction."""
    PARTS: tl.constexpr = len(parts)
    address, source = _of_part(parts, part, 0), tl.zeros_like(part)
    for number in tl.static_range(PARTS):
        if V.sources[number] != 0:
            source = tl.where(part == number, V.sources[number], source)
    for number in tl.static_range(PARTS):  # One load for each dtype.
        if V.sources[number] == number:
            entries = _pointers(parts[number], address, V) + aligned(offset, V.alignment) + column
            entries, is_read = tl.broadcast(entries, mask & (source == number))
            found = widened(tl.load(entries, is_read, 0.0), V)
            if number == 0:
                values = found
            values = tl.where(source == number, found, values)
    return values


@triton.jit
def _pointers(view, addresses, V: tl.constexpr):
    """Point to tensors of this view's dtype. Only a scalar is sure to keep a hint of alignment."""
    if V.alignment == 1:
        found = addresses.to(view.like.dtype)
    else:
        BYTES: tl.constexpr = view.like.dtype.element_ty.primitive_bitwidth // 8
        first = whole(view.numbers[0])
        found = tl.multiple_of(first.to(view.like.dtype), 16)
        found = found + (addresses - first) // V.alignment * (V.alignment // BYTES)
    return found


@triton.jit
def aligned(multiple, FACTOR: tl.constexpr):
    """Return a multiple of FACTOR as it is, but so that the compiler can see that it is one."""
    return multiple // FACTOR * FACTOR


@triton.jit
def _of_part(parts, part, FIELD: tl.constexpr):
    PARTS: tl.constexpr = len(parts)
    number = parts[0].numbers[FIELD]
    for other in tl.static_range(1, PARTS):
        number = tl.where(part == other, parts[other].numbers[FIELD], number)
    return whole(number)


@triton.jit
def widened(values, V: tl.constexpr):
    if values.dtype != tl.float64:
        values = values.to(tl.float32)
    return values.to(V.real)


@triton.jit
def thresholds_of(call, place, k, V: tl.constexpr):
    """Point to the thresholds of candidates `k` in each point's group."""
    if call.inputs.groups is None:
        entries = pointer_to(call.inputs.thresholds, k)
    else:
        row = _row_of(each(call.inputs.groups, place, V).to(tl.int64), call)
        entries = pointer_to(call.inputs.thresholds, row) + k * stride_of(call.inputs.thresholds, 1)
    return entries


@triton.jit
def _row_of(group, call):
    left = whole(call.rows)
    last = left - 1
    if call.inputs.group_ids is None:
        row = tl.minimum(tl.maximum(group, 0), last)
    else:
        row = tl.zeros_like(group)
        while left > 1:
            middle = row + (left >> 1)
            row = tl.where(at(call.inputs.group_ids, middle) <= group, middle, row)
            left -= left >> 1
        row = tl.where(at(call.inputs.group_ids, row) == group, row, last)
    return row


@triton.jit
def store_each(result, values, place, COUNT: tl.constexpr):
    """Store a tile [WIDTH, POINTS] in a contiguous result [*points, COUNT]."""
    k = tl.arange(0, values.shape[0])[:, None]
    tl.store(result + (place.point * COUNT + k), values, place.is_real & (k < COUNT))
