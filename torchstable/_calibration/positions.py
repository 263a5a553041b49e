"""The three promises for an example that has many positions, such as pixels, tokens or horizons.

Positions of one example are not exchangeable with those of another. Whole examples are, so each
promise says how an example's rows make up its part in the proof.
"""

import dataclasses
import math
from typing import ClassVar

import torch
from torch import Tensor

from torchstable._calibration.rows import Measured
from torchstable._calibration.streams import Shape
from torchstable._core.devices import moved_to
from torchstable._rules.base import AuxiliaryPoints
from torchstable._rules.median import median_of_models
from torchstable._rules.proofs import Proof, SplitConformal, deciding
from torchstable._scores.intervals import RegressionScore

_ROWS_IN_ALL = 2**21  # "mean" samples about this many, within the next bounds for one example.
_LEAST_POSITIONS, _MOST_POSITIONS = 64, 4096
_UNLIKE_UNITS = 8.0  # Positions whose typical errors differ by more are rescaled to compare rules.


@dataclasses.dataclass(frozen=True)
class Promise:
    """By default every labelled position is a row, and all positions share their thresholds.

    Attributes:
        has_units: Whether scores at different positions may be on different scales.
    """

    has_units: bool

    # Whether the auxiliary points are used to put the positions on one scale.
    uses_scales: ClassVar[bool] = False

    def check(self, is_by_class: bool, draws_by_stability: bool) -> None:
        """Raise if the promise has no proof with these options."""

    def is_by_position(self) -> bool:
        """Whether each position can have thresholds of its own, so that their shape is fixed."""
        return False

    def needs_auxiliary(self) -> bool:
        """Whether it needs auxiliary points, at every position, even if the rule needs none."""
        return False

    def positions_to_sample(self, examples: int | None, is_by_class: bool) -> int | None:
        """Return about how many of an example's positions to keep, or None for all."""
        return None

    def cells_of_positions(self, shape: Shape) -> int | None:
        """Return the number of positions that are calibrated apart, if any are."""
        return None

    def for_proof(self, rows: Measured, examples: Tensor, scales: Tensor | None) -> Measured:
        """Return the rows that the proof ranks. `examples` [n] says whose each row is."""
        return rows

    def proof(self, of_rule: Proof) -> Proof:
        """Return the proof that applies to those rows."""
        return of_rule

    def has_shares(self, shape: Shape) -> bool:
        """Whether an example can be missed in part."""
        return False

    def in_like_units(self, points: AuxiliaryPoints, positions: Tensor) -> AuxiliaryPoints:
        """Rescale positions with thresholds of their own, so that the largest errors do not pick
        the rule for all."""
        score = points.score.for_pool()
        if not (self.is_by_position() and isinstance(score, RegressionScore)):
            return points
        centres = score.centres(points.outputs.cpu().double())
        errors = (median_of_models(centres) - points.targets[:, None]).abs()
        typical_errors, _ = position_scales(errors, positions, int(positions.max()) + 1)
        units = typical_errors[positions, 0]
        if units.max() <= _UNLIKE_UNITS * units.min():
            return points
        units = units.where(units > 0, 1)
        outputs = points.outputs / moved_to(units, points.outputs.device)[:, None, None]
        return points._replace(outputs=outputs, targets=points.targets / units, has_one_unit=False)


class MeanOverPositions(Promise):
    """The expected share of an example's positions that are missed is at most alpha.

    An example's rows share its weight of 1, which is conformal risk control. A uniform sample of
    them keeps the promise, and bounds the memory.
    """

    def positions_to_sample(self, examples: int | None, is_by_class: bool) -> int:
        most = min(_MOST_POSITIONS, _ROWS_IN_ALL // max(1, examples or 2**11))
        return max(_LEAST_POSITIONS, most // 4 if is_by_class else most)

    def has_shares(self, shape: Shape) -> bool:
        return bool(shape.positions)


class EachPosition(Promise):
    """Every position misses with probability at most alpha. Each is calibrated on its own."""

    def is_by_position(self) -> bool:
        return True

    def cells_of_positions(self, shape: Shape) -> int:
        return count_positions(shape)


class AllPositions(Promise):
    """The chance that any position of an example is missed is at most alpha.

    An example's score is that of its worst position, once the auxiliary points have put the
    positions and the candidates on one scale.
    """

    uses_scales = True

    def check(self, is_by_class: bool, draws_by_stability: bool) -> None:
        if is_by_class:
            raise ValueError(
                "positions='all' cannot hold within each class, since one example has many "
                "classes: use positions='mean' or 'each'"
            )
        if draws_by_stability:
            raise ValueError(
                "positions='all' has no proof by stability, since each position draws its own "
                "candidate and any of them can miss: use recalibrate=True, or selector=Smallest()"
            )

    def is_by_position(self) -> bool:
        return self.has_units

    def needs_auxiliary(self) -> bool:
        return self.has_units

    def for_proof(self, rows: Measured, examples: Tensor, scales: Tensor | None) -> Measured:
        scores = rows.scores
        if scales is not None:
            origin, unit = scales if rows.positions is None else scales[:, rows.positions]
            scores = (scores - origin) / unit
        if rows.choices is not None:
            scores = deciding(scores, rows.choices)[:, None]
        _, owners, counts = examples.unique_consecutive(return_inverse=True, return_counts=True)
        worst = scores.new_full((len(counts), scores.shape[1]), -torch.inf)
        worst.scatter_reduce_(0, owners[:, None].expand_as(scores), scores, "amax")
        groups = None if rows.groups is None else rows.groups[counts.cumsum(0) - 1]
        return Measured(worst, groups=groups)

    def proof(self, of_rule: Proof) -> Proof:
        """The rule's choices are inside the worst score, so nothing is left to recalibrate."""
        return SplitConformal()


PROMISES: dict[str, type[Promise]] = {
    "mean": MeanOverPositions,
    "each": EachPosition,
    "all": AllPositions,
}


def count_positions(shape: Shape) -> int:
    """Return the number of an example's positions, or 1 if they may vary and so count as alike."""
    return math.prod(size or 1 for size in shape.positions)


def position_scales(scores: Tensor, positions: Tensor, count: int) -> Tensor:
    """Return the origins and units [2, count, M] of scores [n, M] at positions [n].

    They are the mean and the mean deviation of the finite scores.
    """
    is_finite = scores.isfinite()

    def sums(values: Tensor) -> Tensor:
        return scores.new_zeros(count, scores.shape[1]).index_add_(0, positions, values)

    def means(values: Tensor) -> Tensor:
        values = values.where(is_finite, 0)
        counts = sums(is_finite.double())
        of_all = values.sum(0) / is_finite.sum(0)  # This serves a position with few scores.
        return (sums(values) / counts).where(counts >= 4, of_all).nan_to_num(0)

    origin = means(scores)
    unit = means((scores - origin[positions]).abs())
    largest = unit.amax(0)
    return torch.stack([origin, unit.where(unit > 0, largest).where(largest > 0, 1)])


def plain_scales(candidates: int) -> Tensor:
    """Return scales [2, 1, M] that change nothing."""
    return torch.tensor(
        [[[0.0] * candidates], [[1.0] * candidates]], dtype=torch.float64, device="cpu"
    )


def from_common_scale(thresholds: Tensor, scales: Tensor) -> Tensor:
    """Turn thresholds into those of the scores, rounded up. Scales are [2, ...], and broadcast."""
    origin, unit = scales
    rise = thresholds * unit
    return origin + rise + (1e-15 * (origin.abs() + rise.abs())).nan_to_num(0, 0)
