"""Find the types that are too coarse for a head's outputs, by trying them on some of its data."""

import collections
import contextlib
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchstable._calibration.rows import Measured, Rows, every_nth
from torchstable._calibration.streams import Shape
from torchstable._core.distributed import Peers
from torchstable._rules.proofs import deciding

_FINE_TO_COARSE = (torch.float64, torch.float32, torch.float16, torch.bfloat16)
_MOST_ROWS, _MOST_ELEMENTS = 8192, 2**20
# A type is harmful if it loses this much coverage, and so many standard errors more.
_LEAST_LOSS, _STANDARD_ERRORS = 0.003, 2.5


class PrecisionCheck:
    """Measures the first rows that it sees again, after rounding them to each coarser type."""

    def __init__(self, measure: Callable[[Rows], Measured], shape: Shape) -> None:
        self._measure = measure
        row_size = shape.candidates * shape.width
        self._rows_left = min(_MOST_ROWS, max(256, _MOST_ELEMENTS // row_size))
        self._pairs: dict[str, list[tuple[Measured, Measured]]] = collections.defaultdict(list)

    def add(self, rows: Rows, exact: Measured) -> None:
        if self._rows_left <= 0 or not len(rows.targets):
            return
        step = math.ceil(len(rows.targets) / self._rows_left)
        rows, exact = every_nth(step, rows), every_nth(step, exact)
        self._rows_left -= len(rows.targets)
        dtype = rows.outputs.dtype
        for coarse in _FINE_TO_COARSE[_FINE_TO_COARSE.index(dtype) + 1 :]:
            rounded = rows._replace(outputs=rows.outputs.to(coarse).to(dtype))
            with contextlib.suppress(ValueError):  # A user's selector may refuse an overflow.
                pair = exact, self._measure(rounded)
                self._pairs[str(coarse)].append(pair)

    def harmful_types(
        self, thresholds_of: Callable[[Measured], Tensor], peers: Peers
    ) -> dict[str, float]:
        """Return the types that clearly lose coverage on all ranks' rows, and how much."""

        def is_missed(rows: Measured) -> Tensor:
            is_out = (rows.scores > thresholds_of(rows)).double()
            return (is_out.amax(1) if rows.choices is None else deciding(is_out, rows.choices)) > 0

        mine = {}
        for name, pairs in self._pairs.items():
            before = torch.cat([is_missed(exact) for exact, _ in pairs])
            after = torch.cat([is_missed(rounded) for _, rounded in pairs])
            mine[name] = len(before), int((after & ~before).sum()), int((before & ~after).sum())

        of_ranks = peers.gather(mine)
        losses = {}
        for name in sorted({name for counts in of_ranks for name in counts}):
            counts = [each[name] for each in of_ranks if name in each]
            rows, lost, gained = map(sum, zip(*counts, strict=True))
            if lost - gained > _LEAST_LOSS * rows + _STANDARD_ERRORS * math.sqrt(lost + gained):
                losses[name] = (lost - gained) / rows
        return losses
