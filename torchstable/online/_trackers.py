"""Turn forecasts or class scores into sets whose long-run miscoverage is alpha."""

import math
from typing import Any

import torch
from torch import Tensor

from torchstable._core.checks import (
    MAX_CALIBRATION_POINTS,
    check_count,
    check_level,
    check_number,
    check_positive,
)
from torchstable._core.devices import probability_dtype, widest_float
from torchstable._core.inputs import TensorLike
from torchstable._core.modes import is_readable
from torchstable._core.quantiles import ROUNDING_GUARD
from torchstable._core.sets import interval_contains
from torchstable._kernels.online.reference import slide
from torchstable._scores.intervals import AbsoluteScore
from torchstable._scores.labels import look_like_probabilities
from torchstable.online._delay import Delay, Delayed
from torchstable.online._streams import (
    Labels,
    at_label,
    check_num_classes,
    forgetting_names_on_error,
    has_any,
)

_ABSOLUTE = AbsoluteScore()
_LABELS_TO_WATCH = 500


class _ReversedScoreWatch:
    """Notices class scores [S, K, C] that are higher for likelier classes, as logits are."""

    def __init__(self) -> None:
        self.has_seen_scores = False
        self.num_labels = 0
        self.evidence: Tensor | float = 0.0

    def are_first_scores_probabilities(self, scores: Tensor) -> bool:
        """Whether these are the first scores to be seen, and look like probabilities."""
        if self.has_seen_scores:
            return False
        self.has_seen_scores = True
        # With two classes, the sound scores 1 - p also sum to 1, so the sum shows nothing.
        if scores.shape[-1] <= 2 or scores.is_meta or not scores.is_floating_point():
            return False
        # One stream's sound scores can sum to about 1 by chance, so only rounding is allowed for.
        tolerance = max(1e-4, torch.finfo(scores.dtype).eps)
        return look_like_probabilities(scores, tolerance=tolerance)

    def do_labels_score_high(self, scores: Tensor, labels: Tensor, is_known: Tensor) -> bool:
        """Whether some candidate's true classes score above the others, well beyond chance."""
        if self.num_labels >= _LABELS_TO_WATCH or scores.is_meta:
            return False
        label_scores = at_label(scores, labels)[..., None]
        # This is the share of the classes that score below the label, less the share above it.
        # It runs from -1 to 1, and has a mean of 0 if the scores say nothing.
        balance = ((scores < label_scores).float() - (scores > label_scores).float()).mean(-1)
        self.evidence = self.evidence + (balance * is_known[:, None]).sum(0).cpu()
        self.num_labels += int(is_known.sum())
        return has_any(self.evidence > 0.1 * self.num_labels + 3 * math.sqrt(self.num_labels))


