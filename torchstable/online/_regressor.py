"""The online head for regression."""

import math
from statistics import NormalDist
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from torchstable._core.devices import probability_dtype
from torchstable._core.inputs import Outputs, TensorLike
from torchstable._core.sets import interval_contains
from torchstable._kernels.online.contract import COUNT, Radii, RadiusSettings
from torchstable._kernels.online.reference import learn_radii, next_radii
from torchstable._rules.interval_blend import weighted_mean
from torchstable._scores.intervals import (
    AbsoluteScore,
    RegressionScore,
    regression_score,
    without_certainty,
)
from torchstable._sets.select import SelectedIntervals
from torchstable.online._delay import Delay
from torchstable.online._head import Issued, OnlineHead, expected_losses, layout_of, weigh
from torchstable.scores import IntervalScore

_GAIN = 0.0075  # The pressure of one standard deviation of a miss.
_HALVING_DELAY = 25  # Late misses come in bursts, so this delay halves the gain.
_STRAY = 10.0  # A forecast this many expected errors from the median one is left out.
_EXACT = 1e-3  # An exact forecast's loss, as a share of the next best's.
_HEADROOM = 1e-8  # Values are cut off at this share of the largest float, so sums stay finite.


class _Forecast(NamedTuple):
    """The K models' result at [...] points.

    Attributes:
        chosen: [..., D], the centre, or with a score of the user's the leader's output. It is NaN
            if no model is present.
        hints: [..., 2], how far the models disagree, and how far they expect to be off.
        index: [...].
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

    _derived = (*OnlineHead._derived, "_score", "_normal")
    _loss_rate = 0.03

    def __init__(
        self,
        num_candidates: int,
        alpha: float,
        *,
        score: str | IntervalScore = "absolute",
        num_streams: int = 1,
        delay: Delay = 0,
        blend: bool = True,
    ) -> None:
        super().__init__(num_candidates, alpha, num_streams, delay, blend)
        self.score = score
        self._score = regression_score(score)
        self._normal = -NormalDist().inv_cdf(self.alpha / 2) * math.sqrt(math.pi / 2)
        self._add_state("trends", (self.num_streams, 3, 3), 0.0)
        self._add_state("hits", (self.num_streams,), 0)
        self._add_state("shares", (self.num_streams, 4), 0.25)
        if self._score.has_spreads:  # Until the labels say otherwise, believe the models.
            self.shares[:] = self.shares.new_tensor([0.05, 0.05, 0.05, 0.85])
        zeros, columns = self.excess.new_zeros, self._score.columns()
        self._add_queues(
            inputs=zeros(self.num_candidates, columns),
            labels=zeros(()),
            chosen=zeros(1 if isinstance(score, str) else columns),
            hints=zeros(2),
            guesses=zeros(4),
            radii=zeros(()),
            intervals=zeros(2),
        )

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
        return SelectedIntervals(*self._step(outputs))

    def replay(self, outputs: Outputs, labels: TensorLike) -> SelectedIntervals:
        """Run T steps of the loop at once, which is far faster than one at a time.

        Args:
            outputs: A stack [T, S, K, ...], or K tensors [T, S, ...].
            labels: [T, S], with NaN where one is missing. `labels[t]` belongs to `outputs[t]`, and
                is used `delay` steps late. Those not yet due at the end are kept for later steps.

        Returns:
            What the steps issued: `.intervals` [T, S, 2] and their `.index` [T, S].

        Raises:
            ValueError: If a shape is wrong or a label is infinite. The head is then as it was.
        """
        return SelectedIntervals(*self._replay(outputs, labels))

    def _read(self, outputs: Outputs, steps: tuple[int, ...]) -> Tensor:
        return self._stacked(outputs, steps, layout_of(self._score.columns(), self.excess.dtype))

    def _predict(self, outputs: Tensor, labels: Tensor) -> Issued:
        inputs = outputs.to(self.excess.dtype)
        chosen, hints, index = self._combine(inputs, self.losses)
        radii, guesses = next_radii(self._state(), hints, self._radius_settings())
        intervals = self._intervals(chosen, radii).to(probability_dtype(outputs))
        issued = {"chosen": chosen, "hints": hints, "guesses": guesses, "radii": radii}
        self._await_labels(inputs=inputs, labels=labels, intervals=intervals, **issued)
        return intervals, index

    def _learn(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        losses = self._losses(self.pending_inputs[0], labels)
        errors = self._errors(self.pending_chosen[0], labels)
        is_missed = ~interval_contains(self.pending_intervals[0], labels)
        issued = self.pending_hints[0], self.pending_guesses[0], self.pending_radii[0]
        self._adopt(learn_radii(self._state(), errors, is_missed, *issued, self._radius_settings()))
        return losses, is_missed

    def _can_scan(self) -> bool:
        return isinstance(self.score, str) and self.excess.dtype == torch.float64

    def _scan(self, kernels: ModuleType, outputs: Tensor, due: Tensor) -> tuple[Issued, Tensor]:
        inputs, dtype = outputs.to(self.excess.dtype), probability_dtype(outputs)
        losses = self._losses(self._enqueue("inputs", inputs), due)
        history, last = kernels.scan_trends(self.losses, losses, self._loss_rate)
        chosen, hints, index = self._combine(inputs, history)
        errors = self._errors(self._enqueue("chosen", chosen), due)
        state, radii, guesses = kernels.scan_radii(
            self._state(),
            self._radius_settings(),
            hints,
            (due, errors, self._enqueue("hints", hints)),
            (self.pending_intervals, self.pending_radii, self.pending_guesses),
            chosen[..., 0],
            dtype,
        )
        self.losses = last
        self._adopt(state)
        self._enqueue("radii", radii)
        self._enqueue("guesses", guesses)
        intervals = self._intervals(chosen, radii).to(dtype)
        return (intervals, index), ~interval_contains(self._enqueue("intervals", intervals), due)

    def _state(self) -> Radii:
        return Radii(self.trends, self.shares, self.excess, self.seen, self.hits)

    def _radius_settings(self) -> RadiusSettings:
        slowness = 1 + self.delays.to(self.excess.dtype) / _HALVING_DELAY
        gains = _GAIN / math.sqrt(self.alpha * (1 - self.alpha)) / slowness
        return RadiusSettings(self.alpha, self._normal, gains, self.delays)

    def _combine(self, outputs: Tensor, trends: Tensor) -> _Forecast:
        """Combine outputs [..., K, D], given the trends [..., K, 3] of the models' losses."""
        is_present, usual = outputs.isfinite().all(-1), expected_losses(trends)
        spreads, has_spread = self._spreads(outputs)
        costs = _bounded(usual * _tempered(spreads))
        weights = weigh(trends, costs, is_present)
        if not isinstance(self.score, str):
            leaders = weights.argmax(-1)
            chosen = outputs.take_along_dim(leaders[..., None, None], -2)[..., 0, :]
            chosen = chosen.where(is_present.any(-1, keepdim=True), math.nan)
            return _Forecast(chosen, chosen.new_zeros(*leaders.shape, 2), leaders)

        centres = self._score.centres(outputs).where(is_present, 0)
        weights = _without_strays(weights, centres, costs.where(trends[..., COUNT] > 0, math.inf))
        leaders = weights.argmax(-1, keepdim=True)
        centre = centres.gather(-1, leaders)
        if self.blend:  # As a step from the leader, so that equal forecasts blend exactly.
            centre = centre + weighted_mean(weights, _bounded(centres - centre), -1)
        disagreement = weighted_mean(weights, _bounded(centres - centre).abs(), -1)[..., 0]
        doubts = _bounded(usual / usual.amin(-1, keepdim=True) * spreads)
        doubt = (weights * doubts).sum(-1) if self.blend else doubts.gather(-1, leaders)[..., 0]
        return _Forecast(
            centre.where(is_present.any(-1, keepdim=True), math.nan),
            torch.stack([disagreement, doubt * has_spread], -1),
            self._index(leaders[..., 0], self.blend),
        )

    def _spreads(self, outputs: Tensor) -> tuple[Tensor | float, Tensor | bool]:
        """Return how unsure each model says that it is [..., K], and whether any says so [...]."""
        if not self._score.has_spreads:
            return 1.0, True
        spreads = without_certainty(self._score.claimed_spreads(outputs).nan_to_num(0, 0, 0))
        return spreads.where(spreads > 0, 1), spreads[..., 0] > 0

    def _errors(self, chosen: Tensor, labels: Tensor) -> Tensor:
        """Return the least radius that covers each label, or NaN if either side is missing."""
        is_known = chosen.isfinite().all(-1) & ~labels.isnan()
        errors = self._radial().of_predictions(chosen, labels).nan_to_num(math.inf)
        return _bounded(errors.clamp(min=0)).where(is_known, math.nan)

    def _losses(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """Return the models' errors [..., K] over their spreads, and NaN where none counts."""
        own = self._score.centres(outputs)[..., None] if isinstance(self.score, str) else outputs
        errors = self._errors(own, labels[..., None].expand(outputs.shape[:-1]))
        errors = errors.where(outputs.isfinite().all(-1), math.nan)
        errors = errors / _tempered(self._spreads(outputs)[0])
        least = errors.where(errors > 0, math.inf).amin(-1, keepdim=True).nan_to_num(posinf=0)
        return _bounded(errors.where(errors != 0, _EXACT * least))

    def _radial(self) -> RegressionScore:
        """Every built-in score's interval is a radius around a centre."""
        return AbsoluteScore() if isinstance(self.score, str) else self._score

    def _intervals(self, chosen: Tensor, radii: Tensor) -> Tensor:
        lower, upper = self._radial().interval(chosen, radii)
        is_known = (radii < math.inf) & ~(lower.isnan() | upper.isnan() | chosen[..., 0].isnan())
        return torch.stack([lower.where(is_known, -math.inf), upper.where(is_known, math.inf)], -1)


def _bounded(values: Tensor) -> Tensor:
    limit = torch.finfo(values.dtype).max * _HEADROOM
    return values.clamp(-limit, limit)


def _tempered(spreads: Tensor | float) -> Tensor | float:
    """Move spreads [..., K] halfway to their geometric mean, so that weights go by their square.

    A model is often narrow just when it lags behind, and should not take over for that.
    """
    if not isinstance(spreads, Tensor):
        return spreads
    logarithms = spreads.log()
    return ((logarithms + logarithms.mean(-1, keepdim=True)) / 2).exp()


def _without_strays(weights: Tensor, centres: Tensor, costs: Tensor) -> Tensor:
    """Leave out forecasts [..., K] that are too far from the weighted median for their record."""
    order = centres.argsort(dim=-1, stable=True)
    # The margin keeps rounding from deciding between two halves of equal weight.
    before = (weights.gather(-1, order).cumsum(-1)[..., :-1] < 0.5 - 1e-6).sum(-1, keepdim=True)
    median = order.gather(-1, before)
    reach = _STRAY * (costs + costs.gather(-1, median))
    weights = weights * ((centres - centres.gather(-1, median)).abs() <= reach)
    return weights / weights.sum(-1, keepdim=True)
