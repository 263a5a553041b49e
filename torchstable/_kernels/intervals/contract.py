"""What every implementation of the interval operators agrees on. See also `rules.contract`.

The classes in `_scores.intervals` and `_rules` define each score and each pool, and the layout of a
pool's parameters. This module has the constants that the kernels share with them.

Intervals are computed in float32 or float64, with no fused multiply-add. One whose width is NaN
becomes everything. A selector sees the widths, with empty intervals last. A head returns an empty
interval as one of width 0, at its middle.
"""

from typing import NamedTuple

COLUMNS = {"absolute": 1, "scaled": 2, "cqr": 2}  # How many values a model gives for each score.

LEAST_SCALE = 1e-19  # A residual divided by this still fits in float32.
LEAST_WEIGHT = 1e-30  # A model with less is left out of a blend, whatever it predicts.
ROUNDING = 2  # A pool's interval is wider by so many units in the last place of its centre.
MOST_POOLED = 64  # The most models of a median or a network.

# The shaped blend.
LAW_SIZE = 11  # How many parameters follow its gate.
LEVEL_REACH, LOG_SCALE_REACH = 3.0, 40.0  # Its level and its log scale are clipped to these.

# The network.
NETWORKS, HIDDEN = 4, 16
REACH = 8.0  # Its features and log scales are clipped to this.
LEAST_SPREAD = 0.04  # This is added to the mean gap before its logarithm is taken.


class IntervalScoring(NamedTuple):
    """A score, as the operators take it.

    Attributes:
        score: One of COLUMNS.
        ranks_half_lines: In a row with no interval of finite width, let a half-line's size be its
            upper bound, or minus its lower one.
    """

    score: str
    ranks_half_lines: bool = True


def shaped_size(count: int) -> int:
    """Return the number of a shaped blend's parameters, for so many models."""
    return 2 * count + 1 + LAW_SIZE


def network_size(count: int) -> int:
    """Return the number of a network's parameters, for so many models."""
    return 3 + NETWORKS * (HIDDEN * (count + 3) + (count + 2) * (HIDDEN + 1))