class _ThresholdTracker(Delayed):
    """A module whose sets hold every label that scores at most a threshold.

    Each stream and candidate has its own threshold. A subclass says how it follows the misses.
    """

    thresholds: Tensor
    steps: Tensor
    misses: Tensor
    pending_sets: Tensor
    pending_thresholds: Tensor

    _derived = (*Delayed._derived, "_score_watch")

    def __init__(
        self,
        num_candidates: int,
        alpha: float,
        num_streams: int,
        num_classes: int | None,
        step: float,
        initial_threshold: float,
        delay: Delay,
    ) -> None:
        super().__init__(num_candidates, num_streams, delay)
        self.alpha = check_level("alpha", alpha)
        self.num_classes = check_num_classes(num_classes)
        self.step = check_positive("step", step)
        shape = (self.num_streams, self.num_candidates)
        self._add_state("thresholds", shape, initial_threshold)
        self._add_state("steps", shape, 0)
        self._add_state("misses", shape, 0)
        self._score_watch = _ReversedScoreWatch()
        if self.delay:
            classes = () if self.num_classes is None else (self.num_classes,)
            inputs = torch.zeros(*shape, *classes, dtype=torch.float32)
            sets = self._sets(inputs)
            self._add_queues(inputs=inputs[0], sets=sets[0], thresholds=self.thresholds[0])

    def _settings(self) -> dict[str, Any]:
        own = {"alpha": self.alpha, "num_classes": self.num_classes, "step": self.step}
        return super()._settings() | own

    @property
    def miscoverage(self) -> Tensor:
        """Each candidate's share of misses so far, of shape [S, K], or NaN before any label."""
        return self.misses.to(self.thresholds.dtype) / self.steps

    def forward(self, predictions: TensorLike) -> Tensor:
        """Return this step's K candidates for each stream. Calling the module runs this.

        Args:
            predictions: The models' forecasts, of shape [S, K]. If the module was built with
                `num_classes`, pass scores of shape [S, K, C] that are lower for a likelier class,
                such as 1 - probability.

        Returns:
            Intervals of shape [S, K, 2], or label sets as booleans of shape [S, K, C]. A forecast
            that is not finite, or a NaN score, makes that candidate's set everything. An empty
            interval has crossed bounds.

        Raises:
            ValueError: If the shape or the device is wrong, or if a data frame has other columns
                than the first one had.
        """
        predictions = self._read(predictions)
        if self.num_classes and is_readable(predictions):
            self._warn_if_reversed(self._score_watch.are_first_scores_probabilities(predictions))
        sets = self._sets(predictions)
        self._note_prediction(predictions)
        if self.delay:
            # Float32 would blur whole numbers such as timestamps.
            exact = predictions if predictions.is_floating_point() else self._widened(predictions)
            self._await_labels(inputs=exact, sets=sets, thresholds=self.thresholds)
        return sets

    @forgetting_names_on_error
    def update(self, predictions: TensorLike, labels: Labels) -> None:
        """End the step: count the misses, and move the thresholds.

        Args:
            predictions: The same predictions that the module was called with. With a delay, pass
                either those that the labels belong to or the latest. Either way, the labels are
                judged against the sets that were issued for them. A forecast that is not finite, or
                a NaN score, skips its candidate.
            labels: The true values or classes, of shape [S], or a number if there is one stream. A
                missing label (NaN, or -1 for classes) skips its stream.

        Raises:
            ValueError: If a shape or a device is wrong, or if a label is infinite or is not a
                class. Nothing changes then.
        """
        predictions = self._read(predictions).detach()
        labels, is_known = self._read_labels(labels, self.num_classes)
        is_known = self._match_labels("predictions", predictions, is_known)
        if self.delay:
            predictions = self.pending_inputs[0]
        if self.num_classes is None:
            forecasts = self._widened(predictions)
            targets = self._widened(labels)
            scores = _ABSOLUTE.score_predictions(forecasts[..., None], targets[:, None])
            # The issued interval decides the miss, since after rounding the score may disagree.
            intervals = self.pending_sets[0] if self.delay else self._sets(predictions)
            is_covered = interval_contains(intervals, labels[:, None])
            is_usable = predictions.isfinite()
        else:
            self._warn_if_reversed(
                self._score_watch.are_first_scores_probabilities(predictions)
                or self._score_watch.do_labels_score_high(predictions, labels, is_known)
            )
            scores = at_label(predictions, labels)
            is_covered = _accepts(self._issued_thresholds(), scores)
            is_usable = ~predictions.isnan().any(-1)
        self._record(scores, is_covered, is_usable & is_known[:, None])
        self._end_step(is_known)

    def update_scores(self, scores: TensorLike) -> None:
        """End a step whose sets you built yourself, from `thresholds` and a score of your own.

        With a delay, call this at every step. The scores are then compared with the thresholds of
        `delay` calls before.

        Args:
            scores: Each candidate's score for the true label, of shape [S, K]. NaN marks a missing
                one, which is skipped.

        Raises:
            ValueError: If the shape or the device is wrong. Nothing changes then.
        """
        scores = self._per_candidate("scores", scores).detach()
        is_known = ~scores.isnan()
        if self.delay:
            if self._latest is None:  # No prediction has queued this step's thresholds.
                unknown = torch.full_like(self.pending_inputs[0], math.nan)
                sets = torch.zeros_like(self.pending_sets[0])
                self._await_labels(inputs=unknown, sets=sets, thresholds=self.thresholds)
            is_known &= self._due(is_known.any(-1))[:, None]
        self._record(scores, _accepts(self._issued_thresholds(), scores), is_known)
        self._end_step(is_known.any(-1))

    def _issued_thresholds(self) -> Tensor:
        """Return the thresholds [S, K] that were in force when the due labels were predicted."""
        return self.pending_thresholds[0] if self.delay else self.thresholds

    def _widened(self, values: Tensor) -> Tensor:
        return values.to(self.thresholds.dtype)

    def _warn_if_reversed(self, is_reversed: bool) -> None:
        if is_reversed:
            self._warn_once(
                "reversed",
                "predictions look like probabilities or logits, which gives sets of nearly all "
                "classes. Pass scores that are lower for a likelier class, such as "
                "1 - probabilities, or use OnlineClassifier",
            )

    def _sets(self, predictions: Tensor) -> Tensor:
        if self.num_classes is None:
            return self._intervals(predictions)
        is_broken = predictions.isnan().any(-1, keepdim=True)
        return _accepts(self.thresholds[..., None], predictions) | is_broken

    def _read(self, predictions: TensorLike) -> Tensor:
        if self.num_classes is None:
            return self._per_candidate("predictions (forecasts, as num_classes=None)", predictions)
        return self._per_candidate("predictions (class scores)", predictions, self.num_classes)

    def _intervals(self, forecasts: Tensor) -> Tensor:
        is_float = forecasts.is_floating_point()
        dtype = probability_dtype(forecasts) if is_float else widest_float(forecasts.device)
        is_usable = forecasts.isfinite()
        centres = forecasts.where(is_usable, 0)
        radii = self.thresholds.where(is_usable, math.inf)
        return torch.stack(_ABSOLUTE.interval(centres[..., None], radii), -1).to(dtype)

    def _record(self, scores: Tensor, is_covered: Tensor, is_counted: Tensor) -> None:
        is_missed = is_counted & ~is_covered
        self.steps = self.steps + is_counted
        self.misses = self.misses + is_missed
        self.thresholds = self._next_thresholds(scores, is_missed, is_counted)

    def _next_thresholds(self, scores: Tensor, is_missed: Tensor, is_counted: Tensor) -> Tensor:
        """Return the thresholds after a step that `steps` and `misses` already count."""
        raise NotImplementedError


