"""The online head for classification."""

import dataclasses
import math
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from torchstable._core.arrays import Array
from torchstable._core.checks import MAX_CLASSES, check_count
from torchstable._core.devices import probability_dtype
from torchstable._core.inputs import Outputs, TensorLike
from torchstable._core.modes import is_readable
from torchstable._kernels.online.contract import (
    BASE_LOSS,
    LABEL_LOSS_RATE,
    LEAST_CHANCE,
    CutBuffers,
    Cuts,
    PoolBuffers,
)
from torchstable._kernels.online.reference import (
    expected_losses,
    follow,
    learn_cuts,
    next_cuts,
    weigh,
)
from torchstable._rules.label_blend import power_mean
from torchstable._scores.label_base import LabelScore
from torchstable._scores.labels import (
    LOOK_LIKE_PROBABILITIES,
    LabelScoreArgument,
    LACScore,
    check_probabilities,
    label_score,
    look_like_probabilities,
)
from torchstable._sets.select import SelectedSets
from torchstable.online._delay import Delay
from torchstable.online._head import (
    Issued,
    IssuedArrays,
    OnlineHead,
    as_array,
    check_fit,
    cpu_kernels,
)
from torchstable.online._streams import Labels, at_label, has_any

# The window of scores aims to hold this many misses, within the limits on its length.
_MISSES_IN_WINDOW = 20
_LEAST_WINDOW = 500
_MOST_WINDOW = 10_000

# Steps of the ratio of these two numbers fill the unit interval most evenly.
_GOLDEN_STEP = 2654435769
_FULL_TURN = 2**32

