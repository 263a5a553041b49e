"""Move the elements of a block of points between a tensor and vectors, one point to a lane.

Tiles move by shuffles, which every processor has and which are several times faster than gathers.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchstable._kernels.vector.layouts import WIDEST_TILE, Form
from torchstable._kernels.vector.memory import STORAGE, Pointer, Vectors, decoded, scratch
from torchstable._kernels.vector.symbolic import (
    BOOL,
    I64,
    Index,
    Type,
    Value,
    Variable,
    full,
    joined,
    loop,
    minimum,
    shuffle,
    unrolled,
    when,
    where,
)

LANES = 16
_BLOCKS_AHEAD = 2  # How far ahead a `View` prefetches.
_PLANES_AHEAD = 4  # How far ahead `Planes` does.
_LEAST_PLANES = 16
_MOST_STAGED_BLOCKS = 16
_MOST_STAGED_ELEMENTS = 2**16
_WORDS_PER_TENSOR = 6


class PointBlock(NamedTuple):
    """A block: some successive points of one example, which a kernel takes at a time.

    Attributes:
        example: The example that they belong to.
        position: The position of the first.
        live: How many there are. Only an example's last block has fewer than `lanes`.
        left: How many points the example has from the first of these on.
        lanes: How many a block has room for.
    """

    example: Index
    position: Index
    live: Index
    left: Index
    lanes: int


class View:
    """A tensor inside a kernel. Each of its points has `size` elements."""

    def __init__(self, form: Form, start: Pointer, strides: Sequence[Value]) -> None:
        self.form = form
        self.start = start
        self.size = form.runs * form.width
        self._example_stride, position, self._run_stride, element = strides
        # A stride that the form fixes becomes a constant in the code.
        self.point_stride: Index = form.tile if form.is_dense else position
        self.element_stride: Index = 1 if form.tile > 1 else element

    def corner(self, points: PointBlock) -> Pointer:
        """Return the address of the first element of the block's first point."""
        offset = points.example * self._example_stride + points.position * self.point_stride
        return self.start + offset

    def offset(self, element: Index) -> Index:
        """Return how far an element lies from its point's first."""
        if self.form.runs == 1:
            return element * self.element_stride
        width = self.form.width
        return element // width * self._run_stride + element % width * self.element_stride

    def load(self, source: Pointer, lanes: int = 1) -> Value:
        """Return the adjacent numbers at an address in this tensor."""
        return decoded(source.load(lanes), self.form.dtype)

    def at(self, element: Index, point: Index = 0) -> Value:
        """Return one element, of a tensor that all points share or of a row of a table."""
        return self.load(self.start + (point * self.point_stride + self.offset(element)))

    def read(self, points: PointBlock, vectors: Vectors) -> None:
        """Fill one vector for each element. Lanes past the last point keep what they held."""
        for element, source in self._tiles(points):
            for offset, column in enumerate(self._read_tile(source, points.lanes)):
                vectors[element + offset] = column
        for place, source in self._leftovers(points):
            vectors.by(1)[place] = self.load(source)

    def write(self, points: PointBlock, vectors: Vectors) -> None:
        """Store one vector for each element, leaving out the lanes past the last point."""
        for element, target in self._tiles(points):
            columns = [vectors[element + offset] for offset in range(self.form.tile)]
            self._write_tile(target, columns)
        for place, target in self._leftovers(points):
            target.store(vectors.by(1)[place])

    def get(self, points: PointBlock, dtype: Type) -> Value:
        """Return the vector of a tensor that has one element for each point."""
        vectors = scratch(dtype, 1, points.lanes)
        self.read(points, vectors)
        return vectors[0]

    def put(self, points: PointBlock, *elements: Value) -> None:
        """Store these vectors as the elements of the points."""
        vectors = scratch(self.start.dtype, len(elements), points.lanes)
        for place, element in enumerate(elements):
            vectors[place] = element
        self.write(points, vectors)

    def _tiles(self, points: PointBlock) -> Iterator[tuple[Index, Pointer]]:
        """Yield each tile's first element and its address, if every lane has a point."""
        if points.lanes == 1:
            return
        runs, width, tile = self.form.runs, self.form.width, self.form.tile
        corner = self.corner(points)
        with when(full(points.live, I64) == points.lanes):
            for run in unrolled(runs, 1):
                for step in unrolled(-(-width // tile), 2):
                    # The last tile overlaps the one before it, so as to end with the run.
                    column = minimum(full(step * tile, I64), width - tile)
                    start = corner + run * self._run_stride
                    yield run * width + column, start + column * self.element_stride
                    self._prefetch(start, step, points.lanes)

    def _prefetch(self, start: Pointer, step: Index, lanes: int) -> None:
        """Ask for a tile's share of a later block, so that memory is busy while we compute."""
        tile = self.form.tile
        share = step * (tile * lanes if tile > 1 else self.element_stride)
        ahead = start + (_BLOCKS_AHEAD * lanes * self.point_stride + share)
        for line in range(0, tile * lanes, 64 // self.form.dtype.itemsize):
            (ahead + line).prefetch()

    def _leftovers(self, points: PointBlock) -> Iterator[tuple[Value, Pointer]]:
        """Yield each element's place in the vectors and its address, where `_tiles` yields none."""
        corner = self.corner(points)
        count = full(points.live, I64)
        for lane in loop(count if points.lanes == 1 else count % points.lanes):
            for element in loop(self.size):
                offset = lane * self.point_stride + self.offset(element)
                yield element * points.lanes + lane, corner + offset

    def _read_tile(self, source: Pointer, lanes: int) -> list[Value]:
        """Return one vector for each element of a tile, from that tile of every point."""
        dtype, tile = self.form.dtype, self.form.tile
        if self.form.is_dense and tile < WIDEST_TILE:
            whole = self.load(source, tile * lanes)
        else:
            pieces = [(source + lane * self.point_stride).load(tile) for lane in range(lanes)]
            if tile == WIDEST_TILE:
                return _transposed([decoded(joined(pieces[i::tile]), dtype) for i in range(tile)])
            whole = decoded(joined(pieces), dtype)
        return [shuffle(range(column, tile * lanes, tile), whole) for column in range(tile)]

    def _write_tile(self, target: Pointer, columns: list[Value]) -> None:
        """Undo `_read_tile`."""
        tile, lanes = len(columns), columns[0].lanes
        if tile == WIDEST_TILE:
            quads = _transposed(columns)
            pieces = [
                shuffle(range(i - i % tile, i - i % tile + tile), quads[i % tile])
                for i in range(lanes)
            ]
        else:
            order = [lane + column * lanes for lane in range(lanes) for column in range(tile)]
            whole = shuffle(order, joined(columns))
            span = tile * lanes if self.form.is_dense else tile
            pieces = [shuffle(range(i, i + span), whole) for i in range(0, tile * lanes, span)]
        for lane, piece in enumerate(pieces):
            (target + lane * self.point_stride).store(piece)


def _transposed(vectors: list[Value]) -> list[Value]:
    """Transpose every 4 x 4 square of four vectors, by interleaving them twice."""
    lanes = vectors[0].lanes

    def interleaved(left: Value, right: Value, half: int) -> Value:
        pattern = (half, lanes + half, half + 1, lanes + half + 1)
        return shuffle(
            [start + lane for start in range(0, lanes, 4) for lane in pattern], left, right
        )

    for _ in range(2):
        vectors = [interleaved(vectors[i], vectors[i + 2], half) for i in (0, 1) for half in (0, 2)]
    return vectors


class Views:
    """A list of tensors, such as one for each model, which a kernel can index at run time.

    All have `size` elements for each point, but their forms may differ.

    Args:
        forms: Each tensor's form.
        descriptions: Each tensor's six words, as `staging` lays them out.
        words: All words of the launch, among which the addresses are.
    """

    def __init__(self, forms: Sequence[Form], descriptions: Vectors, words: Vectors) -> None:
        self.forms = forms
        self._descriptions = descriptions
        self._words = words
        self.size = forms[0].runs * forms[0].width

    def __len__(self) -> int:
        return len(self.forms)

    def each(self, number: Index) -> Iterator[View]:
        """Yield tensor `number` once for each form that it may have. Only one branch will run."""
        description = self._descriptions.after(number * _WORDS_PER_TENSOR)
        address = self._words[description[0]]
        strides = [description[1 + axis] for axis in range(4)]
        distinct = list(dict.fromkeys(self.forms))
        for form_number, form in enumerate(distinct):
            with when(description[5] == form_number if len(distinct) > 1 else full(True, BOOL)):
                yield View(form, Pointer(address, STORAGE[form.dtype]), strides)

    def read(self, points: PointBlock, vectors: Vectors) -> None:
        """Do `View.read` for each tensor, and put their elements one after another."""
        for number in unrolled(len(self), 1):
            for view in self.each(number):
                view.read(points, vectors.after(number * self.size))


class Planes:
    """Reads tensors in which each element has a plane of its own, several blocks at a time.

    A block would take one cache line from each plane. Memory serves that slowly, and planes a power
    of two apart push each other out of the cache, so prefetching does not help.
    """

    def __init__(self, views: Views, dtype: Type) -> None:
        self._views = views
        self._size = len(views) * views.size
        blocks_that_fit = _MOST_STAGED_ELEMENTS // (self._size * LANES)
        self._blocks = max(2, min(_MOST_STAGED_BLOCKS, blocks_that_fit))
        self._staged = scratch(dtype, self._blocks * self._size, LANES)
        # The example, and the range of its positions, that `_staged` holds.
        self._example, self._start, self._end = (Variable(full(-1, I64)) for _ in range(3))

    @staticmethod
    def suit(views: Views) -> bool:
        """Whether these tensors lie in planes, and have enough of them for this to pay."""
        are_planes = all(form.tile == 1 and form.is_dense for form in views.forms)
        return are_planes and len(views) * views.size >= _LEAST_PLANES

    def read(self, points: PointBlock) -> Vectors:
        """Return the vectors of these points, which the caller may overwrite."""
        with when((self._example != points.example) | (self._end <= points.position)):
            blocks = minimum(full(points.left, I64) // LANES, self._blocks)
            self._example.set(points.example)
            self._start.set(points.position)
            self._end.set(self._start + blocks * LANES)
            with when(blocks == 0):
                self._views.read(points, self._staged)
            for number in loop(where(blocks > 0, full(len(self._views), I64), 0)):
                for view in self._views.each(number):
                    self._stage(view, points, blocks, self._staged.after(number * view.size))
        return self._staged.after((points.position - self._start) // LANES * self._size)

    def _stage(self, view: View, points: PointBlock, blocks: Value, target: Vectors) -> None:
        """Copy several blocks of one tensor, a plane at a time."""
        corner = view.corner(points)
        for element in loop(view.size):
            plane, later = (corner + view.offset(element + ahead) for ahead in (0, _PLANES_AHEAD))
            for block in loop(blocks):
                (later + block * LANES).prefetch()
                target[block * self._size + element] = view.load(plane + block * LANES, LANES)