def _accepts(thresholds: Tensor, scores: Tensor) -> Tensor:
    """Whether each score is in its set. A threshold of -inf gives the empty set."""
    return (scores <= thresholds) & (thresholds > -math.inf)


class ACI(_ThresholdTracker):
    """Adaptive conformal inference (Gibbs and Candès, 2021) on a window of recent scores.

    The threshold is the window's split-conformal threshold, at a level that starts at `alpha` and
    moves by step * (alpha - miss). On any sequence, the share of misses in T steps is within
    (max(alpha, 1 - alpha) + (delay + 1) * step) / (step * T) of `alpha`.

    To keep that bound, the set is everything while the level is too low for the window, as it is
    at the start. The set is empty while the level is 1 or more.

    Args:
        num_candidates: The number of models, K. Each gets its own threshold.
        alpha: The long-run miscoverage of each candidate, strictly between 0 and 1.
        num_streams: The number of independent streams, S. They share nothing but the settings.
        num_classes: The number of classes C, to make label sets from scores of shape [S, K, C].
            None makes intervals around forecasts of shape [S, K], with the score
            |label - forecast|.
        step: How fast the level moves, a positive number.
        window: How many of the latest scores the threshold is taken from.
        delay: How many later predictions go out before a label comes. Pass one whole number, or
            one for each stream. Every call of the module counts as one prediction.

    Attributes:
        thresholds: The thresholds of the next sets, of shape [S, K].

    Raises:
        ValueError: If a setting is out of range, or if `delay` does not fit the number of streams.

    >>> aci = ts.online.ACI(1, alpha=0.5)
    >>> for label in (1.0, -2.0, 3.0):
    ...     aci.update([[0.0]], label)
    >>> aci(torch.tensor([[10.0]]))
    tensor([[[ 7., 13.]]])
    """

    recent: Tensor
    ordered: Tensor

    def __init__(
        self,
        num_candidates: int,
        alpha: float,
        *,
        num_streams: int = 1,
        num_classes: int | None = None,
        step: float = 0.005,
        window: int = 250,
        delay: Delay = 0,
    ) -> None:
        super().__init__(num_candidates, alpha, num_streams, num_classes, step, math.inf, delay)
        self.window = check_count("window", window, MAX_CALIBRATION_POINTS)
        # The window is held twice: in a ring by time of arrival, and in ascending order.
        for name in ("recent", "ordered"):
            self._add_state(name, (*self.thresholds.shape, self.window), math.inf)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"window": self.window}

    @property
    def levels(self) -> Tensor:
        """The miscoverage levels of the next sets, of shape [S, K]."""
        # The sum of all moves is taken from the counts, so that no rounding piles up.
        steps = self.steps.to(self.thresholds.dtype)
        return self.alpha + self.step * (self.alpha * steps - self.misses)

    def _next_thresholds(self, scores: Tensor, is_missed: Tensor, is_counted: Tensor) -> Tensor:
        self.recent, self.ordered = slide(self.recent, self.ordered, self.steps, scores, is_counted)
        count = self.steps.clamp(max=self.window)
        # This is the conformal rank, ceil((count + 1) * (1 - level)).
        rank = count + 1 - ((count + 1) * self.levels * ROUNDING_GUARD).floor().long()
        place = (rank - 1).clamp(0, self.window - 1)
        thresholds = self.ordered.gather(-1, place[..., None])[..., 0]
        return thresholds.masked_fill(rank > count, math.inf).masked_fill(rank < 1, -math.inf)


