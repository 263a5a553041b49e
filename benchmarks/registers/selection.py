"""The cases of the selection kernel."""

from collections.abc import Iterator
from itertools import product

import torch

from benchmarks.registers.case import Case
from torchstable._core.devices import probability_dtype
from torchstable._kernels.selection.cuda import launch

OPERATORS = ("minse", "minse_sample", "adaminse", "adaminse_sample")
_POINTS = 1024


def case(
    operator: str, count: int, prior: str = "shared", dtype: torch.dtype = torch.float32
) -> Case:
    """A shared prior stays in cache, so it moves no bytes. A batched one takes the strided code."""
    sizes = torch.empty(_POINTS, count, dtype=dtype)
    batched = torch.empty(sizes.shape, dtype=probability_dtype(sizes))
    weights = {"uniform": None, "shared": batched[0], "batched": batched}[prior]
    noise = torch.empty(_POINTS) if operator.endswith("_sample") else None
    budget = launch.best_budget(0.1, 0.05) if operator.startswith("ada") else launch.Budget(2, 0)
    planned = launch.SelectionLauncher(sizes, weights, noise, budget).launch(sizes, weights, noise)
    tensors = planned.arguments[0], sizes, noise, batched if prior == "batched" else None
    labels = {"operator": operator, "K": count, "prior": prior, "sizes": str(dtype)[6:]}
    return Case(
        labels, planned, _POINTS, sum(each[0].nbytes for each in tensors if each is not None)
    )


def cases() -> Iterator[Case]:
    for count, operator in product((5, 8, 32), OPERATORS):
        yield case(operator, count)
        if operator == "adaminse_sample":
            yield case(operator, count, "uniform")
