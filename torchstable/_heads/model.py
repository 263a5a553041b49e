"""K models and a head, as one module."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchstable._calibration.loaders import loader_streams
from torchstable._calibration.record import Calibration
from torchstable._core.devices import moved_to
from torchstable._core.distributed import Peers, ProcessGroup
from torchstable._core.inputs import TensorLike
from torchstable._core.layout import MissingOutput
from torchstable._core.modes import is_eager
from torchstable._heads.base import Head
from torchstable._heads.calling import (
    SAME_INPUT,
    ModelInputs,
    OutputPicker,
    Signature,
    call_model,
    has_one_for_each,
    head_input,
    holds_cache,
    inputs_for,
    module_list,
)
from torchstable._heads.classifier import ConformalClassifier
from torchstable._heads.passes import Passes
from torchstable._heads.watch import Recorder, Watch, in_inference_modes, restore_modes
from torchstable._state import Portable

_CACHE_IS_COPIED = (
    "several models cannot share a cache such as past_key_values, so each gets a copy, and yours "
    "does not grow. To generate with caches, run each model with its own, and give their logits to "
    "the ConformalModel's .head"
)


class ConformalModel(Portable):
    """Run K models on one input, and give their outputs to a head.

    Only the models that the head's rule reads are run. Each gets its own copy of the inputs, on its
    own device. The promise is for the models as they were calibrated, so a call outside
    `torch.compile` warns if their weights or their modes have changed since.

    Args:
        models: The K modules. Each may return a tensor, an object with `.logits`, a tuple or a
            dict.
        head: A `ConformalClassifier` or a `ConformalRegressor`.
        output: The key, attribute or index of the head's input in a model's result, or a function
            of that result. It is needed only where there are several tensors and no `logits`.
        target: The key of the targets, where a loader yields dicts. By default it is whichever of
            "labels", "label", "targets", "target" and "y" is there.
        shift_labels: Position t predicts label t + 1, as in a causal language model with
            `labels=input_ids`. Labels of -100 and positions outside the "attention_mask" are left
            out. The promise is for the average position of a text like those of the calibration:
            not for any one position, nor for text that the model wrote.

    Raises:
        TypeError: If `head` is not a head, or `models` is not a list of modules.
        ValueError: If there is no model, or `shift_labels` comes with a regressor.

    >>> models = [torch.nn.Linear(4, 3) for _ in range(2)]
    >>> data = torch.utils.data.TensorDataset(torch.randn(300, 4), torch.randint(3, (300,)))
    >>> model = ts.ConformalModel(models, ts.ConformalClassifier(alpha=0.1)).eval()
    >>> _ = model.calibrate(torch.utils.data.DataLoader(data, batch_size=64), progress=False)
    >>> model(torch.randn(5, 4)).sets.shape
    torch.Size([5, 3])
    """

    _derived = ("_signatures", "_watch")

    def __init__(
        self,
        models: Iterable[nn.Module],
        head: Head,
        *,
        output: OutputPicker = None,
        target: str | None = None,
        shift_labels: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(head, Head):
            raise TypeError(
                f"head must be a ConformalClassifier or a ConformalRegressor, got {head!r}"
            )
        if shift_labels and not isinstance(head, ConformalClassifier):
            raise ValueError(
                "shift_labels is for a classifier: shift a regressor's targets in the loader"
            )
        self.models, self.head = module_list(models), head
        self.output, self.target, self.shift_labels = output, target, bool(shift_labels)
        self._signatures = [Signature.of(model) for model in self.models]
        self._watch = Watch()

    def at(self, alpha: float, *, confidence: float | None = None) -> Self:
        """Look up another level, as the head's `at` does.

        Args:
            alpha: The new miscoverage.
            confidence: The chance with which the promise must hold for this very calibration.

        Returns:
            A new module that shares the models, and has a head of its own.

        Raises:
            ValueError: If the head's `at` refuses `alpha` or `confidence`.
            RuntimeError: If the head is not calibrated.
        """
        other = copy.copy(self)
        other.head, other._watch = self.head.at(alpha, confidence=confidence), self._watch
        return other

    def train(self, mode: bool = True) -> Self:
        """Set the mode. Eval mode gives the models the modes that they were calibrated in.

        So dropout that was on at calibration stays on, whoever calls `eval`.

        Args:
            mode: True for training.

        Returns:
            This module.
        """
        super().train(mode)
        if not mode and (calibration := self._fitting_calibration()) is not None:
            restore_modes(self.models, calibration)
            self._look_closely()
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._look_closely()
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # The models load first, so the head must object before they do.
        self.head._check_state(state_dict, prefix + "head.")
        super()._load_from_state_dict(state_dict, prefix, *args)
        if prefix + "head._extra_state" in state_dict:  # It brings the record of its own weights.
            self._watch = Watch()

    def forward(
        self,
        *inputs: Any,
        generator: torch.Generator | None = None,
        groups: TensorLike | None = None,
        **keywords: Any,
    ) -> Any:
        """Run the models that the head reads, and give it their outputs.

        Args:
            *inputs: The models' arguments. One dict becomes keywords, if a model names its keys.
            generator: The source of the head's noise.
            groups: One integer id for each example, if the head has `conditional="group"`.
            **keywords: The models' keyword arguments. If the head has `selector="given"`, it gets
                the one called "choices".

        Returns:
            What the head returns: sets [N, C] or intervals [N, 2], and their index [N].

        Raises:
            RuntimeError: If the head is not calibrated.
            ValueError: If a model's result holds no output that `output` picks, or the outputs'
                shapes are not those of the calibration.
        """
        if not inputs and "inputs" in keywords:
            inputs = (keywords.pop("inputs"),)
        calibration = self.head._ready().calibration
        if calibration.shape.candidates != len(self.models):
            raise ValueError(
                f"models holds {len(self.models)} modules, but the head was calibrated with "
                f"{calibration.shape.candidates}: calibrate again"
            )
        choices = keywords.pop("choices", None) if calibration.options.is_given else None
        given, needed = ModelInputs(inputs, keywords), calibration.rule.models
        # The replicas that `DataParallel` makes for each call hold no parameters to compare.
        if is_eager() and "_is_replica" not in vars(self):
            self._watch.check(self.models, calibration)
            if len(needed) > 1 and holds_cache(given):
                self._watch.warn_once(_CACHE_IS_COPIED)
        outputs = self._outputs(given, needed, copies_caches=len(needed) > 1)
        try:
            return self.head(outputs, generator=generator, groups=groups, choices=choices)
        except MissingOutput:  # Another thread gave the head a rule that reads other models.
            outputs = self._outputs(given, range(len(self.models)))
            return self.head(outputs, generator=generator, groups=groups, choices=choices)

    def calibrate(
        self,
        loader: Iterable[Any],
        *,
        generator: torch.Generator | None = None,
        auxiliary: Iterable[Any] | None = None,
        process_group: ProcessGroup | None = None,
        progress: bool = True,
    ) -> Self:
        """Calibrate the head, without gradients.

        A model in train mode runs in eval mode. One in eval mode runs as it is, with any dropout
        that you have turned on. Only scores are kept, and for "auto" at most 256 MiB of the
        auxiliary points' outputs. The models also run on a few altered examples, which shows
        whether their outputs depend on the batch.

        Args:
            loader: Yields (inputs, targets), (inputs, targets, groups) or dicts. A dict's "groups"
                and "choices" go to a head that needs them, and its other fields to the models. A
                random split needs a plain `DataLoader` over an indexed data set, and any other
                stream needs `auxiliary`.
            generator: The source of the split and of the noise. By default it is torch's own.
            auxiliary: A loader of other points to fix the rule on, in place of a random split.
            process_group: Calibrate on the joined data of these ranks. Every rank must make the
                call.
            progress: Show a progress bar.

        Returns:
            This module. The models are back in the modes that they had.

        Raises:
            ValueError: If the loader is empty or cannot be split, or a batch does not fit the head.
                After any error the head is as it was.
        """
        device = self.head.thresholds.device
        has_parameters = next(self.models.parameters(), None) is not None
        run = partial(self._outputs, device=None if has_parameters else device)
        passes = Passes(self.models, self.head, run, self.target, self.shift_labels)
        peers = Peers(process_group, device)
        with in_inference_modes(self.models), torch.no_grad(), peers:
            recorder = Recorder(self.models)
            data, others = loader_streams(loader, auxiliary, passes.batch, progress)
            calibration = self.head._calibration_on(data, others, generator, peers)
            passes.warn_of_behaviour(calibration)
            records = recorder.records(calibration.rule.models)
        self.head._adopt(dataclasses.replace(calibration, model_records=records))
        self._watch = Watch()
        self._look_closely()
        return self

    def _look_closely(self) -> None:
        """Read the weights if they may have changed. A call cannot, where that would wait."""
        if (calibration := self._fitting_calibration()) is not None and is_eager():
            self._watch.look_closely(self.models, calibration)

    def _fitting_calibration(self) -> Calibration | None:
        calibrated = self.head._calibrated
        if calibrated is None or calibrated.calibration.shape.candidates != len(self.models):
            return None
        return calibrated.calibration

    def _outputs(
        self,
        inputs: ModelInputs,
        needed: Sequence[int],
        copies_caches: bool = True,
        device: torch.device | None = None,
    ) -> list[Any]:
        """Return the outputs of the needed models, on one device, and None for the rest.

        `device` is where a model with no tensors of its own gets its inputs.
        """
        models = list(self.models)
        if len(self._signatures) != len(models) or not (
            torch.compiler.is_compiling() or models == [each.model for each in self._signatures]
        ):
            self._signatures = [Signature.of(model) for model in models]
        outputs: list[Any] = [None] * len(models)
        for k in needed:
            own = inputs_for(models[k], inputs, device, copies_caches)
            try:
                result = call_model(models[k], self._signatures[k], own, self.target)
            except (TypeError, AttributeError) as error:
                if not has_one_for_each(inputs, len(models)):
                    raise
                raise TypeError(f"model {k} refused its input ({error}). {SAME_INPUT}") from error
            outputs[k] = head_input(result, self.output, k)
        devices = [outputs[k].device for k in needed if isinstance(outputs[k], Tensor)]
        if len(set(devices)) <= 1:
            return outputs
        device = (
            self.head.thresholds.device if self.head.thresholds.device in devices else devices[0]
        )
        return [moved_to(each, device) if isinstance(each, Tensor) else each for each in outputs]
