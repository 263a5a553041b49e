"""What every implementation of the interval operators agrees on. See also `rules.contract`.

`SCORES` defines each score and its interval, in float32 or float64, with no fused multiply-add. An
interval whose width is NaN becomes everything. A selector sees the widths, with empty intervals
last. For "absolute" it sees twice the threshold, so that rounding does not part equal widths. A
head returns an empty interval as one of width 0, at its middle.

In a row with no interval of finite width, `ranks_half_lines` makes a half-line's size its upper
bound, or minus its lower one.

A model's spread is 1, its scale, or the distance between its quantiles, times its factor. Its
weight in a BLEND is exp(bias) / spread ** sharpness. A blend is the weighted mean of the outputs,
with the spread as the scale, and its interval is wider by ROUNDING units in the last place of those
outputs.

MEDIAN is each column's median, and NaN if any entry is. SHAPED and NETWORK give a mean and a scale
for the "scaled" score, whatever the models' own is, with the same widening: see `split_shaped` and
`split_network`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstable.scores import IntervalScore

COLUMNS = {"absolute": 1, "scaled": 2, "cqr": 2}

LEAST_SCALE = 1e-19  # A residual divided by this still fits in float32.
LEAST_WEIGHT = 1e-30  # A model with less is left out, whatever it predicts.
ROUNDING = 2

MOST_POOLED = 64  # The most candidates of a median or a network.
NETWORKS, HIDDEN = 4, 16
REACH = 8.0  # A network's features and log scales are clipped to this.
LEAST_SPREAD = 0.04

LAW_SIZE = 11
LEVEL_REACH, LOG_SCALE_REACH = 3.0, 40.0


class Bounds(NamedTuple):
    """Only the reference takes an `IntervalScore` in place of a score's name."""

    score: str
    ranks_half_lines: bool = True


def shaped_size(count: int) -> int:
    return 2 * count + 1 + LAW_SIZE


def split_shaped(parameters: Tensor) -> tuple[Tensor, ...]:
    """Return a blend's gate, the origins, gains and slopes [3] of its features, a lean and a tilt.

    By the gate's weights, take the mean s of the spreads, the mean m of the centres, and their mean
    distance d from m. Each of (s, d, m) loses its origin and is multiplied by its gain. The
    features are the logs of the first two, from LEAST_SCALE up, and the third within LEVEL_REACH,
    which is the level. The log scale is slopes . features, within LOG_SCALE_REACH. The mean is
    m + lean * scale + tilt * level.
    """
    return parameters.split([len(parameters) - LAW_SIZE, 3, 3, 3, 1, 1])


def network_size(count: int) -> int:
    return 3 + NETWORKS * (HIDDEN * (count + 3) + (count + 2) * (HIDDEN + 1))


def split_network(parameters: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return (origin, gain, unit), and the two layers [NETWORKS, outputs, inputs + 1].

    With m the centres' median and d_k = (centre_k - m) / unit, the K + 2 features are the d_k,
    (m - origin) * gain and log(mean |d_k| + LEAST_SPREAD), each clipped before it is used. A
    layer's last column is its bias, and a ReLU lies between the two. The K + 2 outputs are the
    logits of weights w, a shift and a log scale. Averaged over the networks, the mean is m + unit *
    (w . d + shift), and the scale is e to the clipped log scale.
    """
    middle = 3 + NETWORKS * HIDDEN * (count + 3)
    first, second = parameters[3:middle], parameters[middle:]
    return (
        parameters[:3],
        first.reshape(NETWORKS, HIDDEN, -1),
        second.reshape(NETWORKS, count + 2, -1),
    )


def scale(predictions: Tensor) -> Tensor:
    return predictions[..., 1].clamp(min=LEAST_SCALE)


def _absolute_score(predictions: Tensor, targets: Tensor) -> Tensor:
    return (targets - predictions[..., 0]).abs()


def _absolute_interval(predictions: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
    return predictions[..., 0] - thresholds, predictions[..., 0] + thresholds


def _scaled_score(predictions: Tensor, targets: Tensor) -> Tensor:
    return _absolute_score(predictions, targets) / scale(predictions)


def _scaled_interval(predictions: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
    return _absolute_interval(predictions, thresholds * scale(predictions))


def _cqr_score(predictions: Tensor, targets: Tensor) -> Tensor:
    return torch.maximum(predictions[..., 0] - targets, targets - predictions[..., 1])


def _cqr_interval(predictions: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
    return predictions[..., 0] - thresholds, predictions[..., 1] + thresholds


SCORES = {
    "absolute": IntervalScore(_absolute_score, _absolute_interval, 1),
    "scaled": IntervalScore(_scaled_score, _scaled_interval, 2),
    "cqr": IntervalScore(_cqr_score, _cqr_interval, 2),
}
