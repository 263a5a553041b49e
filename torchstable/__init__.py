"""Choose among conformal prediction sets, point by point, and keep the coverage guarantee.

Start with `ConformalClassifier` or `ConformalRegressor`, which turn the outputs of K models into
one set for each point. `select_sets` and `select_intervals` choose among finished sets, and
`online` has heads for data that drifts.

In shapes, N counts points, K models or candidates, and C classes. Where an argument is a tensor, a
NumPy array or a nested list also serves.
"""

from torchstable import _state, adapters, layers, metrics, online, plot, scores
from torchstable._calibration import summary as _summary
from torchstable._core.quantiles import conformal_threshold
from torchstable._example import example_logits
from torchstable._heads import ConformalClassifier, ConformalModel, ConformalRegressor, export
from torchstable._heads.drift import DriftMonitor
from torchstable._kernels.dispatch.backends import active_backend, use_backend
from torchstable._selectors import (
    AdaMinSE,
    Exponential,
    Laplace,
    MinSE,
    Selector,
    Smallest,
    adaminse,
    minse,
    tune_minse,
)
from torchstable._sets.select import SelectedIntervals, SelectedSets, select_intervals, select_sets
from torchstable._sets.vote import IntervalUnion, VotedSets, vote_intervals, vote_sets

__all__ = [
    "AdaMinSE",
    "ConformalClassifier",
    "ConformalModel",
    "ConformalRegressor",
    "DriftMonitor",
    "Exponential",
    "IntervalUnion",
    "Laplace",
    "MinSE",
    "SelectedIntervals",
    "SelectedSets",
    "Selector",
    "Smallest",
    "VotedSets",
    "active_backend",
    "adaminse",
    "adapters",
    "conformal_threshold",
    "example_logits",
    "export",
    "layers",
    "metrics",
    "minse",
    "online",
    "plot",
    "scores",
    "select_intervals",
    "select_sets",
    "tune_minse",
    "use_backend",
    "vote_intervals",
    "vote_sets",
]

_state.publish(__name__)
# Old pickles name private modules, some of which are gone. This lets them find what they name.
_state.version1.restore_paths(vars(_summary) | vars(layers) | vars(online) | globals())
