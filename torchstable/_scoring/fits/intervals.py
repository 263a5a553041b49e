"""Fit a blend of regressors, and the shape of its interval, for a small mean width.

A model's factor repairs one that is too sure or too unsure of itself, and the sharpness says how
much more a surer model counts. The width follows the models' spread, their disagreement and the
level of the forecast, each as far as the points bear that out.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchstable._core.devices import probability_dtype
from torchstable._kernels.intervals.contract import split_shaped
from torchstable._kernels.intervals.pools import centres, spreads
from torchstable._kernels.rules.contract import SHAPED, Method, Pool
from torchstable._scoring.fits.base import FOLDS, LEARNED_BLEND, Array, Fitted, Mixture, typical
from torchstable._scoring.fits.descent import batches, descend, student_pull
from torchstable._scoring.fits.interval_blend import Blend, Points, Shape, Units, weights_of
from torchstable._scoring.fits.network import fit_network
from torchstable._scoring.fits.widths import log_width

SHARPNESS = 4.0

_STEPS, _BATCH = 40, 256
_LEAST_MISSES = 12
_FLOORS = 0.04, 0.3  # Added to the spread and the distance, as shares of their medians.
_MOST, _FARTHEST = 20.0, 1e100


def _each(*values: float | tuple[float, ...]) -> Shape:
    return Shape(*(np.reshape(own, (-1, 1)) for own in values))


# Even for true normal laws, the least mean width grows more slowly than the spread.
_EXPECTED = _each(0.0, SHARPNESS, (0.7, 0.0, 0.0), (0.0, 0.0))
_DOUBTS = _each(1.0, 2.0, (0.2, 0.05, 0.03), (0.1, 0.03))  # How far each may lie from that.
_TRUST = _each(1.5, 1.5, 0.5, 0.5)  # How much a point counts against those doubts.
# Only a power of the spread means the same at positions whose units differ.
_TRUST_IN_ANY_UNITS = _each(1.5, 1.5, (0.5, 0.0, 0.0), 0.0)
_RATES = _each(0.22, 0.22, 0.06, 0.06)


class IntervalProblem:
    """Fit 0 uses all points, and fit 1 + i leaves out fold i."""

    def __init__(
        self,
        score: str,
        outputs: Tensor,
        targets: Tensor,
        folds: Tensor,
        alpha: float,
        has_one_unit: bool,
    ) -> None:
        outputs, targets = outputs.cpu().to(probability_dtype(outputs)), targets.double()
        self._folds, self._targets, self._has_one_unit = folds.numpy(), targets, has_one_unit
        self._centres = centres(score, outputs)
        self._alpha = max(alpha, min(0.4, _LEAST_MISSES / len(targets)))
        self._origin = float(targets.median().nan_to_num(0, 0, 0))
        self._reach = typical(targets - self._origin)

        middles, claimed, answers = map(
            _tidy, (self._centres.T, spreads(score, outputs).T, targets)
        )
        is_used = self._folds != np.arange(-1, FOLDS)[:, None]
        with np.errstate(all="ignore"):
            logs = _log_factors(np.abs(middles - answers) / claimed, is_used, self._alpha)
            self._factors = np.exp(logs.clip(-_MOST, _MOST))[..., None]
            self._table = np.concatenate([middles, claimed, np.log(claimed), answers[None]])
            self._shape = self._fit(is_used)

    def pools(self) -> dict[str, Fitted]:
        whole, *without = self._pools(self._shape)
        found = {LEARNED_BLEND: (whole, without)}
        if self._has_one_unit and (
            network := fit_network(self._centres, self._targets, self._folds, self._alpha)
        ):
            found["network"] = network
        return found

    def mixtures(self) -> list[Mixture]:
        bias, sharpness, *_ = self._shape
        plain = self._shape._replace(bias=0 * bias, sharpness=0 * sharpness)
        return [self._mixture(self._shape), self._mixture(plain)]

    def _mixture(self, shape: Shape) -> Mixture:
        """Only the spread's part in the width is followed, since the rest is no mean of terms."""
        shape, points = Shape(*(part[:1] for part in shape)), self._points(self._table[None])
        (pool,) = self._pools(shape)
        assert pool.parameters is not None
        _, origins, _, slopes, *_ = split_shaped(pool.parameters)
        origin, power = float(origins[0]), float(slopes[0])
        terms = np.stack([points.centres - points.targets, points.spreads], 2)[0]

        def size(mixed: Array) -> float:
            with np.errstate(all="ignore"):
                return log_width(mixed[0], (mixed[1] - origin) ** power, self._alpha)

        return Mixture(pool, weights_of(points, shape)[0], terms, size)

    def _points(self, table: Array, fits: int = 1) -> Points:
        """Split columns [F, 3K + 1, n] of the table, which one look-up can gather."""
        factors, count = self._factors[:fits], self._factors.shape[1]
        middles, claimed, logs, answers = np.split(table, [count, 2 * count, 3 * count], 1)
        return Points(middles, claimed * factors, logs + np.log(factors), answers)

    def _pools(self, shape: Shape) -> list[Pool]:
        fits = len(shape.bias)
        with np.errstate(all="ignore"):
            units = self._units(Blend(self._points(self._table[None], fits), shape))
        gate = shape.bias, shape.sharpness, self._factors[:fits]
        law = units.origins, units.gains, shape.slopes, shape.shifts * units.error
        rows = np.concatenate([*gate, *law], 1)[..., 0]
        return [Pool(Method(SHAPED), torch.tensor(row, device="cpu")) for row in rows]

    def _units(self, blend: Blend) -> Units:
        """They follow the gate, since a sharper one has less spread and less disagreement."""
        sizes = np.concatenate([blend.summaries[:, :2], np.abs(blend.errors)], 1)
        middle = sizes.shape[2] // 2
        spread, distance, error = np.partition(sizes, middle)[..., middle].T
        # Models that differ by far less than their error do not disagree.
        units = np.stack([spread, distance + 0.01 * error, np.full_like(error, self._reach)], 1)
        origins = units * -np.array([*_FLOORS, 0]) * self._has_one_unit + [0, 0, self._origin]
        return Units(
            origins[..., None], np.where(units > 0, 1 / units, 0)[..., None], error[:, None, None]
        )

    def _fit(self, is_used: Array) -> Shape:
        (fits, count, _), used = self._factors.shape, is_used.sum(1)[:, None, None]
        all_rows = batches(is_used, min(is_used.shape[1], _BATCH), _STEPS)
        shape = Shape(
            np.zeros((fits, count, 1)), *(np.tile(x, (fits, 1, 1)) for x in _EXPECTED[1:])
        )
        trusts = _TRUST if self._has_one_unit else _TRUST_IN_ANY_UNITS

        def gradients() -> list[Array]:
            table = self._table.take(next(all_rows), 1).swapaxes(0, 1)
            blend = Blend(self._points(table, fits), shape)
            found = blend.gradients(self._units(blend), self._alpha)
            return [
                (np.nan_to_num(own) * used * trust).clip(-1e6, 1e6)
                + student_pull(value - expected, doubt)
                for own, trust, value, expected, doubt in zip(
                    found, trusts, shape, _EXPECTED, _DOUBTS, strict=True
                )
            ]

        descend(shape, gradients, _STEPS, _RATES)
        return shape


def _tidy(values: Tensor) -> Array:
    return values.double().nan_to_num(_FARTHEST).clamp(-_FARTHEST, _FARTHEST).contiguous().numpy()


def _log_factors(scores: Array, is_used: Array, alpha: float) -> Array:
    """Return the logs [F, K] of each model's mean score, centred, and shrunk as far as is noise."""
    # Outliers are missed whatever the gate is, so scores count only up to a rank.
    rank = math.ceil(scores.shape[1] * (1 - max(alpha, 0.05) / 2)) - 1
    scores = np.minimum(scores, np.partition(scores, rank)[:, rank, None])
    logs = np.log(
        np.maximum(is_used @ scores.T / np.maximum(is_used.sum(1, keepdims=True), 1), 1e-30)
    )
    logs -= logs.mean(1, keepdims=True)
    relative = scores / np.maximum(scores.mean(1, keepdims=True), 1e-30)
    noise = relative.var(0, ddof=1).mean() / scores.shape[1]
    return logs * np.maximum(0, 1 - 2 * noise / (logs.var(1, ddof=1, keepdims=True) + 1e-30))
