"""Learn how a model behaves, by running it on a few altered examples of a calibration batch.

A probe moves no random generator. If the model refuses the altered batch, it has learned nothing.
"""

import contextlib
import copy
from collections import UserDict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstable._core.trees import tree_leaves

Run = Callable[[Any], Tensor]  # One model, from its inputs to the head's input.

_EXAMPLES = 8
_MOST_VALUES = 4096  # Of each example's outputs.
# Outputs differ if they move by these shares of their spread among examples and of their size. At
# one batch size the kernels are the same, and only quantised activations round differently.
_AT_ONE_SIZE = 0.08, 1e-5
_AT_ANOTHER_SIZE = 0.25, 0.03
_LEAK = 1e-5  # Earlier outputs that move by less than this share of a token's own have not seen it.


def depends_on_batch(run: Run, inputs: Any, count: int, device: torch.device) -> bool:
    """Whether an example's outputs change with the other examples in its batch of `count`.

    The others are replaced by copies of the example. With the same seed and the same shapes, a
    model that draws noise draws the same, so MC dropout does not look like a change.
    """

    def outputs(batch: Any) -> Tensor:
        found = run(batch).detach()
        found = found.reshape(len(found), -1)
        return found[:, :: found.shape[1] // _MOST_VALUES | 1].cpu().double().nan_to_num(0, 0, 0)

    def seeded(batch: Any) -> Tensor:
        with _same_noise(device):
            return outputs(batch)

    with contextlib.suppress(Exception):
        size = max(2, min(count, _EXAMPLES))
        few = _examples(inputs, count, [row * count // size for row in range(size)])
        if count == 1:  # A fainter copy has to stand in for a second example.
            few = _map_arrays(_with_last_halved, few)
        with _same_noise(device):
            usual, again = outputs(few), outputs(few)
        spread, magnitude = _root_mean_square(usual - usual.mean(0)), _root_mean_square(usual)
        if size < _EXAMPLES:  # So few outputs may be close by chance.
            spread = max(spread, magnitude)

        def differ(first: Tensor, second: Tensor, shares: tuple[float, float]) -> bool:
            return _root_mean_square(first - second) > shares[0] * spread + shares[1] * magnitude

        is_random = not torch.equal(usual, again)
        if len(usual) != size or (is_random and differ(usual, seeded(few), (0, 1e-6))):
            return False  # Its first axis is not the batch, or its noise is not torch's.
        rows = sorted({0, size // 3, 2 * size // 3, size - 1})
        # Lengths and masks can decide how much noise is drawn, so a random model keeps them.
        alone = [seeded(_examples(few, size, [row] * size, is_random))[row] for row in rows]
        if differ(usual[rows], torch.stack(alone), _AT_ONE_SIZE):
            return True
        if not is_random:  # A model that ends in `squeeze()` needs two examples.
            return differ(usual[-2:], seeded(_examples(few, size, [-2, -1])), _AT_ANOTHER_SIZE)
    return False


def is_causal(run: Run, inputs: Any, tokens: Tensor, known: Tensor, device: torch.device) -> bool:
    """Whether a token moves the outputs [B, T, C] at its own position, and none before it.

    `tokens` [B, T] is one of the inputs, and `known` marks those that are no padding.
    """
    with contextlib.suppress(Exception):
        row = int(known.sum(1).argmax())
        *earlier, last = known[row].nonzero()[:, 0].tolist()
        altered = tokens.clone()
        altered[row, last] = tokens[tokens != tokens[row, last]][0]
        outputs = []
        for batch in (
            inputs,
            _map_arrays(lambda each: altered if each is tokens else each, inputs),
        ):
            with _same_noise(device):
                found = run(_examples(batch, len(tokens), [row]))
            outputs.append(found[0, [*earlier[-_EXAMPLES:], last]].float())
        changes = (outputs[0] - outputs[1]).nan_to_num(0, 0, 0).abs().amax(-1)
        return bool(changes[:-1].max() < _LEAK * changes[-1])
    return False


def tensors_in(inputs: Any) -> list[Tensor]:
    found: list[Any] = []
    _map_arrays(lambda each: found.append(each) or each, inputs)  # type: ignore[func-returns-value]
    return [each for each in found if isinstance(each, Tensor)]


@contextlib.contextmanager
def _same_noise(device: torch.device) -> Iterator[None]:
    if device.type in ("cuda", "mps", "xpu"):
        fork = torch.random.fork_rng([device], device_type=device.type)
    else:
        fork = torch.random.fork_rng([])
    with fork:
        yield


def _examples(inputs: Any, count: int, rows: list[int], only_floats: bool = False) -> Any:
    """Return these rows of a batch of `count` examples, or raise if it has some other layout.

    A graph's edges, for one, would then point at nodes that are gone, which a GPU does not survive.
    """

    def take(values: Any) -> Any:
        if isinstance(values, (Tensor, np.ndarray)) and values.shape[:1] != (count,):
            if values.shape[:1] not in ((), (1,)):
                raise ValueError("not every input has the examples on its first axis")
            return values
        if only_floats and not (isinstance(values, Tensor) and values.is_floating_point()):
            return values
        if isinstance(values, (list, tuple)):
            return [values[row] for row in rows] if len(values) == count else values
        return values[rows]

    return _map_arrays(take, inputs)


def _map_arrays(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to each tensor, array and list of texts in nested inputs."""
    recurse = partial(_map_arrays, function)
    if isinstance(value, (Tensor, np.ndarray)):
        return function(value)
    if isinstance(value, (dict, UserDict)):
        mapped = copy.copy(value)
        for key, each in value.items():
            mapped[key] = recurse(each)
        return mapped
    if isinstance(value, (list, tuple)):
        if value and all(isinstance(each, str) for each in value):
            return function(value)
        return getattr(value, "_make", type(value))(map(recurse, value))
    if hasattr(value, "__dict__") and any(map(torch.is_tensor, tree_leaves(vars(value)))):
        value = copy.copy(value)
        vars(value).update(recurse(vars(value)))
    return value


def _with_last_halved(values: Any) -> Any:
    if isinstance(values, Tensor) and values.is_floating_point() and values.shape[:1] == (2,):
        return torch.stack([values[0], values[1] / 2])
    return values


def _root_mean_square(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
