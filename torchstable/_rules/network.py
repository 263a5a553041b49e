"""Small networks that learn from the forecasts where each model is right, and how wide to be.

Each network is trained without one fold of the auxiliary points, and the pool is their average.
"""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torchstable._core.arrays import Array
from torchstable._core.rowwise import in_chunks
from torchstable._kernels.intervals.contract import (
    HIDDEN,
    LEAST_SPREAD,
    MOST_POOLED,
    NETWORKS,
    REACH,
)
from torchstable._kernels.rules.contract import NETWORK, Method
from torchstable._rules.base import FOLDS, AuxiliaryPoints
from torchstable._rules.fitting import (
    descend,
    minibatches,
    softmax,
    typical_magnitude,
)
from torchstable._rules.median import median_of_models
from torchstable._rules.objectives import Objective, objective_of
from torchstable._rules.pools import Fit, IntervalPool, Pool, Pooled, Rounding
from torchstable._scores.intervals import RegressionScore, ScaledScore

_STEPS, _RATE, _BATCH = 120, 0.05, 64
# A little of the Huber loss lets the worst misses count too.
_HUBER_WEIGHT, _HUBER_KNEE = 0.2, 1.5
_DECAY = 4000.0  # With n points, the weight decay is this over n squared.


@dataclasses.dataclass(frozen=True, eq=False)
class Network(IntervalPool):
    """Networks with one hidden layer, which give a mean and a scale whatever the models' score is.

    With m the median of the centres, and the gaps d = (centres - m) / unit, the K + 2 features are
    the gaps, the level (m - origin) * gain, and the log of the mean gap. The K + 2 outputs are the
    logits of weights w, a shift and a log scale. Averaged over the networks,

        mean = m + unit * (w . d + shift)
        scale = exp(log scale)

    The parameters are (origin, gain, unit), and then the two layers, each [NETWORKS, outputs,
    inputs + 1] with the biases in the last column.
    """

    stored_name = NETWORK
    own_score = ScaledScore()

    def combine(self, score: RegressionScore, outputs: Tensor) -> Pooled:
        assert self.parameters is not None
        count = outputs.shape[1]
        parameters = self.parameters.to(outputs.dtype)
        end_of_first = 3 + NETWORKS * HIDDEN * (count + 3)
        first = parameters[3:end_of_first].reshape(NETWORKS, HIDDEN, -1)
        second = parameters[end_of_first:].reshape(NETWORKS, count + 2, -1)
        unit = parameters[2]
        median, features = network_features(score.centres(outputs), parameters[:3])

        def move_and_scale(features: Tensor) -> Tensor:
            inputs = features.T.contiguous()[None]
            found = _layer(_layer(inputs, first).relu(), second)
            moves = (found[:, :count].softmax(1) * inputs[:, :count]).sum(1) + found[:, count]
            log_scales = found[:, -1].clamp(-REACH, REACH)
            return torch.stack([moves.mean(0), log_scales.mean(0).exp()], -1)

        # Chunks are sized for one network. In smaller ones, the calls would take most of the time.
        move, scale = in_chunks(move_and_scale, features, row_cost=first[0].numel()).split(1, -1)
        shift = unit * move
        mean = median + shift
        widest_gap = features[:, :count].abs().amax(1, keepdim=True)
        rounding = Rounding(
            base=median[..., None],
            shift=shift[..., None],
            sensitivity=unit * (1 + move.abs() + widest_gap),
            magnitude=mean.abs(),
        )
        return Pooled(torch.stack([mean, scale], -1), rounding)

    def method(self) -> Method:
        return Method(NETWORK, self.index)

    @classmethod
    def fit(cls, points: AuxiliaryPoints) -> Fit | None:
        score = points.score
        assert isinstance(score, RegressionScore)
        if len(points.models) > MOST_POOLED or not points.has_one_unit:
            return None
        centres = score.centres(score.prepare(points.outputs.cpu()))
        median = median_of_models(centres).double()
        residuals = points.targets.double() - median[:, 0]
        error = typical_magnitude(residuals)
        origin = float(median.median())
        gain = 0.8 / (typical_magnitude(median - origin) or math.inf)
        unit = 1.25 * (typical_magnitude(centres - median) or error)
        units = centres.new_tensor([origin, gain, unit])
        if not (units.isfinite().all() and units[2] > 0 and 0 < error < math.inf):
            return None  # There is nothing to learn from.

        features = network_features(centres, units)[1].float().nan_to_num(0).numpy()
        features = np.pad(features, ((0, 0), (0, 1)), constant_values=1)
        residuals = (residuals / error).nan_to_num(0).clamp(-1e6, 1e6).float()
        unit_in_errors = float(units[2]) / error
        layers = _train(features, residuals.numpy(), unit_in_errors, points)
        layers[1][:, len(points.models)] /= unit_in_errors  # The shift was learned in errors.
        _cap_scales_(layers, features)
        return _NetworkFit(points, units, layers)


