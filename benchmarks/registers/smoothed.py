"""The cases of the smoothed kernels, whose arithmetic is float64."""

from collections.abc import Iterator
from itertools import product

import torch

from benchmarks.registers.case import Case
from torchstable._kernels.smoothed.contract import Program
from torchstable._kernels.smoothed.cuda import launch

PROGRAMS = {"minse": Program(2.0, 0.0, 0.0, 0.1), "adaminse": Program(2.0, 0.0, 0.05, 0.1)}
_POINTS = 1024


def case(operator: str, count: int, dtype: torch.dtype = torch.float32) -> Case:
    """`operator` is one of `PROGRAMS`, or "backward", which is the same for both."""
    sizes, prior = torch.empty(_POINTS, count, dtype=dtype), torch.empty(count, dtype=dtype)
    labels = {"operator": operator, "K": count, "sizes": str(dtype)[6:]}
    if operator == "backward":
        solution = sizes.new_empty(_POINTS, 3 * count + 1)
        planned = launch.smoothed_backward.launch(sizes, prior, solution, sizes, 0.05, 0.1)
        return Case(labels, planned, _POINTS, (6 * count + 1) * dtype.itemsize)  # It skips p.
    program = PROGRAMS[operator]
    trips = (launch.halvings(program, dtype) + 2,) if program.is_searched else ()
    planned = launch.smoothed_forward.launch(sizes, prior, *program)
    return Case(labels, planned, _POINTS, (5 * count + 1) * dtype.itemsize, trips)


def cases() -> Iterator[Case]:
    for count, operator in product((8, 32), (*PROGRAMS, "backward")):
        yield case(operator, count)
