"""What an aggregator reports."""

from typing import NamedTuple

from torch import Tensor


class Report(NamedTuple):
    """Each stream's record [S] over its labelled steps. Rates are NaN before the first.

    Attributes:
        steps: How many labels it has had.
        miscoverage: The share of them outside the set that went out.
        expected_miscoverage: Its mean over the draws. For a vote the two are equal.
        beta: The mean weight of the candidates that missed.
        bound: What `beta` implies: `expected_miscoverage <= bound` on any sequence.
    """

    steps: Tensor
    miscoverage: Tensor
    expected_miscoverage: Tensor
    beta: Tensor
    bound: Tensor
