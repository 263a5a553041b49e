"""Export a head to a program that needs nothing but torch."""

import contextlib
import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchstable._core.modes import exporting_stock
from torchstable._core.trees import tree_leaves, tree_map_only
from torchstable._heads.base import Head
from torchstable._heads.calibrated import check_choices_given
from torchstable._heads.model import ConformalModel
from torchstable._heads.watch import in_inference_modes, restore_modes
from torchstable._kernels.dispatch.backends import use_backend


class _Plain(nn.Module):
    """Returns a plain tuple, since a program's reader would have to know a named one."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(
        self, inputs: Any, groups: Tensor | None = None, choices: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        with _DropoutByRand():
            return tuple(self.inner(inputs, groups=groups, **_as_keyword(choices)))


def _as_keyword(choices: Tensor | None) -> dict[str, Tensor]:
    """Leave out absent choices, which a `ConformalModel` would pass on to its models."""
    return {} if choices is None else {"choices": choices}


class _DropoutByRand(TorchFunctionMode):
    """Traces MC dropout as a mask from `rand`, since onnxruntime removes every `Dropout` node."""

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        keywords = keywords or {}
        if function is not nn.functional.dropout or not (keywords["training"] and keywords["p"]):
            return function(*arguments, **keywords)
        values, p = arguments[0], keywords["p"]
        is_kept = torch.rand_like(values, dtype=torch.float32) >= p
        mask = is_kept.to(values.dtype) * (1 / (1 - p) if p < 1 else 0)
        return values.mul_(mask) if keywords["inplace"] else values * mask


class _NamedProgram(torch.export.ExportedProgram):
    """A program whose outputs keep their names through the decomposition that ONNX begins with.

    ONNX names each output after its node, and a decomposition names every node anew.
    """

    @classmethod
    def of(cls, program: torch.export.ExportedProgram, names: Sequence[str]) -> Any:
        nodes = {node.name: node for node in program.graph.nodes}
        outputs = program.graph_signature.output_specs

        def rename(old: str, new: str) -> None:
            nodes[new] = nodes.pop(old)
            nodes[new].name = new
            for output in outputs:
                if output.arg.name == old:
                    output.arg.name = new

        for output, name in zip(outputs[-len(names) :], names, strict=True):
            if name in nodes:  # Indexing, for one, leaves a node called "index".
                rename(name, f"{name}_before_the_result")
            rename(output.arg.name, name)
        program.graph_module.recompile()
        program.__class__ = cls
        return program

    def run_decompositions(self, *arguments: Any, **keywords: Any) -> Any:
        names = [str(name) for name in self.graph_signature.user_outputs]
        return self.of(super().run_decompositions(*arguments, **keywords), names)


def export(
    module: Head | ConformalModel,
    example: Any,
    *,
    groups: Tensor | None = None,
    choices: Tensor | None = None,
    dynamic_shapes: Any = None,
) -> torch.export.ExportedProgram:
    """Return a calibrated head or model as a program of stock operators, with a dynamic batch.

    It can be saved and run where torchstable is not installed, compiled with AOTInductor, or turned
    into ONNX. It returns the fields of the head's result as a plain tuple, and ONNX gets their
    names, such as "sets" and "index". A rule that draws uses the runtime's own generator, and so
    does MC dropout. ONNX turns off any dropout inside torch's attention functions.

    Args:
        module: A head, or a `ConformalModel`, whose models keep the modes of their calibration.
        example: An input: a tensor, a list of K tensors, or a dict of tensors for the models. The
            program takes the same form and types. Where the head lets positions vary, so does it.
        groups: Example ids, for a head with `conditional="group"`. The program takes them second.
        choices: Example choices, for a head with `selector="given"`. The program takes them by this
            keyword. It checks no values, so one that is out of range counts as the nearest model's.
        dynamic_shapes: More axes that may vary, such as `{1: torch.export.Dim("length")}` for every
            tensor of the example. A dict or list like the example gives each tensor its own, and
            the tuple that `torch.export.export` takes works too. The batch always varies.

    Returns:
        The exported program.

    Raises:
        TypeError: If `module` is neither a head nor a `ConformalModel`.
        ValueError: If `example` is empty, or does not fit the calibration or `dynamic_shapes`.
        RuntimeError: If the head is not calibrated.

    >>> head = ts.ConformalRegressor(0.5).calibrate([[0.0]], [1.0])
    >>> ts.export(head, torch.zeros(4, 1)).module()(torch.ones(1, 1))
    (tensor([[0., 2.]]), tensor([0]))
    """
    head = module.head if isinstance(module, ConformalModel) else module
    if not isinstance(head, Head):
        raise TypeError(f"module must be a head or a ConformalModel, got {type(module).__name__}")
    check_choices_given(head._options, choices)
    example = dict(example) if isinstance(example, Mapping) else example
    arguments = (example,) if groups is None else (example, groups)
    keywords = _as_keyword(choices)
    leaves = tree_leaves((arguments, keywords))
    if not all(isinstance(each, Tensor) and each.ndim and len(each) for each in leaves):
        raise ValueError(
            "example, groups and choices must hold tensors with at least one example each"
        )
    # The tracer would take a batch of 1 for a constant, and a view for the layout of every input.
    arguments, keywords = tree_map_only(
        Tensor, lambda each: torch.cat([each.detach(), each.detach()[:1]]), (arguments, keywords)
    )
    calibration = head._ready().calibration
    positions_vary = None in calibration.shape.positions
    shapes = _shapes((*arguments, *keywords.values()), dynamic_shapes, positions_vary)

    with contextlib.ExitStack() as modes, torch.no_grad():
        if isinstance(module, ConformalModel):
            modes.enter_context(in_inference_modes(module.models))
            restore_modes(module.models, calibration)
            module = copy.copy(module)
            module.models = nn.ModuleList(  # The weights of the models that never run stay behind.
                model if k in calibration.rule.models else nn.Identity()
                for k, model in enumerate(module.models)
            )
            module._look_closely()
        with use_backend("reference"):  # The checks and warnings that tracing would skip.
            result = module(
                arguments[0],
                groups=None if groups is None else arguments[1],
                generator=torch.Generator(),
                **keywords,
            )
        with exporting_stock():
            program = torch.export.export(
                _Plain(module), arguments, keywords, dynamic_shapes=shapes, strict=False
            )
    return _NamedProgram.of(program, result._fields)


def _shapes(arguments: tuple[Any, ...], asked: Any, positions_vary: bool) -> Any:
    """Return torch's `dynamic_shapes`: the batch, the axes asked for, and any free positions."""
    example = arguments[0]
    if isinstance(asked, Mapping) and "inputs" in asked and not _has_key(example, "inputs"):
        asked = asked["inputs"]  # Torch's form by the names of the arguments.
    elif isinstance(asked, (tuple, list)) and len(asked) == len(arguments):
        is_for_first_model = isinstance(example, (tuple, list)) and _is_axes(asked[0])
        if isinstance(asked[0], (Mapping, tuple, list)) and not is_for_first_model:
            asked = asked[0]  # Torch's form by their places.
    wanted = _axes_of_tensors(example, asked)
    wanted += [{}] * (len(arguments) - 1)

    batch = next((axes[0] for axes in wanted if 0 in axes), None)
    batch = batch or torch.export.Dim("batch", max=2**40)  # Torch 2.6 refuses an unbounded one.
    in_order = iter(wanted)

    def axes(each: Tensor) -> dict[int, Any]:
        own = next(in_order)
        # Where the user has named a tensor's axes, the others stay as they are.
        free = range(1, each.ndim) if positions_vary and not own.keys() - {0} else ()
        return {0: batch} | dict.fromkeys(free, torch.export.Dim.AUTO) | own

    return tree_map_only(Tensor, axes, arguments)


