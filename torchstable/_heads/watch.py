"""Notice when the models are no longer those that were calibrated: in their modes or weights.

A calibration keeps a *record* of each model that its rule reads. It holds the names of the layers
in train mode and a checksum of the weights, so it is the same after a copy, a load or a move.
Comparing a model with its record is too slow for every call. A call only compares it with a
*snapshot* of what the host knows anyway, and the record is consulted once that has changed.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch import nn

from torchstable._calibration.record import Calibration
from torchstable._core.modes import version_of
from torchstable._core.warn import warn
from torchstable._heads.weights import Weight, checksum_of, named_layers, stored_tensors_of

Record = dict[str, Any]

_MOST_PER_CALL = 256  # A call looks at so many of a model's layers. Later calls see the others.

_MODES = (
    "{} not in the train or eval modes that were calibrated, so coverage can fall short: call "
    ".eval() on the ConformalModel, which restores those, or calibrate again. For MC dropout, "
    "calibrate with the model in eval mode and its dropout layers in train mode"
)
_WEIGHTS = (
    "the weights of {} changed after calibration, so coverage can fall short: calibrate again "
    "after training, loading, swapping, quantising or casting a model"
)


# Modes.


@contextlib.contextmanager
def in_inference_modes(models: nn.ModuleList) -> Iterator[None]:
    """Put the models that are in train mode in eval mode, and later give all their modes back.

    A model in eval mode stays as it is, since its user may have turned its dropout on.
    """
    modes = [(module, module.training) for module in models.modules()]
    try:
        for model in models:
            if model.training:
                model.eval()
        yield
    finally:
        for module, was_training in modes:
            module.training = was_training


def restore_modes(models: nn.ModuleList, calibration: Calibration) -> None:
    """Give the models the modes that they were calibrated in, if those are known."""
    for k, record in zip(calibration.rule.models, calibration.model_records or (), strict=False):
        for name, layer in named_layers(models[k]):
            layer.training = name in record["training"]


def _layers_in_train_mode(model: nn.Module) -> list[str]:
    return [name for name, layer in named_layers(model) if layer.training]


# Records.


class Recorder:
    """Is built before a calibration's passes, and describes the models after them.

    A tensor that those passes change, such as a counter or a weight that its layer renormalises,
    is left out.
    """

    def __init__(self, models: nn.ModuleList) -> None:
        self._models = models
        self._before = {model: self._checksums(model) for model in set(models)}

    def records(self, needed: Sequence[int]) -> list[Record]:
        records = {model: self._record(model) for model in {self._models[k] for k in needed}}
        return [records[self._models[k]] for k in needed]

    def _record(self, model: nn.Module) -> Record:
        before, after = self._before[model], self._checksums(model)
        changing = [name for name in after if before.get(name, after[name]) != after[name]]
        weights = [registry[key] for _, registry, key in stored_tensors_of(model, changing)]
        return {
            "training": _layers_in_train_mode(model),
            "checksum": checksum_of(weights),
            "changing": changing,
        }

    @staticmethod
    def _checksums(model: nn.Module) -> dict[str, int | None]:
        return {
            name: checksum_of([registry[key]])
            for name, registry, key in stored_tensors_of(model, ())
            if not nn.parameter.is_lazy(registry[key])
        }


# Snapshots.


class _Part(NamedTuple):
    """As much of a snapshot as one call looks at.

    Attributes:
        modes: Layers, and whether each was in train mode.
        children: A layer's dictionary of its children, its length, and one key with its child.
        weights: Parameters and buffers.
    """

    modes: list[tuple[nn.Module, bool]]
    children: list[tuple[Any, int, str, nn.Module | None]]
    weights: list[Weight]

    def has_same_modes(self) -> bool:
        for layer, was_training in self.modes:  # noqa: SIM110, since `all` takes twice as long.
            if layer.training != was_training:
                return False
        return True

    def has_same_weights(self) -> bool:
        try:
            for registry, count, key, child in self.children:
                if registry[key] is not child or len(registry) != count:
                    return False
            for registry, key, tensor, version, address, window, seen, _, _, _ in self.weights:
                if (
                    registry[key] is not tensor
                    or (version is not None and version_of(tensor) != version)
                    or (address is not None and tensor.data_ptr() != address)
                    or (window is not None and window.raw != seen)
                ):
                    return False
        except KeyError:
            return False
        return True


class _Snapshot:
    """The rule's models at one moment, and which of them then differed from their records.

    It `is_certain` unless it skipped a checksum so as not to wait for a device.
    """

    def __init__(
        self,
        models: nn.ModuleList,
        calibration: Calibration,
        earlier: "_Snapshot | None",
        may_wait: bool,
    ) -> None:
        self.models, self.needed = models, calibration.rule.models
        self.records = calibration.model_records
        self._own = {k: models[k] for k in self.needed}
        records = dict(zip(self.needed, self.records or (), strict=False))
        self._weights = {
            k: [Weight.of(*at) for _, *at in stored_tensors_of(self._own[k], record["changing"])]
            for k, record in records.items()
        }
        self.parts = self._in_parts()
        self.turns = itertools.cycle(self.parts)

        self.in_other_modes = [
            k
            for k, model in self._own.items()
            if (
                _layers_in_train_mode(model) != records[k]["training"]
                if records
                else model.training
            )
        ]
        self.is_certain = True
        self.with_other_weights: list[int]
        if earlier and earlier.has_same_weights(models) and (earlier.is_certain or not may_wait):
            self.with_other_weights = earlier.with_other_weights
            self.is_certain = earlier.is_certain
        else:
            self.with_other_weights = [
                k for k in records if self._differs(k, records[k]["checksum"], earlier, may_wait)
            ]

    def has_same_weights(self, models: nn.ModuleList) -> bool:
        return models is self.models and all(part.has_same_weights() for part in self.parts)

    def _differs(
        self, k: int, checksum: int | None, earlier: "_Snapshot | None", may_wait: bool
    ) -> bool:
        weights = self._weights[k]
        can_read = may_wait or all(each.device.type == "cpu" for each in weights)
        self.is_certain &= can_read
        if weights and can_read and checksum is not None:
            present = checksum_of([each.tensor for each in weights])
            if present is not None:
                return present != checksum
        if earlier is None:
            return not weights and bool(checksum)
        if k in earlier.with_other_weights or len(weights) != len(earlier._weights[k]):
            return True
        if not weights:  # Nothing tells such models apart but their identity.
            return next(named_layers(self._own[k])) != next(named_layers(earlier._own[k]))
        return not all(map(Weight.has_at_most_moved, weights, earlier._weights[k]))

    def _in_parts(self) -> list[_Part]:
        """Deal all out in turn, so that each part holds some of every model's depth."""
        distinct = {model: k for k, model in self._own.items()}
        layers = [layer for model in distinct for layer in model.modules()]
        modes = [(layer, layer.training) for layer in layers]
        roots, children = _children_of([self.models]), _children_of(layers)
        weights = [each for k in distinct.values() for each in self._weights.get(k, ())]
        count = math.ceil(max(len(layers), len(weights)) / (_MOST_PER_CALL * len(distinct)))
        return [
            _Part(modes[n::count], roots + children[n::count], weights[n::count])
            for n in range(count)
        ]