def network_features(centres: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
    """Return the median [n, 1] of centres [n, K], and the features [n, K + 2]."""
    median = median_of_models(centres)
    gaps = ((centres - median) / units[2]).clamp(-REACH, REACH)
    level = ((median - units[0]) * units[1]).clamp(-REACH, REACH)
    log_gap = (gaps.abs().mean(1, keepdim=True) + LEAST_SPREAD).log()
    return median, torch.cat([gaps, level, log_gap], 1)


def _layer(inputs: Tensor, weights: Tensor) -> Tensor:
    """Apply a layer to inputs [NETWORKS or 1, features, n], which have the points last for speed.

    This is no matrix product, since one could run in TF32 or under autocast.
    """
    return (weights[..., :-1, None] * inputs[:, None]).sum(2) + weights[..., -1:]


class _NetworkFit(Fit):
    def __init__(self, points: AuxiliaryPoints, units: Tensor, layers: list[Array]) -> None:
        self._points = points
        self._units = units
        self._layers = layers
        self.pool = self._average_of(list(range(NETWORKS)))

    def without_folds(self) -> list[Pool]:
        return [self._average_of([fold] * NETWORKS) for fold in range(FOLDS)]

    def _average_of(self, networks: list[int]) -> Network:
        layers = [torch.from_numpy(layer[networks]).flatten().double() for layer in self._layers]
        parameters = torch.cat([self._units.double(), *layers])
        return Network("network", self._points.models, self._points.pool_index, parameters)


def _train(
    features: Array, residuals: Array, unit_in_errors: float, points: AuxiliaryPoints
) -> list[Array]:
    """Return the two layers. The last feature is 1, and the residuals are in typical errors."""
    count, width = features.shape
    objective = objective_of(points)
    first = np.random.default_rng(0).standard_normal((NETWORKS, HIDDEN, width), np.float32)
    first /= np.float32(math.sqrt(width))
    layers = [first, np.zeros((NETWORKS, width - 1, HIDDEN + 1), np.float32)]

    decays = [np.full(layer.shape[2], _DECAY / count**2, np.float32) for layer in layers]
    decays[0][-1] = decays[1][-1] = 0  # The biases do not decay.
    is_used = points.folds().numpy() != np.arange(NETWORKS)[:, None] % FOLDS
    all_rows = minibatches(is_used, _BATCH, _STEPS)

    def with_decay() -> list[Array]:
        rows = next(all_rows)
        inputs = features[rows].swapaxes(1, 2)
        found = layer_gradients(
            layers, inputs, residuals[rows], unit_in_errors, objective, points.alpha
        )
        return [
            gradient + decay * layer
            for gradient, decay, layer in zip(found, decays, layers, strict=True)
        ]

    descend(layers, with_decay, _STEPS, [_RATE] * len(layers))
    return layers


def _cap_scales_(layers: list[Array], features: Array) -> None:
    """Raise all log scales alike, until the largest on these points is at the clip.

    The threshold takes that factor out again. Otherwise a scale grows exponentially outside the
    points' range, and one unusual forecast gets an interval a thousand times too wide.
    """
    first, second = layers
    hidden = np.maximum(first @ features.T, 0)
    log_scales = second[:, -1:, :-1] @ hidden + second[:, -1:, -1:]
    second[:, -1, -1] += REACH - log_scales.max()


def layer_gradients(
    layers: list[Array],
    features: Array,
    residuals: Array,
    unit_in_errors: float,
    objective: Objective,
    alpha: float,
) -> list[Array]:
    """Return the gradients of the objective plus the Huber loss, for features [F, K + 3, n].

    A name such as `by_shift` is the gradient of the loss in that quantity.
    """
    first, second = layers
    hidden = np.concatenate([np.maximum(first @ features, 0), features[:, -1:]], 1)
    found = second @ hidden
    weights = softmax(found[:, :-2], 1)
    gaps = features[:, :-3] * np.float32(unit_in_errors)
    mean = (weights * gaps).sum(1)
    scale = np.exp(found[:, -1].clip(-REACH, REACH))
    errors = mean + found[:, -2] - residuals

    by_shift, by_log_scale = objective.gradients(errors, scale, alpha)
    by_shift += _HUBER_WEIGHT * (errors / scale).clip(-_HUBER_KNEE, _HUBER_KNEE) / errors.shape[1]
    by_logit = by_shift[:, None] * weights * (gaps - mean[:, None])
    by_output = np.concatenate([by_logit, by_shift[:, None], by_log_scale[:, None]], 1)
    by_hidden = (second.swapaxes(1, 2) @ by_output * (hidden > 0))[:, :-1]
    return [by_hidden @ features.swapaxes(1, 2), by_output @ hidden.swapaxes(1, 2)]
