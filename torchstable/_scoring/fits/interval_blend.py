"""A shaped blend of regressors, and the gradient of its mean width.

`intervals.contract.split_shaped` describes the blend. Arrays hold F fits at once.
"""

from typing import NamedTuple

import numpy as np

from torchstable._kernels.intervals.contract import LEAST_SCALE, LEVEL_REACH, LOG_SCALE_REACH
from torchstable._scoring.fits.base import Array
from torchstable._scoring.fits.descent import softmax
from torchstable._scoring.fits.widths import width_gradients


class Points(NamedTuple):
    """Each is [F, K, n], or [F, 1, n] for the targets. Spreads include their factors."""

    centres: Array
    spreads: Array
    log_spreads: Array
    targets: Array


class Shape(NamedTuple):
    """What is fitted. Each is [F, m, 1], and `shifts` holds the lean and the tilt."""

    bias: Array
    sharpness: Array
    slopes: Array
    shifts: Array


class Units(NamedTuple):
    """The features' origins and gains [F, 3, 1], and the unit [F, 1, 1] of the shifts."""

    origins: Array
    gains: Array
    error: Array


class Blend:
    """The points under a gate. `summaries` [F, 3, n] are the spread, the distance and the mean."""

    def __init__(self, points: Points, shape: Shape) -> None:
        self._points, self._shape = points, shape
        self._weights = weights_of(points, shape)
        mean = self._mean(points.centres)
        self._gaps = points.centres - mean
        self._distances = np.abs(self._gaps)
        self.summaries = np.concatenate(
            [self._mean(points.spreads), self._mean(self._distances), mean], 1
        )
        self.errors = mean - points.targets

    def gradients(self, units: Units, alpha: float) -> Shape:
        """Return those of `log_width`, with the units held still."""
        slopes, shifts = self._shape.slopes, self._shape.shifts * units.error
        moved = (self.summaries - units.origins) * units.gains
        positive, level = (
            np.maximum(moved[:, :2], LEAST_SCALE),
            moved[:, 2:].clip(-LEVEL_REACH, LEVEL_REACH),
        )
        features = np.concatenate([np.log(positive), level], 1)
        scales = np.exp(
            (slopes * features).sum(1, keepdims=True).clip(-LOG_SCALE_REACH, LOG_SCALE_REACH)
        )
        shifted = np.concatenate([scales, level], 1)
        errors = self.errors + (shifts * shifted).sum(1, keepdims=True)
        by_error, by_log_scale = width_gradients(errors, scales, alpha)

        by_log_scale += by_error * shifts[:, :1] * scales
        by_feature = by_log_scale * slopes
        by_feature[:, 2:] += by_error * shifts[:, 1:]
        steepness = np.concatenate([1 / positive, level == moved[:, 2:]], 1) * units.gains
        by_spread, by_distance, by_mean = np.split(by_feature * steepness, 3, 1)
        by_mean = by_mean + by_error - by_distance * self._mean(np.sign(self._gaps))
        by_logit = self._weights * (
            by_spread * (self._points.spreads - self.summaries[:, :1])
            + by_distance * (self._distances - self.summaries[:, 1:2])
            + by_mean * self._gaps
        )
        return Shape(
            by_logit.sum(2, keepdims=True),
            -(by_logit * self._points.log_spreads).sum((1, 2), keepdims=True),
            (by_log_scale * features).sum(2, keepdims=True),
            (by_error * shifted).sum(2, keepdims=True) * units.error,
        )

    def _mean(self, terms: Array) -> Array:
        return (self._weights * terms).sum(1, keepdims=True)


def weights_of(points: Points, shape: Shape) -> Array:
    return softmax(shape.bias - shape.sharpness * points.log_spreads, 1)
