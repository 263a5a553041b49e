"""Fit the paper's regression models, each with a forest that predicts its absolute residual."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.base import RegressorMixin
from sklearn.cluster import kmeans_plusplus
from sklearn.ensemble import AdaBoostRegressor, GradientBoostingRegressor, RandomForestRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import ElasticNet, LinearRegression
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

CLUSTERS = 5
SYNTHETIC_FEATURES = 10
SYNTHETIC_TRAINING = 600
SYNTHETIC_HELD_OUT = 2500


def fit_synthetic(
    *, models: int, heterogeneous: bool, trees: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw y = sin(mean x) + noise and fit kernel ridge models with random kernels and penalties.

    Returns (mean, scale) [N, K, 2] and targets [N] on held-out points.
    """
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(SYNTHETIC_TRAINING + SYNTHETIC_HELD_OUT, SYNTHETIC_FEATURES))
    targets = np.sin(features.mean(1)) + 0.1 * rng.normal(size=len(features))
    ridges = [
        KernelRidge(alpha=rng.uniform(0.1, 1), kernel=str(rng.choice(["linear", "rbf"])))
        for _ in range(models)
    ]
    return _fit(ridges, features, targets, SYNTHETIC_TRAINING, heterogeneous, trees, rng)


def fit_table(
    features: np.ndarray,
    targets: np.ndarray,
    *,
    heterogeneous: bool,
    trees: int,
    seed: int,
    held_out: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit six model families on a random 80% of a table, standardised on that part.

    Returns (mean, scale) [N, 6, 2] and targets [N] on the other 20%, or on `held_out` rows if
    those are more.
    """
    rng = np.random.default_rng(seed)
    rows = rng.permutation(np.column_stack([features, targets]))
    training = min(len(rows) * 4 // 5, len(rows) - held_out)
    rows = StandardScaler().fit(rows[:training]).transform(rows)
    families = [
        AdaBoostRegressor(n_estimators=trees, random_state=seed),
        DecisionTreeRegressor(min_samples_leaf=10, random_state=seed),
        GradientBoostingRegressor(n_estimators=2 * trees, max_depth=4, random_state=seed),
        ElasticNet(alpha=0.01),
        _forest(trees, seed),
        LinearRegression(),
    ]
    return _fit(families, rows[:, :-1], rows[:, -1], training, heterogeneous, trees, rng)


def equal_clusters(features: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Label the rows by K-means with clusters of equal size, up to ties.

    Each cluster charges a price on top of the squared distance, set so that it wins its share of
    the rows. This is coordinate ascent on the dual of the balanced assignment.
    """
    centres, _ = kmeans_plusplus(features, count, random_state=seed)
    prices = np.zeros(count)
    for _ in range(20):
        distances = cdist(centres, features, "sqeuclidean")
        for cluster in list(range(count)) * 10:
            elsewhere = np.delete(distances + prices[:, None], cluster, axis=0).min(0)
            prices[cluster] = np.quantile(elsewhere - distances[cluster], 1 - 1 / count)
        labels = (distances + prices[:, None]).argmin(0)
        centres = np.stack([features[labels == cluster].mean(0) for cluster in range(count)])
    return labels


def _forest(trees: int, seed: int) -> RandomForestRegressor:
    return RandomForestRegressor(trees, min_samples_leaf=5, max_features=0.5, random_state=seed)


def _fit(
    models: Sequence[RegressorMixin],
    features: np.ndarray,
    targets: np.ndarray,
    training: int,
    heterogeneous: bool,
    trees: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the models on the first half of the training rows and their scales on the second."""
    first, second = np.array_split(np.arange(training), 2)
    seed = int(rng.integers(2**31))
    subsets = [first]
    if heterogeneous:
        labels = equal_clusters(features[first], CLUSTERS, seed)
        subsets = [first[labels == cluster] for cluster in rng.permutation(CLUSTERS)]
    outputs = []
    for index, model in enumerate(models):
        own = subsets[index % len(subsets)]
        means = model.fit(features[own], targets[own]).predict(features)
        forest = _forest(trees, seed + index).fit(features[second], abs(means - targets)[second])
        outputs.append(np.column_stack([means[training:], forest.predict(features[training:])]))
    return np.stack(outputs, axis=1), targets[training:]
