"""What the classifier and the regressor share: calibration and the way of a call."""

import copy
import dataclasses
import json
import math
from collections.abc import Callable, Sequence
from typing import NoReturn, Self

import torch
from torch import Tensor, nn

from torchstable._calibration import record
from torchstable._calibration.data import Batch, Shape, Stream, tensor_stream
from torchstable._calibration.fitting import fit
from torchstable._calibration.shards import share
from torchstable._calibration.summary import Summary
from torchstable._core.checks import check_level
from torchstable._core.devices import moved_to, raised_to, resident
from torchstable._core.distributed import ProcessGroup
from torchstable._core.inputs import Outputs, Targets, TensorLike, check_no_nan, group_ids
from torchstable._core.names import Names, check_aligned, check_names, names_in
from torchstable._core.warn import warn
from torchstable._heads.layout import Reading
from torchstable._heads.route import Route
from torchstable._heads.state import HeadState
from torchstable._kernels.rules.contract import CHOICES
from torchstable._kernels.rules.reference import Source
from torchstable._scoring.base import name_of


class Head(HeadState):
    """The base of both heads."""

    def summary(self) -> Summary:
        """Return the guarantee, the route to it, and the comparison that chose the rule."""
        return record.summary_of(self._recipe, self._calibration or self._refuse())

    def at(self, alpha: float) -> Self:
        """Return a head at another level, with the same rule and no new calibration.

        Given the same noise, its sets hold those of any larger `alpha`. Stability is the exception,
        since its choice follows the sizes. The promise is for a level fixed without the test
        points.

        >>> head = ts.ConformalRegressor(0.5).calibrate(torch.zeros(9, 1), torch.arange(1, 10))
        >>> head.at(0.2)(torch.zeros(1, 1)).intervals
        tensor([[-8.,  8.]])
        """
        recipe = self._recipe._replace(alpha=check_level("alpha", alpha))
        table, facts = record.at_level(recipe, self._calibration or self._refuse(), self._buffers)
        other = type(self).__new__(type(self))
        vars(other).update(
            {
                name: copy.copy(value) if isinstance(value, (dict, set)) else value
                for name, value in vars(self).items()
            }
        )
        vars(other).pop("_compiled_call_impl", None)  # It is bound to this head.
        other._options["alpha"], other._recipe = recipe.alpha, recipe
        for name, tensor in self._buffers.items():  # Loading into one must not reach the other.
            other._buffers[name] = record.kept(
                name, table if name == "thresholds" else tensor, self.thresholds.device
            )
        if isinstance(self.selector, nn.Module):
            other._modules["selector"] = copy.deepcopy(self.selector)
        other._restore_facts({"calibration": self._calibration if alpha == self.alpha else facts})
        return other

    def extra_repr(self) -> str:
        state = "not calibrated"
        if self._calibration is not None:
            state = repr(dataclasses.replace(self.summary(), comparison=(), size_by_models=()))
        return f"{super().extra_repr()}\n{state}"

    # What each task defines.

    def _read_targets(self, outputs: Outputs, targets: TensorLike) -> tuple[Reading, Targets]:
        """Return the outputs, and their checked targets [B, P]."""
        raise NotImplementedError

    def _check_plausible(self, outputs: Tensor) -> None:
        """Look at some outputs [B, P, J, D] for signs of a wrong setting."""

    # Calibration.

    def _batch(self, outputs: Outputs, targets: TensorLike, groups: TensorLike | None) -> Batch:
        name, scores = self._layout.name, len(self._options["score"])
        check_aligned(name, outputs, targets)
        reading, checked = self._read_targets(outputs, targets)
        points = checked.values.shape
        if scores not in (1, reading.candidates):
            raise ValueError(
                f"score lists {scores} scores, but {name} has {reading.candidates} candidates: "
                "give one score, or one for each"
            )
        in_a_part, axes = reading.candidates // len(reading.parts), 1 + bool(reading.positions)
        parts = [
            part.detach().reshape(*points, in_a_part, math.prod(part.shape[axes:]) // in_a_part)
            for part in reading.parts
        ]
        checked = checked.map(Tensor.cpu)
        for part in parts:
            check_no_nan(name, part, known=checked.known)
            self._check_plausible(part)
        positions = (
            reading.positions if self._recipe.is_by_position() else (None,) * len(reading.positions)
        )
        ids = None if groups is None else group_ids(groups, checked.values)
        return Batch(
            parts,
            checked,
            ids,
            Shape(reading.candidates, reading.width, positions),
            names_in(name, outputs),
        )

    def _calibrate_on_tensors(
        self,
        data: tuple[Outputs, TensorLike, TensorLike | None],
        auxiliary: tuple[Outputs, TensorLike] | None,
        generator: torch.Generator | None,
        process_group: ProcessGroup | None,
    ) -> Self:
        def prepare() -> tuple[Stream, Stream | None]:
            self._check_groups_given(data[2])
            if auxiliary is None:
                return tensor_stream(self._batch(*data)), None
            if not isinstance(auxiliary, (tuple, list)) or len(auxiliary) != 2:
                raise ValueError("auxiliary must be a pair: the outputs and their targets")
            if auxiliary[0] is data[0]:
                raise ValueError("auxiliary must hold other points than the calibration data")
            return tensor_stream(self._batch(*data)), tensor_stream(self._batch(*auxiliary, None))

        return self._calibrate(prepare, generator, process_group)

    def _calibrate(
        self,
        prepare: Callable[[], tuple[Stream, Stream | None]],
        generator: torch.Generator | None,
        process_group: ProcessGroup | None,
    ) -> Self:
        with torch.no_grad():
            settings = json.dumps([self._settings(), list(map(name_of, self._functions()))])
            data, auxiliary, random = share(prepare, settings, generator, process_group)
            result = fit(self._recipe, data, auxiliary, random)
        device = data.device or self.thresholds.device
        buffers, facts = (
            record.stored_tensors(result, device),
            record.stored_facts(self._recipe, result, data.shape, data.names),
        )
        facts["probes"] = self._probes(facts, device)
        # Nothing before this line changes the head.
        self._buffers.update(buffers)
        with torch.inference_mode(False):
            self.to(device)
        self._restore_facts({"calibration": facts})
        return self

    # Inference.

    def _refuse(self) -> NoReturn:
        raise RuntimeError(
            f"this {type(self).__name__} is not calibrated: call calibrate or load a state_dict"
        )

    def _check_groups_given(self, groups: TensorLike | None) -> None:
        if groups is None and self._recipe.conditional == "group":
            raise ValueError("groups is needed, one id per example, since conditional='group'")
        if groups is not None and self._recipe.conditional != "group":
            raise ValueError("groups needs a head built with conditional='group'")

    def _models(self) -> tuple[int, ...]:
        return (self._route or self._refuse()).models

    def _sets(
        self, outputs: Outputs, groups: TensorLike | None, generator: torch.Generator | None
    ) -> Sequence[Tensor]:
        """Return each point's set and its candidate."""
        route = self._route or self._refuse()
        source, parameters, positions = self._source(route, outputs, groups)
        operation = route.operation(source, parameters, generator)
        return route.restore(*operation(), source, positions)

    def _ballots(self, outputs: Outputs, groups: TensorLike | None) -> tuple[Tensor, Tensor]:
        route = self._route or self._refuse()
        return route.ballots(*self._source(route, outputs, groups))

    def _source(
        self, route: Route, outputs: Outputs, groups: TensorLike | None
    ) -> tuple[Source, Tensor | None, tuple[int, ...]]:
        """Return what the route reads, the rule's parameters and the shape of the positions."""
        reading = route.read(outputs)
        self._check_groups_given(groups)
        if not torch.compiler.is_compiling():
            self._check_like_calibration(outputs, reading)
        if not self._has_units:  # A label set has no gradient.
            parts = [part.detach() if part.requires_grad else part for part in reading.parts]
            reading = Reading(parts, reading.candidates, reading.width, reading.positions)
        parameters, device = self._buffers["rule_parameters"], reading.parts[0].device
        move = raised_to if route.method.method in CHOICES else moved_to
        return (
            route.source(reading, groups, self._buffers),
            None if parameters is None else resident(parameters, device, move),
            reading.positions,
        )

    def _check_like_calibration(self, outputs: Outputs, reading: Reading) -> None:
        facts, name = self._calibration or self._refuse(), self._layout.name
        if type(outputs) is not Tensor:
            check_names(name, names_in(name, outputs), facts["names"] and Names(*facts["names"]))
        for part in reading.parts if facts["harmful_types"] else ():
            if part.dtype not in self._warned_types and (
                loss := facts["harmful_types"].get(str(part.dtype))
            ):
                self._warned_types.add(part.dtype)
                warn(
                    f"{name} come in {part.dtype}, which is coarser than at calibration, and there "
                    f"it would have cost {loss:.2g} of coverage: calibrate in the type that you "
                    "predict in, or keep the models' last layer in the finer one"
                )
