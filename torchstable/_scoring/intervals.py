"""Scores for regression."""

import dataclasses

import torch
from torch import Tensor

from torchstable._core.checks import check_choice
from torchstable._core.devices import moved_to, probability_dtype, widest_float
from torchstable._core.sets import interval_contains, widths
from torchstable._kernels import intervals as operators
from torchstable._kernels.intervals import reference
from torchstable._kernels.intervals.contract import MOST_POOLED, SCORES, Bounds, scale
from torchstable._kernels.intervals.pools import centres, median, pooled
from torchstable._kernels.intervals.reference import Intervals
from torchstable._kernels.rules.contract import BLEND, MARGIN, MEDIAN, Method, Pool
from torchstable._kernels.rules.reference import Source, all_sets
from torchstable._scoring.base import Blender, Operation, Scorer
from torchstable._scoring.fits.base import Problem, plain_gate
from torchstable._scoring.fits.intervals import SHARPNESS, IntervalProblem
from torchstable.scores import IntervalScore

_HALF_LINE = 1e6  # Any interval with two ends is shorter than one with one.
_MAX_NUDGES = 70  # A step that grows fourfold crosses float32's range in this many.


def interval_scorer(score: str | IntervalScore) -> "IntervalScorer":
    return IntervalScorer(
        score if isinstance(score, IntervalScore) else check_choice("score", score, SCORES)
    )


@dataclasses.dataclass(frozen=True)
class IntervalScorer(Blender):
    """A built-in score, which the operators know, or a user's, which only their reference takes."""

    score: str | IntervalScore
    ranks_half_lines: bool = True

    def columns(self) -> int:
        return Intervals(self.score).definition.columns

    def scores(
        self, outputs: Tensor, targets: Tensor, noise: Tensor | None, pool: Pool | None = None
    ) -> Tensor:
        kind, outputs = Intervals(self.score), outputs.to(probability_dtype(outputs))
        if not isinstance(self.score, str):  # It may hold tensors on the device.
            return _covering_scores(kind, outputs, moved_to(targets, outputs.device)).cpu().double()
        outputs = outputs.cpu()
        if pool is None:
            return _covering_scores(kind, outputs, targets)
        (mixed, _, drift), kind = pooled(self.score, outputs, pool), kind.under(pool.method)
        scores = _covering_scores(kind, mixed, targets)
        drift = drift / scale(mixed) if kind.score == "scaled" else drift
        return scores + (MARGIN * (drift + 2 * scores.abs())).nan_to_num(0, 0)

    def ranking_sizes(self, source: Source, noise: Tensor | None) -> Tensor:
        run = operators.interval_sizes if isinstance(self.score, str) else reference.interval_sizes
        detached = source.but(outputs=[part.detach() for part in source.outputs])
        return run(*detached.operands(), self._bounds(), source.point_axes)

    def sizes(self, source: Source, noise: Tensor | None, targets: Tensor) -> Tensor:
        """A half-line counts by how far it reaches past the target."""
        intervals = self.ballots(source, None, None).cpu().double()
        if intervals.sum().isfinite():
            return widths(intervals)
        (lower, upper), targets = intervals.unbind(-1), targets[:, None]
        reach = (upper - targets).where(lower == -torch.inf, targets - lower).clamp(min=0)
        return (_HALF_LINE * reach).where(lower.isinf() != upper.isinf(), widths(intervals))

    def operation(
        self,
        source: Source,
        parameters: Tensor | None,
        prior: Tensor | None,
        noise: Tensor | None,
        draws: Tensor | None,
        method: Method,
    ) -> Operation:
        run = operators.interval_head if isinstance(self.score, str) else reference.interval_head
        return Operation(
            run,
            (
                *source.operands(),
                parameters,
                prior,
                draws,
                method,
                self._bounds(),
                source.point_axes,
            ),
        )

    def ballots(self, source: Source, pool: Pool | None, noise: Tensor | None) -> Tensor:
        kind = Intervals(self.score)
        return all_sets(kind if pool is None else kind.under(pool.method), source, pool, None)

    def blender(self) -> Blender | None:
        return self if isinstance(self.score, str) else None

    def as_in_version1(self) -> Scorer:
        return dataclasses.replace(self, ranks_half_lines=False)

    def fixed_pools(self, count: int) -> dict[str, Pool]:
        sharpness = (
            {"blend": 0.0} if self.score == "absolute" else {"blend": SHARPNESS, "mean": 0.0}
        )
        pools = {
            name: Pool(Method(BLEND), plain_gate(count, each)) for name, each in sharpness.items()
        }
        return pools | ({"median": Pool(Method(MEDIAN), None)} if 2 < count <= MOST_POOLED else {})

    def pooled(self, outputs: Tensor, pool: Pool) -> tuple[Scorer, Tensor]:
        outputs = outputs.cpu().to(probability_dtype(outputs))
        score = Intervals(self.score).under(pool.method).score
        return IntervalScorer(score), pooled(str(self.score), outputs, pool).outputs

    def problem(
        self, outputs: Tensor, targets: Tensor, folds: Tensor, alpha: float, has_one_unit: bool
    ) -> Problem:
        return IntervalProblem(str(self.score), outputs, targets, folds, alpha, has_one_unit)

    def typical_errors(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (median(centres(str(self.score), outputs.cpu().double()))[:, 0] - targets).abs()

    def _bounds(self) -> Bounds:
        return Bounds(self.score, self.ranks_half_lines)  # type: ignore[arg-type]


def _covering_scores(kind: Intervals, outputs: Tensor, targets: Tensor) -> Tensor:
    """Return scores, raised where rounding would leave a target outside its own interval.

    Otherwise tied targets, such as counts, could all fall just outside a bound.
    """
    wide = widest_float(outputs.device)
    targets = targets.to(wide)[:, None].expand(outputs.shape[:2])
    scores = kind.definition.score(outputs.to(wide), targets)
    if scores.shape != targets.shape:
        raise ValueError(f"score must return shape {list(targets.shape)}, got {list(scores.shape)}")
    scores = scores.detach().to(wide).nan_to_num(torch.inf, torch.inf, -torch.inf)

    def is_outside(outputs: Tensor, scores: Tensor, targets: Tensor) -> Tensor:
        is_inside = interval_contains(kind.sets(outputs, scores, None), targets)
        if kind.score == "scaled":  # A compiler may fuse the product and the sum, and round once.
            fused = kind.sets(outputs.to(wide), scores.to(outputs.dtype), None).to(outputs.dtype)
            is_inside &= interval_contains(fused, targets)
        return ~is_inside

    missed = is_outside(outputs, scores, targets).nonzero(as_tuple=True)
    limits = torch.finfo(outputs.dtype)
    steps = scores[missed].abs() * limits.eps + limits.tiny
    for _ in range(_MAX_NUDGES):
        if not len(steps):
            break
        scores[missed] += steps
        is_out = is_outside(outputs[missed], scores[missed], targets[missed])
        missed, steps = tuple(axis[is_out] for axis in missed), 4 * steps[is_out]
    scores[missed] = torch.inf
    return scores.nan_to_num(torch.inf, torch.inf, -torch.inf)
