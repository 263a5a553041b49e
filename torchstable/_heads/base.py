"""What the classifier and the regressor share as modules: calibrating, saving and loading."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

from torchstable._calibration import record
from torchstable._calibration.calibrate import calibrate
from torchstable._calibration.options import Options
from torchstable._calibration.record import Calibration
from torchstable._calibration.streams import Batch, Shape, Stream, tensor_stream
from torchstable._calibration.summary import Summary
from torchstable._core.checks import check_chance, check_level
from torchstable._core.distributed import Peers, ProcessGroup
from torchstable._core.inputs import (
    Outputs,
    Targets,
    TensorLike,
    as_tensor,
    check_no_nan,
    chosen_models,
    group_ids,
)
from torchstable._core.layout import Checked, Layout
from torchstable._core.names import Axes, Names, check_class_numbers, names_of, point_roles
from torchstable._core.warn import warn
from torchstable._heads.calibrated import CalibratedHead, check_choices_given, check_groups_given
from torchstable._scores.fingerprints import setting_of
from torchstable._selectors.base import Selector
from torchstable._state.seals import StampedSeal, digits_of, has_digits, new_stamp
from torchstable._state.stateful import Stateful, read_header


class Head(Stateful):
    """A module that is calibrated once, and then gives one valid set for each point."""

    thresholds: Tensor

    _derived: ClassVar[tuple[str, ...]] = (
        "_layout",
        "_options",
        "_calibrated",
        "_seal",
        "_has_warned_of_tool",
    )
    _thresholds = record.ROUNDED_UP
    _argument_names: ClassVar[tuple[str, ...]] = (
        *("alpha", "score", "selector", "recalibrate", "conditional", "vote", "blend"),
        *("auxiliary_share", "max_models", "positions"),
    )
    _added_in_version2: ClassVar[dict[str, Any]]

    def __init__(self, options: Options, layout: Layout) -> None:
        super().__init__()
        self._options = options
        self._layout = layout
        self._calibrated: CalibratedHead | None = None
        self._seal: StampedSeal | None = None
        self._has_warned_of_tool = False
        self.selector = options.selector
        for name in record.TENSORS:
            self.register_buffer(name, torch.empty(0) if name == "thresholds" else None)
        self._install(None)

    @property
    def alpha(self) -> float:
        """The promised miscoverage."""
        return self._options.alpha

    def summary(self) -> Summary:
        """Describe the calibration.

        Returns:
            A `Summary` of the guarantee, its proof, and the comparison that chose the rule. It
            prints as a short report.

        Raises:
            RuntimeError: If the head is not calibrated.
        """
        return self._ready().calibration.summary()

    def at(self, alpha: float, *, confidence: float | None = None) -> Self:
        """Look up another level, with the same rule and no new calibration.

        Given the same noise, the new sets hold those of any larger `alpha`. Stability is the
        exception, since its choice follows the sizes. The promise is for a level that was fixed
        without looking at the test points.

        Args:
            alpha: The new miscoverage.
            confidence: The chance with which the promise must hold for this very calibration, which
                takes larger sets. By default it holds on average over calibrations. The points must
                be independent, and each group, class or position has that chance separately. The
                new head keeps this promise if it is calibrated again.

        Returns:
            A new head, which shares no state with this one.

        Raises:
            ValueError: If `alpha` or `confidence` is not strictly between 0 and 1, a stable
                selector cannot keep `alpha`, or the head's rule has no proof with a confidence.
            RuntimeError: If the head is not calibrated, or was saved in format version 1.

        >>> head = ts.ConformalRegressor(0.5).calibrate(torch.zeros(9, 1), torch.arange(1, 10))
        >>> head.at(0.2)(torch.zeros(1, 1)).intervals
        tensor([[-8.,  8.]])
        """
        if confidence is not None:
            confidence = check_chance("confidence", confidence)
        calibration = self._ready().calibration.at(check_level("alpha", alpha), confidence)
        other = type(self).__new__(type(self))
        for name, value in vars(self).items():  # A module keeps its hooks and parts in these.
            vars(other)[name] = copy.copy(value) if isinstance(value, (dict, set)) else value
        vars(other).pop("_compiled_call_impl", None)  # It is bound to this head.
        if isinstance(self.selector, nn.Module):
            other._modules["selector"] = copy.deepcopy(self.selector)
        other._options = calibration.options
        other._install(calibration.stored(), calibration.tensors)
        return other

    def train(self, mode: bool = True) -> Self:
        """Set the head's mode. Its selector stays in eval mode, as it was when calibrated.

        Args:
            mode: True for training, which changes nothing in what the head does.

        Returns:
            The head.
        """
        self.training = mode
        return self

    def extra_repr(self) -> str:
        state = "not calibrated"
        if self._calibrated is not None:
            state = repr(dataclasses.replace(self.summary(), comparison=(), size_by_models=()))
        return f"{super().extra_repr()}\n{state}"

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "selector" and hasattr(self, name):
            raise AttributeError("a head's selector is fixed: build a new head with selector=")
        super().__setattr__(name, value)

    def _ready(self) -> CalibratedHead:
        if (calibrated := self._calibrated) is None:
            raise RuntimeError(
                f"this {type(self).__name__} is not calibrated: call calibrate or load a state_dict"
            )
        if not is_compiling() and (seal := self._seal) is not None and not seal.is_untouched():
            self._undo_tools()
        return calibrated

    def _undo_tools(self) -> None:
        """Keep the calibration whole, if a tool has overwritten its tensors or lent it others."""
        if (seal := self._seal) is None or seal.is_untouched():
            return
        if seal.is_broken():
            must_warn = not self._has_warned_of_tool and seal.is_worth_a_warning()
            seal.restore()
            if must_warn:
                self._has_warned_of_tool = True
                warn(
                    "a tool such as AveragedModel or DistributedDataParallel wrote another "
                    f"calibration's tensors into this {type(self).__name__}, which has kept its "
                    "own, since thresholds hold only for their rule. Calibrate it for the models "
                    "that it serves, or use load_state_dict. Ranks share one with process_group="
                )
        if not seal.fits_its_facts():
            raise RuntimeError(
                f"this {type(self).__name__} was given the buffers of a calibration with another "
                "rule, as by functional_call: call that head itself, or use load_state_dict"
            )

    def _install(
        self, facts: dict[str, Any] | None, tensors: dict[str, Tensor | None] | None = None
    ) -> None:
        """Replace the calibration in one step. Without `tensors`, it takes the present buffers.

        A call in another thread keeps the old `CalibratedHead`, and with it the old buffers and the
        old selector. So nothing here may change those.
        """
        buffers: dict[str, Any] = self._buffers | (tensors or {})
        # The stamp comes first, so that a tool which stops halfway has written into it.
        buffers.pop("stamp", None)
        buffers = {"stamp": new_stamp(_digits(None), buffers["thresholds"])} | buffers
        # `torch.export` needs the absent buffers to come last.
        buffers = dict(sorted(buffers.items(), key=lambda item: item[1] is None))
        options = dataclasses.replace(self._options, selector=self.selector)
        if isinstance(self.selector, Selector):
            self.selector._stop_warning()
        calibrated = seal = None
        if facts is not None:
            calibration = Calibration.restored(options, facts, buffers)
            digits = _digits(calibration.stored())  # Older facts have been brought up to date.
            buffers["stamp"] = new_stamp(digits, buffers["thresholds"])
            seal = StampedSeal(buffers, digits)
            calibrated = CalibratedHead(calibration, self._layout)
        vars(self).update(_calibrated=calibrated, _seal=seal, _buffers=buffers, _options=options)

    # Calibration.

    def _calibrate_on_tensors(
        self,
        outputs: Outputs,
        targets: TensorLike,
        groups: TensorLike | None,
        auxiliary: tuple[Outputs, TensorLike] | None,
        generator: torch.Generator | None,
        process_group: ProcessGroup | None,
        choices: TensorLike | None,
    ) -> Self:
        with torch.no_grad(), Peers(process_group, self.thresholds.device) as peers:
            check_groups_given(self._options, groups)
            check_choices_given(self._options, choices)
            if auxiliary is not None:
                if not isinstance(auxiliary, (tuple, list)) or len(auxiliary) != 2:
                    raise ValueError("auxiliary must be a pair: the outputs and their targets")
                if auxiliary[0] is outputs:
                    raise ValueError("auxiliary must hold other points than the calibration data")
            data = tensor_stream(self._batch(outputs, targets, groups, choices))
            others = None if auxiliary is None else tensor_stream(self._batch(*auxiliary, None))
            calibration = self._calibration_on(data, others, generator, peers)
        self._adopt(calibration)
        return self

    def _calibration_on(
        self,
        data: Stream,
        auxiliary: Stream | None,
        generator: torch.Generator | None,
        peers: Peers,
    ) -> Calibration:
        before = self._calibrated
        found = calibrate(self._options, data, auxiliary, generator, peers, self.thresholds.device)
        if before is None or before.calibration.confidence is None:
            return found
        return found.at(self.alpha, before.calibration.confidence)

    def _adopt(self, calibration: Calibration) -> None:
        """Take a new calibration, and move to its device. Nothing before this changes the head.

        It goes through its stored form, so a head that was calibrated equals one that was loaded.
        """
        self._install(calibration.stored(), calibration.tensors)
        with torch.inference_mode(False):  # The head must outlive that mode.
            self.to(calibration.tensors["thresholds"].device)

    def _batch(
        self,
        outputs: Outputs,
        targets: TensorLike,
        groups: TensorLike | None,
        choices: TensorLike | None = None,
    ) -> Batch:
        """Check some calibration data."""
        name = self._layout.name
        checked, answers = self._check_with_targets(outputs, targets)
        per_point = {"targets": targets, "groups": groups, "choices": choices}
        axes = self._layout.agreed_axes(outputs, len(checked.positions), per_point)
        scores = len(self._options.score_arguments)
        if scores not in (1, checked.candidates):
            raise ValueError(
                f"score lists {scores} scores, but {name} has {checked.candidates} candidates: "
                "give one score, or one for each"
            )
        answers = answers.map(Tensor.cpu)
        arranged, _ = self._layout.arrange(checked.outputs, len(checked.positions))
        models = checked.candidates // len(arranged)
        parts = []
        for part in arranged:
            width = math.prod(part.shape[2 if checked.positions else 1 :]) // models
            parts.append(part.detach().reshape(*answers.values.shape, models, width))
            check_no_nan(name, parts[-1], known=answers.known)
            self._check_plausible(parts[-1])

        positions: tuple[int | None, ...] = checked.positions
        if not self._options.promise(bool(positions)).is_by_position():
            positions = (None,) * len(positions)
        shape = Shape(checked.candidates, checked.width, positions)
        ids = None if groups is None else group_ids(groups, answers.values)
        if choices is not None:
            points = checked.examples, *checked.positions
            choices = chosen_models(as_tensor("choices", choices).cpu(), points, checked.candidates)
            choices = choices.view(answers.values.shape)
        return Batch(parts, answers, ids, shape, self._names(outputs, axes, shape), choices)

    def _names(self, outputs: Outputs, axes: Axes, shape: Shape) -> Names | None:
        """Return the names that later outputs must match."""
        name = self._layout.name
        check_class_numbers(name, axes)
        if isinstance(self.selector, Selector):
            self.selector._check_names(name, axes)
        roles = point_roles(1 + len(shape.positions))[1:]
        for role, size in zip(roles, shape.positions, strict=True):
            if role in axes and size is None:  # Positions that share a threshold may vary.
                axes[role] = axes[role]._replace(labels=None)
        return names_of(outputs, axes)

    def _check_with_targets(self, outputs: Outputs, targets: TensorLike) -> tuple[Checked, Targets]:
        """Return the checked outputs, and their targets as [B, P]."""
        raise NotImplementedError

    def _check_plausible(self, outputs: Tensor) -> None:
        """Look at some outputs [B, P, K, D] for signs of a wrong option."""

    # Stored state. `Stateful` and `Portable` say what each of these is for.

    def _arguments(self) -> dict[str, Any]:
        return self._options.arguments(self._argument_names)

    def _settings(self) -> dict[str, Any]:
        return self._options.settings(self._argument_names)

    def _settings_of_version1(self, saved: dict[str, Any]) -> dict[str, Any]:
        """That version has fewer settings, and holds a user's functions by their names."""
        names = self._options.function_names()
        if all(saved.get(argument) == name for argument, name in names.items()):
            saved = saved | self._options.function_names(setting_of)
        return self._added_in_version2 | saved

    def _facts(self) -> dict[str, Any]:
        calibrated = self._calibrated
        return {"calibration": None if calibrated is None else calibrated.calibration.stored()}

    def _check_facts(self, facts: dict[str, Any]) -> None:
        if facts["calibration"] is not None:
            record.check_stored(self._options, facts["calibration"], self.thresholds.device)

    def _check_header(self, state_dict: dict[str, Any], prefix: str) -> None:
        super()._check_header(state_dict, prefix)
        facts = read_header(state_dict[prefix + "_extra_state"])["facts"]["calibration"]
        stamp = state_dict.get(prefix + "stamp")  # States before format version 4 have none.
        if stamp is not None and not stamp.is_meta and not has_digits(stamp, _digits(facts)):
            raise ValueError(
                "state_dict mixes calibrations with different rules, as an average of checkpoints "
                "does: take all of the head's entries from one, and calibrate it again"
            )

    def _must_load_whole(self, state_dict: dict[str, Any], prefix: str) -> bool:
        # A trained selector may be loaded alone, before any calibration depends on it.
        return self._calibrated is not None or prefix + "_extra_state" in state_dict

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self._undo_tools()
        super()._save_to_state_dict(*arguments)

    def __getstate__(self) -> dict[str, Any]:
        self._undo_tools()
        return super().__getstate__()

    def _note_lost_values(self) -> None:
        self._install(None)

    def _restore_facts(self, facts: dict[str, Any]) -> None:
        self._install(facts["calibration"])

    def _load_from_state_dict(self, *arguments: Any) -> None:
        before = self._buffers, self._modules.copy()
        calibrated = self._calibrated
        try:
            super()._load_from_state_dict(*arguments)
        except BaseException:
            if self._calibrated is calibrated:  # The new buffers must not outlive a failed load.
                self._buffers, self._modules = before
            raise

    def _prepare_to_load(self, state_dict: dict[str, Any], prefix: str, assign: bool) -> None:
        """Load into new buffers and a new selector, since a call may be reading the present ones.

        Torch would load the selector only after the head, too late for the new calibration.
        """
        if isinstance(self.selector, nn.Module):
            start = prefix + "selector."
            state = {
                name.removeprefix(start): tensor
                for name, tensor in state_dict.items()
                if name.startswith(start)
            }
            selector = copy.deepcopy(self.selector)
            if isinstance(selector, Selector):
                selector._stop_warning()
            selector.load_state_dict(state, strict=False, assign=assign)
            self._modules["selector"] = selector
        self._buffers = dict(self._buffers)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._undo_tools()
        before = self._buffers.copy()
        super()._apply(fn, recurse)
        if any(self._buffers[name] is not buffer for name, buffer in before.items()):
            self._restore_facts(self._facts())  # What was derived from them must follow.
        elif self._seal is not None and not self._seal.is_untouched():
            self._seal.arm()  # `share_memory` has moved the same tensors' values.
        return self


def _digits(facts: dict[str, Any] | None) -> list[int]:
    """Return the stamp's digits for a stored calibration. They name what its tensors are for."""
    return digits_of(facts and [facts.get(key) for key in ("rule", "models", "shape", "power")])
