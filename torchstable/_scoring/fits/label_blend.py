"""The mean size of a blend's label sets near one level, and the way to shrink it.

Arrays are [F, K, m, n], for F fits, K models, m classes and n points. Class 0 is the label, and
`counts` [m, 1] says how many classes each stands for. A set always holds its top class.
"""

from typing import NamedTuple

import numpy as np

from torchstable._scoring.fits.base import Array
from torchstable._scoring.fits.descent import softmax
from torchstable._scoring.fits.quantiles import by_rank

_LEVELS = np.array([0.4, 0.7, 1, 1.4, 2.5])  # At which sizes are compared, as factors of alpha.
_LEAST_LEAD, _TINY = -60, 1e-30
_STEEPEST = 6  # The most that the log rate may rise over one width of the band.


class Gates(NamedTuple):
    """What is fitted. Factors are logarithms."""

    bias: Array
    sharpness: Array
    own_factor: Array
    common_factor: Array


class Blend:
    """`logs` [F, 1, m, n] are the blend's log chances, from each model's leads over its top."""

    def __init__(self, leads: Array, counts: Array, gates: Gates, powers: Array) -> None:
        self._gates, self._powers = gates, powers
        self._scaled = np.maximum(
            leads * np.exp(gates.own_factor + gates.common_factor), _LEAST_LEAD
        )
        each = np.exp(self._scaled) * counts
        totals = each.sum(2, keepdims=True) + 1e-6
        self._means = _dot(each, self._scaled) / totals
        self._tops = -np.log(totals)
        self.weights = softmax(gates.bias + gates.sharpness * self._tops, 1)
        self.roots = np.exp((self._scaled + self._tops) * powers)
        self._terms = self.weights * self.roots
        self._mixed = self._terms.sum(1, keepdims=True) + _TINY
        logs = np.log(self._mixed) / powers
        raised = np.exp(logs) * counts
        total = raised.sum(2, keepdims=True) + _TINY
        self.logs, self._masses = logs - np.log(total), raised / total

    def gradients(self, pulls: Array) -> Gates:
        """Return the gradients of a loss, given those in the logarithms of the chances."""
        pulls = pulls - pulls.sum(2, keepdims=True) * self._masses
        by_model = self._terms * (pulls / self._mixed)
        by_weight = by_model.sum(2, keepdims=True) / self._powers
        by_top = by_weight * (self._gates.sharpness + self._powers)
        by_factor = (_dot(by_model, self._scaled) - by_top * self._means).sum(3, keepdims=True)
        return Gates(
            by_weight.sum(3, keepdims=True),
            (by_weight * self._tops).sum((1, 3), keepdims=True),
            by_factor,
            by_factor.sum(1, keepdims=True),
        )


class Band:
    """The classes whose chances lie near the threshold, for only they decide a set's size.

    There, the rate at which classes are the label is fitted as a power of their chances, and the
    loss is that fit's own. The likelihood would spend the blend on classes that are in every set or
    in none. With `is_calibrated` the power is 1, which a score that adds up chances needs.
    """

    def __init__(self, counts: Array, alpha: float, is_calibrated: bool) -> None:
        self._counts, self._alpha, self._is_calibrated = counts, alpha, is_calibrated
        self._steepness: Array | float = 1.0

    def pulls(self, logs: Array) -> Array:
        """Return the loss's gradients in the log chances."""
        is_open = logs < logs.max(2, keepdims=True)
        own, can_miss = logs[:, :, :1], is_open[:, :, :1]
        near = by_rank(np.where(can_miss, own, 1), self._alpha) * can_miss
        near /= _total(near) + _TINY
        middle = _total(near * own)
        width = np.sqrt(_total(near * (own - middle) ** 2)) + 1e-3
        places = (logs - middle) / width
        labels = np.exp(-0.5 * places[:, :, :1] ** 2) * can_miss

        steepness = width if self._is_calibrated else self._steepness
        rates = np.exp((places * (steepness - 0.5 * places)).clip(-40, 20)) * self._counts * is_open
        rates /= _total(rates) + _TINY
        if not self._is_calibrated:  # A Newton step, so that no pull asks for a mere stretch.
            centred = places - (mean := _total(rates * places))
            gap = _total(labels * places[:, :, :1]) / (_total(labels) + _TINY) - mean
            step = gap / (_total(rates * centred**2) + 1e-3)
            rates *= 1 + step * centred
            self._steepness = (steepness + step.clip(-1, 1)).clip(0, _STEEPEST)
        pulls = rates * _total(labels)
        pulls[:, :, :1] -= labels
        return pulls


def log_size(chances: Array, counts: Array, alpha: float) -> float:
    """Return the mean log size of the sets of chances [m, n], over levels near alpha."""
    top, points = chances.max(0), chances.shape[1]
    own = np.sort(np.where(chances[0] < top, chances[0], 2))
    others = chances[1:] * (chances[1:] < top)
    prices = own[(np.minimum(_LEVELS * alpha, 0.9) * points).astype(int)]
    # With an axis, NumPy counts ten times more slowly.
    extra = [counts[1:, 0] @ [*map(np.count_nonzero, others >= price)] for price in prices]
    return float(np.log1p(np.array(extra) / points).mean())


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("fkmn,fkmn->fkn", first, second)[:, :, None]


def _total(values: Array) -> Array:
    return values.sum((2, 3), keepdims=True)