_STEPS_TO_LOOK_AT = 256  # So many steps of a replay show whether it holds logits.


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

    _derived = (*OnlineHead._derived, "_score", "_pool_score", "_has_looked", "_unchecked")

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
        self.score = score
        self.from_logits = bool(from_logits)
        self.allow_empty = bool(allow_empty)
        self._score = label_score(score, from_logits=self.from_logits, allow_empty=self.allow_empty)
        # The pool's probabilities sum to 1, as those from logits do.
        self._pool_score = dataclasses.replace(self._score, from_logits=True)
        self._has_looked = False  # Whether any outputs have been held against `from_logits`.
        self._unchecked: Tensor | None = None  # Outputs that the next update must look at.
        window = math.ceil(min(max(_LEAST_WINDOW, _MISSES_IN_WINDOW / self.alpha), _MOST_WINDOW))
        for name in ("recent", "ordered"):
            self._add_state(name, (self.num_streams, window), math.inf)
        self._add_state("clock", (), 0)
        chances = torch.zeros(self.num_candidates, self.num_classes, dtype=torch.float32)
        number = self.excess.new_zeros(())
        self._add_queues(inputs=chances, scores=chances[0], labels=number, cuts=number)
        self._finish_building(self.num_classes, integers_as=torch.float32)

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
        if self._unchecked is not None:
            self._look_at(self._unchecked)
        super().update(labels)

    def replay(self, outputs: Outputs, labels: TensorLike) -> SelectedSets:
        """Run T steps of the loop at once, which is faster than one at a time.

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

    def _classes(self) -> int:
        return self.num_classes

    def _needs_no_reading(self, outputs: Any) -> TypeGuard[Tensor]:
        return self._has_looked and super()._needs_no_reading(outputs)

    def _read(self, outputs: Outputs, steps: tuple[int, ...]) -> Tensor:
        stack = super()._read(outputs, steps)
        if not self._has_looked:
            if steps or is_readable(stack):
                self._look_at(stack[:_STEPS_TO_LOOK_AT].flatten(0, 1) if steps else stack)
            else:  # A prediction may not wait for the device, so the update will look.
                self._unchecked = stack
        return stack

    def _look_at(self, outputs: Tensor) -> None:
        """Check once that outputs [N, K, C] are what `from_logits` says."""
        self._unchecked = None
        if outputs.is_meta:
            return
        if not self.from_logits:
            check_probabilities("outputs", outputs)
        elif look_like_probabilities(outputs):
            self._warn_once("probabilities", f"outputs {LOOK_LIKE_PROBABILITIES}")
        self._has_looked = has_any(~outputs.isnan())

    def _scores(self, pooled: Tensor, steps_before: Tensor | int) -> Tensor:
        """Score the pooled probabilities [T, S, C] of the next T steps. A NaN row stays NaN."""
        noise = None
        if self._pool_score.is_random():
            times = torch.arange(1, len(pooled) + 1, device=pooled.device) + steps_before
            noise = (times % _FULL_TURN * _GOLDEN_STEP % _FULL_TURN).to(pooled.dtype) / _FULL_TURN
        zero_or_nan = 0 * pooled[..., :1]  # Adding this is faster than a mask.
        # Minus the conformity orders as the score does, and keeps its digits near 1.
        return zero_or_nan - self._pool_score.conformities(pooled, noise)

    # The step in the CPU kernels.

    def _has_kernels(self) -> bool:
        """The kernels leave the scoring to the score, but work out the probabilities themselves."""
        return type(self._score).probabilities is LabelScore.probabilities

    def _predict_compiled(self, outputs: Tensor) -> Issued:
        if self._score.scoring() is not None:
            return super()._predict_compiled(outputs)
        with self._all_or_nothing():  # A user's score may raise when the step is half done.
            self._workspace.claim(self._own_buffers)
            return super()._predict_compiled(outputs)

    def _run_kernels(self, outputs: Tensor | None, due: Array) -> IssuedArrays:
        kernels = cpu_kernels()
        inputs = self._as_inputs(outputs)
        workspace = self._workspace
        pooled, index = kernels.pool_classifiers(
            workspace.group(PoolBuffers), self.from_logits, self._is_blended(), inputs, due
        )
        # With no prediction, `pooled` is empty and there is nothing to score.
        scores = pooled if outputs is None else self._score_array(pooled)
        return kernels.cut_scores(workspace.group(CutBuffers), self.alpha, scores, due), index

    def _as_inputs(self, outputs: Tensor | None) -> Array:
        """Return outputs as an array [T, S, K, C], and widen the queues if they are float64."""
        workspace = self._workspace
        queue = workspace.arrays["pending_inputs"]
        if outputs is None:
            return queue[:0]
        dtype = np.float64 if outputs.dtype == torch.float64 else np.float32
        if dtype is np.float64 and queue.dtype != dtype:
            for name in ("pending_inputs", "pending_scores"):
                widened = workspace.arrays[name].astype(dtype)
                workspace.install(self._own_buffers, name, widened)
        return as_array(outputs, dtype).reshape(-1, *queue.shape[1:])

    def _score_array(self, pooled: Array) -> Array:
        """Do what `_scores` does for an array, and move the clock on."""
        clock = self._workspace.arrays["clock"]
        steps_before = int(clock)
        clock[()] = steps_before + len(pooled)
        if type(self._score) is LACScore:  # Torch would take longer than all the rest of a step.
            cpu_kernels().to_lac_scores(pooled, self.allow_empty)
            return pooled
        scores = self._scores(torch.from_numpy(pooled), steps_before).contiguous().numpy()
        check_fit("scores", scores.shape, pooled.shape)
        return scores

    # The step in plain torch.

    def _predict(self, outputs: Tensor, labels: Tensor) -> Issued:
        chances = self._chances(outputs)
        is_present = ~chances[..., 0].isnan()
        weights = weigh(self.losses, expected_losses(self.losses), is_present)
        leaders = weights.argmax(-1)
        if self._is_blended():
            # This is nearly the geometric mean, whose sets are smaller than the plain mean's.
            # Unlike it, no single model can rule a class out.
            roots = chances.sqrt().sqrt_().nan_to_num_(0)
            pooled = power_mean(roots, weights.to(chances.dtype), 0.25)[:, 0]
        else:
            pooled = chances.take_along_dim(leaders[:, None, None], -2)[:, 0]
        scores = self._scores(pooled[None], self.clock)[0]
        cuts = next_cuts(self._state(), self.alpha, self.delays)
        self._await_labels(inputs=chances, scores=scores, labels=labels, cuts=cuts)
        self.clock = self.clock + 1
        is_left_out = scores > cuts[:, None]  # A NaN is above no cut, so its class is kept.
        return ~is_left_out, self._index(leaders)

    def _learn(self, labels: Tensor) -> Tensor:
        chances = _of_label(self.pending_inputs[0], labels)
        losses = BASE_LOSS - chances.clamp(min=LEAST_CHANCE).log()
        scores = _of_label(self.pending_scores[0, :, None], labels)[:, 0]
        cuts = self.pending_cuts[0]
        state = learn_cuts(self._state(), scores, cuts, self.alpha, self.delays)
        self.losses = follow(self.losses, losses, LABEL_LOSS_RATE)
        self._own_buffers.update(state._asdict())
        return scores > cuts

    def _chances(self, outputs: Tensor) -> Tensor:
        """Return probabilities [S, K, C], which are all NaN for a model that is missing."""
        chances = self._score.probabilities(outputs.to(probability_dtype(outputs)))
        if self.from_logits:
            return chances
        totals = chances.sum(-1, keepdim=True)
        return chances / totals.where(totals < math.inf, math.nan)

    def _state(self) -> Cuts:
        return Cuts(self.recent, self.ordered, self.excess, self.seen)


def _of_label(values: Tensor, labels: Tensor) -> Tensor:
    """Pick labels [S] from values [S, K, C], in the labels' type and NaN where they are."""
    picked = at_label(values, labels.nan_to_num(0).long()).to(labels.dtype)
    return picked.where(~labels.isnan()[:, None], math.nan)
