"""What the fits of the pools share. Nothing here bears on coverage, only on the size of the sets.

The arrays are small, so the fits run in NumPy with their gradients written out: torch's overhead
would take most of the time. The tests hold each gradient against autograd. A first axis F holds
several fits at once, such as one without each fold.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from torch import Tensor

from torchstable._core.arrays import Array


def descend(
    parameters: Sequence[Array],
    gradients: Callable[[], Sequence[Array]],
    steps: int,
    rates: Sequence[Array | float],
) -> None:
    """Run Adam in place, at rates that fall to 0. `torch.optim` takes seconds to import."""
    means = [np.zeros_like(each) for each in parameters]
    squares = [np.zeros_like(each) for each in parameters]
    for step in range(1, steps + 1):
        decay = min(1, 2 * (1 - step / (steps + 1)))
        share = decay * math.sqrt(1 - 0.99**step) / (1 - 0.9**step)
        for value, gradient, mean, square, rate in zip(
            parameters, gradients(), means, squares, rates, strict=True
        ):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient * gradient - square)
            value -= rate * share * mean / (np.sqrt(square) + 1e-6)


def minibatches(is_used: Array, size: int, steps: int) -> Iterator[Array]:
    """Yield rows [F, size] for each step. Fit f goes round the points that `is_used[f]` marks."""
    random = np.random.default_rng(0)
    length = size * steps
    orders = []
    for own in map(np.flatnonzero, is_used):
        epochs = np.tile(own, (math.ceil(length / len(own)), 1))
        orders.append(random.permuted(epochs, axis=1).ravel()[:length])
    yield from np.stack(orders).reshape(-1, steps, size).swapaxes(0, 1)


def softmax(logits: Array, axis: int) -> Array:
    weights = np.exp(logits - logits.max(axis, keepdims=True))
    return weights / weights.sum(axis, keepdims=True)


def prior_gradient(shift: Array, prior_scale: Array | float) -> Array:
    """Return the gradient of a Student prior's loss, for parameters this far from its centre.

    Its heavy tails let a useless model drop out of a blend, which a normal prior would not.
    """
    return 3 * shift / (2 * prior_scale**2 + shift**2)


def typical_magnitude(values: Tensor) -> float:
    """Return the mean magnitude, with wild values cut down to a multiple of the median."""
    sizes = values.abs().nan_to_num(0).flatten()
    median = sizes[sizes > 0].median().nan_to_num(0)
    return float(sizes.clamp(max=8 * median).mean())


@functools.lru_cache(8)
def rank_weights(
    count: int, alpha: float, spread: float = 1.0, hopeless_share: float = 0.0
) -> Array:
    """Weigh scores from the worst on, so that their mean is a smooth stand-in for the threshold.

    The weights follow a log-normal law, with this spread, of the share of scores that are worse.
    The worst `hopeless_share` of the misses get none.
    """
    tails = (np.arange(count) + 0.5) / (count * alpha)
    logs = np.where(tails > hopeless_share, -0.5 * (np.log(tails) / spread) ** 2, -np.inf)
    return softmax(logs - np.log(tails), 0)


def weights_by_rank(conformities: Array, by_rank: Array) -> Array:
    """Give each point along the last axis the weight of its rank, from the least conformity on."""
    weights = np.empty_like(conformities)
    np.put_along_axis(weights, conformities.argsort(), by_rank, -1)
    return weights
