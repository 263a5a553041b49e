"""The online head for regression."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstable._core.arrays import Array
from torchstable._core.bounds import BoundsArgument, TargetBounds
from torchstable._core.devices import probability_dtype
from torchstable._core.inputs import Outputs, TensorLike
from torchstable._core.sets import interval_contains
from torchstable._kernels.online.contract import (
    ABSOLUTE,
    COUNT,
    EXACT_LOSS,
    GAIN,
    HALF_WEIGHT,
    HEADROOM,
    INTERVAL_LOSS_RATE,
    INTERVAL_SCORES,
    STRAY,
    IntervalBuffers,
    Radii,
    RadiusSettings,
)
from torchstable._kernels.online.reference import (
    expected_losses,
    follow,
    learn_radii,
    next_guesses,
    next_radii,
    weigh,
)
from torchstable._rules.interval_blend import weighted_mean
from torchstable._scores.intervals import (
    AbsoluteScore,
    RegressionScore,
    regression_score,
    without_certainty,
)
from torchstable._sets.select import SelectedIntervals
from torchstable.online._delay import Delay
from torchstable.online._head import Issued, IssuedArrays, OnlineHead, as_array, cpu_kernels
from torchstable.online._streams import refuse
from torchstable.scores import IntervalScore


class _Forecast(NamedTuple):
    """What the K models say together about each stream.

    Attributes:
        chosen: [S, D], the centre, or with a score of the user's the leader's output. It is NaN if
            no model is present.
        hints: [S, 2], how far the models disagree, and how far they expect to be off.
        index: [S], the number of the candidate.
    """

    chosen: Tensor
    hints: Tensor
    index: Tensor  # type: ignore[assignment]


class OnlineRegressor(OnlineHead):
    """Turn K models' forecasts into one interval that misses alpha of the time in the long run.

    Models are weighted by their recent errors. The radius follows the recent errors of the result,
    the models' disagreement and the misses so far, so nothing depends on the labels' unit. On any
    sequence, the first T labels of a stream bring at most alpha * T + 4 / gain + delay + 1 misses,
    where gain = 0.0075 / (sqrt(alpha * (1 - alpha)) * (1 + delay / 25)). docs/online.md has more.

    Args:
        num_candidates: K.
        alpha: The long-run share of misses; 0.1 means 90% coverage.
        score: "absolute" for outputs [S, K]; "scaled" for [S, K, 2] as (mean, scale); "cqr" for
            [S, K, 2] as (lower, upper); or a `scores.IntervalScore`, which is never blended.
        num_streams: S. Streams share nothing but the settings.
        delay: How many later predictions go out before a label comes: one number, or one for each
            stream. Every call of the module is a step.
        blend: Average the models, as candidate number K. If False, take the best one's interval.
        bounds: The least and the greatest label, with None for a side that has no bound. Intervals
            are clipped to them. One that lies wholly outside comes as the nearest bound alone, and
            counts as a miss.

    Raises:
        ValueError: If an argument is outside what is described here.

    >>> labels = torch.randn(1000, 1)
    >>> forecasts = labels[..., None] + torch.randn(1000, 1, 2) * torch.tensor([1.0, 9.0])
    >>> head = ts.online.OnlineRegressor(2, alpha=0.1, blend=False)
    >>> head.replay(forecasts, labels).intervals.shape
    torch.Size([1000, 1, 2])
    >>> head(torch.tensor([[5.0, -5.0]])).index
    tensor([0])
    >>> head.update(4.5)
    """

    trends: Tensor
    shares: Tensor
    hits: Tensor
    pending_chosen: Tensor
    pending_hints: Tensor
    pending_guesses: Tensor
    pending_radii: Tensor
    pending_intervals: Tensor

    _derived = (
        *OnlineHead._derived,
        *("_score", "_kernel_score", "_radius_settings", "_bounds", "_issued_dtype"),
    )

    def __init__(
        self,
        num_candidates: int,
        alpha: float,
        *,
        score: str | IntervalScore = "absolute",
        num_streams: int = 1,
        delay: Delay = 0,
        blend: bool = True,
        bounds: BoundsArgument = None,
    ) -> None:
        super().__init__(num_candidates, alpha, num_streams, delay, blend)
        self.score = score
        self._bounds = TargetBounds.checked(bounds)
        self.bounds = None if self._bounds is None else self._bounds.argument()
        self._issued_dtype = torch.float32  # It decides how the bounds are rounded.
        self._score = regression_score(score)
        self._kernel_score = _kernel_score(self._score) if self._has_centres() else None
        self._radius_settings = RadiusSettings(
            alpha=self.alpha,
            normal=-NormalDist().inv_cdf(self.alpha / 2) * math.sqrt(math.pi / 2),
            gain=GAIN / math.sqrt(self.alpha * (1 - self.alpha)),
        )
        self._add_state("trends", (self.num_streams, 3, 3), 0.0)
        self._add_state("hits", (self.num_streams,), 0)
        self._add_state("shares", (self.num_streams, 4), 0.25)
        if self._score.has_spreads:  # Until the labels say otherwise, believe the models.
            self.shares[:] = self.shares.new_tensor([0.05, 0.05, 0.05, 0.85])
        zeros = self.excess.new_zeros
        columns = self._score.columns()
        self._add_queues(
            inputs=zeros(self.num_candidates, columns),
            labels=zeros(()),
            chosen=zeros(1 if self._has_centres() else columns),
            hints=zeros(2),
            guesses=zeros(4),
            radii=zeros(()),
            intervals=zeros(2),
        )
        self._finish_building(columns, integers_as=self.excess.dtype)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | ({"bounds": self.bounds} if self.bounds else {})

    def forward(self, outputs: Outputs) -> SelectedIntervals:
        """Issue this step's intervals.

        Args:
            outputs: A stack [S, K] or K tensors [S], with a last axis more if the score reads
                several columns. A model whose output is not finite is left out.

        Returns:
            `.intervals` [S, 2] and their `.index` [S]. With no model left, one is everything.

        Raises:
            ValueError: If `outputs` has the wrong shape, or is on another device than the head.
        """
        return self._clipped(*self._step(outputs))

    def replay(self, outputs: Outputs, labels: TensorLike) -> SelectedIntervals:
        """Run T steps of the loop at once, which is faster than one at a time.

        Args:
            outputs: A stack [T, S, K, ...], or K tensors [T, S, ...].
            labels: [T, S], with NaN where one is missing. `labels[t]` belongs to `outputs[t]`, and
                is used `delay` steps late. Those not yet due at the end are kept for later steps.

        Returns:
            What the steps issued: `.intervals` [T, S, 2] and their `.index` [T, S].

        Raises:
            ValueError: If a shape is wrong, or a label is infinite or outside the bounds. The head
                is then as it was.
        """
        return self._clipped(*self._replay(outputs, labels))

    def _clipped(self, intervals: Tensor, index: Tensor) -> SelectedIntervals:
        """Clip what goes out. The queues keep the whole intervals, so no miss changes."""
        if self._bounds is not None:
            intervals = self._bounds.clip(intervals)
            if intervals.dtype != self._issued_dtype:
                self._issued_dtype = intervals.dtype
        return SelectedIntervals(intervals, index)

    def _label_range(self) -> tuple[float, float]:
        if self._bounds is None:
            return super()._label_range()
        return self._bounds.for_type(self._issued_dtype)

    def _as_numbers(self, labels: Tensor, outputs: Tensor | None = None) -> Tensor:
        labels = super()._as_numbers(labels)
        if self._bounds is not None:
            dtype = self._issued_dtype if outputs is None else probability_dtype(outputs)
            lowest, highest = self._bounds.for_type(dtype)
            is_outside = (labels < lowest) | (labels > highest)
            cure = ": widen the bounds, or pass NaN in place of that label"
            refuse("labels", labels, is_outside, f"within bounds={self.bounds}", cure)
        return labels

    def _has_centres(self) -> bool:
        """Whether an interval is a radius around a centre, as it is for every named score."""
        return isinstance(self.score, str)

    # The step in the CPU kernels.

    def _has_kernels(self) -> bool:
        return self._kernel_score is not None

    def _run_kernels(self, outputs: Tensor | None, due: Array) -> IssuedArrays:
        buffers = self._workspace.group(IntervalBuffers)
        if outputs is None:
            inputs = buffers.pending_inputs[:0]
        else:
            inputs = as_array(outputs, np.float64).reshape(-1, *buffers.pending_inputs.shape[1:])
        return cpu_kernels().run_regressor(
            buffers,
            self._radius_settings,
            score=self._kernel_score,
            blend=self.blend,
            is_float32=outputs is not None and outputs.dtype != torch.float64,
            outputs=inputs,
            due=due,
        )

    # The step in plain torch.

    def _predict(self, outputs: Tensor, labels: Tensor) -> Issued:
        inputs = outputs.to(self.excess.dtype)
        forecast = self._combine(inputs)
        guesses = next_guesses(self.trends, forecast.hints)
        radii = next_radii(self._state(), guesses, self._radius_settings, self.delays)
        intervals = self._intervals(forecast.chosen, radii).to(probability_dtype(outputs))
        self._await_labels(
            inputs=inputs,
            labels=labels,
            chosen=forecast.chosen,
            hints=forecast.hints,
            guesses=guesses,
            radii=radii,
            intervals=intervals,
        )
        return intervals, forecast.index

    def _learn(self, labels: Tensor) -> Tensor:
        losses = self._losses(self.pending_inputs[0], labels)
        is_missed = ~interval_contains(self.pending_intervals[0], labels)
        state = learn_radii(
            self._state(),
            errors=self._errors(self.pending_chosen[0], labels),
            is_missed=is_missed,
            hints=self.pending_hints[0],
            guesses=self.pending_guesses[0],
            radii=self.pending_radii[0],
            settings=self._radius_settings,
            delays=self.delays,
        )
        self.losses = follow(self.losses, losses, INTERVAL_LOSS_RATE)
        self._own_buffers.update(state._asdict())
        return is_missed

    def _state(self) -> Radii:
        return Radii(self.trends, self.shares, self.excess, self.seen, self.hits)

    def _combine(self, outputs: Tensor) -> _Forecast:
        """Weigh the models' outputs [S, K, D], and blend them or take the leader's."""
        is_present = outputs.isfinite().all(-1)
        has_model = is_present.any(-1, keepdim=True)
        expected = expected_losses(self.losses)
        spreads, has_spread = self._spreads(outputs)
        costs = _bounded(expected * _tempered(spreads))
        weights = weigh(self.losses, costs, is_present)
        if not self._has_centres():
            leaders = weights.argmax(-1)
            chosen = outputs.take_along_dim(leaders[:, None, None], -2)[:, 0]
            no_hints = chosen.new_zeros(len(chosen), 2)
            return _Forecast(chosen.where(has_model, math.nan), no_hints, leaders)

        centres = self._score.centres(outputs).where(is_present, 0)
        has_record = self.losses[..., COUNT] > 0
        weights = _without_strays(weights, centres, costs.where(has_record, math.inf))
        leaders = weights.argmax(-1, keepdim=True)
        centre = centres.gather(-1, leaders)
        if self.blend:  # A step from the leader makes equal forecasts blend exactly.
            centre = centre + weighted_mean(weights, _bounded(centres - centre), -1)
        disagreement = weighted_mean(weights, _bounded(centres - centre).abs(), -1)[:, 0]
        doubts = _bounded(expected / expected.amin(-1, keepdim=True) * spreads)
        doubt = (weights * doubts).sum(-1) if self.blend else doubts.gather(-1, leaders)[:, 0]
        return _Forecast(
            chosen=centre.where(has_model, math.nan),
            hints=torch.stack([disagreement, doubt * has_spread], -1),
            index=self._index(leaders[:, 0]),
        )

    def _spreads(self, outputs: Tensor) -> tuple[Tensor | float, Tensor | bool]:
        """Return how unsure each model says that it is [S, K], and whether any says so [S]."""
        if not self._score.has_spreads:
            return 1.0, True
        spreads = without_certainty(self._score.claimed_spreads(outputs).nan_to_num(0, 0, 0))
        return spreads.where(spreads > 0, 1), spreads[:, 0] > 0

    def _errors(self, chosen: Tensor, labels: Tensor) -> Tensor:
        """Return the least radius that covers each label, or NaN if either side is missing."""
        is_known = chosen.isfinite().all(-1) & ~labels.isnan()
        errors = self._score_of_chosen().score_predictions(chosen, labels).nan_to_num(math.inf)
        return _bounded(errors.clamp(min=0)).where(is_known, math.nan)

    def _losses(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """Return the models' errors [S, K] over their spreads, and NaN where none counts."""
        forecasts = self._score.centres(outputs)[..., None] if self._has_centres() else outputs
        errors = self._errors(forecasts, labels[:, None].expand(outputs.shape[:-1]))
        errors = errors.where(outputs.isfinite().all(-1), math.nan)
        spreads, _ = self._spreads(outputs)
        errors = errors / _tempered(spreads)
        least = errors.where(errors > 0, math.inf).amin(-1, keepdim=True).nan_to_num(posinf=0)
        return _bounded(errors.where(errors != 0, EXACT_LOSS * least))

    def _score_of_chosen(self) -> RegressionScore:
        """Return the score that turns what was chosen, and a radius, into an interval."""
        return AbsoluteScore() if self._has_centres() else self._score

    def _intervals(self, chosen: Tensor, radii: Tensor) -> Tensor:
        lower, upper = self._score_of_chosen().interval(chosen, radii)
        is_known = (radii < math.inf) & ~(lower.isnan() | upper.isnan() | chosen[:, 0].isnan())
        return torch.stack([lower.where(is_known, -math.inf), upper.where(is_known, math.inf)], -1)