def _axes_of_tensors(example: Any, asked: Any) -> list[dict[int, Any]]:
    """Return the axes that were asked for, of each of the example's tensors in turn."""
    if _is_axes(asked):
        axes = asked if isinstance(asked, Mapping) else dict(enumerate(asked or ()))
        axes = {axis: size for axis, size in axes.items() if size is not None}
        tensors = tree_leaves(example)
        most = max(each.ndim for each in tensors)
        if all(0 <= axis < most for axis in axes):
            return [{axis: axes[axis] for axis in axes if axis < each.ndim} for each in tensors]
    elif isinstance(example, Mapping) and isinstance(asked, Mapping):
        if asked.keys() <= example.keys():
            parts = [_axes_of_tensors(part, asked.get(key)) for key, part in example.items()]
            return [axes for part in parts for axes in part]
    elif all(isinstance(each, (tuple, list)) for each in (example, asked)) and len(asked) == len(
        example
    ):
        return [axes for part in map(_axes_of_tensors, example, asked) for axes in part]
    raise ValueError(
        "dynamic_shapes must name axes of the example, as {1: torch.export.Dim('length')} does, or "
        f"hold such a dict for each of its tensors, got {asked!r}"
    )


def _is_axes(asked: Any) -> bool:
    """Whether this is for one tensor: None, a dict by axis, or a sequence of sizes."""
    if isinstance(asked, Mapping):
        return all(isinstance(axis, int) for axis in asked)
    if isinstance(asked, (tuple, list)):
        return not any(isinstance(size, (Mapping, tuple, list)) for size in asked)
    return asked is None


def _has_key(example: Any, key: str) -> bool:
    return isinstance(example, Mapping) and key in example
