"""The paper's six online learners, on all runs at once. Each forecasts from the past alone."""

import numpy as np

from benchmarks.online.series import Series

WARM_UP = 100
NAMES = ("Lasso", "Ridge", "SGD 0.001", "SGD 0.005", "Rolling 50", "Rolling 100")


def forecasts(series: Series) -> np.ndarray:
    """Return [R, T - WARM_UP, 6], in the order of `NAMES`."""
    columns = [
        sgd(series, 0.001, l1=0.1),
        sgd(series, 0.001, l2=0.1),
        sgd(series, 0.001),
        sgd(series, 0.005),
        rolling(series, window=50, every=12),
        rolling(series, window=100, every=25),
    ]
    return np.stack(columns, -1)[:, WARM_UP:]


def sgd(series: Series, rate: float, *, l1: float = 0.0, l2: float = 0.0) -> np.ndarray:
    """Follow scikit-learn's `SGDRegressor.partial_fit`, which would take minutes run by run."""
    features, targets = series
    slopes, intercept = np.zeros_like(features[:, 0]), np.zeros(len(targets))
    result = np.empty(targets.shape)
    for t in range(targets.shape[1]):
        result[:, t] = (slopes * features[:, t]).sum(-1) + intercept
        step = rate / (t + 1) ** 0.25
        move = step * (targets[:, t] - result[:, t])
        slopes = (1 - step * l2) * slopes + move[:, None] * features[:, t]
        slopes -= slopes.clip(-step * l1, step * l1)
        intercept += move
    return result


def rolling(series: Series, *, window: int, every: int) -> np.ndarray:
    """Refit least squares on the last `window` points, `every` so many steps after the warm-up."""
    features, targets = series
    design = np.concatenate([features, np.ones_like(features[..., :1])], -1)
    result = np.full(targets.shape, np.nan)
    for t in range(WARM_UP, targets.shape[1], every):
        past = slice(t - window, t)
        fit = np.linalg.pinv(design[:, past]) @ targets[:, past, None]
        result[:, t : t + every] = (design[:, t : t + every] @ fit)[..., 0]
    return result
