"""What the fits of the pools share. Nothing here bears on coverage, only on the size of the sets.

The arrays are small, so the fits run in NumPy with their gradients written out: torch's overhead
would take most of the time. The tests hold each gradient against autograd. A first axis F holds
several fits at once, such as one without each fold.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor

Array = np.ndarray[Any, Any]

_HOPELESS_SHARE = 1 / 3  # So many of the misses are out of reach, and must not steer a fit.
_LEAST_MISSES = 12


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
def rank_weights(count: int, alpha: float) -> Array:
    """Weigh scores from the worst on, so that their mean is a smooth stand-in for the threshold.

    The weights follow a log-normal law of the share of scores that are worse.
    """
    tails = (np.arange(count) + 0.5) / (count * alpha)
    weights = np.exp(-0.5 * np.log(tails) ** 2) / tails * (tails > _HOPELESS_SHARE)
    return weights / weights.sum()


def weights_near_threshold(conformities: Array, alpha: float) -> Array:
    """Give each point along the last axis its `rank_weights`. The least conformity is the worst."""
    weights = np.empty_like(conformities)
    by_rank = rank_weights(conformities.shape[-1], alpha)
    np.put_along_axis(weights, conformities.argsort(), by_rank, -1)
    return weights


def level_to_fit(alpha: float, points: int) -> float:
    """Return the level that a fit of intervals aims at: alpha, unless that has too few misses."""
    return max(alpha, min(0.4, _LEAST_MISSES / points))


def log_width(errors: Array, scales: Array, alpha: float) -> float:
    """Return the log of the mean half-width at the smooth threshold, for errors and scales [n]."""
    threshold = np.sort(np.abs(errors) / scales)[::-1] @ rank_weights(len(errors), alpha)
    return float(np.log(threshold * scales.mean()))


def width_gradients(errors: Array, scales: Array, alpha: float) -> tuple[Array, Array]:
    """Return the gradients of `log_width` in the errors and in the log scales, each [..., n]."""
    scores = np.abs(errors) / scales
    near = weights_near_threshold(-scores, alpha)
    threshold = (near * scores).sum(-1, keepdims=True)
    near /= np.maximum(threshold, np.finfo(near.dtype).tiny ** 0.5)
    by_error = near * np.sign(errors) / scales
    by_log_scale = scales / scales.sum(-1, keepdims=True) - near * scores
    return by_error, by_log_scale
