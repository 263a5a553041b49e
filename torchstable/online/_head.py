"""What the two online heads share: the loop, its replay, and the choice of an implementation.

A step exists twice. In plain torch it is `_predict` and `_learn`, which work on any device and with
any score. On the CPU it is `_run_kernels`, which serves the loop and the replay alike.
"""

import contextlib
import functools
import importlib
import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from torchstable._core.arrays import Array
from torchstable._core.checks import check_level
from torchstable._core.inputs import Outputs, TensorLike, as_tensor
from torchstable._core.layout import Layout
from torchstable._core.modes import is_readable
from torchstable._core.names import axes_of, check_axes, check_class_numbers
from torchstable._kernels.dispatch.backends import forced_backend
from torchstable._kernels.online.contract import SLOW, WAITING, LabelBuffers
from torchstable._kernels.online.reference import expected_losses, weigh
from torchstable._kernels.vector.arrays import contiguous, view
from torchstable._scores.fingerprints import check_fingerprints, fingerprints, setting_of
from torchstable.online._delay import Delay
from torchstable.online._in_place import WatchedBuffers
from torchstable.online._streams import Labels, check_labels, forgetting_names_on_error

_CHUNK = 2**18  # A replay takes this many numbers at once, which keeps its passes in the cache.
_OUTPUT_DTYPES = (torch.float32, torch.float64, torch.bfloat16, torch.float16)
_LABEL_DTYPES = (torch.int64, *_OUTPUT_DTYPES)
_NO_LABELS = np.empty((0, 0))

Issued = tuple[Tensor, Tensor]  # Sets or intervals, and their index.
IssuedArrays = tuple[Array, Array]


@functools.cache
def cpu_kernels() -> ModuleType:
    """Import the kernels at their first use, since Numba is slow to import."""
    return importlib.import_module("torchstable._kernels.online.cpu")


