"""Rules that turn K sizes into a random choice of one candidate."""

from torchstable._selectors.base import Selector
from torchstable._selectors.mechanisms import Exponential, Laplace
from torchstable._selectors.programs import AdaMinSE, MinSE, Smallest
from torchstable._selectors.tuning import tune_minse

__all__ = ["AdaMinSE", "Exponential", "Laplace", "MinSE", "Selector", "Smallest", "tune_minse"]
