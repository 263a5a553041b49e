"""A calibrated head, as one object that never changes, and the way of a call through it."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstable._calibration.options import Options
from torchstable._calibration.p_values import find_p_values
from torchstable._calibration.record import Calibration
from torchstable._core.devices import moved_to, raised_to, resident
from torchstable._core.inputs import Outputs, TensorLike, as_tensor, chosen_models, group_ids
from torchstable._core.layout import Checked, Layout, in_positions
from torchstable._core.modes import is_unobserved
from torchstable._core.names import check_names, names_of
from torchstable._core.noise import NoiseWatch, uniform_noise
from torchstable._core.warn import warn
from torchstable._kernels.dispatch.backends import forced_backend
from torchstable._kernels.dispatch.plans import Plan, Plans, signature
from torchstable._kernels.rules.contract import ADAMINSE, MINSE
from torchstable._rules.base import Rule
from torchstable._scores.base import Operands, rows_of_groups
from torchstable._selectors.base import Selector

# With fewer positions than this, a kernel does better on points that lie flat than on a row of
# groups that all examples share.
_LEAST_SHARED_POSITIONS = 256


class _State(NamedTuple):
    """The tensors of a calibration that a call reads."""

    thresholds: Tensor
    group_ids: Tensor | None
    parameters: Tensor | None
    prior: Tensor | None
    position_numbers: Tensor | None

    def on(self, device: torch.device) -> "_State":
        """Return them on the device of a call, and in the shapes that the operators take."""
        thresholds = resident(self.thresholds, device, raised_to)
        if self.group_ids is not None and self.position_numbers is not None:
            thresholds = thresholds.flatten(0, 1)  # Each position of each group gets a row.
        others = self.group_ids, self.parameters, self.prior, self.position_numbers
        moved = [None if each is None else resident(each, device) for each in others]
        return _State(thresholds, *moved)


class CalibratedHead:
    """All that a call reads. A head replaces it whole, so no call sees parts of two calibrations.

    A call checks its inputs, lays them out, draws its noise, runs the rule and restores the layout.
    On a small batch the checks take longer than the kernel. So the first call with inputs of a
    given signature leaves a plan, and later ones, of any batch size, skip the checks.

    Its tensors are the head's own buffers, so that torch's tools find them where they expect to.
    """

    def __init__(self, calibration: Calibration, layout: Layout) -> None:
        options, rule, shape = calibration.options, calibration.rule, calibration.shape
        self.calibration = calibration
        self._layout = layout
        self._rule = rule
        self._tensors = calibration.tensors
        self._score = score = calibration.score()
        self._position_axes = axes = len(shape.positions)
        self._point_axes = 2 if axes else 1
        # This is None if the rule reads all the models.
        self._some_models = rule.models if len(rule.models) < shape.candidates else None
        self._width = score.columns() or shape.width
        self._classes_first = layout.has_classes_first(axes)
        self._has_score_noise = options.randomized and score.is_random()
        self._has_gradient = score.is_regression()  # An interval has one, and a label set has none.

        method = rule.method()
        self._kernel = method and score.kernel(method, self._point_axes, self._classes_first)
        self._takes_noise = self._kernel is not None and self._kernel.takes_noise
        self._drawing_selector: Selector | None = None  # The one whose draw the kernel makes.
        if self._kernel and method and method.method in (MINSE, ADAMINSE):
            assert isinstance(options.selector, Selector)
            self._drawing_selector = options.selector
        self._takes_draws = self._drawing_selector is not None or (
            options.is_given and rule.selects
        )
        self._has_more_inputs = self._has_score_noise or self._takes_draws or options.is_given

        positions = calibration.axes.positions
        device = self._tensors["thresholds"].device
        if device.type == "meta":  # `functional_call` may yet put real tensors in the buffers.
            device = torch.device("cpu")
        self._position_numbers = None  # These say which row of thresholds each position has.
        self._model_numbers = None  # These turn an index among a few models into one among all.
        with torch.inference_mode(False):  # The head must outlive that mode.
            if positions is not None:
                self._position_numbers = torch.arange(positions, device=device)[None]
            if rule.selects and self._some_models is not None:
                self._model_numbers = torch.tensor(rule.models, device="cpu").to(device)
        # The usual stack, and its results, lie just as the operators have them.
        self._must_arrange = axes > 1 or self._some_models is not None
        self._must_restore = axes > 1 or self._classes_first or self._model_numbers is not None

        # One plan serves all batch sizes. It serves all lengths too, if no check depends on them.
        has_free_length = axes == 1 and positions is None and not self._classes_first
        self._free_axes = 2 if has_free_length and options.conditional != "group" else 1
        self._plans = Plans()
        names = "thresholds", "group_ids", "rule_parameters"
        self._buffers_read = [
            (self._tensors, name) for name in names if self._tensors[name] is not None
        ]
        if self._drawing_selector is not None:
            self._buffers_read.append((self._drawing_selector._buffers, "prior"))
        self._noise = NoiseWatch()
        self._warned_types: set[torch.dtype] = set()

        self._without_positions: CalibratedHead | None = None
        if axes and options.positions == "mean":  # All positions have the same thresholds.
            flat = dataclasses.replace(calibration, shape=shape._replace(positions=()))
            flat_layout = dataclasses.replace(layout, value_axis=-1)
            self._without_positions = CalibratedHead(flat, flat_layout)

    def for_outputs(self, outputs: Outputs) -> "CalibratedHead":
        """Return this head, or its twin for outputs of one position that have no axis for it."""
        if self._without_positions is not None and self._lack_positions(outputs):
            return self._without_positions
        return self

    def sets(
        self, outputs: Outputs, groups: Any, generator: torch.Generator | None, choices: Any = None
    ) -> tuple[Tensor, Tensor]:
        """Return each point's set, and the index of its candidate."""
        key = None if self._kernel is None else self._plan_key(outputs, groups, choices)
        if key is not None and (known := self._plans.get(key)) is not None:
            plan, state, _ = known
            return self._run_kernel(plan, state, outputs, groups, generator, choices)
        if (head := self.for_outputs(outputs)) is not self:
            return head.sets(outputs, groups, generator, choices)
        if self._kernel is None:
            return self._sets_in_steps(outputs, groups, generator, choices)
        outputs, groups = self._checked(outputs, groups, choices)
        # Otherwise torch is watching, or the checks converted something and so cannot be skipped.
        may_plan = key is not None and key == self._plan_key(outputs, groups, choices)
        plan = partial(self._make_plan, key) if may_plan else self._call_operator
        return self._run_kernel(plan, None, outputs, groups, generator, choices)

    def ballots(self, outputs: Outputs, groups: Any, choices: Any) -> tuple[Tensor, Tensor]:
        """Return the sets [B, *positions, M, ...] that vote, and their weights."""
        if (head := self.for_outputs(outputs)) is not self:
            return head.ballots(outputs, groups, choices)
        rule, operands, positions = self._rule_and_operands(outputs, groups, choices)
        sets, weights = rule.ballots(self._score, operands.replace(classes_first=False))
        return in_positions(sets, positions), in_positions(weights, positions)

    def p_values(
        self,
        outputs: Outputs,
        groups: Any,
        generator: torch.Generator | None,
        choices: Any,
        targets: Any = None,
        contains: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> Tensor:
        """Return the p-values of all classes, or else of the `targets` that a set `contains`."""
        if (head := self.for_outputs(outputs)) is not self:
            return head.p_values(outputs, groups, generator, choices, targets, contains)
        self.calibration.check_has_p_values()
        rule, operands, positions = self._rule_and_operands(outputs, groups, choices, targets)
        noise, draw = self._noise_and_draw(operands.outputs[0], positions, generator, choices)
        index = rule.choose(self._score, operands, noise, draw)
        find = partial(find_p_values, self.calibration, rule, self._score, operands, noise, index)
        if contains is None:
            found = self._score.as_result(find(), operands.classes_first)
            return self._restored(found, index, positions)[0]
        given = _one_for_each_point(targets, in_positions(index, positions))
        found = find(given.reshape(index.shape), contains).reshape(given.shape)
        return found.masked_fill(given.isnan(), torch.nan)

    # With a kernel.

    def _run_kernel(
        self,
        plan: Plan,
        state: _State | None,
        outputs: Any,
        groups: Tensor | None,
        generator: torch.Generator | None,
        choices: Any,
    ) -> tuple[Tensor, Tensor]:
        """Run checked inputs through the operator. `state` is None unless the plan has it ready."""
        if self._must_arrange or type(outputs) is not Tensor:
            parts, positions = self._layout.arrange(outputs, self._position_axes, self._some_models)
        else:
            parts, positions = [outputs], ()
        first = parts[0]
        thresholds, ids, parameters, prior, numbers = state or self._state().on(first.device)
        if state and groups is None and numbers is not None and first.shape[0] == 1:
            groups = numbers  # One example's positions need no repeating.
        elif self._position_axes and (groups is not None or numbers is not None):
            groups, ids = _rows_of_positions(first, groups, ids, numbers)
        noise = draws = None
        if self._has_more_inputs:
            noise, draw = self._noise_and_draw(first, positions, generator, choices)
            draws = draw() if self._takes_draws else None
        if self._takes_noise:
            sets, index = plan(parts, thresholds, groups, ids, parameters, prior, noise, draws)
        else:
            sets, index = plan(parts, thresholds, groups, ids, parameters, prior, draws)
        return self._restored(sets, index, positions) if self._must_restore else (sets, index)

    def _call_operator(self, *tensors: Any) -> Any:
        assert self._kernel is not None
        return self._kernel.operator(*tensors, *self._kernel.settings)

    def _make_plan(self, key: Any, *tensors: Any) -> Any:
        """Run the operator, and keep its plan for the next call with this key."""
        assert self._kernel is not None
        plan = self._kernel.operator.plan(*tensors, *self._kernel.settings)
        first = tensors[0][0]
        if first.numel():  # Views of an empty batch may have other strides than those of the next.
            # Aliases keep the memory alive, so that nothing else can take an address in the key.
            own = _State._make(None if each is None else each.detach() for each in self._state())
            # A copy on another device is looked up on every call, since the original may change.
            is_resident = all(each is None or each.device == first.device for each in own)
            self._plans.add(key, (plan, own.on(first.device) if is_resident else None, own))
        return plan(*tensors)

    def _plan_key(self, outputs: Any, groups: Any, choices: Any) -> tuple[Any, ...] | None:
        """Return all that the checks and the plan depend on, or None if no plan may be used."""
        if not is_unobserved() or (choices is not None and type(choices) is not Tensor):
            return None
        count: int | None = None
        parts: Any = (outputs,)
        if type(outputs) is list or type(outputs) is tuple:
            count, parts = len(outputs), outputs
            if self._some_models is not None and count > self._some_models[-1]:
                parts = [outputs[k] for k in self._some_models]
        of_inputs = signature(parts if groups is None else (*parts, groups), self._free_axes)
        if of_inputs is None:
            return None
        if self._has_gradient:
            for part in parts:
                if part is not None and part.requires_grad and torch.is_grad_enabled():
                    return None
        key = [forced_backend(), count, groups is None, choices is None, *of_inputs]
        # Users and tools can put other tensors in a module's buffers.
        for buffers, name in self._buffers_read:
            if type(tensor := buffers[name]) is Tensor:
                key.append(tensor.data_ptr())
            elif tensor is not None:
                return None
        return tuple(key)

    def _state(self) -> _State:
        """Return the tensors as the module holds them now."""
        tensors, selector = self._tensors, self._drawing_selector
        prior = None if selector is None else selector._buffers["prior"]
        ids, parameters = tensors["group_ids"], tensors["rule_parameters"]
        return _State(tensors["thresholds"], ids, parameters, prior, self._position_numbers)

    # Without one.

    def _sets_in_steps(
        self, outputs: Outputs, groups: Any, generator: torch.Generator | None, choices: Any
    ) -> tuple[Tensor, Tensor]:
        rule, operands, positions = self._rule_and_operands(outputs, groups, choices)
        noise, draw = self._noise_and_draw(operands.outputs[0], positions, generator, choices)
        sets, index = rule.sets(self._score, operands, noise, draw)
        return self._restored(sets, index, positions)

    def _rule_and_operands(
        self, outputs: Outputs, groups: Any, choices: Any = None, targets: Any = None
    ) -> tuple[Rule, Operands, tuple[int, ...]]:
        """Check and lay out the inputs. Also return the shape of their positions."""
        outputs, groups = self._checked(outputs, groups, choices, targets)
        parts, positions = self._layout.arrange(outputs, self._position_axes, self._some_models)
        thresholds, ids, parameters, _, numbers = self._state().on(parts[0].device)
        if self._position_axes and (groups is not None or numbers is not None):
            groups, ids = _rows_of_positions(parts[0], groups, ids, numbers)
        operands = Operands(
            parts, thresholds, groups, ids, self._width, self._point_axes, self._classes_first
        )
        return self._rule.with_parameters(parameters), operands, positions

    # The steps of both.

    def _noise_and_draw(
        self,
        first: Tensor,
        positions: tuple[int, ...],
        generator: torch.Generator | None,
        choices: Any,
    ) -> tuple[Tensor | None, Callable[[], Tensor]]:
        """Return the score's noise if it has any, and the rule's `Draw`."""
        points = first.shape[: self._point_axes]
        if choices is not None:
            shape = (points[0], *positions) if positions else points
            index = chosen_models(choices, shape, len(self._rule.models))
            index = moved_to(index.flatten(1) if len(positions) > 1 else index, first.device)
            noise = self._noise.draw(points, first, generator) if self._has_score_noise else None
            return noise, lambda: index
        if not self._has_score_noise:
            return None, partial(self._noise.draw, points, first, generator)
        # Only a call's first draw is watched, so that the same one is compared each time.
        noise = self._noise.draw(points, first, generator)
        return noise, partial(uniform_noise, points, first.device, generator)

    def _restored(
        self, sets: Tensor, index: Tensor, positions: tuple[int, ...]
    ) -> tuple[Tensor, Tensor]:
        if self._model_numbers is not None:
            numbers = resident(self._model_numbers, index.device)
            index = numbers[index] if positions else numbers.index_select(0, index)
        return self._layout.restore(sets, index, positions) if positions else (sets, index)

    def _checked(
        self, outputs: Outputs, groups: TensorLike | None, choices: Any = None, targets: Any = None
    ) -> tuple[Any, Tensor | None]:
        """Return the inputs as tensors of the types that the operators read, or raise."""
        if self._position_axes and self._lack_positions(outputs):
            raise ValueError(
                f"{self._layout.name} has no axis of positions, but the head was calibrated with "
                f"positions={self.calibration.options.positions!r}, which is a promise for whole "
                "examples: pass all their positions, or calibrate with positions='mean'"
            )
        per_point = {"groups": groups, "choices": choices, "targets": targets}
        if axes := self._layout.agreed_axes(outputs, self._position_axes, per_point):
            check_names(self._layout.name, names_of(outputs, axes), self.calibration.names)
        checked = self._layout.check(outputs, self._position_axes, self._some_models)
        self._check_shape(checked)
        check_groups_given(self.calibration.options, groups)
        check_choices_given(self.calibration.options, choices)
        is_stack = isinstance(checked.outputs, Tensor)
        parts = [checked.outputs] if is_stack else [checked.outputs[k] for k in self._rule.models]
        if not torch.compiler.is_compiling():
            self._warn_if_too_coarse(parts)
        ids = None if groups is None else group_ids(groups, parts[0])
        if self._has_gradient:
            return checked.outputs, ids
        if is_stack:
            return checked.outputs.detach(), ids
        return [None if part is None else part.detach() for part in checked.outputs], ids

    def _lack_positions(self, outputs: Outputs) -> bool:
        candidates, width, _ = self.calibration.shape
        return self._layout.lacks_positions(outputs, candidates, width, self._rule.models[0])

    def _check_shape(self, checked: Checked) -> None:
        name = self._layout.name
        candidates, width, positions = self.calibration.shape
        if checked.candidates != candidates or checked.width != width:
            points = [None] * (1 + self._position_axes)
            cure = self._layout.cure_for_stack(checked.outputs, points, candidates)
            raise ValueError(
                f"{name} has {checked.candidates} candidates with {checked.width} values each, but "
                f"the head was calibrated with {candidates} and {width}{cure}"
            )
        if self._position_numbers is not None and checked.positions != positions:
            raise ValueError(
                f"{name} has positions of shape {list(checked.positions)}, but the head has a "
                f"threshold for each of {list(positions)}: only positions='mean' lets that vary"
            )

    def _warn_if_too_coarse(self, parts: list[Tensor]) -> None:
        losses = self.calibration.harmful_types
        for part in parts if losses else ():
            if part.dtype not in self._warned_types and (loss := losses.get(str(part.dtype))):
                self._warned_types.add(part.dtype)
                warn(
                    f"{self._layout.name} come in {part.dtype}, which is coarser than at "
                    f"calibration, and there it would have cost {loss:.2g} of coverage: calibrate "
                    "in the type that you predict in, or keep the models' last layer in the finer "
                    "one"
                )


def _rows_of_positions(
    first: Tensor, groups: Tensor | None, ids: Tensor | None, position_numbers: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Return the groups [B, P] of outputs [B, P, ...], and their ids, as the operators take them.

    The operators know only groups, so a position with thresholds of its own becomes one.
    """
    if position_numbers is None:
        assert groups is not None
        rows = groups[:, None]
    elif groups is None or ids is None:
        rows = position_numbers
    else:
        rows = rows_of_groups(groups, ids)[:, None] * position_numbers.shape[1] + position_numbers
        ids = None
    examples, positions = first.shape[0], first.shape[1]
    if torch.compiler.is_compiling():
        return rows.expand(examples, positions), ids
    rows = rows.expand(examples, positions)
    return rows.contiguous() if positions < _LEAST_SHARED_POSITIONS else rows, ids


def _one_for_each_point(targets: TensorLike, points: Tensor) -> Tensor:
    targets = as_tensor("targets", targets).detach()
    if targets.shape not in (points.shape, (*points.shape, 1)):
        raise ValueError(
            f"targets must have shape {list(points.shape)}, one per point, got "
            f"{list(targets.shape)}"
        )
    return moved_to(targets, points.device)


def check_choices_given(options: Options, choices: TensorLike | None) -> None:
    if choices is None and options.is_given:
        raise ValueError(
            "choices is needed, a model's number for each point, since selector='given'"
        )
    if choices is not None and not options.is_given:
        raise ValueError("choices needs a head built with selector='given'")


def check_groups_given(options: Options, groups: TensorLike | None) -> None:
    if groups is None and options.conditional == "group":
        raise ValueError("groups is needed, one id per example, since conditional='group'")
    if groups is not None and options.conditional != "group":
        raise ValueError("groups needs a head built with conditional='group'")
