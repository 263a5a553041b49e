"""The learned blend of regressors, which also learns the shape of its interval.

The width follows the models' spread, their disagreement and the level of the forecast, each as far
as the auxiliary points bear that out.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchstable._core.arrays import Array
from torchstable._kernels.intervals.contract import (
    LAW_SIZE,
    LEAST_SCALE,
    LEVEL_REACH,
    LOG_SCALE_REACH,
)
from torchstable._kernels.rules.contract import SHAPED, Method
from torchstable._rules.base import FOLDS, AuxiliaryPoints
from torchstable._rules.fitting import (
    descend,
    minibatches,
    prior_gradient,
    softmax,
    typical_magnitude,
)
from torchstable._rules.interval_blend import USUAL_SHARPNESS, weigh_by_spread, weighted_mean
from torchstable._rules.objectives import Objective, objective_of
from torchstable._rules.pools import (
    LEARNED_BLEND,
    Fit,
    IntervalPool,
    Pool,
    Pooled,
    Rounding,
    WeightedMean,
    gate_among,
)
from torchstable._scores.intervals import RegressionScore, ScaledScore


@dataclasses.dataclass(frozen=True, eq=False)
class ShapedBlend(IntervalPool):
    """A blend that gives a mean and a scale, whatever the models' own score is.

    By the gate's weights, it takes three summaries of a point: the mean s of the spreads, the mean
    distance d of the centres from their mean, and that mean m. Each loses its origin and is
    multiplied by its gain. The features are log s, log d, and m clipped, which is the *level*. Then

        scale = exp(slopes . features)
        mean = m + lean * scale + tilt * level

    The parameters are the gate, the origins [3], the gains [3], the slopes [3], the lean and the
    tilt.
    """

    stored_name = SHAPED
    own_score = ScaledScore()
    is_favourite = True

    def parts(self, dtype: torch.dtype) -> tuple[Tensor, ...]:
        assert self.parameters is not None
        return self.parameters.to(dtype).split([len(self.parameters) - LAW_SIZE, 3, 3, 3, 1, 1])

    def combine(self, score: RegressionScore, outputs: Tensor) -> Pooled:
        gate, origins, gains, slopes, lean, tilt = self.parts(outputs.dtype)
        centres = score.centres(outputs)
        spreads, weights = weigh_by_spread(score, outputs, gate)
        # The mean stays in two parts, so that a large offset costs the features no digits.
        rough = weighted_mean(weights, centres)
        rest = weighted_mean(weights, centres - rough)
        distance = weighted_mean(weights, (centres - rough - rest).abs())

        widths = torch.cat([weighted_mean(weights, spreads), distance], 1)
        log_widths = ((widths - origins[:2]) * gains[:2]).clamp(min=LEAST_SCALE).log()
        level = ((rough - origins[2] + rest) * gains[2]).clamp(-LEVEL_REACH, LEVEL_REACH)
        log_scale = (torch.cat([log_widths, level], 1) * slopes).sum(1, keepdim=True)
        scale = log_scale.clamp(-LOG_SCALE_REACH, LOG_SCALE_REACH).exp()
        shift = rest + lean * scale + tilt * level

        through_weights = distance * (1 + (tilt * gains[2]).abs())
        rounding = Rounding(
            base=rough[..., None],
            shift=shift[..., None],
            sensitivity=through_weights + (lean * scale).abs() + (tilt * level).abs(),
            magnitude=weighted_mean(weights, centres.abs()),
        )
        return Pooled(torch.stack([rough + shift, scale], -1), rounding)

    def method(self) -> Method:
        return Method(SHAPED, self.index)

    def among(self, models: tuple[int, ...]) -> Self:
        """Return the same blend of only these of its models."""
        gate, *shape = self.parts(torch.float64)
        parameters = torch.cat([gate_among(gate, models), *shape])
        return dataclasses.replace(self, models=models, parameters=parameters)

    @classmethod
    def fit(cls, points: AuxiliaryPoints) -> Fit:
        return _ShapedBlendFit(points)


class Learned(NamedTuple):
    """The parameters that descent moves, each [F, m, 1].

    `shifts` holds the lean and the tilt, and `floors` the logs of factors on the two _FLOORS.
    """

    biases: Array
    sharpness: Array
    slopes: Array
    shifts: Array
    floors: Array


def _by_parameter(**values: float | tuple[float, ...]) -> Learned:
    return Learned(
        **{name: np.reshape(value, (-1, 1)).astype(float) for name, value in values.items()}
    )


class _Prior(NamedTuple):
    """Where the parameters start, how far they may well go, and how much one point counts."""

    centres: Learned
    scales: Learned
    point_weights: Learned

    @staticmethod
    def of(points: AuxiliaryPoints) -> "_Prior":
        slopes, slope_scales, gate_weight = objective_of(points).prior
        # At positions whose units differ, only a power of the spread means the same everywhere.
        weight = _POINT_WEIGHT if points.has_one_unit else 0.0
        slopes = slopes if points.has_one_unit else (slopes[0], 0.0, 0.0)
        return _Prior(
            _by_parameter(
                biases=0.0, sharpness=USUAL_SHARPNESS, slopes=slopes, shifts=(0, 0), floors=(0, 0)
            ),
            _by_parameter(
                biases=1.0,
                sharpness=2.0,
                slopes=slope_scales,
                shifts=(0.1, 0.03),
                floors=1.0,
            ),
            _by_parameter(
                biases=gate_weight,
                sharpness=gate_weight,
                slopes=(_POINT_WEIGHT, weight, weight),
                shifts=weight,
                floors=weight,
            ),
        )


_POINT_WEIGHT = 0.5
_RATES = _by_parameter(biases=0.22, sharpness=0.22, slopes=0.06, shifts=0.06, floors=0.2)
_STEPS, _BATCH = 40, 256
_FLOORS = 0.04, 0.3  # These are added to the spread and the distance, as shares of their medians.
# A width that grew faster than the spread or the distance would explode at a wild forecast.
_STEEPEST = 1.0
_SHRINKAGE = 2.0  # Differences between the factors count beyond this multiple of their noise.
_LARGEST_LOG_FACTOR = 20.0
_LARGEST_VALUE = 1e100


class Forecasts(NamedTuple):
    """The points of F fits, each [F, K, n], or [F, 1, n] for the targets.

    The spreads include their factors.
    """

    centres: Array
    spreads: Array
    log_spreads: Array
    targets: Array

    def weights(self, learned: Learned) -> Array:
        return softmax(learned.biases - learned.sharpness * self.log_spreads, 1)


class Units(NamedTuple):
    """The summaries' origins and gains [F, 3, 1], and the typical error [F, 1, 1].

    The shifts are learned in units of that error.
    """

    origins: Array
    gains: Array
    error: Array


class ForwardPass:
    """`ShapedBlend.combine` in NumPy, with what its gradients need.

    Attributes:
        summaries: The spread, the distance and the mean, [F, 3, n].
        errors: Those of the mean, [F, 1, n].
    """

    def __init__(self, forecasts: Forecasts, learned: Learned) -> None:
        self._forecasts = forecasts
        self._learned = learned
        self._weights = forecasts.weights(learned)
        mean = self._mean(forecasts.centres)
        self._gaps = forecasts.centres - mean
        self._distances = np.abs(self._gaps)
        self.summaries = np.concatenate(
            [self._mean(forecasts.spreads), self._mean(self._distances), mean], 1
        )
        self.errors = mean - forecasts.targets

    def gradients(self, units: Units, objective: Objective, alpha: float) -> Learned:
        """Return the objective's gradients, with the gains held still.

        A name such as `by_error` is the gradient of the loss in that quantity.
        """
        slopes = self._learned.slopes
        shifts = self._learned.shifts * units.error
        moved = (self.summaries - units.origins) * units.gains
        widths = np.maximum(moved[:, :2], LEAST_SCALE)
        level = moved[:, 2:].clip(-LEVEL_REACH, LEVEL_REACH)
        features = np.concatenate([np.log(widths), level], 1)
        log_scales = (slopes * features).sum(1, keepdims=True)
        scales = np.exp(log_scales.clip(-LOG_SCALE_REACH, LOG_SCALE_REACH))
        scale_and_level = np.concatenate([scales, level], 1)
        errors = self.errors + (shifts * scale_and_level).sum(1, keepdims=True)

        by_error, by_log_scale = objective.gradients(errors, scales, alpha)
        by_log_scale += by_error * shifts[:, :1] * scales
        by_feature = by_log_scale * slopes
        by_feature[:, 2:] += by_error * shifts[:, 1:]
        feature_per_summary = np.concatenate([1 / widths, level == moved[:, 2:]], 1) * units.gains
        by_summary = by_feature * feature_per_summary
        by_spread, by_distance, by_mean = np.split(by_summary, 3, 1)
        by_mean = by_mean + by_error - by_distance * self._mean(np.sign(self._gaps))
        by_logit = self._weights * (
            by_spread * (self._forecasts.spreads - self.summaries[:, :1])
            + by_distance * (self._distances - self.summaries[:, 1:2])
            + by_mean * self._gaps
        )
        return Learned(
            biases=by_logit.sum(2, keepdims=True),
            sharpness=-(by_logit * self._forecasts.log_spreads).sum((1, 2), keepdims=True),
            slopes=(by_log_scale * features).sum(2, keepdims=True),
            shifts=(by_error * scale_and_level).sum(2, keepdims=True) * units.error,
            floors=-(by_summary * units.origins)[:, :2].sum(2, keepdims=True),
        )

    def _mean(self, terms: Array) -> Array:
        return (self._weights * terms).sum(1, keepdims=True)


class _ShapedBlendFit(Fit):
    """Fit 0 uses all points, and fit 1 + i leaves out fold i."""

    def __init__(self, points: AuxiliaryPoints) -> None:
        score = points.score
        assert isinstance(score, RegressionScore)
        outputs = score.prepare(points.outputs.cpu())
        targets = points.targets.double()
        self._points = points
        self._objective = objective_of(points)
        self._alpha = points.alpha
        self._level_origin = float(targets.median().nan_to_num(0, 0, 0))
        self._level_unit = typical_magnitude(targets - self._level_origin)

        centres = _finite_array(score.centres(outputs).T)
        spreads = _finite_array(score.spreads(outputs).T)
        answers = _finite_array(targets)
        is_used = points.folds().numpy() != np.arange(-1, FOLDS)[:, None]
        with np.errstate(all="ignore"):
            logs = _log_factors(np.abs(centres - answers) / spreads, is_used, self._alpha)
            self._factors = np.exp(logs.clip(-_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR))[..., None]
            # With all columns in one table, a minibatch is one look-up.
            self._table = np.concatenate([centres, spreads, np.log(spreads), answers[None]])
            self._learned = self._descend(is_used)
        self.pool, *self._without_folds = self._pools(self._learned)

    def without_folds(self) -> list[Pool]:
        return list(self._without_folds)

    def weighted_mean(self) -> WeightedMean:
        """Follow only the spread's part in the width, since the rest is not a mean of terms."""
        learned = Learned(*(part[:1] for part in self._learned))
        forecasts = self._forecasts(self._table[None], fits=1)
        (pool,) = self._pools(learned)
        _, origins, _, slopes, _, _ = pool.parts(torch.float64)
        origin, slope = float(origins[0]), float(slopes[0])

        def log_size(mean: Array) -> float:
            errors, spreads = mean
            with np.errstate(all="ignore"):
                return self._objective.log_loss(errors, (spreads - origin) ** slope, self._alpha)

        terms = np.stack([forecasts.centres - forecasts.targets, forecasts.spreads], 2)
        return WeightedMean(forecasts.weights(learned)[0], terms[0], log_size, pool.among)

    def _descend(self, is_used: Array) -> Learned:
        fits, count, _ = self._factors.shape
        points_used = is_used.sum(1)[:, None, None]
        all_rows = minibatches(is_used, min(is_used.shape[1], _BATCH), _STEPS)
        prior = _Prior.of(self._points)
        learned = Learned(*(np.tile(centre, (fits, 1, 1)) for centre in prior.centres))
        learned = learned._replace(biases=np.zeros((fits, count, 1)))

        def gradients() -> list[Array]:
            learned.slopes.clip(max=_STEEPEST, out=learned.slopes)
            table = self._table.take(next(all_rows), 1).swapaxes(0, 1)
            forward = ForwardPass(self._forecasts(table, fits), learned)
            of_loss = forward.gradients(self._units(forward, learned), self._objective, self._alpha)
            return [
                (np.nan_to_num(gradient) * points_used * weight).clip(-1e6, 1e6)
                + prior_gradient(value - centre, scale)
                for gradient, value, centre, scale, weight in zip(
                    of_loss, learned, *prior, strict=True
                )
            ]

        descend(learned, gradients, _STEPS, _RATES)
        return learned._replace(slopes=learned.slopes.clip(max=_STEEPEST))

    def _forecasts(self, table: Array, fits: int) -> Forecasts:
        """Split rows [F, 3K + 1, n] of the table, and apply the first `fits` fits' factors."""
        factors = self._factors[:fits]
        count = factors.shape[1]
        centres, spreads, log_spreads, targets = np.split(table, [count, 2 * count, 3 * count], 1)
        return Forecasts(centres, spreads * factors, log_spreads + np.log(factors), targets)

    def _units(self, forward: ForwardPass, learned: Learned) -> Units:
        """The units follow the gate, since a sharper one has less spread and less disagreement."""
        sizes = np.concatenate([forward.summaries[:, :2], np.abs(forward.errors)], 1)
        middle, high = sizes.shape[2] // 2, sizes.shape[2] * 9 // 10
        sizes = np.sort(sizes)
        # The median alone would be 0 where most forecasts and targets are, as with rainfall.
        spread, distance, error = np.maximum(sizes[..., middle], 0.1 * sizes[..., high]).T
        # Models that differ by far less than their error do not disagree.
        distance = distance + 0.01 * error
        units = np.stack([spread, distance, np.full_like(error, self._level_unit)], 1)
        floors = units * np.array([*_FLOORS, 0]) * self._points.has_one_unit
        floors[:, :2] *= np.exp(learned.floors[..., 0])
        origins = np.array([0, 0, self._level_origin]) - floors
        gains = np.where(units > 0, 1 / units, 0)
        return Units(origins[..., None], gains[..., None], error[:, None, None])

    def _pools(self, learned: Learned) -> list[ShapedBlend]:
        fits = len(learned.biases)
        with np.errstate(all="ignore"):
            forward = ForwardPass(self._forecasts(self._table[None], fits), learned)
            units = self._units(forward, learned)
        gate = learned.biases, learned.sharpness, self._factors[:fits]
        shape = units.origins, units.gains, learned.slopes, learned.shifts * units.error
        models, index = self._points.models, self._points.pool_index
        return [
            ShapedBlend(LEARNED_BLEND, models, index, torch.tensor(row, device="cpu"))
            for row in np.concatenate([*gate, *shape], 1)[..., 0]
        ]


def _finite_array(values: Tensor) -> Array:
    finite = values.double().nan_to_num(_LARGEST_VALUE).clamp(-_LARGEST_VALUE, _LARGEST_VALUE)
    return finite.contiguous().numpy()


def _log_factors(scores: Array, is_used: Array, alpha: float) -> Array:
    """Return the log [F, K] of each model's mean score [K, n], relative to the other models'.

    The differences are shrunk by the share of them that noise would explain.
    """
    # Outliers are missed whatever the gate is, so scores count only up to a rank.
    rank = math.ceil(scores.shape[1] * (1 - max(alpha, 0.05) / 2)) - 1
    scores = np.minimum(scores, np.partition(scores, rank)[:, rank, None])
    means = is_used @ scores.T / np.maximum(is_used.sum(1, keepdims=True), 1)
    logs = np.log(np.maximum(means, 1e-30))
    logs -= logs.mean(1, keepdims=True)
    relative = scores / np.maximum(scores.mean(1, keepdims=True), 1e-30)
    noise = relative.var(0, ddof=1).mean() / scores.shape[1]
    return logs * np.maximum(
        0, 1 - _SHRINKAGE * noise / (logs.var(1, ddof=1, keepdims=True) + 1e-30)
    )