class Watch:
    """Warns, once for each calibration, of models that differ from their records."""

    def __init__(self) -> None:
        self._snapshot: _Snapshot | None = None
        self._warned: set[str] = set()

    def check(self, models: nn.ModuleList, calibration: Calibration) -> None:
        """Look as cheaply as a call must, and never wait for a device."""
        snapshot = self._snapshot_for(calibration)
        if _WEIGHTS in self._warned:  # Only a new calibration can mend that.
            return
        if not (
            snapshot is not None
            and snapshot.models is models
            and (part := next(snapshot.turns)).has_same_modes()
            and part.has_same_weights()
        ):
            snapshot = self._snapshot = _Snapshot(models, calibration, snapshot, may_wait=False)
        if changed := snapshot.with_other_weights:
            self.warn_once(_WEIGHTS, _named(changed))
        elif changed := snapshot.in_other_modes:
            self.warn_once(_MODES, _named(changed) + (" is" if len(changed) == 1 else " are"))

    def look_closely(self, models: nn.ModuleList, calibration: Calibration) -> None:
        """Read any weights that may have changed, wherever they are. The next check warns."""
        snapshot = self._snapshot_for(calibration)
        if not (snapshot and snapshot.is_certain and snapshot.has_same_weights(models)):
            self._snapshot = _Snapshot(models, calibration, snapshot, may_wait=True)

    def warn_once(self, message: str, subject: str = "") -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message.format(subject))

    def _snapshot_for(self, calibration: Calibration) -> _Snapshot | None:
        """Return the last snapshot, unless the head has since got another calibration."""
        snapshot = self._snapshot
        if snapshot is None or (
            snapshot.records == calibration.model_records
            and snapshot.needed == calibration.rule.models
        ):
            return snapshot
        self._snapshot, self._warned = None, set()
        return None


def _children_of(parents: list[nn.Module]) -> list[tuple[Any, int, str, nn.Module | None]]:
    return [
        (parent._modules, len(parent._modules), key, child)
        for parent in parents
        for key, child in parent._modules.items()
    ]


def _named(numbers: list[int]) -> str:
    return f"model {numbers[0]}" if len(numbers) == 1 else f"models {numbers}"
