"""A calibrated head, as one object that never changes, and the way of a call through it."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchstable._calibration.options import Options
from torchstable._calibration.record import Calibration
from torchstable._core.devices import raised_to, resident
from torchstable._core.inputs import Outputs, TensorLike, group_ids
from torchstable._core.layout import Checked, Layout, in_positions
from torchstable._core.modes import is_unobserved
from torchstable._core.names import check_names, names_in
from torchstable._core.noise import NoiseWatch, uniform_noise
from torchstable._core.warn import warn
from torchstable._kernels.dispatch.backends import forced_backend
from torchstable._kernels.dispatch.plans import Plans, signature
from torchstable._kernels.rules.contract import ADAMINSE, MINSE
from torchstable._scores.base import Operands, rows_of_groups
from torchstable._selectors.base import Selector

# With fewer positions than this, a kernel does better on points that lie flat than on a row of
# groups that all examples share.
_LEAST_SHARED_POSITIONS = 256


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
        self._axes = axes = len(shape.positions)
        self._models = rule.models if len(rule.models) < shape.candidates else None
        self._width = score.columns() or shape.width
        self._classes_first = layout.has_classes_first(axes)
        self._has_score_noise = options.randomized and score.is_random()
        self._has_gradient = score.has_units()  # An interval has one, and a label set has none.

        self._kernel = None
        self._drawing_selector: Selector | None = None  # The one whose draw the kernel makes.
        if (method := rule.method()) is not None:
            self._kernel = score.kernel(method, 1 + (axes > 0), self._classes_first)
            if self._kernel is not None and method.method in (MINSE, ADAMINSE):
                assert isinstance(options.selector, Selector)
                self._drawing_selector = options.selector

        self._position_numbers = None
        if (positions := calibration.axes.positions) is not None:
            device = self._tensors["thresholds"].device
            with torch.inference_mode(False):  # The head must outlive that mode.
                self._position_numbers = torch.arange(positions, device=device)[None]

        # One plan serves all batch sizes. It serves all lengths too, if no check depends on them.
        has_free_length = axes == 1 and positions is None and not self._classes_first
        self._free_axes = 2 if has_free_length and options.conditional != "group" else 1
        self._plans = Plans()
        self._noise = NoiseWatch()
        self._warned_types: set[torch.dtype] = set()

    def sets(
        self, outputs: Outputs, groups: Any, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """Return each point's set, and the index of its candidate."""
        key = self._plan_key(outputs, groups)
        plan = None if key is None else self._plans.get(key)
        if plan is None:
            outputs, groups = self._checked(outputs, groups)
            if key is not None and key != self._plan_key(outputs, groups):
                key = None  # The checks had to convert something, so they cannot be skipped.
        parts, positions = self._layout.arrange(outputs, self._axes, self._models)
        first = parts[0]
        operands, parameters = self._operands(parts, groups)

        points = first.shape[: operands.point_axes]
        noise = None
        draw = partial(self._noise.draw, points, first, generator)
        if self._has_score_noise:
            noise = draw()
            # Only a call's first draw is watched, so that the same one is compared each time.
            draw = partial(uniform_noise, points, first.device, generator)

        if (kernel := self._kernel) is None:
            rule = self._rule.with_parameters(parameters)
            sets, index = rule.sets(self._score, operands, noise, draw)
        else:
            prior = draws = None
            if self._drawing_selector is not None:
                prior, draws = self._drawing_selector._prior_on(first.device), draw()
            random = (noise, draws) if kernel.takes_noise else (draws,)
            tensors = parts, operands.thresholds, operands.groups, operands.group_ids
            tensors = *tensors, parameters, prior, *random  # type: ignore[assignment]
            # Views of an empty batch may have other strides than those of a full one.
            if plan is None and key is not None and first.numel():
                plan = self._plans.add(key, kernel.operator.plan(*tensors, *kernel.settings))
            sets, index = plan(*tensors) if plan else kernel.operator(*tensors, *kernel.settings)

        if self._models is not None:
            index = self._rule.reported(index)
        if self._axes > 1 or self._classes_first:
            return self._layout.restore(sets, index, positions)
        return sets, index

    def ballots(self, outputs: Outputs, groups: Any) -> tuple[Tensor, Tensor]:
        """Return the sets [B, *positions, M, ...] that vote, and their weights."""
        outputs, groups = self._checked(outputs, groups)
        parts, positions = self._layout.arrange(outputs, self._axes, self._models)
        operands, parameters = self._operands(parts, groups)
        rule = self._rule.with_parameters(parameters)
        sets, weights = rule.ballots(self._score, operands.replace(classes_first=False))
        return in_positions(sets, positions), in_positions(weights, positions)

    def _plan_key(self, outputs: Any, groups: Any) -> tuple[Any, ...] | None:
        """Return all that the checks and the plan depend on, or None if no plan may be used."""
        if self._kernel is None or not is_unobserved():
            return None
        is_list = type(outputs) is list or type(outputs) is tuple
        parts = outputs if is_list else (outputs,)
        if self._models is not None and is_list and len(parts) > self._models[-1]:
            parts = [outputs[k] for k in self._models]
        of_inputs = signature(parts if groups is None else (*parts, groups), self._free_axes)
        if of_inputs is None:
            return None
        if self._has_gradient and torch.is_grad_enabled():
            for part in parts:
                if part is not None and part.requires_grad:
                    return None
        tensors, selector = self._tensors, self._drawing_selector
        prior = None if selector is None else selector._buffers["prior"]
        state = tensors["thresholds"], tensors["rule_parameters"], tensors["group_ids"], prior
        if (of_state := signature(state, 0)) is None:
            return None
        count = len(outputs) if is_list else None
        return forced_backend(), count, groups is None, of_inputs, of_state

    def _checked(self, outputs: Outputs, groups: TensorLike | None) -> tuple[Any, Tensor | None]:
        """Return the inputs as tensors of the types that the operators read, or raise."""
        checked = self._layout.check(outputs, self._axes, self._models)
        self._check_shape(checked)
        check_groups_given(self.calibration.options, groups)
        is_stack = isinstance(checked.outputs, Tensor)
        parts = [checked.outputs] if is_stack else [checked.outputs[k] for k in self._rule.models]
        if not torch.compiler.is_compiling():
            if type(outputs) is not Tensor:
                name = self._layout.name
                check_names(name, names_in(name, outputs), self.calibration.names)
            self._warn_if_too_coarse(parts)
        ids = None if groups is None else group_ids(groups, parts[0])
        if self._has_gradient:
            return checked.outputs, ids
        if is_stack:
            return checked.outputs.detach(), ids
        return [None if part is None else part.detach() for part in checked.outputs], ids

    def _check_shape(self, checked: Checked) -> None:
        name = self._layout.name
        candidates, width, positions = self.calibration.shape
        if checked.candidates != candidates or checked.width != width:
            raise ValueError(
                f"{name} has {checked.candidates} candidates with {checked.width} values each, but "
                f"the head was calibrated with {candidates} and {width}"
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

    def _operands(
        self, parts: list[Tensor], groups: Tensor | None
    ) -> tuple[Operands, Tensor | None]:
        """Pair the outputs with their thresholds, and return those and the rule's parameters."""
        first = parts[0]
        device = first.device
        thresholds = resident(self._tensors["thresholds"], device, raised_to)
        parameters = self._tensors["rule_parameters"]
        if parameters is not None:
            parameters = resident(parameters, device)
        ids = None if groups is None else resident(self._tensors["group_ids"], device)
        if self._axes == 0:
            return Operands(parts, thresholds, groups, ids, self._width), parameters

        if self._position_numbers is not None:
            # The operators know only groups, so each position of each group becomes one.
            rows = resident(self._position_numbers, device)
            if groups is not None and ids is not None:
                rows = rows_of_groups(groups, ids)[:, None] * rows.shape[1] + rows
                thresholds = thresholds.flatten(0, 1)
            groups, ids = rows, None
        elif groups is not None:
            groups = groups[:, None]
        if groups is not None:
            groups = groups.expand(first.shape[:2])
            if not torch.compiler.is_compiling() and first.shape[1] < _LEAST_SHARED_POSITIONS:
                groups = groups.contiguous()
        operands = Operands(parts, thresholds, groups, ids, self._width, 2, self._classes_first)
        return operands, parameters


def check_groups_given(options: Options, groups: TensorLike | None) -> None:
    if groups is None and options.conditional == "group":
        raise ValueError("groups is needed, one id per example, since conditional='group'")
    if groups is not None and options.conditional != "group":
        raise ValueError("groups needs a head built with conditional='group'")
