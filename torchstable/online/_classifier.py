"""The online head for classification."""

import dataclasses
import math
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchstable._core.checks import MAX_CLASSES, check_count
from torchstable._core.devices import probability_dtype
from torchstable._core.inputs import Outputs, TensorLike
from torchstable._core.modes import is_readable
from torchstable._kernels.online.contract import Cuts
from torchstable._kernels.online.reference import learn_cuts, next_cuts
from torchstable._rules.label_blend import power_mean
from torchstable._scores.labels import (
    LOOK_LIKE_PROBABILITIES,
    LabelScoreArgument,
    check_probabilities,
    label_score,
    look_like_probabilities,
)
from torchstable._sets.select import SelectedSets
from torchstable.online._delay import Delay
from torchstable.online._head import Issued, OnlineHead, expected_losses, layout_of, weigh
from torchstable.online._streams import Labels, at_label, has_any

_SPAN = 50  # With no delay, this excess of misses makes the set everything.
_LEAST_WINDOW, _MOST_WINDOW, _TAIL = 500, 10_000, 20  # The window aims to hold _TAIL misses.
_LEAST_CHANCE = 1e-6
_BASE_LOSS = 0.25  # Added to each log loss, so that a run of easy points sways no weight.
_GOLDEN, _TURN = 2654435769, 2**32  # Steps of this ratio fill the unit interval most evenly.


