"""Work on many rows in plain torch: in bounded memory, and with a sort that every runtime has."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchstable._core.modes import is_exporting_stock
from torchstable._core.trees import tree_leaves, tree_map

# A CPU wants its temporaries in cache; an accelerator wants few launches.
_CPU_ELEMENTS = 2**18
_ACCELERATOR_ELEMENTS = 2**24


def in_chunks(function: Callable[..., Any], *rows: Any, row_cost: int = 0) -> Any:
    """Return `function(*rows)`, computed on a bounded number of rows at a time.

    Args:
        function: Treats each row on its own, and returns a tensor or a tuple of them.
        *rows: Tensors with the same first axis. Any but the first may be None.
        row_cost: The elements in one row of the function's largest temporary. By default it is
            the size of a row of the first input.
    """
    first = rows[0]
    if torch.compiler.is_compiling() or isinstance(first.shape[0], torch.SymInt) or first.is_meta:
        return function(*rows)
    step = _rows_in_a_chunk(first, row_cost or first.shape[1:].numel())
    if len(first) <= step:
        return tree_map(Tensor.contiguous, function(*rows))
    results = None
    for start in range(0, len(first), step):
        part = slice(start, start + step)
        found = function(*(None if tensor is None else tensor[part] for tensor in rows))
        if results is None:
            results = tree_map(lambda each: each.new_empty(len(first), *each.shape[1:]), found)
        for whole, piece in zip(tree_leaves(results), tree_leaves(found), strict=True):
            whole[part] = piece
    return results


def chunks(tensors: list[Tensor], row_cost: int) -> Iterator[list[Tensor]]:
    """Yield the tensors a bounded number of rows at a time. `row_cost` is as in `in_chunks`."""
    threads = torch.get_num_threads() if tensors[0].is_cpu else 1  # Each has a cache of its own.
    step = threads * _rows_in_a_chunk(tensors[0], row_cost)
    if len(tensors[0]) <= step:
        yield tensors
        return
    for start in range(0, len(tensors[0]), step):
        yield [tensor[start : start + step] for tensor in tensors]


def _rows_in_a_chunk(tensor: Tensor, row_cost: int) -> int:
    budget = _CPU_ELEMENTS if tensor.is_cpu else _ACCELERATOR_ELEMENTS
    return max(1, budget // max(1, row_cost))


def stable_sort(values: Tensor, descending: bool = False) -> tuple[Tensor, Tensor]:
    """Sort along the last axis, with ties to the lower index. Return the values and the order."""
    if not is_exporting_stock():
        ordered, order = values.sort(dim=-1, descending=descending, stable=True)
        return ordered, order
    # ONNX has no stable sort, so a second sort puts each run of ties in order.
    ordered, order = values.sort(dim=-1, descending=descending)
    runs = (ordered != torch.cat([ordered[..., :1], ordered[..., :-1]], -1)).long().cumsum(-1)
    starts = runs * values.shape[-1]
    return ordered, (starts + order).sort(dim=-1).values - starts
