"""Small calls with shapes that change, as a serving loop makes them, for `benchmarks.calls`."""

import copy
import itertools
import random
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import torchstable as ts
from benchmarks.heads import synthetic
from benchmarks.report import Row
from benchmarks.timing import median_seconds

ALPHA, MODELS, ROUNDS = 0.1, 4, 15


class Loop(NamedTuple):
    """Each round gives all the inputs in turn to a head from `new_head`, and to `plain`."""

    name: str
    shape: str
    new_head: Callable[[], torch.nn.Module]
    plain: Callable[..., object]
    inputs: list


def plain_sets(logits: Tensor) -> Tensor:
    return logits.softmax(-1).mean(1) >= 0.05


def plain_sets_of_list(logits: list[Tensor | None]) -> Tensor:
    return torch.stack([each for each in logits if each is not None]).softmax(-1).mean(0) >= 0.05


def plain_band(radii: Tensor, forecasts: Tensor) -> Tensor:
    mean = forecasts.mean(-1)
    return torch.stack([mean - radii, mean + radii], -1)


def warmed_copy(head: torch.nn.Module, example: object) -> torch.nn.Module:
    """Return a head that has compiled its kernel, and has seen no shape but the example's."""
    head = copy.deepcopy(head)
    head(example)
    return head


def loops(calls: int, device: torch.device) -> Iterator[Loop]:
    def logits(*shape: int) -> Tensor:
        return 3 * torch.randn(shape, device=device)

    def tokens(length: int) -> list[Tensor]:
        return [logits(2, length, 9) for _ in range(MODELS)]

    outputs, labels = (part.to(device) for part in synthetic(4000, MODELS, 9))
    tagger = ts.ConformalClassifier(ALPHA)
    tagger.calibrate(outputs.view(-1, 20, MODELS, 9).unbind(2), labels.view(-1, 20))
    texts = [tokens(length) for length in random.Random(0).choices(range(5, 129), k=calls)]
    new_tagger = partial(warmed_copy, tagger, tokens(129))
    yield Loop("tokens, T from 5 to 128", "4 of 2 x T x 9", new_tagger, plain_sets_of_list, texts)

    head = ts.ConformalClassifier(ALPHA)
    head.calibrate(*(part.to(device) for part in synthetic(4000, MODELS, 10)))
    batches = [logits(size, MODELS, 10) for size in random.Random(0).sample(range(1, 301), calls)]
    new_head = partial(warmed_copy, head, logits(301, MODELS, 10))
    yield Loop("a new N up to 300 on every call", "N x 4 x 10", new_head, plain_sets, batches)

    tracked = [logits(8, MODELS, 10).requires_grad_() * 1] * calls
    yield Loop("logits that require a gradient", "8 x 4 x 10", lambda: head, plain_sets, tracked)

    same = [logits(8, MODELS, 10)] * calls
    for name, selector in {"default": "auto", "smallest": ts.Smallest()}.items():
        fewer = ts.ConformalClassifier(ALPHA, selector=selector, max_models=2)
        fewer.calibrate(*(part.to(device) for part in synthetic(4000, MODELS, 10)))
        new_fewer = partial(warmed_copy, fewer, same[0])
        yield Loop(f"max_models=2, {name}", "8 x 4 x 10", new_fewer, plain_sets, same)
        # This is how a ConformalModel calls its head: the other models never ran.
        kept = [logits(8, 10) if k in fewer.summary().models else None for k in range(MODELS)]
        new_fewer = partial(warmed_copy, fewer, kept)
        yield Loop(
            f"max_models=2, {name}", "2 of 8 x 10", new_fewer, plain_sets_of_list, [kept] * calls
        )

    paths = torch.randn(2000, 24, device=device).cumsum(1)
    forecasts = paths[..., None] + torch.randn(2000, 24, MODELS, device=device).cumsum(1)
    forecaster = ts.ConformalRegressor(ALPHA).calibrate(forecasts, paths)
    plain = partial(plain_band, torch.rand(24, device=device))
    one = [forecasts[:1].clone()] * calls
    yield Loop("one forecast of 24 horizons", "1 x 24 x 4", lambda: forecaster, plain, one)


def one_round(functions: Iterator[Callable[..., object]], inputs: list) -> None:
    function = next(functions)
    for each in inputs:
        function(each)


def rows(is_quick: bool, device: torch.device) -> Iterator[Row]:
    calls = 2 if is_quick else 300
    for loop in loops(calls, device):
        heads = [loop.new_head() for _ in range(ROUNDS + 1)]  # One more is for the warm-up.
        contenders = {
            "call": partial(one_round, iter(heads), loop.inputs),
            "plain": partial(one_round, itertools.repeat(loop.plain), loop.inputs),
        }
        times = median_seconds(contenders, device, rounds=ROUNDS)
        yield {
            "call": loop.name,
            "input": loop.shape,
            "µs": 1e6 * times["call"] / calls,
            "call / plain": times["call"] / times["plain"],
        }
