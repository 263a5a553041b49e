"""What the fits share. They run on small NumPy arrays, where torch's overhead would tell."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchstable._kernels.rules.contract import Pool, split_gate

FOLDS = 4
LEARNED_BLEND = "learned blend"
_WILDEST = 1 / 3  # This share of the misses is out of reach, and must not steer a fit.

Array = np.ndarray[Any, Any]
# A pool that was fitted on all points, and one fitted without each fold.
Fitted = tuple[Pool, list[Pool]]


class Problem(Protocol):
    """The auxiliary points of one task, with a blend fitted to them."""

    def pools(self) -> dict[str, Fitted]:
        """Return the learned pools."""

    def mixtures(self) -> list["Mixture"]:
        """Return the blends by which to judge subsets of the models."""


class Mixture(NamedTuple):
    """A blend as the mean of terms [K, m, N] by weights [K, N], and the size of such a mean."""

    pool: Pool
    weights: Array
    terms: Array
    size: Callable[[Array], float]


def descend(
    parameters: list[Array], gradients: Callable[[], Sequence[Array]], steps: int, rate: float
) -> None:
    """Run Adam in place, at a rate that falls to 0. `torch.optim` takes seconds to import."""
    means, squares = ([np.zeros_like(each) for each in parameters] for _ in range(2))
    for step in range(1, steps + 1):
        length = (
            rate
            * min(1, 2 * (1 - step / (steps + 1)))
            * math.sqrt(1 - 0.99**step)
            / (1 - 0.9**step)
        )
        for value, gradient, mean, square in zip(
            parameters, gradients(), means, squares, strict=True
        ):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient * gradient - square)
            value -= length * mean / (np.sqrt(square) + 1e-6)


def batches(is_used: Array, size: int, steps: int) -> Iterator[Array]:
    """Yield rows [F, size] for each step. Fit f goes round the points that `is_used[f]` marks."""
    random, length = np.random.default_rng(0), size * steps
    rounds = [
        random.permuted(np.tile(own, (math.ceil(length / len(own)), 1)), axis=1).ravel()[:length]
        for own in map(np.flatnonzero, is_used)
    ]
    yield from np.stack(rounds).reshape(-1, steps, size).swapaxes(0, 1)


def softmax(logits: Array, axis: int) -> Array:
    weights = np.exp(logits - logits.max(axis, keepdims=True))
    return weights / weights.sum(axis, keepdims=True)


def student_pull(shift: Array, doubt: Array | float) -> Array:
    """Return the gradient of a Student prior, whose heavy tails let a useless model drop out."""
    return 3 * shift / (2 * doubt**2 + shift**2)


@functools.lru_cache(8)
def rank_weights(count: int, alpha: float) -> Array:
    """Weigh scores from the worst on, so that their mean is a smooth stand-in for the threshold.

    The weights follow a log-normal law of the share of scores that are worse.
    """
    tails = (np.arange(count) + 0.5) / (count * alpha)
    weights = np.exp(-0.5 * np.log(tails) ** 2) / tails * (tails > _WILDEST)
    return weights / weights.sum()


def by_rank(merits: Array, alpha: float) -> Array:
    """Give each point its `rank_weights` along the last axis, where the least merit is worst."""
    weights = np.empty_like(merits)
    np.put_along_axis(weights, merits.argsort(), rank_weights(merits.shape[-1], alpha), -1)
    return weights


def typical(values: Tensor) -> float:
    """Return the mean magnitude, with no weight on what is wild."""
    sizes = values.abs().nan_to_num(0).flatten()
    usual = sizes[sizes > 0].median().nan_to_num(0)
    return float(sizes.clamp(max=8 * usual).mean())


def best_subsets(mixtures: list[Mixture], length: int) -> list[tuple[tuple[int, ...], Pool]]:
    """Return the best one model, two models, and so on up to `length`, each with its blend.

    A fitted blend may rely on errors that cancel only among all models, so plain ones compete.
    """
    subsets = []
    for steps in zip(*(_greedy_path(mixture, length) for mixture in mixtures), strict=True):
        best = min(range(len(steps)), key=lambda place: steps[place][0])
        models, (method, parameters) = steps[best][1], mixtures[best].pool
        assert parameters is not None
        end = 2 * len(mixtures[best].weights) + 1
        bias, sharpness, factors = split_gate(parameters[:end])
        own = bias[list(models)], sharpness, factors[list(models)], parameters[end:]
        subsets.append((models, Pool(method, torch.cat(own))))
    return subsets


def _greedy_path(mixture: Mixture, length: int) -> Iterator[tuple[float, tuple[int, ...]]]:
    """Keep adding the model that helps most. Yield the size and the models at each step."""
    weights = mixture.weights + 1e-12
    terms = weights[:, None] * mixture.terms
    total, whole = np.zeros_like(terms[0]), np.zeros_like(weights[0])
    models: list[int] = []
    for _ in range(length):
        size, best = min(
            (np.nan_to_num(mixture.size((total + terms[k]) / (whole + weights[k])), nan=np.inf), k)
            for k in range(len(terms))
            if k not in models
        )
        total, whole, models = total + terms[best], whole + weights[best], [*models, best]
        yield size, tuple(sorted(models))


def plain_gate(count: int, sharpness: float) -> Tensor:
    return torch.tensor(
        [0.0] * count + [sharpness] + [1.0] * count, dtype=torch.float64, device="cpu"
    )
