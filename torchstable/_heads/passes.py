"""A `ConformalModel`'s passes over a loader, and what they show about its models."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchstable._calibration.record import Calibration
from torchstable._calibration.streams import Batch
from torchstable._core.inputs import Targets, as_tensor
from torchstable._core.warn import warn
from torchstable._heads.base import Head
from torchstable._heads.calibrated import check_choices_given, check_groups_given
from torchstable._heads.calling import FOR_A_STACK, SAME_INPUT, ModelInputs, split_item
from torchstable._heads.next_token import shifted_labels, warn_if_misaligned
from torchstable._heads.probes import depends_on_batch, is_causal

_CHOICES_IN_A_DICT = 'To pass choices, yield dicts with a field called "choices".'


class Passes:
    """Turns a loader's items into batches, and keeps the largest item to probe the models with.

    `run` returns a list with the outputs of the models that it is asked for.
    """

    def __init__(
        self,
        models: nn.ModuleList,
        head: Head,
        run: Callable[[ModelInputs, Sequence[int]], list[Any]],
        target: str | None,
        shift_labels: bool,
    ) -> None:
        self._models, self._head, self._run = models, head, run
        self._target, self._shift_labels = target, shift_labels
        self._largest: tuple[ModelInputs, Targets, torch.device] | None = None

    def batch(self, item: Any, is_auxiliary: bool) -> Batch:
        options = self._head._options
        has_groups = options.conditional == "group"
        inputs, targets, groups = split_item(item, self._target, has_groups)
        if groups is not None and not has_groups and not is_auxiliary:
            advice = _CHOICES_IN_A_DICT if options.is_given else SAME_INPUT
            raise ValueError(
                "the loader yields (inputs, targets, groups), and groups needs a head built with "
                f"conditional='group'. {advice}"
            )
        choices = inputs.keywords.pop("choices", None) if options.is_given else None
        if not is_auxiliary:
            check_groups_given(options, groups)
            check_choices_given(options, choices)
        if self._shift_labels:
            targets = shifted_labels(targets, inputs)
        outputs = self._run(inputs, range(len(self._models)))
        try:
            batch = self._head._batch(outputs, targets, groups, choices)
        except ValueError as error:
            if len(outputs) == 1 and self._is_stack(outputs[0], targets):
                raise ValueError(
                    f"the model's output {list(outputs[0].shape)} looks like a stack of K models' "
                    f"outputs. If so, {FOR_A_STACK}. Otherwise, {error}"
                ) from error
            raise
        if self._largest is None or batch.targets.values.numel() > self._largest[1].values.numel():
            self._largest = inputs, batch.targets, batch.outputs[0].device
        return batch

    def warn_of_behaviour(self, calibration: Calibration) -> None:
        """Warn of what the rule's models do that the calibration cannot allow for."""
        if self._largest is None:
            return
        inputs, targets, device = self._largest
        numbers = {self._models[k]: k for k in reversed(calibration.rule.models)}
        runs = {k: partial(self._output, k) for k in sorted(numbers.values())}
        for k, run in runs.items():
            if depends_on_batch(run, inputs, len(targets.values), device):
                warn(
                    f"the outputs of model {k} depend on the other examples in the batch, so "
                    "coverage holds only in batches like the loader's. Make the model treat each "
                    "example alone: give BatchNorm running statistics and eval mode, for one"
                )
                break
        if len(calibration.shape.positions) == 1 and not calibration.score().is_regression():
            causal = partial(is_causal, next(iter(runs.values())), inputs, device=device)
            warn_if_misaligned(inputs, targets, self._shift_labels, causal)

    def _output(self, k: int, inputs: ModelInputs) -> Tensor:
        return as_tensor("outputs", self._run(inputs, (k,))[k])

    def _is_stack(self, output: Any, targets: Any) -> bool:
        """Whether the head would take one model's output as those of several."""
        try:
            return self._head._check_with_targets(output, targets)[0].candidates > 1
        except (ValueError, TypeError):
            return False
