"""Export a head to a program that needs nothing but torch."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchstable._core.modes import exporting_stock
from torchstable._core.trees import tree_leaves, tree_map_only
from torchstable._heads.base import Head
from torchstable._heads.model import ConformalModel, in_eval_mode
from torchstable._kernels.dispatch.backends import use_backend


class _Plain(nn.Module):
    """Returns a plain tuple, since a program's reader would have to know a named one."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, inputs: Any, groups: Tensor | None = None) -> tuple[Tensor, ...]:
        return tuple(self.inner(inputs, groups=groups))


def export(
    module: Head | ConformalModel, example: Any, *, groups: Tensor | None = None
) -> torch.export.ExportedProgram:
    """Return a calibrated head or model as a program of stock operators, with a dynamic batch.

    It can be saved and run where torchstable is not installed, compiled with AOTInductor, or turned
    into ONNX. It returns the fields of the head's result as a plain tuple. A rule that draws uses
    the runtime's own generator.

    Args:
        module: A head, or a `ConformalModel`, whose models are exported in eval mode.
        example: An input: a tensor, a list of K tensors, or a dict of tensors for the models. The
            program takes the same form and types. Where the head lets positions vary, so does it.
        groups: Example ids, for a head with `conditional="group"`. The program takes them second.

    Returns:
        The exported program.

    Raises:
        TypeError: If `module` is neither a head nor a `ConformalModel`.
        ValueError: If `example` is empty, or does not fit the calibration.
        RuntimeError: If the head is not calibrated.

    >>> head = ts.ConformalRegressor(0.5).calibrate([[0.0]], [1.0])
    >>> ts.export(head, torch.zeros(4, 1)).module()(torch.ones(1, 1))
    (tensor([[0., 2.]]), tensor([0]))
    """
    head = module.head if isinstance(module, ConformalModel) else module
    if not isinstance(head, Head):
        raise TypeError(f"module must be a head or a ConformalModel, got {type(module).__name__}")
    example = dict(example) if isinstance(example, Mapping) else example
    arguments = (example,) if groups is None else (example, groups)
    if not all(
        isinstance(each, Tensor) and each.ndim and len(each) for each in tree_leaves(arguments)
    ):
        raise ValueError("example and groups must hold tensors with at least one example each")
    # The tracer would take a batch of 1 for a constant, and a view for the layout of every input.
    arguments = tree_map_only(
        Tensor, lambda each: torch.cat([each.detach(), each.detach()[:1]]), arguments
    )
    calibration = head._ready().calibration
    positions = calibration.shape.positions
    batch = torch.export.Dim("batch", max=2**40)  # Torch 2.6 refuses an unbounded one.

    def axes(each: Tensor) -> dict[int, Any]:
        varying = range(1, each.ndim) if None in positions else ()
        return {0: batch} | dict.fromkeys(varying, torch.export.Dim.AUTO)

    shapes = tree_map_only(Tensor, axes, arguments)

    if isinstance(module, ConformalModel):  # The weights of the models that never run stay behind.
        module = copy.copy(module)
        module.models = nn.ModuleList(
            model if k in calibration.rule.models else nn.Identity()
            for k, model in enumerate(module.models)
        )
    with in_eval_mode(module), torch.no_grad():
        with use_backend("reference"):  # The checks and warnings that tracing would skip.
            module(
                arguments[0],
                groups=None if groups is None else arguments[1],
                generator=torch.Generator(),
            )
        with exporting_stock():
            return torch.export.export(
                _Plain(module), arguments, dynamic_shapes=shapes, strict=False
            )
