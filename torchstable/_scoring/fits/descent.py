"""Gradient descent on small NumPy arrays, where torch's overhead would tell."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from torchstable._scoring.fits.base import Array


def descend(
    parameters: Sequence[Array],
    gradients: Callable[[], Sequence[Array]],
    steps: int,
    rates: Sequence[Array | float],
) -> None:
    """Run Adam in place, at rates that fall to 0. `torch.optim` takes seconds to import."""
    means, squares = ([np.zeros_like(each) for each in parameters] for _ in range(2))
    for step in range(1, steps + 1):
        share = min(1, 2 * (1 - step / (steps + 1))) * math.sqrt(1 - 0.99**step) / (1 - 0.9**step)
        for value, gradient, mean, square, rate in zip(
            parameters, gradients(), means, squares, rates, strict=True
        ):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient * gradient - square)
            value -= rate * share * mean / (np.sqrt(square) + 1e-6)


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