class QuantileTracker(_ThresholdTracker):
    """The quantile tracker of Angelopoulos, Barber and Bates (2024), which moves the threshold.

    At a candidate's t-th label, its threshold moves by step * t^(-decay) * (miss - alpha). The
    tracker keeps no window, and its thresholds stay finite. If the scores and `initial` lie in
    [0, B], then on any sequence the share of misses in T steps is within
    (B + (delay + 1) * step) / (step * T^(1 - decay)) of `alpha`.

    Args:
        num_candidates: The number of models, K. Each gets its own threshold.
        alpha: The long-run miscoverage of each candidate, strictly between 0 and 1.
        step: How fast the threshold moves, a positive number in the units of the scores.
        num_streams: The number of independent streams, S. They share nothing but the settings.
        num_classes: The number of classes C, to make label sets from scores of shape [S, K, C].
            None makes intervals around forecasts of shape [S, K], with the score
            |label - forecast|.
        decay: How fast the steps shrink, at least 0 and below 1. A decay of 0 follows drift best,
            and one a little above 0.5 settles on steady data.
        initial: The first threshold, a finite number.
        delay: How many later predictions go out before a label comes. Pass one whole number, or
            one for each stream. Every call of the module counts as one prediction.

    Attributes:
        thresholds: The thresholds of the next sets, of shape [S, K].

    Raises:
        ValueError: If a setting is out of range, or if `delay` does not fit the number of streams.

    >>> tracker = ts.online.QuantileTracker(1, alpha=0.25, step=2.0)
    >>> tracker.update([[0.0]], 5.0)
    >>> tracker(torch.tensor([[10.0]]))
    tensor([[[ 8.5000, 11.5000]]])
    """

    def __init__(
        self,
        num_candidates: int,
        alpha: float,
        *,
        step: float,
        num_streams: int = 1,
        num_classes: int | None = None,
        decay: float = 0.0,
        initial: float = 0.0,
        delay: Delay = 0,
    ) -> None:
        initial = check_number("initial", initial, -math.inf)
        if math.isinf(initial):
            raise ValueError(f"initial must be finite, got {initial}")
        super().__init__(num_candidates, alpha, num_streams, num_classes, step, initial, delay)
        self.decay = check_number("decay", decay, 0, 1)
        if self.decay == 1:
            raise ValueError(
                "decay must be below 1, got 1: steps that shrink so fast give no guarantee"
            )

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"decay": self.decay}

    def _next_thresholds(self, scores: Tensor, is_missed: Tensor, is_counted: Tensor) -> Tensor:
        dtype = self.thresholds.dtype
        step = self.step * self.steps.to(dtype) ** -self.decay
        moved = self.thresholds + step * (is_missed.to(dtype) - self.alpha)
        return moved.where(is_counted, self.thresholds)
