"""Conformal sets and selection under drift, for S independent streams at once.

Every module runs in the same loop: call it to predict, then pass the labels to `update`.
`OnlineRegressor` and `OnlineClassifier` are whole heads. The rest are parts to build with: `ACI`
and `QuantileTracker` make K candidates, and the aggregators `StableSelection`, `COMA` and `AdaCOMA`
turn those into one set. docs/online.md says which guarantees are distribution-free.
"""

from torchstable._state import publish
from torchstable.online._aggregator_base import Report
from torchstable.online._aggregators import COMA, AdaCOMA, StableSelection
from torchstable.online._classifier import OnlineClassifier
from torchstable.online._hedge import AdaHedge, Hedge
from torchstable.online._regressor import OnlineRegressor
from torchstable.online._trackers import ACI, QuantileTracker

__all__ = [
    "ACI",
    "COMA",
    "AdaCOMA",
    "AdaHedge",
    "Hedge",
    "OnlineClassifier",
    "OnlineRegressor",
    "QuantileTracker",
    "Report",
    "StableSelection",
]

publish(__name__)
