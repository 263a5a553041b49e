"""Learn from point forecasts alone where each model is right, and how wide to be.

`intervals.contract.split_network` describes the networks. Each is trained without one fold, for a
small mean width.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchstable._kernels.intervals.contract import HIDDEN, MOST_POOLED, NETWORKS, REACH
from torchstable._kernels.intervals.pools import median, network_features
from torchstable._kernels.rules.contract import NETWORK, Method, Pool
from torchstable._scoring.fits.base import FOLDS, Array, Fitted, typical
from torchstable._scoring.fits.descent import batches, descend, softmax
from torchstable._scoring.fits.widths import width_gradients

_LEAST_POINTS = 60
_STEPS, _RATE, _BATCH = 120, 0.05, 64
_HUBER, _KNEE = 0.2, 1.5  # A little of this loss lets the worst misses count too.
_DECAY, _DECAY_WHEN_FEW = 6.0, 4000.0


def fit_network(centres: Tensor, targets: Tensor, folds: Array, alpha: float) -> Fitted | None:
    """Take forecasts [N, K]. Return None where there is nothing to learn from."""
    points, count = centres.shape
    if points < _LEAST_POINTS or count > MOST_POOLED:
        return None
    middle = median(centres).double()
    origin, error = float(middle.median()), typical(targets - middle[:, 0])
    units = centres.new_tensor(
        [
            origin,
            0.8 / (typical(middle - origin) or math.inf),
            1.25 * (typical(centres - middle) or error),
        ]
    )
    if not (units.isfinite().all() and units[2] > 0 and 0 < error < math.inf):
        return None
    features = network_features(centres, units)[1].float().nan_to_num(0).numpy()
    residuals = ((targets - middle[:, 0]) / error).nan_to_num(0).clamp(-1e6, 1e6).float().numpy()
    ratio = float(units[2]) / error
    first, second = _train(
        np.pad(features, ((0, 0), (0, 1)), constant_values=1), residuals, ratio, folds, alpha
    )
    second[:, count] /= ratio

    def pool(networks: list[int]) -> Pool:
        layers = [torch.from_numpy(layer[networks]).flatten().double() for layer in (first, second)]
        return Pool(Method(NETWORK), torch.cat([units.double(), *layers]))

    return pool(list(range(NETWORKS))), [pool([fold] * NETWORKS) for fold in range(FOLDS)]


def _train(
    features: Array, residuals: Array, ratio: float, folds: Array, alpha: float
) -> list[Array]:
    """The last feature is 1. `ratio` turns a feature's unit into that of the residuals."""
    random, (points, width) = np.random.default_rng(0), features.shape
    first = random.standard_normal((NETWORKS, HIDDEN, width), np.float32) / np.float32(
        math.sqrt(width)
    )
    layers = [first, np.zeros((NETWORKS, width - 1, HIDDEN + 1), np.float32)]
    decays = [
        np.full(layer.shape[2], (_DECAY + _DECAY_WHEN_FEW / points) / points, np.float32)
        for layer in layers
    ]
    decays[0][-1], decays[1][-1] = 0, 0.1 / points
    all_rows = batches(folds != np.arange(NETWORKS)[:, None] % FOLDS, _BATCH, _STEPS)

    def gradients() -> list[Array]:
        rows = next(all_rows)
        found = _gradients(layers, features[rows].swapaxes(1, 2), residuals[rows], ratio, alpha)
        return [
            own + decay * layer for own, decay, layer in zip(found, decays, layers, strict=True)
        ]

    descend(layers, gradients, _STEPS, [_RATE] * len(layers))
    return layers


def _gradients(
    layers: list[Array], features: Array, residuals: Array, ratio: float, alpha: float
) -> list[Array]:
    first, second = layers
    hidden = np.concatenate([np.maximum(first @ features, 0), features[:, -1:]], 1)
    found = second @ hidden
    weights, gaps = softmax(found[:, :-2], 1), features[:, :-3] * np.float32(ratio)
    mean, scale = (weights * gaps).sum(1), np.exp(found[:, -1].clip(-REACH, REACH))
    errors = mean + found[:, -2] - residuals
    by_shift, by_scale = width_gradients(errors, scale, alpha)
    by_shift += _HUBER * (errors / scale).clip(-_KNEE, _KNEE) / errors.shape[1]
    by_logit = by_shift[:, None] * weights * (gaps - mean[:, None])
    pulls = np.concatenate([by_logit, by_shift[:, None], by_scale[:, None]], 1)
    back = (second.swapaxes(1, 2) @ pulls * (hidden > 0))[:, :-1]
    return [back @ features.swapaxes(1, 2), pulls @ hidden.swapaxes(1, 2)]