class OnlineHead(WatchedBuffers):
    """Weighs K models by their recent losses, and tracks one threshold on the result."""

    score: Any
    losses: Tensor
    steps: Tensor
    misses: Tensor
    excess: Tensor
    seen: Tensor
    pending_labels: Tensor

    _derived = (*WatchedBuffers._derived, "_layout", "_usual_shape")

    def __init__(
        self, num_candidates: int, alpha: float, num_streams: int, delay: Delay, blend: bool
    ) -> None:
        super().__init__(num_candidates, num_streams, delay)
        self.alpha = check_level("alpha", alpha)
        self.blend = bool(blend)
        self._add_state("losses", (self.num_streams, self.num_candidates, 3), 0.0)
        self._add_state("excess", (self.num_streams,), 0.0)
        for name in ("steps", "misses", "seen"):
            self._add_state(name, (self.num_streams,), 0)

    def _finish_building(self, width: int, integers_as: torch.dtype) -> None:
        """End a subclass's constructor. A model gives `width` values for each stream."""
        last_axis = "" if width == 1 else f", {width}"
        expected = f"[S, K{last_axis}] or be K tensors [S{last_axis}], for S streams, got {{got}}"
        self._layout = Layout("outputs", (width,), -1, integers_as, expected)
        stack_shape = (self.num_streams, self.num_candidates, width)
        self._usual_shape = stack_shape[:2] if width == 1 else stack_shape
        self._workspace.expect(self._own_buffers)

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
        width = self._classes() or 1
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

    def _is_blended(self) -> bool:
        return self.blend and self.num_candidates > 1

    # The three calls. Each checks its input, and then chooses an implementation.

    def update(self, labels: Labels) -> None:
        """Learn from the labels [S] of the prediction made `delay` steps before the latest.

        Args:
            labels: One for each stream, or a number if there is one stream. A missing label, NaN or
                for classes -1, skips its stream. So does leaving out the call.

        Raises:
            ValueError: If the shape is wrong, or a label is infinite, outside a regressor's bounds
                or not a class. The head is then as it was.
        """
        if _is_dense(labels, (self.num_streams,), _LABEL_DTYPES) and self._claim_kernels(labels):
            self._update_compiled(labels)  # Such labels need no reading, which saves much time.
        else:
            self._read_and_update(labels)

    @forgetting_names_on_error
    def _read_and_update(self, labels: Labels) -> None:
        labels = self._per_stream("labels", labels)
        if self._claim_kernels(labels):
            self._update_compiled(labels)
        else:
            self._update_plain(labels)

    def _step(self, outputs: Outputs) -> Issued:
        if self._needs_no_reading(outputs) and self._claim_kernels(outputs):
            return self._predict_compiled(outputs)
        outputs = self._read(outputs, ())
        if self._claim_kernels(outputs):
            return self._predict_compiled(outputs)
        return self._predict(outputs, torch.full_like(self.excess, math.nan))

    @forgetting_names_on_error
    def _replay(self, outputs: Outputs, labels: TensorLike) -> Issued:
        given, labels = labels, as_tensor("labels", labels).detach()
        axes = axes_of("labels", given, ["rows", "streams"])
        if labels.ndim == 1 and self.num_streams == 1:
            labels = labels[:, None]
        if labels.ndim != 2 or labels.shape[1] != self.num_streams or not len(labels):
            raise ValueError(
                f"labels must have shape [T, {self.num_streams}], one for each step and stream "
                f"with T at least 1, got {list(labels.shape)}"
            )
        check_axes("labels", axes, self._layout.named_axes(outputs, ["rows", "streams"]), "outputs")
        self._check_names("labels", given, axes)
        outputs = self._read(outputs, (len(labels),))
        labels = self._as_numbers(self._on_device("labels", labels).T, outputs).T
        with self._all_or_nothing():
            if self._claim_kernels(outputs):
                return self._replay_compiled(outputs, labels)
            return self._replay_plain(outputs, labels)

    @contextlib.contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Put the buffers back if the block raises. The kernels must be claimed inside it."""
        before = dict(self._own_buffers)
        self._workspace.unseen.clear()  # The kernels then write into copies.
        try:
            yield
        except BaseException:
            self._own_buffers.update(before)
            raise

    # Input.

    def _classes(self) -> int | None:
        """Return the number of classes, or None if the labels are real numbers."""
        return None

    def _label_range(self) -> tuple[float, float]:
        """Return the least and the greatest label that the next update may bring."""
        return -math.inf, math.inf

    def _as_numbers(self, labels: Tensor, outputs: Tensor | None = None) -> Tensor:
        """Return checked labels [S, ...] in the state's type, with NaN where missing.

        A replay also gives the `outputs` that they belong to.
        """
        labels, is_known = check_labels(labels, self._classes())
        return labels.to(self.excess.dtype).where(is_known, math.nan)

    def _needs_no_reading(self, outputs: Any) -> TypeGuard[Tensor]:
        """Whether the kernels can take one step's outputs as they are, which saves much time."""
        return _is_dense(outputs, self._usual_shape, _OUTPUT_DTYPES)

    def _read(self, outputs: Outputs, steps: tuple[int, ...]) -> Tensor:
        """Return floats [*steps, S, K, D]. To a batch head, the streams would be positions."""
        points = [*steps, self.num_streams]
        count = self.num_candidates
        checked = self._layout.check(outputs, len(steps))
        if [checked.examples, *checked.positions] != points or checked.candidates != count:
            axes = "the labels' steps, " * len(steps) + "num_streams and num_candidates"
            found = [checked.examples, *checked.positions, checked.candidates]
            raise ValueError(
                f"outputs must have a shape that starts with {[*points, count]}, which are {axes}, "
                f"or be {count} tensors that start with {points}, got {found}"
                + self._layout.cure_for_stack(outputs, points, count)
            )
        roles = ["rows", "streams"] if steps else ["streams"]
        named_axes = self._layout.named_axes(outputs, roles, self._classes() is not None)
        check_class_numbers("outputs", named_axes)
        self._check_names("outputs", outputs, named_axes)
        parts, _ = self._layout.arrange(checked.outputs, len(steps))
        parts = [part.detach().reshape(*points, -1, checked.width) for part in parts]
        return self._on_device("outputs", torch.cat(parts, -2) if len(parts) > 1 else parts[0])

    # The step in plain torch.

    def _predict(self, outputs: Tensor, labels: Tensor) -> Issued:
        """Issue one step's sets, and queue them with their labels [S], if a replay knows those."""
        raise NotImplementedError

    def _learn(self, labels: Tensor) -> Tensor:
        """Move the weights and the threshold by the front's labels [S], and return the misses."""
        raise NotImplementedError

    def _index(self, leaders: Tensor) -> Tensor:
        """Return the candidates' numbers [S], given the models of most weight."""
        return torch.full_like(leaders, self.num_candidates) if self._is_blended() else leaders

    def _update_plain(self, labels: Tensor) -> None:
        labels = self._as_numbers(labels)
        is_given = self._due(~labels.isnan())
        self._take_labels(labels.where(is_given, self.pending_labels[0]))

    def _take_labels(self, labels: Tensor) -> None:
        labels = labels.where(self.pending_status[0] == WAITING, math.nan)
        is_known = ~labels.isnan()
        is_missed = self._learn(labels)
        self.steps = self.steps + is_known
        self.misses = self.misses + (is_missed & is_known)
        self._settle(is_known)

    def _replay_plain(self, outputs: Tensor, labels: Tensor) -> Issued:
        issued = []
        for step_outputs, step_labels in zip(outputs, labels, strict=True):
            issued.append(self._predict(step_outputs, step_labels))
            self._take_labels(self.pending_labels[0])
        sets, index = zip(*issued, strict=True)
        return torch.stack(sets), torch.stack(index)

    # The step in the CPU kernels.

    def _has_kernels(self) -> bool:
        """Whether the kernels can serve this head's score."""
        raise NotImplementedError

    def _run_kernels(self, outputs: Tensor | None, due: Array) -> IssuedArrays:
        """Do T steps in the workspace, and return what they issued.

        Args:
            outputs: [T, S, K, D], or one step's. With None, nothing is predicted.
            due: The labels [T, S] that are due after each prediction. If empty, nothing is learnt.
        """
        raise NotImplementedError

    def _claim_kernels(self, given: Tensor) -> bool:
        """Whether the kernels will take this input. If so, the workspace is now ready for them."""
        if (
            is_readable(given)
            and self._fault is None
            and self._has_kernels()
            and forced_backend() != "reference"
            and self._workspace.claim(self._own_buffers)
            and self._workspace.arrays["excess"].dtype == np.float64  # MPS builds it as float32.
        ):
            return True
        self._workspace.release()
        return False

    def _predict_compiled(self, outputs: Tensor) -> Issued:
        self._open_steps(1, outputs.shape, labels=_NO_LABELS, due=_NO_LABELS)
        sets, index = self._run_kernels(outputs, _NO_LABELS)
        return torch.from_numpy(sets[0]), torch.from_numpy(index[0])

    def _update_compiled(self, labels: Tensor) -> None:
        kernels = cpu_kernels()
        queues = self._workspace.group(LabelBuffers)
        check_fit("labels", labels.shape, queues.delays.shape)
        due = np.empty((1, len(queues.delays)))
        given = as_array(labels, np.float64)
        found = kernels.match_labels(queues, given, self._classes() or 0, *self._label_range(), due)
        if found == kernels.INVALID:
            self._update_plain(labels)  # This raises, and names the label.
            return
        if found == kernels.UNAWAITED:
            self._warn_of_unawaited_labels()
        kernels.settle_labels(queues, due)
        self._run_kernels(None, due)

    def _replay_compiled(self, outputs: Tensor, labels: Tensor) -> Issued:
        # Each chunk moves the queues once, so it is at least as long as they are.
        queue_length = len(self._workspace.arrays["pending_status"])
        length = max(queue_length, _CHUNK // outputs[0].numel())
        issued = []
        for start in range(0, len(outputs), length):
            chunk = outputs[start : start + length]
            own_labels = as_array(labels[start : start + length], np.float64)
            due = np.empty_like(own_labels)
            self._open_steps(len(chunk), chunk.shape[1:], own_labels, due)
            issued.append(self._run_kernels(chunk, due))
        sets, index = map(np.concatenate, zip(*issued, strict=True))
        return torch.from_numpy(sets), torch.from_numpy(index)

    def _open_steps(self, steps: int, shape: torch.Size, labels: Array, due: Array) -> None:
        """Make room in the queues for T predictions, and mark those as waiting.

        Args:
            steps: T.
            shape: That of one step's outputs.
            labels: A replay's labels [T, S], which join the queues. The loop has none.
            due: Where a replay wants the labels [T, S] that reach the front.
        """
        arrays = self._workspace.arrays
        queue = arrays["pending_inputs"]
        check_fit("outputs", shape, queue.shape[1 : 1 + len(shape)])
        # The kernels treat a queue as a ring, whose front must end at index 0.
        if shift := steps % len(queue):
            for name, array in arrays.items():
                if name.startswith("pending_"):
                    array[:] = np.concatenate((array[shift:], array[:shift]))
        cpu_kernels().queue_labels(self._workspace.group(LabelBuffers), steps, labels, due)


def as_array(values: Tensor, dtype: type) -> Array:
    """Return a dense array for a kernel to read. It may borrow the tensor's memory."""
    array = contiguous(view(values), dtype)
    return -array if values.is_neg() else array  # Torch can keep a minus sign as a mere flag.


def _is_dense(
    value: Any, shape: tuple[int, ...], dtypes: tuple[torch.dtype, ...]
) -> TypeGuard[Tensor]:
    """Whether this is an ordinary tensor of this shape, and of one of these types."""
    is_ordinary = type(value) is Tensor and value.layout is torch.strided and not value.is_nested
    return is_ordinary and value.shape == shape and value.dtype in dtypes


def check_fit(name: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
    """Hold a kernel's input to the shape of the state, whatever the head's attributes now say."""
    if shape != expected:
        raise ValueError(
            f"{name} must have shape {list(expected)} to fit the head's state, got {list(shape)}: "
            "build a new head in place of changing the settings of this one"
        )
