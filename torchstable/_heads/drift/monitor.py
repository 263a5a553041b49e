"""The module that watches a head's inputs for drift."""

import math
import threading
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchstable._calibration.streams import Shape
from torchstable._core.checks import check_chance
from torchstable._core.devices import moved_to, widest_float
from torchstable._core.inputs import Outputs
from torchstable._core.names import Names, check_names, names_of
from torchstable._core.noise import counted_uniforms
from torchstable._core.rowwise import chunks
from torchstable._heads.base import Head
from torchstable._heads.drift.betting import Game, bin_edges
from torchstable._heads.drift.statistics import Statistics, statistics_for
from torchstable._kernels.drift.reference import bins_of, tail_counts
from torchstable._state.sealed import SealedState

_MOST_FOR_BINS = 128  # An eighth of the reference fixes the bins, up to this many examples.
_SHARE_OF_ALL_MODELS = 0.9  # Of `false_alarm`. The smaller sets of models share the rest.


class _Watched(NamedTuple):
    """What a monitor took from its head's calibration, and from the reference."""

    shape: Shape
    models: tuple[int, ...]
    names: Names | None
    statistics: Statistics

    def describe(self, parts: list[Tensor]) -> Tensor:
        parts = [part.detach() for part in parts]
        return self.statistics.of_examples(parts, bool(self.shape.positions))

    def log_share(self) -> float:
        """Return the log of the share of `false_alarm` that this set of models may spend.

        The head may have chosen its models on the very points that are now the reference. The
        shares of all sets sum to at most 1, so the promise holds whichever it chose.
        """
        count, read = self.shape.candidates, len(self.models)
        if read == count:
            return math.log(_SHARE_OF_ALL_MODELS) if count > 1 else 0.0
        return math.log(1 - _SHARE_OF_ALL_MODELS) - math.log((count - 1) * math.comb(count, read))


