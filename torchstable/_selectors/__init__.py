"""Selectors, which turn the sizes of K candidates into a random choice of one."""

from torchstable._selectors.base import Selector
from torchstable._selectors.mechanisms import Exponential, Laplace
from torchstable._selectors.programs import AdaMinSE, MinSE, Smallest, adaminse, minse
from torchstable._selectors.tuning import tune_minse

__all__ = [
    "AdaMinSE",
    "Exponential",
    "Laplace",
    "MinSE",
    "Selector",
    "Smallest",
    "adaminse",
    "minse",
    "tune_minse",
]
