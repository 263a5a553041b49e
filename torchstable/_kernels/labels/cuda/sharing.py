"""Let a team of `V.shares` programs work on one long row, each on its own chunk.

They meet at a board in global memory, which starts as zeros. A program waits there for the rest of
its team, so the launch must be cooperative: the driver then runs all programs at once, or refuses.
"""

# mypy: disable-error-code="no-untyped-def, assignment"

import triton
import triton.language as tl

from torchstable._kernels.labels.cuda.variants import SHARES
from torchstable._kernels.selection.cuda.tiles import as_bits

# A team's board counts arrivals, and has two pages. Meetings use them in turn, so that a quick
# program cannot write over what a slow one has yet to read. A page takes 4 values from each.
_HEADER, _PAGE = tl.constexpr(16), tl.constexpr(4 * SHARES)
BOARD = tl.constexpr(_HEADER.value + 2 * _PAGE.value)


@triton.jit
def share_of(V: tl.constexpr):
    return tl.program_id(0) % V.shares


@triton.jit
def from_team(tiles, call, V: tl.constexpr):
    """Take a tuple of tiles [1, 1, 1], and return every program's value of each, as [SHARES].

    Values travel as scalars, since the compiler would spread a tile's layout to the whole row.
    """
    COUNT: tl.constexpr = len(tiles)
    tl.static_assert(COUNT * V.shares <= _PAGE)
    arrivals = call.board + tl.program_id(0) // V.shares * BOARD
    meeting = tl.atomic_add(arrivals, 0, sem="relaxed") // V.shares
    page = arrivals + _HEADER + meeting % 2 * _PAGE
    for n in tl.static_range(COUNT):
        tl.store(page + n * V.shares + share_of(V), greatest_of(as_bits(tiles[n])).to(tl.int64))
    tl.debug_barrier()  # One thread arrives for all of its program.
    arrived = tl.atomic_add(arrivals, 1, sem="release") * 0
    while arrived < (meeting + 1) * V.shares:
        arrived = tl.atomic_add(arrivals, 0, sem="acquire")
    tl.debug_barrier()
    found = ()
    for n in tl.static_range(COUNT):
        bits = tl.load(page + n * V.shares + tl.arange(0, V.shares), volatile=True)
        values = bits.to(as_bits(tiles[n]).dtype).to(tiles[n].dtype, bitcast=True)
        found = found + (values,)  # noqa: RUF005  Triton has no stars.
    return found


@triton.jit
def greatest_of(tile):
    return tl.max(tl.max(tl.max(tile, 2), 1), 0)


@triton.jit
def as_tile(scalar):
    return tl.full((1, 1, 1), scalar, scalar.dtype)
