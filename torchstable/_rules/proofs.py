"""The three proofs of coverage, and the thresholds that each allows. See docs/guarantees.md.

Calibration gives a score for each row and candidate. Rows fall into *cells*, such as groups or
classes, and each cell gets thresholds of its own. Within a cell, each example has a weight of 1,
shared among its rows.
"""

import bisect
import itertools
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstable._core import binomial
from torchstable._core.quantiles import ROUNDING_GUARD, points_needed
from torchstable._sets.vote import weights_and_half

_TOLERANCE = 1e-8  # Of an example's weight, whose shares do not add up to exactly 1.
_MOST_STEPS, _LEAST_STEPS = 4096, 8  # Of one ladder.
_STEPS_IN_ALL = 2**20  # Of the ladders of all cells and candidates.


class Ladder(NamedTuple):
    """The thresholds at many levels, so that another level needs no new calibration.

    Attributes:
        levels: Miscoverages [..., L], in ascending order.
        thresholds: [..., L]. Each keeps any miscoverage from its level up.
    """

    levels: Tensor
    thresholds: Tensor

    def examples(self) -> Tensor:
        """Return how many examples [...] were ranked. The first level is 1 / (examples + 1)."""
        return (self.levels[..., 0].reciprocal().round() - 1).clamp(min=0).long()

    def at(self, alpha: float | Tensor) -> Tensor:
        """Return the lowest thresholds [...] that keep `alpha`, and +inf where none does.

        A tensor [..., 1] gives each ladder a level of its own.
        """
        reached = _keeps(self.levels, alpha).sum(-1, keepdim=True)
        found = self.thresholds.gather(-1, (reached - 1).clamp(min=0))
        return found.masked_fill(reached == 0, torch.inf)[..., 0]


class Thresholds(NamedTuple):
    """What a proof makes of the scores.

    Attributes:
        ladder: [cells, M, L].
        examples: How many examples each cell has.
        is_short: Whether those are too few for a finite threshold.
        candidate_alphas: The miscoverage at which each cell's candidates are built.
    """

    ladder: Ladder
    examples: Tensor
    is_short: Tensor
    candidate_alphas: Tensor


class Risk(NamedTuple):
    """A promise for the calibration in hand.

    Attributes:
        alpha: The miss rate that is promised.
        delta: The chance of a calibration that breaks the promise.
        candidates: M, the number of thresholds in a cell.
        has_shares: Whether an example can be missed in part.
        is_vote: Whether the candidates vote.
    """

    alpha: float
    delta: float
    candidates: int
    has_shares: bool
    is_vote: bool


