"""What the fits of intervals minimise: the mean width at a smooth stand-in for the threshold."""

import numpy as np

from torchstable._scoring.fits.base import Array
from torchstable._scoring.fits.quantiles import by_rank, rank_weights


def log_width(errors: Array, scales: Array, alpha: float) -> float:
    """Return the log of the mean half-width, for errors and scales [n]."""
    threshold = np.sort(np.abs(errors) / scales)[::-1] @ rank_weights(len(errors), alpha)
    return float(np.log(threshold * scales.mean()))


def width_gradients(errors: Array, scales: Array, alpha: float) -> tuple[Array, Array]:
    """Return the gradients of `log_width` in the errors and the log scales [..., n]."""
    scores = np.abs(errors) / scales
    near = by_rank(-scores, alpha)
    near /= np.maximum((near * scores).sum(-1, keepdims=True), np.finfo(near.dtype).tiny ** 0.5)
    return near * np.sign(errors) / scales, scales / scales.sum(-1, keepdims=True) - near * scores
