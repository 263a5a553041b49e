"""What both implementations of the online heads' recurrences agree on.

A *trend* [..., 3] follows positive values, and skips all others. It holds a slow mean, a fast mean
and a count. A value counts as at most CLIP times the larger mean, so an outlier does little, and a
lasting rise is followed geometrically. The slow mean is at most LAG times the fast one, so a
lasting fall is followed at the fast rate.

A model's weight falls with the slow mean of its losses, to a power that grows towards SHARPNESS.

A stream's *excess* E is the sum of miss - alpha over its labels, held above a floor so that good
times cannot pay for a long run of misses. Its set grows with E, and is everything from a fixed E
on. Only sets issued below that can miss, and at most delay + 1 of them are out at once. That bounds
E, and so the misses, whatever else a head does.

A *radius* is unit * stretch. The unit mixes four guesses at the next error: the slow and the fast
mean of the past errors, and two *hints*, each brought to the errors' scale. The models'
disagreement can be near 0, so its factor is a ratio of means; that of their own doubt is a mean of
ratios. The guesses' shares follow the gradient of a Laplace likelihood. Late errors tend to overlap
and so say less each, and all these rates are divided by sqrt(1 + delay). With n labels seen,

    stretch = normal * (1 + sqrt(1 + delay) / n) * exp(sinh(pressure))
    pressure = E * gain * sqrt(1 + HASTE / ((n + 10) * (1 + delay)))

and the radius is infinite if n = 0 or pressure >= MOST_PRESSURE.

A *cut* on class scores is the quantile of a window of them at the level alpha * (1 - E / span),
and is infinite if the window is empty or E >= span.
"""

from typing import NamedTuple

from torch import Tensor

from torchstable._core.arrays import Array

# A place in the queues holds no prediction, one that waits for its label, or one that has had it.
NOTHING, WAITING, LABELLED = range(3)

# Trends.
SLOW, FAST, COUNT = range(3)
FAST_RATE = 0.2
CLIP = 8.0
LAG = 4.0

# The models' weights.
SHARPNESS = 4.0  # Weights fall with this power of a model's expected loss.
PATIENCE = 3.0  # After this many labels, the power has reached half of that.

# While sets cannot get smaller, covering says little, so the floor is this share of its depth.
IDLE_DEPTH = 0.05

# The regressor's centre.
ABSOLUTE, SCALED, CQR = range(3)
INTERVAL_SCORES = {"absolute": ABSOLUTE, "scaled": SCALED, "cqr": CQR}  # By their `kernel_name`.
INTERVAL_LOSS_RATE = 0.03
EXACT_LOSS = 1e-3  # This is an exact forecast's loss, as a share of the next best's.
STRAY = 10.0  # A forecast this many expected errors from the median one is left out.
HALF_WEIGHT = 0.5 - 1e-6  # The margin keeps rounding from deciding between two equal halves.
HEADROOM = 1e-8  # Values are cut off at this share of the largest float, so sums stay finite.

# The regressor's radius. Its trends follow the errors, the disagreement, and errors over doubt.
ERRORS, DISAGREEMENT, DOUBT = range(3)
ERROR_RATE = 0.01
ERROR_CLIP = 3.0  # An error within this many radii always counts in full.
MOST_GUESS = 100.0  # No hint makes a guess of more times the errors' larger mean.
MOST_RATIO = 1e30
SHARE_RATE = 0.1
LEAST_SHARE = 0.01
MOST_SURPRISE = 3.0
GAIN = 0.0075  # This is the pressure of one standard deviation of a miss.
HALVING_DELAY = 25.0  # Late misses come in bursts, so this delay halves the gain.
HASTE = 200.0
LEAST_PRESSURE = -1.5
MOST_PRESSURE = 4.0
IDLE_HITS = 3.0  # A stream is idle after this many times 1 / alpha exact forecasts in a row.

# The classifier.
LABEL_LOSS_RATE = 0.015
LEAST_CHANCE = 1e-6
BASE_LOSS = 0.25  # This is added to each log loss, so that a run of easy points sways no weight.
SPAN = 50.0  # The span is this plus the delay, so that a burst of late misses fills no set.


class RadiusSettings(NamedTuple):
    """What a regressor's level implies for its radii.

    Attributes:
        alpha: The long-run share of misses.
        normal: The radius that a normal error of mean size 1 needs.
        gain: The gain of a stream with no delay.
    """

    alpha: float
    normal: float
    gain: float


class Radii(NamedTuple):
    """The state behind S streams' radii.

    Attributes:
        trends: [S, 3, 3], of the errors, the disagreement, and the errors over the doubt.
        shares: [S, 4], of the guesses.
        excess: [S].
        seen: [S], how many labels had a forecast.
        hits: [S], how many of the latest errors in a row were exactly 0.
    """

    trends: Tensor
    shares: Tensor
    excess: Tensor
    seen: Tensor
    hits: Tensor


class Cuts(NamedTuple):
    """The state behind S streams' cuts.

    Attributes:
        recent: [S, W], the latest scores as a ring. A free slot holds +inf.
        ordered: [S, W], the same in ascending order.
        excess: [S].
        seen: [S], how many scores there have been.
    """

    recent: Tensor
    ordered: Tensor
    excess: Tensor
    seen: Tensor


class LabelBuffers(NamedTuple):
    """A head's buffers of these names, with which it matches labels to predictions."""

    delays: Array
    pending_status: Array
    pending_labels: Array


class IntervalBuffers(NamedTuple):
    """The regressor's buffers of these names, as its kernel takes them."""

    delays: Array
    losses: Array
    trends: Array
    shares: Array
    excess: Array
    seen: Array
    hits: Array
    steps: Array
    misses: Array
    pending_inputs: Array
    pending_chosen: Array
    pending_hints: Array
    pending_guesses: Array
    pending_radii: Array
    pending_intervals: Array


class PoolBuffers(NamedTuple):
    """The classifier's buffers of these names, with which it pools its models."""

    delays: Array
    losses: Array
    pending_inputs: Array


class CutBuffers(NamedTuple):
    """The classifier's buffers of these names, with which it cuts scores into sets."""

    delays: Array
    recent: Array
    ordered: Array
    excess: Array
    seen: Array
    steps: Array
    misses: Array
    pending_scores: Array
    pending_cuts: Array
