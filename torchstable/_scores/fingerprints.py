"""Identify a head's scores and selector, so that a stored state loads only where it is valid.

A name says little about a user's function. Its *fingerprint* is what it gives on fixed inputs.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchstable._core.devices import moved_to
from torchstable.scores import RAPS, SAPS, IntervalScore

_MOST_NUMBERS = 48


def name_of(argument: object) -> str:
    """Name a `score` or `selector` argument in a way that is the same in every process."""
    if isinstance(argument, str):
        return argument
    if isinstance(argument, (RAPS, SAPS)):
        return repr(argument)
    if isinstance(argument, IntervalScore):
        return name_of(argument.score)
    return getattr(argument, "__name__", type(argument).__name__)


def setting_of(argument: object) -> str:
    """Return the name to store. A plain function may be renamed, as it has a fingerprint."""
    is_plain_function = _is_function(argument) and not isinstance(argument, nn.Module)
    return "function" if is_plain_function else name_of(argument)


def fingerprints(
    scores: Sequence[Any], selector: Any, candidates: int, width: int, device: torch.device
) -> list[Any]:
    """Return one fingerprint for each score and then the selector's, or None where none is needed.

    A selector that is a module needs none, since its state is stored.
    """
    found = [
        _fingerprint(score, partial(_run_score, score, width), device)
        if _is_function(score)
        else None
        for score in scores
    ]
    if isinstance(selector, (nn.Module, str)):
        return [*found, None]
    return [*found, _fingerprint(selector, partial(_run_selector, selector, candidates), device)]


def check_fingerprints(saved: list[Any], present: list[Any]) -> None:
    for place, (before, now) in enumerate(zip(saved, present, strict=True)):
        if isinstance(before, list) and isinstance(now, list) and len(before) == len(now):
            is_same = np.allclose(before, now, rtol=1e-4, atol=1e-7, equal_nan=True)
        else:
            is_same = before == now
        if not is_same:
            name = "selector" if place == len(saved) - 1 else "score"
            raise ValueError(
                f"the state was saved with a {name} function that gives other results than this "
                f"head's {name}: build the head with the same function, or calibrate again"
            )


def _is_function(argument: object) -> bool:
    return callable(argument) or isinstance(argument, IntervalScore)


def _run_score(score: Any, width: int, device: torch.device) -> Tensor:
    if not isinstance(score, IntervalScore):
        sharpness = torch.arange(1, 9, device=device)[:, None] ** 2 / 2
        return score((_pattern(device, 8, 2 if width == 1 else width) * sharpness).softmax(-1))
    values = 0.2 + 3 * _pattern(device, 8, score.columns + 2)
    predictions = values[:, None, 2:].sort().values
    return torch.stack(
        [score.score(predictions, values[:, :1]), *score.interval(predictions, values[:, 1:2])]
    )


def _run_selector(selector: Callable[[Tensor], Any], candidates: int, device: torch.device) -> Any:
    return selector(1 + 3 * _pattern(device, 16, candidates).float())


def _pattern(device: torch.device, *shape: int) -> Tensor:
    """Return fixed numbers from 0 to 1, which no generator's version can change."""
    steps = torch.arange(1, math.prod(shape) + 1, dtype=torch.float64, device="cpu")
    return moved_to((steps.square() * 0.6180339887).frac().view(shape), device)


def _fingerprint(function: Any, run: Callable[[torch.device], Any], device: torch.device) -> Any:
    """Try the head's device and then the CPU, since the function may hold tensors on either.

    If it takes the fixed inputs on neither, its name must do.
    """
    for each in dict.fromkeys([device, torch.device("cpu")]):
        gpus = [each] if each.type == "cuda" else []
        with contextlib.suppress(Exception), torch.no_grad(), torch.random.fork_rng(gpus):
            torch.default_generator.manual_seed(0)
            if gpus:
                torch.cuda.default_generators[each.index].manual_seed(0)
            values = torch.as_tensor(run(each)).cpu().double().flatten()
            # Sums keep the fingerprint short, and let every entry of a long row count.
            parts = values.chunk(_MOST_NUMBERS)
            return [float(part.nan_to_num(1e3, 2e3, -3e3).sum()) for part in parts]
    return name_of(function)
