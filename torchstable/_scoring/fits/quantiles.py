"""A smooth stand-in for a conformal threshold, which a fit can follow downhill."""

import functools

import numpy as np

from torchstable._scoring.fits.base import Array

_WILDEST = 1 / 3  # This share of the misses is out of reach, and must not steer a fit.


@functools.lru_cache(8)
def rank_weights(count: int, alpha: float) -> Array:
    """Weigh scores from the worst on, so that their mean is a smooth stand-in for the threshold.

    The weights follow a log-normal law of the share of scores that are worse.
    """
    tails = (np.arange(count) + 0.5) / (count * alpha)
    weights = np.exp(-0.5 * np.log(tails) ** 2) / tails * (tails > _WILDEST)
    return weights / weights.sum()


def by_rank(merits: Array, alpha: float) -> Array:
    """Give each point its `rank_weights` along the last axis, where the least merit is worst."""
    weights = np.empty_like(merits)
    np.put_along_axis(weights, merits.argsort(), rank_weights(merits.shape[-1], alpha), -1)
    return weights
