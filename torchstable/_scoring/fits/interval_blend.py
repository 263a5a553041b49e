"""The mean width of a shaped blend near one level, and its gradient.

`intervals.contract.split_shaped` describes the blend. Arrays hold F fits at once.
"""

from typing import NamedTuple

import numpy as np

from torchstable._kernels.intervals.contract import LEAST_SCALE, LEVEL_REACH, LOG_SCALE_REACH
from torchstable._scoring.fits.base import Array, rank_weights, softmax


class Points(NamedTuple):
    """Centres [K, n], spreads [F, K, n] times their factors, the logs of those, and targets [n]."""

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
        self.weights = softmax(shape.bias - shape.sharpness * points.log_spreads, 1)
        mean = self._mean(points.centres)
        self._gaps = points.centres - mean
        self._distances = np.abs(self._gaps)
        self.summaries = np.concatenate(
            [self._mean(points.spreads), self._mean(self._distances), mean], 1
        )
        self.errors = mean - points.targets

    def gradients(self, units: Units, is_used: Array, alpha: float) -> Shape:
        """Return those of `log_width`, over the points that each fit uses [F, 1, n]."""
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
        scores = np.abs(errors) / scales

        near, widths = _near_threshold(scores, is_used, alpha), is_used * scales
        near /= _total(near * scores)
        by_error = near * np.sign(errors) / scales
        by_log_scale = widths / _total(widths) - near * scores + by_error * shifts[:, :1] * scales
        by_feature = by_log_scale * slopes
        by_feature[:, 2:] += by_error * shifts[:, 1:]
        steepness = np.concatenate([1 / positive, level == moved[:, 2:]], 1) * units.gains
        by_spread, by_distance, by_mean = np.split(by_feature * steepness, 3, 1)
        by_mean = by_mean + by_error - by_distance * self._mean(np.sign(self._gaps))
        by_logit = self.weights * (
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
        return (self.weights * terms).sum(1, keepdims=True)


def log_width(errors: Array, scales: Array, alpha: float) -> float:
    """Return the log of the mean half-width, with a smooth stand-in for the threshold."""
    weights = rank_weights(len(errors), alpha)
    threshold = np.sort(np.abs(errors) / scales)[::-1] @ weights
    return float(np.log(threshold * scales.mean()))


def _near_threshold(scores: Array, is_used: Array, alpha: float) -> Array:
    """Return each point's weight in the stand-in for the threshold."""
    near = np.zeros_like(scores)
    for fit, (own, used) in enumerate(zip(scores[:, 0], is_used[:, 0], strict=True)):
        rows = np.flatnonzero(used)
        near[fit, 0, rows[np.argsort(-own[rows])]] = rank_weights(len(rows), alpha)
    return near


def _total(values: Array) -> Array:
    return np.maximum(values.sum(2, keepdims=True), 1e-300)
