"""What all aggregators share: choose a set, learn from the labels, and report on the record."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstable._core.checks import check_choice
from torchstable._core.inputs import TensorLike, as_booleans, check_intervals
from torchstable._core.noise import NoiseWatch
from torchstable._core.sets import interval_contains, label_counts, rank_last, take_candidate
from torchstable._kernels.selection.contract import largest_safe
from torchstable._sets.select import SelectedIntervals, SelectedSets
from torchstable._sets.vote import IntervalUnion, VotedSets, vote_intervals, vote_sets
from torchstable.online._delay import Delay, Delayed
from torchstable.online._streams import (
    Labels,
    at_label,
    check_num_classes,
    forgetting_names_on_error,
)

_NOT_DRAWN = -1


class Report(NamedTuple):
    """An aggregator's record over the labelled steps of each stream.

    Every field has shape [S]. The rates are NaN before a stream's first label.

    Attributes:
        steps: How many labels the stream has had.
        miscoverage: The share of those labels that fell outside the set issued for them.
        expected_miscoverage: The same share, averaged over the random draws. A vote draws nothing,
            so there the two are equal.
        beta: The total weight of the candidates that missed, averaged over the steps.
        bound: The bound that follows from `beta`. On any sequence, `expected_miscoverage` is at
            most this.
    """

    steps: Tensor
    miscoverage: Tensor
    expected_miscoverage: Tensor
    beta: Tensor
    bound: Tensor


class _Choice(NamedTuple):
    """What one step issued, which is kept to judge that step's labels.

    With a delay, each field waits in the stored buffer `pending_<field>`.

    Attributes:
        inputs: The candidates, [S, K, 2] or [S, K, C].
        weights: The prior of that step, [S, K].
        probabilities: The probability of choosing each candidate, [S, K].
        tau: The tau that held with those weights, [S].
        drawn: The candidate that was drawn, [S], or `_NOT_DRAWN`.
    """

    inputs: Tensor
    weights: Tensor
    probabilities: Tensor
    tau: Tensor
    drawn: Tensor


class Aggregator(Delayed):
    """A module that turns K candidates into one set at each step, by a draw or by a vote.

    A subclass gives the weights and the probabilities p. At every step they must satisfy
    sum((p - scale * weights)_+) <= tau, from which the reported bound follows.
    """

    steps: Tensor
    totals: Tensor
    drawn: Tensor

    _derived = (*Delayed._derived, "_noise")

    def __init__(
        self,
        num_candidates: int,
        num_streams: int,
        num_classes: int | None,
        output: str,
        allow_empty: bool,
        delay: Delay,
    ) -> None:
        super().__init__(num_candidates, num_streams, delay)
        self.num_classes = check_num_classes(num_classes)
        self.output = check_choice("output", output, ("sample", "vote"))
        self.allow_empty = bool(allow_empty)
        self._noise = NoiseWatch()
        self._add_state("steps", (self.num_streams,), 0)
        # The four rows sum, over labelled steps, the miss, its probability, beta and tau.
        self._add_state("totals", (4, self.num_streams), 0.0)
        self._add_state("drawn", (self.num_streams,), _NOT_DRAWN)
        if self.delay:
            count = self.num_candidates
            uniform = torch.full((count,), 1 / count, dtype=torch.float32)
            if self.num_classes is None:
                blank = torch.zeros(count, 2, dtype=torch.float32)
            else:
                blank = torch.zeros(count, self.num_classes, dtype=torch.bool)
            self._add_queues(
                inputs=blank,
                weights=uniform,
                probabilities=uniform,
                tau=uniform[0],
                drawn=self.drawn[0],
            )

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {
            "num_classes": self.num_classes,
            "output": self.output,
            "allow_empty": self.allow_empty,
        }

    @property
    def weights(self) -> Tensor:
        """The prior of the present step, of shape [S, K]. Only `update` changes it."""
        raise NotImplementedError

    def forward(
        self,
        candidates: TensorLike,
        *,
        generator: torch.Generator | None = None,
        noise: TensorLike | None = None,
    ) -> SelectedIntervals | SelectedSets | IntervalUnion | VotedSets:
        """Turn this step's K candidates into one set for each stream. Calling the module runs this.

        Args:
            candidates: Intervals of shape [S, K, 2], or label sets of shape [S, K, C] if the module
                was built with `num_classes`.
            generator: The source of the random draw. None uses torch's default generator.
            noise: Uniform numbers in [0, 1) of shape [S], to use in place of a generator. A vote
                uses neither.

        Returns:
            For a draw, `SelectedIntervals` or `SelectedSets`: the chosen intervals [S, 2] or sets
            [S, C], and their index [S]. For a vote, `IntervalUnion` or `VotedSets`: the kept
            intervals [S, K, 2] or sets [S, C], and their size [S].

        Raises:
            ValueError: If a shape or a device is wrong, if label sets hold values other than 0 and
                1, or if a draw is given both `noise` and `generator`.
            TypeError: If the candidates are booleans, but the module has no `num_classes`.
        """
        candidates = self._read(candidates)
        sizes = self._sizes(candidates)
        result: SelectedIntervals | SelectedSets | IntervalUnion | VotedSets
        if self.output == "vote":
            vote = vote_intervals if self.num_classes is None else vote_sets
            result = vote(candidates, self._probabilities(sizes))
        else:
            index = self._draw(sizes, self._noise.given_or_drawn(noise, sizes, generator))
            self.drawn = index.clone()
            selected = SelectedIntervals if self.num_classes is None else SelectedSets
            result = selected(take_candidate(candidates, index), index)
        self._note_prediction(candidates)
        if self.delay:
            choice = self._choice(candidates, sizes)
            self._await_labels(
                inputs=choice.inputs,
                weights=choice.weights,
                probabilities=choice.probabilities,
                tau=choice.tau,
                drawn=choice.drawn,
            )
        return result

    @forgetting_names_on_error
    def update(self, candidates: TensorLike, labels: Labels | None = None) -> None:
        """End the step: record the misses, and move the weights if they are learned.

        Args:
            candidates: The same candidates that the module was called with. With a delay, pass
                either those that the labels belong to or the latest. Either way, the labels are
                judged against the choice that was issued for them.
            labels: The true values or classes, of shape [S], or a number if there is one stream. A
                missing label (NaN, or -1 for classes) skips its stream. With None, the report stays
                as it is, but the weights of every stream move, since they need only the sizes.

        Raises:
            ValueError: If a shape or a device is wrong, or if a label is infinite or is not a
                class. Nothing changes then.
            TypeError: If the candidates are booleans, but the module has no `num_classes`.
        """
        candidates = self._read(candidates)
        if labels is None:
            self.drawn = torch.full_like(self.drawn, _NOT_DRAWN)
            self._latest = None
            self._learn(self._sizes(candidates), skip=None)
            return
        labels, is_known = self._read_labels(labels, self.num_classes)
        is_known = self._match_labels("candidates", candidates, is_known)
        if self.delay:
            fronts = [getattr(self, f"pending_{field}")[0] for field in _Choice._fields]
            choice = _Choice(*fronts)
            sizes = self._sizes(choice.inputs)
        else:
            sizes = self._sizes(candidates)
            choice = self._choice(candidates, sizes)
        self.totals = self.totals + self._outcomes(choice, labels) * is_known
        self.steps = self.steps + is_known
        self.drawn = self.drawn.masked_fill(is_known, _NOT_DRAWN)
        self._learn(sizes, skip=~is_known)
        self._end_step(is_known)

    def report(self) -> Report:
        """Return each stream's record so far.

        Returns:
            A `Report` with the number of labelled steps, the miscoverage, beta and the bound that
            follows from it, each of shape [S].
        """
        miscoverage, expected, beta, tau = self.totals / self.steps
        bound = min(self._scale(), largest_safe(beta.dtype)) * beta + tau
        if self.output == "vote":
            bound = 2 * bound
        return Report(self.steps, miscoverage, expected, beta, bound.clamp(max=1))

    def _read(self, candidates: TensorLike) -> Tensor:
        if self.num_classes is not None:
            masks = self._per_candidate("candidates (label sets)", candidates, self.num_classes)
            return as_booleans("candidates", masks)
        name = "candidates (intervals, as num_classes=None)"
        intervals = self._per_candidate(name, candidates, 2)
        if intervals.dtype == torch.bool:
            raise TypeError(f"{name} must hold numbers, got booleans: pass num_classes for sets")
        return check_intervals(intervals)

    def _sizes(self, candidates: Tensor) -> Tensor:
        """Return sizes [S, K] with no NaN. Unless allowed, an empty set counts as infinite."""
        if self.num_classes is not None:
            counts = label_counts(candidates)
            return counts if self.allow_empty else rank_last(counts, counts == 0)
        dtype = torch.promote_types(candidates.dtype, torch.float32)
        lower, upper = candidates.detach().to(dtype).unbind(-1)
        spans = upper - lower
        if self.allow_empty:
            sizes = spans.clamp(min=0).nan_to_num_(nan=math.inf, posinf=math.inf)
        else:
            sizes = spans.where(spans >= 0, math.inf)
        # If no candidate of a stream has a finite size, compare the half-lines instead. The size of
        # each is then how far its finite end reaches past that of the tightest.
        reach = upper.where(lower == -math.inf, -lower).where(spans == math.inf, math.inf)
        reach = (reach - reach.amin(-1, keepdim=True)).nan_to_num_(nan=math.inf, posinf=math.inf)
        has_finite_size = sizes.amin(-1, keepdim=True) < math.inf
        return sizes.where(has_finite_size, reach)

    def _choice(self, candidates: Tensor, sizes: Tensor) -> _Choice:
        probabilities = self._probabilities(sizes)
        return _Choice(candidates, self.weights, probabilities, self._tau(), self.drawn)

    def _outcomes(self, choice: _Choice, labels: Tensor) -> Tensor:
        """Return what one step adds to `totals`, of shape [4, S]."""
        candidates, weights, probabilities, tau, drawn = choice
        if self.num_classes is None:
            is_covered = interval_contains(candidates, labels[:, None])
        else:
            is_covered = at_label(candidates, labels)
        is_missed = ~is_covered
        if self.output == "vote":
            missed = expected = ~vote_sets(is_covered[..., None], probabilities).sets[:, 0]
        else:
            expected = (probabilities * is_missed).sum(-1)
            # An update that follows no prediction has no draw, so it counts the expected miss.
            missed = is_missed.gather(-1, drawn.clamp(min=0)[:, None])[:, 0]
            missed = missed.where(drawn != _NOT_DRAWN, expected)
        beta = (weights * is_missed).sum(-1)
        terms = (missed, expected, beta, tau)
        return torch.stack([term.to(weights.dtype) for term in terms])

    def _probabilities(self, sizes: Tensor) -> Tensor:
        """Return the probability [S, K] of choosing each candidate."""
        raise NotImplementedError

    def _draw(self, sizes: Tensor, noise: Tensor) -> Tensor:
        """Return the candidates [S] that uniform noise [S] draws from those probabilities."""
        raise NotImplementedError

    def _scale(self) -> float:
        """Return the e^eta that holds at every step."""
        raise NotImplementedError

    def _tau(self) -> Tensor:
        """Return the tau [S] that holds with the present weights."""
        raise NotImplementedError

    def _learn(self, sizes: Tensor, skip: Tensor | None) -> None:
        """Move the weights, except in the streams to skip."""