def _kernel_score(score: RegressionScore) -> int | None:
    """Return the kernel's number for the way in which a score reads a model, if it has one.

    The head asks a named score only for centres and spreads, so all point forecasts are alike.
    """
    has_usual_centres = type(score).centres is RegressionScore.centres
    if score.columns() == 1 and has_usual_centres and not score.has_spreads:
        return ABSOLUTE
    return INTERVAL_SCORES.get(score.kernel_name or "")


def _bounded(values: Tensor) -> Tensor:
    limit = torch.finfo(values.dtype).max * HEADROOM
    return values.clamp(-limit, limit)


def _tempered(spreads: Tensor | float) -> Tensor | float:
    """Move spreads [S, K] halfway to their geometric mean, so that weights go by their square.

    A model is often narrow just when it lags behind, and should not take over for that.
    """
    if not isinstance(spreads, Tensor):
        return spreads
    logarithms = spreads.log()
    return ((logarithms + logarithms.mean(-1, keepdim=True)) / 2).exp()


def _without_strays(weights: Tensor, centres: Tensor, costs: Tensor) -> Tensor:
    """Leave out forecasts [S, K] that are too far from the weighted median for their record."""
    order = centres.argsort(dim=-1, stable=True)
    weight_so_far = weights.gather(-1, order).cumsum(-1)[:, :-1]
    median = order.gather(-1, (weight_so_far < HALF_WEIGHT).sum(-1, keepdim=True))
    reach = STRAY * (costs + costs.gather(-1, median))
    weights = weights * ((centres - centres.gather(-1, median)).abs() <= reach)
    return weights / weights.sum(-1, keepdim=True)