class Cells:
    """Which cell each of n rows is in. A *place* is a row's number once they are sorted by cell.

    Args:
        cell_of_row: [n].
        count: The number of cells.
        weights: Each row's share [n] of its example, or None if every row is a whole example.
    """

    def __init__(self, cell_of_row: Tensor, count: int, weights: Tensor | None = None) -> None:
        self.cell_of_row = cell_of_row
        self.weights = weights
        self.rows = cell_of_row.bincount(minlength=count)
        self.ends = self.rows.cumsum(0)
        self.cell_of_place = torch.repeat_interleave(self.rows)
        total_weights = self.rows if weights is None else cell_of_row.bincount(weights, count)
        self.examples = total_weights.double().round()
        self.earlier_examples = self.examples.cumsum(0) - self.examples

    def sort(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Sort values [M, n] by cell, and then by value.

        Returns:
            The sorted values, the row at each place, and the weight up to and including each place.
        """
        order = torch.from_numpy(values.numpy().argsort())  # This is far faster than torch's sort.
        if len(self.rows) > 1:
            order = order.gather(1, self.cell_of_row[order].argsort(stable=True))
        if self.weights is None:
            running = torch.arange(1, order.shape[1] + 1, dtype=torch.float64, device="cpu")[None]
        else:
            running = running_sum(self.weights[order])
        return values.gather(1, order), order, running

    def ladder_steps(self, running: Tensor, alpha: float, candidates: int) -> tuple[Tensor, Tensor]:
        """Return the places [M or 1, cells, L] that a ladder keeps, and the level of each.

        With w of a cell's n examples at or below a place, its level is 1 - w / (n + 1). The place
        that `alpha` needs is always kept.
        """
        cell = self.cell_of_place
        examples = self.examples[cell]
        slack = 0.0 if self.weights is None else _TOLERANCE
        levels = (examples + 1 - slack - (running - self.earlier_examples[cell])) / (examples + 1)

        # A depth counts down from a cell's highest value.
        keeping = torch.zeros(len(levels), len(self.rows), dtype=torch.int64, device="cpu")
        keeping.index_add_(1, cell, _keeps(levels, alpha).long())
        depth_of_alpha = (keeping - 1).clamp_(min=0)
        spread_out = self._depths_that_fit(candidates).expand(len(levels), -1, -1)
        depths = torch.cat([spread_out, depth_of_alpha[..., None]], -1).sort().values
        places = (self.ends[:, None] - 1 - depths).where(depths < self.rows[:, None], len(cell))
        return places, _look_up(levels, places)

    def _depths_that_fit(self, candidates: int) -> Tensor:
        """Return depths [cells, L]: all of them if there is room, and else ever fewer further down.

        Any level is then met closely, in proportion to its size.
        """
        rows = self.rows[:, None]
        most = min(_MOST_STEPS, max(_LEAST_STEPS, _STEPS_IN_ALL // (len(rows) * candidates)))
        steps = torch.arange(max(1, min(most, int(rows.max()))), device="cpu")
        exact = most // 2
        growth = (rows.double() / exact) ** ((steps - exact) / (most - exact))
        return steps.where((steps < exact) | (rows <= most), (exact * growth).long().maximum(steps))


class Proof(ABC):
    """Why a rule's sets cover, as a way to set thresholds. `name` is stored and shown."""

    name: ClassVar[str]
    # So many misses must be allowed before a threshold is finite.
    least_misses: ClassVar[int] = 0

    @abstractmethod
    def thresholds(
        self, scores: Tensor, choices: Tensor | None, cells: Cells, alpha: float
    ) -> Thresholds:
        """Calibrate scores [n, M]. `choices` are the candidates [n] drawn, or the votes [n, M]."""

    @abstractmethod
    def misses_allowed(self, examples: int, risk: Risk) -> float:
        """Return how many of a cell's examples its thresholds may miss, or -1 if they are too few.

        The cell's true miss rate then exceeds alpha with probability at most delta.
        """

    def levels_for(self, risk: Risk, ladder: Ladder) -> Tensor:
        """Return the level [cells, 1, 1] on each cell's ladder that keeps the risk."""
        counts, of_cell = ladder.examples()[:, 0].unique(return_inverse=True)
        # Whole misses get half a step to spare, since levels may have been rounded up to float32.
        more = 1 if risk.has_shares else 1.5
        levels = [(self.misses_allowed(n, risk) + more) / (n + 1) for n in counts.tolist()]
        return ladder.levels.new_tensor(levels)[of_cell, None, None]

    def examples_needed_for(self, risk: Risk) -> int:
        """Return the fewest examples that can give a finite threshold."""

        def is_enough(examples: int) -> bool:
            return self.misses_allowed(examples, risk) >= self.least_misses

        plenty = next(2**power for power in itertools.count() if is_enough(2**power))
        return bisect.bisect_left(range(plenty), True, key=is_enough)

    def examples_needed(self, alpha: float, examples: int) -> int:
        """Return about how many examples give a finite threshold, where so many did not."""
        return points_needed(alpha)

    def known_candidate_alpha(self, alpha: float) -> float | None:
        """Return the candidates' miscoverage at a level of the ladder, if that alone tells it."""
        return alpha


class SplitConformal(Proof):
    """A rule that never switches has one score, and its threshold is a rank of the n examples'.

    A new example is exchangeable with them, so it exceeds the one of rank (n + 1)(1 - alpha) with
    probability at most alpha.
    """

    name = "split conformal"

    def thresholds(
        self, scores: Tensor, choices: Tensor | None, cells: Cells, alpha: float
    ) -> Thresholds:
        ordered, _, running = cells.sort(scores.T.contiguous())
        places, levels = cells.ladder_steps(running, alpha, scores.shape[1])
        ladder, is_short = _ladder_at(ordered, places, levels, alpha)
        return Thresholds(ladder, cells.examples, is_short, torch.full_like(cells.examples, alpha))

    def misses_allowed(self, examples: int, risk: Risk) -> float:
        """Several candidates share delta, since any of them may be the one that falls short."""
        bound = binomial.missed_shares if risk.has_shares else binomial.misses_of_one_score
        return bound(examples, risk.alpha, risk.delta / risk.candidates)


class Stability(SplitConformal):
    """A stable selector misses at most e^eta times as often as each candidate, plus tau.

    So each candidate is split conformal, at the lower level that the rule asks for.
    """

    name = "stability"


class Recalibration(Proof):
    """Any rule may select, if it was fixed without the calibration examples.

    A row's *effective rank* is the weight of the scores strictly below its own, under the candidate
    chosen for it. Those ranks are calibrated as one score would be, which gives a rank R.

    The paper gives each candidate the threshold at R, which under-covers, because a new example can
    add its own weight to every other's rank. So the thresholds here are one whole example higher.
    """

    name = "recalibration"
    least_misses = 1

    def thresholds(
        self, scores: Tensor, choices: Tensor | None, cells: Cells, alpha: float
    ) -> Thresholds:
        assert choices is not None
        ordered, order, running = cells.sort(scores.T.contiguous())
        effective = deciding(_weights_below(cells, ordered, order, running).T, choices)
        effective, _, passed = cells.sort(effective[None].contiguous())
        steps, levels = cells.ladder_steps(passed, alpha, scores.shape[1])
        ranks = _look_up(effective, steps)[0] + 1  # This is the one example more.

        # A threshold is the first score with more weight at or below it than the rank.
        needed = (cells.earlier_examples[:, None] + ranks + _TOLERANCE).flatten()
        needed = needed.expand(len(running), -1).contiguous()
        places = torch.searchsorted(running, needed, right=True).view(-1, *ranks.shape)
        places = places.where(places < cells.ends[:, None], len(scores))
        ladder, is_short = _ladder_at(ordered, places, levels, alpha)
        rank_in_use = Ladder(ladder.levels[:, 0], ranks + 1).at(alpha).minimum(cells.examples + 1)
        return Thresholds(ladder, cells.examples, is_short, 1 - rank_in_use / (cells.examples + 1))

    def misses_allowed(self, examples: int, risk: Risk) -> float:
        """The misses may fall on the candidates in many ways, and delta must cover them all."""
        if risk.is_vote:
            raise ValueError(
                "confidence has no proof for a recalibrated vote, in which no one candidate "
                "decides a miss: use vote=False, or recalibrate=False"
            )
        if risk.has_shares:
            raise ValueError(
                "confidence has no proof for recalibrated selection with positions='mean', since "
                "an example's positions use several thresholds at once: use positions='all' or, "
                "unless selector='given', recalibrate=False or max_models=1"
            )
        return binomial.misses_among_candidates(examples, risk.alpha, risk.delta, risk.candidates)

    def examples_needed(self, alpha: float, examples: int) -> int:
        """The extra rank costs one miss, and ties between candidates can cost more."""
        return max(2 * points_needed(alpha) + 1, examples + 1)

    def known_candidate_alpha(self, alpha: float) -> None:
        return None


def deciding(values: Tensor, choices: Tensor) -> Tensor:
    """Return the least bound on values [n, M] at which each row's set holds its target.

    That is the chosen candidate's value, or for votes [n, M] their weighted median.
    """
    if choices.ndim == 1:
        return values.gather(1, choices[:, None])[:, 0]
    weights, half = weights_and_half(choices, values[..., None])
    values, order = values.sort()
    # This is a little stricter than the vote, so that no rounding makes the vote the stricter one.
    is_short = weights.gather(1, order).cumsum(1) < (half + 0.5) / 2
    return values.gather(1, is_short.sum(1, keepdim=True))[:, 0]


def running_sum(weights: Tensor) -> Tensor:
    """Sum float64 weights from 0 to 1 along the last axis, with no error that grows along it.

    Multiples of 2^-24 add up exactly, and what is left of each weight is too small for the
    rounding of its sum to matter.
    """
    coarse = (weights * 2**24).round_() / 2**24
    return coarse.cumsum(-1) + (weights - coarse).cumsum(-1)


def _keeps(levels: Tensor, alpha: float | Tensor) -> Tensor:
    return levels <= alpha * ROUNDING_GUARD


def _ladder_at(
    ordered: Tensor, places: Tensor, levels: Tensor, alpha: float
) -> tuple[Ladder, Tensor]:
    """Return the ladder of the sorted scores at these places, and the cells that fall short."""
    thresholds = _look_up(ordered, places).transpose(0, 1)
    levels = levels.transpose(0, 1).expand(thresholds.shape)
    place_in_use = Ladder(levels[:, 0], places[0].double()).at(alpha)
    return Ladder(levels, thresholds), place_in_use >= ordered.shape[1]


def _look_up(values: Tensor, places: Tensor) -> Tensor:
    """Look places [M or 1, ...] up in values [M, n]. Past their end lies +inf."""
    flat = places.flatten(1).expand(len(values), -1)
    return pad(values, (0, 1), value=torch.inf).gather(1, flat).view(-1, *places.shape[1:])


def _weights_below(cells: Cells, ordered: Tensor, order: Tensor, running: Tensor) -> Tensor:
    """Return the weight of the strictly lower scores in each row's cell, [M, n]."""
    cell = cells.cell_of_place
    opens_a_cell = torch.arange(len(cell), device="cpu") == (cells.ends - cells.rows)[cell]
    opens_a_tie = (ordered != ordered.roll(1, 1)) | opens_a_cell
    before = pad(running, (1, 0))[:, :-1]
    below = (before * opens_a_tie).cummax(1).values - cells.earlier_examples[cell]
    return torch.empty_like(below).scatter_(1, order, below)