class DriftMonitor(SealedState):
    """Raise an alarm when the outputs that a head reads stop looking like a reference.

    It needs no labels. If the reference and the new examples are exchangeable, the alarm ever goes
    on with probability at most `false_alarm`, however long the monitor runs. Sorted or
    autocorrelated examples are not exchangeable. A change in the labels alone cannot be seen.

    For a classifier, it watches each model's top class and the next model's probability for that.
    For a regressor, it watches the level of the forecasts, their disagreement and their spreads. An
    example with positions counts once, by its mean over them, so give padding NaN outputs. Behind a
    router, give NaN for the models that did not run, in the reference too. Groups are pooled, so a
    new mix of them is drift. Give each process a monitor of its own, outside any
    `DistributedDataParallel`, which would overwrite it with that of rank 0.

    Args:
        head: A `ConformalClassifier` or `ConformalRegressor`. The monitor only reads its layout and
            which models it uses, in `calibrate`. It never changes or moves the head, and its
            `state_dict` leaves the head out. If you calibrate the head again, the monitor keeps its
            reference and its models until you calibrate it too.
        false_alarm: The allowed probability of ever raising a false alarm.

    Raises:
        TypeError: If `head` is not one of those heads, or `false_alarm` is not a number.
        ValueError: If `false_alarm` is not strictly between 0 and 1.

    >>> targets = torch.randn(2000)
    >>> predictions = targets[:, None] + torch.randn(2000, 3)
    >>> head = ts.ConformalRegressor(alpha=0.1).calibrate(predictions, targets)
    >>> monitor = ts.DriftMonitor(head).calibrate(predictions)
    >>> monitor.update(1 + torch.randn(500, 1) + torch.randn(500, 3))
    >>> monitor.alarm
    tensor(True)
    """

    _derived: ClassVar[tuple[str, ...]] = (
        *SealedState._derived,
        "_head",
        "_false_alarm",
        "_watched",
        "_lock",
    )

    def __init__(self, head: Head, false_alarm: float = 0.01) -> None:
        super().__init__()
        if not isinstance(head, Head):
            raise TypeError(
                "head must be a ConformalClassifier or a ConformalRegressor, got "
                f"{type(head).__name__}: for a ConformalModel, pass its .head"
            )
        self._false_alarm = check_chance("false_alarm", false_alarm, example=0.01)
        self._head: Head
        vars(self)["_head"] = head  # Assigning it would make it a part of this module.
        self._watched: _Watched | None = None
        self._lock = threading.Lock()
        for name in Game._fields:
            self.register_buffer(name, None)
        device = head.thresholds.device
        self.log_evidence = torch.zeros((), dtype=widest_float(device), device=device)

    @property
    def false_alarm(self) -> float:
        """The allowed probability of ever raising a false alarm."""
        return self._false_alarm

    @property
    def evidence(self) -> Tensor:
        """The strongest evidence of drift so far, as a scalar that starts at 1 and never falls.

        Without drift it ever reaches x with probability at most 1/x. It moves once in 32 examples.
        """
        evidence = (self.log_evidence + self._ready().log_share()).exp()
        return evidence.clamp(1, torch.finfo(evidence.dtype).max)

    @property
    def alarm(self) -> Tensor:
        """Whether the evidence has reached 1 / false_alarm, as a boolean scalar."""
        return self.log_evidence >= -math.log(self._false_alarm) - self._ready().log_share()

    def calibrate(self, outputs: Outputs, *, generator: torch.Generator | None = None) -> Self:
        """Take a reference, and start afresh.

        Args:
            outputs: At least 2 examples, laid out as the head takes them. The head's own
                calibration outputs will do. A faint drift needs thousands.
            generator: The source of the monitor's seed. By default it is a copy of torch's own,
                which stays where it was.

        Returns:
            The monitor, which has moved to the device of the outputs.

        Raises:
            RuntimeError: If the head is not calibrated.
            ValueError: If the shapes are not those of the head's calibration, or there are too few
                examples, or all are NaN. After any error the monitor is as it was.
        """
        calibration = self._head._ready().calibration
        names = calibration.names or self._names_in(outputs, calibration.shape)
        watched = self._watching(calibration.shape, calibration.rule.models, names)
        parts = self._arranged(outputs, watched)
        examples, device = len(parts[0]), parts[0].device
        if examples < 2:
            raise ValueError(f"outputs must hold at least 2 examples, got {examples}")
        seed = _new_seed(generator)
        statistics = watched.describe(parts).cpu()
        if statistics.isnan().all():
            raise ValueError("outputs holds nothing but NaN: pass the models' real outputs")
        # The examples that fix the bins cannot also be ranked against.
        luck = counted_uniforms(seed + torch.arange(-examples, 0, device="cpu"))
        shuffled = statistics[:, luck.argsort()]
        for_bins = min(math.ceil(examples / 8), _MOST_FOR_BINS)
        edges = bin_edges(shuffled[:, :for_bins])
        counts = tail_counts(bins_of(shuffled[:, for_bins:], edges))
        game = Game.start(*(moved_to(each, device) for each in (edges, counts, seed)))
        with self._lock:
            self._watched = watched
            self._own_buffers.update(game._asdict())
        return self

    def update(self, outputs: Outputs) -> None:
        """Watch one more batch, without waiting for its device.

        How the stream is cut into batches makes no difference, apart from rounding.

        Args:
            outputs: Any number of whole examples, laid out as the head takes them, in the order in
                which they came. A monitor on the CPU moves to their device.

        Raises:
            RuntimeError: If the monitor is not calibrated.
            ValueError: If the shapes are not those of the reference. The monitor is then as it was.
        """
        if torch.compiler.is_compiling():  # Its tensors change shape, which would recompile.
            torch.compiler.disable(self.update)(outputs)
            return
        with self._lock:
            watched = self._ready()
            parts = self._arranged(outputs, watched)
            game = self._game()
            if game.edges.is_cpu and not parts[0].is_cpu:
                game = Game._make(moved_to(each, parts[0].device) for each in game)
            for some in chunks(parts, row_cost=len(game.edges)):
                game = game.after(moved_to(watched.describe(some), game.edges.device))
            self._own_buffers.update(game._asdict())

    def reset(self) -> None:
        """Turn the alarm off and forget every update, but keep the reference.

        The promise starts anew, so r resets allow r + 1 times `false_alarm` in all. If the drift
        lasts, the alarm comes back. To accept the new data as normal, calibrate on it.

        Raises:
            RuntimeError: If the monitor is not calibrated.
        """
        with self._lock:
            self._ready()
            self._own_buffers.update(self._game().restarted()._asdict())

    def extra_repr(self) -> str:
        state = "not calibrated" if self._watched is None else f"models={self._watched.models}"
        return f"false_alarm={self._false_alarm}, {state}"

    def _ready(self) -> _Watched:
        if self._watched is None:
            raise RuntimeError(
                "this DriftMonitor is not calibrated: call calibrate or load a state_dict"
            )
        return self._watched

    def _game(self) -> Game:
        return Game._make(self._own_buffers[name] for name in Game._fields)

    def _watching(self, shape: Shape, models: tuple[int, ...], names: Names | None) -> _Watched:
        statistics = statistics_for(self._head._options.score, models, shape.width)
        return _Watched(shape, models, names, statistics)

    def _arranged(self, outputs: Outputs, watched: _Watched) -> list[Tensor]:
        """Check the outputs, and lay out those of the watched models."""
        layout, (candidates, width, positions) = self._head._layout, watched.shape
        models = watched.models if len(watched.models) < candidates else None
        if positions and layout.lacks_positions(outputs, candidates, width, watched.models[0]):
            raise ValueError(
                f"{layout.name} has no axis of positions, but the head was calibrated with them. "
                "The monitor compares whole examples, so pass all their positions"
            )
        checked = layout.check(outputs, len(positions), models)
        sizes = zip(positions, checked.positions, strict=True)
        wanted = [found if fixed is None else fixed for fixed, found in sizes]
        found = checked.candidates, checked.width, list(checked.positions)
        if found != (candidates, width, wanted):
            raise ValueError(
                f"{layout.name} has {found} as its candidates, values and positions, but the head "
                f"was calibrated with {(candidates, width, wanted)}"
            )
        check_names(layout.name, self._names_in(outputs, watched.shape), watched.names)
        return layout.arrange(checked.outputs, len(positions), models)[0]

    def _names_in(self, outputs: Outputs, shape: Shape) -> Names | None:
        return names_of(outputs, self._head._layout.agreed_axes(outputs, len(shape.positions), {}))

    # Stored state. `Stateful` and `Portable` say what each of these is for.

    def _arguments(self) -> dict[str, Any]:
        return {"head": self._head, "false_alarm": self._false_alarm}

    def _settings(self) -> dict[str, Any]:
        """Of the head's settings, only those matter that say how to read its inputs."""
        options = self._head._options
        if options.score.is_regression():
            reading = {"score": options.function_names()["score"]}
        else:
            reading = options.arguments(("from_logits", "binary", "class_dim"))
        return {"false_alarm": self._false_alarm} | reading

    def _facts(self) -> dict[str, Any]:
        if self._watched is None:
            return {"watched": None}
        shape, models, names, _ = self._watched
        return {"watched": [list(shape), list(models), names and list(names)]}

    def _restore_facts(self, facts: dict[str, Any]) -> None:
        self._watched = None
        if facts["watched"] is not None:
            (candidates, width, positions), models, names = facts["watched"]
            shape = Shape(candidates, width, tuple(positions))
            self._watched = self._watching(shape, tuple(models), names and Names(*names))


def _new_seed(generator: torch.Generator | None) -> Tensor:
    if generator is None:
        generator = torch.Generator("cpu")
        generator.set_state(torch.get_rng_state())
    return torch.randint(2**62, (), generator=generator, device=generator.device).cpu()
