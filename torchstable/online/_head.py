"""What the two online heads share: the loop, its replay, and the models' weights."""

import importlib
import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchstable._core.checks import check_level
from torchstable._core.inputs import Outputs, TensorLike, as_tensor
from torchstable._core.layout import Layout
from torchstable._kernels.dispatch.backends import forced_backend
from torchstable._kernels.online.contract import COUNT, SLOW
from torchstable._kernels.online.reference import follow
from torchstable._scores.fingerprints import check_fingerprints, fingerprints, setting_of
from torchstable.online._delay import WAITING, Delay, Delayed
from torchstable.online._streams import Labels, check_labels

_SHARPNESS = 4.0  # Weights fall with this power of a model's expected loss,
_PATIENCE = 3.0  # and with half of it after this many labels.
_CHUNK = 2**18  # Numbers that a replay takes at once, which keeps its passes in the cache.

Issued = tuple[Tensor, Tensor]  # Sets or intervals, and their index.


class OnlineHead(Delayed):
    """Weighs K models by their recent losses, and tracks one threshold on the result.

    No weight depends on a threshold. So a replay can scan the losses, combine all steps' outputs
    at once with the code of a single step, and then scan the threshold.
    """

    score: Any
    losses: Tensor
    steps: Tensor
    misses: Tensor
    excess: Tensor
    seen: Tensor
    pending_labels: Tensor

    _loss_rate: ClassVar[float]

    def __init__(
        self, num_candidates: int, alpha: float, num_streams: int, delay: Delay, blend: bool
    ) -> None:
        super().__init__(num_candidates, num_streams, delay)
        self.alpha, self.blend = check_level("alpha", alpha), bool(blend)
        self._add_state("losses", (self.num_streams, self.num_candidates, 3), 0.0)
        self._add_state("excess", (self.num_streams,), 0.0)
        for name in ("steps", "misses", "seen"):
            self._add_state(name, (self.num_streams,), 0)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {
            "alpha": self.alpha,
            "blend": self.blend,
            "score": setting_of(self.score),
        }

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"probes": self._fingerprints()}

    def _check_facts(self, facts: dict[str, Any]) -> None:
        check_fingerprints(facts["probes"], self._fingerprints())

    def _fingerprints(self) -> list[Any]:
        width = getattr(self, "num_classes", 1)
        return fingerprints([self.score], "auto", self.num_candidates, width, self._device)

    @property
    def miscoverage(self) -> Tensor:
        """Each stream's share [S] of labels outside their set. It is NaN before the first."""
        return self.misses.to(self.excess.dtype) / self.steps

    @property
    def weights(self) -> Tensor:
        """The weights [S, K] that the models' recent losses earn them."""
        is_present = torch.ones_like(self.losses[..., SLOW], dtype=torch.bool)
        return weigh(self.losses, expected_losses(self.losses), is_present)

    def update(self, labels: Labels) -> None:
        """Learn from the labels [S] of the prediction made `delay` steps before the latest.

        Args:
            labels: One for each stream, or a number if there is one stream. A missing label, NaN or
                for classes -1, skips its stream. So does leaving out the call.

        Raises:
            ValueError: If the shape is wrong, or a label is infinite or is not a class. The head is
                then as it was.
        """
        labels = self._as_numbers(self._per_stream("labels", labels))
        is_given = self._due(~labels.isnan())
        self._take_labels(labels.where(is_given, self.pending_labels[0]))

    def _step(self, outputs: Outputs) -> Issued:
        outputs = self._read(outputs, ())
        return self._predict(outputs, torch.full_like(self.excess, math.nan))

    def _replay(self, outputs: Outputs, labels: TensorLike) -> Issued:
        labels = as_tensor("labels", labels).detach()
        if labels.ndim == 1 and self.num_streams == 1:
            labels = labels[:, None]
        if labels.ndim != 2 or labels.shape[1] != self.num_streams or not len(labels):
            raise ValueError(
                f"labels must have shape [T, {self.num_streams}], one for each step and stream "
                f"with T at least 1, got {list(labels.shape)}"
            )
        labels = self._as_numbers(self._on_device("labels", labels).T).T
        outputs = self._read(outputs, (len(labels),))
        is_scanned = outputs.is_cpu and self._can_scan() and forced_backend() != "reference"
        parts = (self._in_chunks if is_scanned else self._in_steps)(outputs, labels)
        sets, index = map(torch.cat, zip(*parts, strict=True))
        return sets, index

    def _in_steps(self, outputs: Tensor, labels: Tensor) -> Iterator[Issued]:
        for step in zip(outputs, labels, strict=True):
            sets, index = self._predict(*step)
            self._take_labels(self.pending_labels[0])
            yield sets[None], index[None]

    def _in_chunks(self, outputs: Tensor, labels: Tensor) -> Iterator[Issued]:
        kernels = importlib.import_module("torchstable._kernels.online.cpu")
        length = max(len(self.pending_status), _CHUNK // outputs[0].numel())
        for part, own in zip(outputs.split(length), labels.split(length), strict=True):
            status = self._enqueue("status", torch.full_like(own, WAITING, dtype=torch.int8))
            due = self._enqueue("labels", own).where(status == WAITING, math.nan)
            issued, is_missed = self._scan(kernels, part, due)
            is_known = ~due.isnan()
            self._count(is_known.sum(0), (is_missed & is_known).sum(0))
            self._settle(is_known[-1])
            yield issued

    def _take_labels(self, labels: Tensor) -> None:
        labels = labels.where(self.pending_status[0] == WAITING, math.nan)
        is_known, (losses, is_missed) = ~labels.isnan(), self._learn(labels)
        self.losses = follow(self.losses, losses, self._loss_rate)
        self._count(is_known, is_missed & is_known)
        self._settle(is_known)

    def _count(self, steps: Tensor, misses: Tensor) -> None:
        self.steps, self.misses = self.steps + steps, self.misses + misses

    def _adopt(self, state: Any) -> None:
        """Replace the buffers that a named tuple holds."""
        self._buffers.update(state._asdict())

    def _index(self, leaders: Tensor, is_blended: bool) -> Tensor:
        count = self.num_candidates
        return torch.full_like(leaders, count) if is_blended and count > 1 else leaders

    def _as_numbers(self, labels: Tensor) -> Tensor:
        """Return checked labels [S, ...] in the state's type, with NaN where missing."""
        labels, is_known = check_labels(labels, getattr(self, "num_classes", None))
        return labels.to(self.excess.dtype).where(is_known, math.nan)

    def _stacked(self, outputs: Outputs, steps: tuple[int, ...], layout: Layout) -> Tensor:
        """Return floats [*steps, S, K, D]. To a batch head, the streams would be positions."""
        points, count = [*steps, self.num_streams], self.num_candidates
        checked = layout.check(outputs, len(steps))
        if [checked.examples, *checked.positions] != points or checked.candidates != count:
            axes = "the labels' steps, " * len(steps) + "num_streams and num_candidates"
            found = [checked.examples, *checked.positions, checked.candidates]
            raise ValueError(
                f"outputs must have a shape that starts with {[*points, count]}, which are {axes}, "
                f"or be {count} tensors that start with {points}, got {found}"
            )
        self._check_names("outputs", outputs)
        parts, _ = layout.arrange(checked.outputs, len(steps))
        parts = [part.detach().reshape(*points, -1, checked.width) for part in parts]
        return self._on_device("outputs", torch.cat(parts, -2) if parts[1:] else parts[0])

    def _read(self, outputs: Outputs, steps: tuple[int, ...]) -> Tensor:
        """Return floats [*steps, S, K, D]."""
        raise NotImplementedError

    def _predict(self, outputs: Tensor, labels: Tensor) -> Issued:
        """Issue one step's sets, and queue them with their labels [S], if a replay knows those."""
        raise NotImplementedError

    def _learn(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Move the threshold by the front's labels. Return the losses [S, K] and the misses [S]."""
        raise NotImplementedError

    def _can_scan(self) -> bool:
        return True

    def _scan(self, kernels: ModuleType, outputs: Tensor, due: Tensor) -> tuple[Issued, Tensor]:
        """Do T steps with the labels [T, S] due at each. Also return which of those missed."""
        raise NotImplementedError


def layout_of(width: int, integers_as: torch.dtype) -> Layout:
    """Describe one step's outputs, where a model gives `width` values for each stream."""
    last_axis = "" if width == 1 else f", {width}"
    expected = f"[S, K{last_axis}] or be K tensors [S{last_axis}], for S streams, got {{got}}"
    return Layout("outputs", (width,), -1, integers_as, expected)


def expected_losses(trends: Tensor) -> Tensor:
    """Return each model's mean loss [..., K]. One with no record counts as the worst."""
    means = trends[..., SLOW]
    worst = means.amax(-1, keepdim=True)
    return means.where(means > 0, worst.where(worst > 0, 1))


def weigh(trends: Tensor, costs: Tensor, is_present: Tensor) -> Tensor:
    """Return weights [..., K] that fall with the costs. They are NaN if no model is present."""
    count = trends[..., COUNT].amax(-1, keepdim=True)
    logits = costs.log() * (-_SHARPNESS * count / (count + _PATIENCE))
    weights = (logits - logits.where(is_present, -math.inf).amax(-1, keepdim=True)).exp()
    weights = weights.where(is_present, 0)
    return weights / weights.sum(-1, keepdim=True)