class OnlineClassifier(OnlineHead):
    """Turn K classifiers' outputs into one set that misses alpha of the time in the long run.

    Models are weighted by their recent log loss. The threshold is a quantile of the result's latest
    scores, at a level that follows the misses. On any sequence, the first T labels of a stream
    bring at most alpha * T + 51 + 2 * delay misses.

    Args:
        num_candidates: K, the number of models.
        alpha: The long-run share of misses. 0.1 means 90% coverage.
        num_classes: C.
        score: "lac", "aps", "raps", "saps", a `scores.RAPS` or `scores.SAPS`, or a function from
            probabilities [n, C] to scores [n, C]. Nothing is random: in place of noise, APS, RAPS
            and SAPS take a fixed sequence that is spread evenly over [0, 1).
        num_streams: S. Streams share nothing but the settings.
        delay: How many later predictions go out before a label comes: one number, or one for each
            stream. Every call of the module is a step.
        blend: Blend the models, as candidate number K. If False, take the best one's set.
        from_logits: False if the outputs are probabilities.
        allow_empty: Let a set be empty. By default it holds the top class, so a model that is
            right more often than 1 - alpha misses less than alpha.

    Raises:
        ValueError: If an argument is outside what is described here.

    >>> labels = torch.randint(10, (1000, 1))
    >>> logits = torch.randn(1000, 1, 3, 10) + torch.eye(10)[labels, None]
    >>> head = ts.online.OnlineClassifier(3, alpha=0.1, num_classes=10)
    >>> head.replay(logits, labels).sets.shape
    torch.Size([1000, 1, 10])
    >>> head.miscoverage.round(decimals=1)
    tensor([0.1000], dtype=torch.float64)
    """

    recent: Tensor
    ordered: Tensor
    clock: Tensor
    pending_scores: Tensor
    pending_cuts: Tensor

    _derived = (*OnlineHead._derived, "_score", "_has_looked", "_unseen")
    _loss_rate = 0.015

    def __init__(
        self,
        num_candidates: int,
        alpha: float,
        *,
        num_classes: int,
        score: LabelScoreArgument = "lac",
        num_streams: int = 1,
        delay: Delay = 0,
        blend: bool = True,
        from_logits: bool = True,
        allow_empty: bool = False,
    ) -> None:
        super().__init__(num_candidates, alpha, num_streams, delay, blend)
        self.num_classes = check_count("num_classes", num_classes, MAX_CLASSES)
        self.score, self.from_logits, self.allow_empty = score, bool(from_logits), bool(allow_empty)
        self._score = label_score(score, from_logits=self.from_logits, allow_empty=self.allow_empty)
        self._has_looked = False
        self._unseen: Tensor | None = None
        window = math.ceil(min(max(_LEAST_WINDOW, _TAIL / self.alpha), _MOST_WINDOW))
        for name in ("recent", "ordered"):
            self._add_state(name, (self.num_streams, window), math.inf)
        self._add_state("clock", (), 0)
        chances = torch.zeros(self.num_candidates, self.num_classes, dtype=torch.float32)
        number = self.excess.new_zeros(())
        self._add_queues(inputs=chances, scores=chances[0], labels=number, cuts=number)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {
            "num_classes": self.num_classes,
            "from_logits": self.from_logits,
            "allow_empty": self.allow_empty,
        }

    def forward(self, outputs: Outputs) -> SelectedSets:
        """Issue this step's sets.

        Args:
            outputs: A stack [S, K, C], or K tensors [S, C]. A model with a NaN is left out.

        Returns:
            `.sets` [S, C] and their `.index` [S]. With no model left, a set is everything.

        Raises:
            ValueError: If `outputs` has the wrong shape, is on another device than the head, or
                does not hold probabilities though `from_logits` is False.
        """
        return SelectedSets(*self._step(outputs))

    def update(self, labels: Labels) -> None:
        if self._unseen is not None:
            self._look_at(self._unseen)
        super().update(labels)

    def replay(self, outputs: Outputs, labels: TensorLike) -> SelectedSets:
        """Run T steps of the loop at once, which is far faster than one at a time.

        Args:
            outputs: A stack [T, S, K, C], or K tensors [T, S, C].
            labels: [T, S], with -1 where one is missing. `labels[t]` belongs to `outputs[t]`, and
                is used `delay` steps late. Those not yet due at the end are kept for later steps.

        Returns:
            What the steps issued: `.sets` [T, S, C] and their `.index` [T, S].

        Raises:
            ValueError: If a shape is wrong or a label is not a class. The head is then as it was.
        """
        return SelectedSets(*self._replay(outputs, labels))

    def _read(self, outputs: Outputs, steps: tuple[int, ...]) -> Tensor:
        stack = self._stacked(outputs, steps, layout_of(self.num_classes, torch.float32))
        if not self._has_looked:
            if steps or is_readable(stack):
                self._look_at(stack[:256].flatten(0, 1) if steps else stack)
            else:  # A prediction may not wait for the device, so the update will look.
                self._unseen = stack
        return stack

    def _look_at(self, outputs: Tensor) -> None:
        """Check once that outputs [N, K, C] are what `from_logits` says."""
        self._unseen = None
        if outputs.is_meta:
            return
        if not self.from_logits:
            check_probabilities("outputs", outputs)
        elif look_like_probabilities(outputs):
            self._warn_once("probabilities", f"outputs {LOOK_LIKE_PROBABILITIES}")
        self._has_looked = has_any(~outputs.isnan())

    def _predict(self, outputs: Tensor, labels: Tensor) -> Issued:
        chances = self._chances(outputs)
        scores, index = self._scores(chances[None], self.losses[None])
        cuts = next_cuts(self._state(), self.alpha, self._spans())
        self._await_labels(inputs=chances, scores=scores[0], labels=labels, cuts=cuts)
        self.clock = self.clock + 1
        return _kept(scores[0], cuts), index[0]

    def _learn(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        scores, cuts = (
            _of_label(self.pending_scores[0, :, None], labels)[:, 0],
            self.pending_cuts[0],
        )
        self._adopt(learn_cuts(self._state(), scores, cuts, self.alpha, self._spans()))
        return _losses(self.pending_inputs[0], labels), scores > cuts

    def _scan(self, kernels: ModuleType, outputs: Tensor, due: Tensor) -> tuple[Issued, Tensor]:
        chances = self._chances(outputs)
        losses = _losses(self._enqueue("inputs", chances), due)
        history, self.losses = kernels.scan_trends(self.losses, losses, self._loss_rate)
        scores, index = self._scores(chances, history)
        own = _of_label(self._enqueue("scores", scores)[..., None, :], due)[..., 0]
        state, cuts = kernels.scan_cuts(
            self._state(), own, self.pending_cuts, self.alpha, self._spans(), self.delays
        )
        self._adopt(state)
        self.clock = self.clock + len(outputs)
        return (_kept(scores, cuts), index), own > self._enqueue("cuts", cuts)

    def _state(self) -> Cuts:
        return Cuts(self.recent, self.ordered, self.excess, self.seen)

    def _spans(self) -> Tensor:
        # Late misses come in bursts, which should not fill the set at once.
        return _SPAN + self.delays.to(self.excess.dtype)

    def _chances(self, outputs: Tensor) -> Tensor:
        """Return probabilities [..., K, C], which are all NaN for a model that is missing."""
        chances = self._score.probabilities(outputs.to(probability_dtype(outputs)))
        if self.from_logits:
            return chances
        totals = chances.sum(-1, keepdim=True)
        return chances / totals.where(totals < math.inf, math.nan)

    def _scores(self, chances: Tensor, trends: Tensor) -> tuple[Tensor, Tensor]:
        """Return T steps' scores [T, S, C], NaN where no model is present, and their index."""
        weights = weigh(trends, expected_losses(trends), ~chances[..., 0].isnan())
        leaders = weights.argmax(-1)
        if self.blend and self.num_candidates > 1:
            # Nearly the geometric mean, whose sets are smaller than the plain mean's. Unlike it,
            # no single model can rule a class out.
            roots = chances.sqrt().sqrt_().nan_to_num_(0)
            result = power_mean(roots, weights.to(chances.dtype), 0.25)[..., 0, :]
        else:
            result = chances.take_along_dim(leaders[..., None, None], -2)[..., 0, :]
        times = self.clock + 1 + torch.arange(len(chances), device=chances.device)
        noise = (times % _TURN * _GOLDEN % _TURN).to(result.dtype) / _TURN
        # These probabilities sum to 1, as those from logits do.
        score = dataclasses.replace(self._score, from_logits=True)
        # Minus the conformity orders as the score does, and keeps its digits near 1. Adding 0 or
        # NaN is faster than a mask.
        scores = 0 * result[..., :1] - score.conformities(result, noise)
        return scores, self._index(leaders, self.blend)


def _kept(scores: Tensor, cuts: Tensor) -> Tensor:
    return ~(scores > cuts[..., None])


def _of_label(values: Tensor, labels: Tensor) -> Tensor:
    """Pick labels [...] from values [..., K, C], in the labels' type and NaN where they are."""
    picked = at_label(values, labels.nan_to_num(0).long()).to(labels.dtype)
    return picked.where(~labels.isnan()[..., None], math.nan)


def _losses(chances: Tensor, labels: Tensor) -> Tensor:
    return _BASE_LOSS - _of_label(chances, labels).clamp(min=_LEAST_CHANCE).log()
