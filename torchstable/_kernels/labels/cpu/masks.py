"""Choose among finished label sets."""

import math
from collections.abc import Iterator

from torchstable._kernels.rules.cpu import Picker, PickerArguments
from torchstable._kernels.vector.memory import Vectors, scratch
from torchstable._kernels.vector.staging import Grid
from torchstable._kernels.vector.symbolic import (
    F32,
    I32,
    I64,
    Index,
    Value,
    Variable,
    full,
    loop,
    unrolled,
    where,
)
from torchstable._kernels.vector.tiles import LANES, PointBlock, View

_WIDEST_PIECE = 32  # In classes, which take a byte each.


def choose_mask(
    grid: Grid, masks: View, picking: PickerArguments, allow_empty: bool, sets: View, indices: View
) -> None:
    """Count each candidate's classes, pick a candidate, and copy its set."""
    classes = sets.size
    count = masks.size // classes
    picker = Picker(count, LANES, F32, picking)
    sizes = scratch(F32, count, LANES)
    chosen = scratch(I32, 1, LANES)
    is_contiguous = masks.form.tile > 1 or classes == 1

    def pieces(points: PointBlock, lane: Value, k: Value) -> Iterator[tuple[Index, Value]]:
        """Yield the first class and the bytes of each piece of a set."""
        start = masks.corner(points) + (lane * masks.point_stride + masks.offset(k * classes))
        done = 0
        for width in (_WIDEST_PIECE, 16, 8, 4, 2, 1) if is_contiguous else (1,):
            steps = (classes - done) // width
            for step in unrolled(steps, 1):
                first = done + step * width
                yield first, (start + first * masks.element_stride).load(width)
            done += steps * width

    def measure(keys: Vectors) -> None:
        for k in loop(count):
            keys[k] = sizes[k] if allow_empty else where(sizes[k] == 0, math.inf, sizes[k])

    for points in grid:
        for lane in loop(points.live):
            for k in loop(count):
                size = Variable(full(0, I32))
                for _, piece in pieces(points, lane, k):
                    size += (piece != 0).count()
                sizes.by(1)[k * LANES + lane] = size
        chosen[0] = picker.index(points, measure)
        indices.put(points, chosen[0])
        for lane in loop(points.live):
            for first, piece in pieces(points, lane, chosen.by(1)[lane].to(I64)):
                (sets.corner(points) + (lane * classes + first)).store(piece)
