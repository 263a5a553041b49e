"""A stable sort that every runtime has."""

import torch
from torch import Tensor

from torchstable._core.modes import is_exporting_stock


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
