"""K models and a head, as one module."""

import contextlib
import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchstable._calibration.loaders import loader_streams
from torchstable._calibration.streams import Batch
from torchstable._core.devices import moved_to
from torchstable._core.distributed import Peers, ProcessGroup
from torchstable._core.inputs import TensorLike
from torchstable._core.layout import MissingOutput
from torchstable._core.warn import warn
from torchstable._heads.base import Head
from torchstable._heads.calibrated import check_groups_given
from torchstable._heads.calling import (
    ModelInputs,
    OutputPicker,
    Signature,
    call_model,
    head_input,
    inputs_on,
    split_item,
)
from torchstable._state import Portable


class ConformalModel(Portable):
    """Run K models on one input, and give their outputs to a head.

    Only the models that the head's rule reads are run. Inputs move to each model's device.

    Args:
        models: The K modules. Each may return a tensor, an object with `.logits`, a tuple or a
            dict.
        head: A `ConformalClassifier` or a `ConformalRegressor`.
        output: The key, attribute or index of the head's input in a model's result, or a function
            of that result. It is needed only where there are several tensors and no `logits`.
        target: The key of the targets, where a loader yields dicts. By default it is whichever of
            "labels", "label", "targets", "target" and "y" is there.

    Raises:
        TypeError: If `head` is not a head, or `models` is one module and not a list of them.
        ValueError: If there is no model.

    >>> models = [torch.nn.Linear(4, 3) for _ in range(2)]
    >>> data = torch.utils.data.TensorDataset(torch.randn(300, 4), torch.randint(3, (300,)))
    >>> model = ts.ConformalModel(models, ts.ConformalClassifier(alpha=0.1)).eval()
    >>> _ = model.calibrate(torch.utils.data.DataLoader(data, batch_size=64), progress=False)
    >>> model(torch.randn(5, 4)).sets.shape
    torch.Size([5, 3])
    """

    _derived = ("_signatures",)

    def __init__(
        self,
        models: Iterable[nn.Module],
        head: Head,
        *,
        output: OutputPicker = None,
        target: str | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(head, Head):
            raise TypeError(
                f"head must be a ConformalClassifier or a ConformalRegressor, got {head!r}"
            )
        if isinstance(models, nn.Module) and not isinstance(models, nn.ModuleList):
            raise TypeError("models must be a list of modules: for one model, pass [model]")
        self.models, self.head = nn.ModuleList(models), head
        if not self.models:
            raise ValueError("models must hold at least one module")
        self.output, self.target = output, target
        self._signatures = [Signature.of(model) for model in self.models]

    def at(self, alpha: float) -> Self:
        """Look up another level, as the head's `at` does.

        Args:
            alpha: The new miscoverage.

        Returns:
            A new module that shares the models, and has a head of its own.

        Raises:
            ValueError: If `alpha` is not strictly between 0 and 1.
            RuntimeError: If the head is not calibrated.
        """
        other = copy.copy(self)
        other.head = self.head.at(alpha)
        return other

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # The models load first, so the head must object before they do.
        self.head._check_state(state_dict, prefix + "head.")
        super()._load_from_state_dict(state_dict, prefix, *args)

    def forward(
        self,
        *inputs: Any,
        generator: torch.Generator | None = None,
        groups: TensorLike | None = None,
        **keywords: Any,
    ) -> Any:
        """Run the models that the head reads, and give it their outputs.

        The promise is for the models in eval mode.

        Args:
            *inputs: The models' arguments. One dict becomes keywords, if a model names its keys.
            generator: The source of the head's noise.
            groups: One integer id for each example, if the head has `conditional="group"`.
            **keywords: The models' keyword arguments.

        Returns:
            What the head returns: sets [N, C] or intervals [N, 2], and their index [N].

        Raises:
            RuntimeError: If the head is not calibrated.
            ValueError: If a model's result holds no output that `output` picks, or the outputs'
                shapes are not those of the calibration.
        """
        if not inputs and "inputs" in keywords:
            inputs = (keywords.pop("inputs"),)
        needed = self._needed_models()
        if not torch.compiler.is_compiling() and any(model.training for model in self.models):
            warn("a model is in train mode, but was calibrated in eval mode: call .eval()")
        outputs = self._outputs(ModelInputs(inputs, keywords), needed)
        try:
            return self.head(outputs, generator=generator, groups=groups)
        except MissingOutput:  # Another thread gave the head a rule that reads other models.
            outputs = self._outputs(ModelInputs(inputs, keywords), range(len(self.models)))
            return self.head(outputs, generator=generator, groups=groups)

    def calibrate(
        self,
        loader: Iterable[Any],
        *,
        generator: torch.Generator | None = None,
        auxiliary: Iterable[Any] | None = None,
        process_group: ProcessGroup | None = None,
        progress: bool = True,
    ) -> Self:
        """Calibrate the head, with the models in eval mode and without gradients.

        Only scores are kept, and for "auto" the outputs of the auxiliary points.

        Args:
            loader: Yields (inputs, targets), (inputs, targets, groups) or dicts. A dict's "groups"
                go to the head, and its other fields to the models. A random split needs a plain
                `DataLoader` over an indexed data set, and any other stream needs `auxiliary`.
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
        peers = Peers(process_group, self.head.thresholds.device)
        with in_eval_mode(self.models), torch.no_grad(), peers:
            data, others = loader_streams(loader, auxiliary, self._batch, progress)
            calibration = self.head._calibration_on(data, others, generator, peers)
        self.head._adopt(calibration)
        return self

    def _needed_models(self) -> tuple[int, ...]:
        return self.head._ready().calibration.rule.models

    def _batch(self, item: Any, is_auxiliary: bool) -> Batch:
        options = self.head._options
        inputs, targets, groups = split_item(item, self.target, options.conditional == "group")
        if not is_auxiliary:
            check_groups_given(options, groups)
        if next(self.models.parameters(), None) is None:
            inputs = inputs_on(self.head.thresholds.device, inputs)
        return self.head._batch(self._outputs(inputs, range(len(self.models))), targets, groups)

    def _outputs(self, inputs: ModelInputs, needed: Sequence[int]) -> list[Any]:
        """Return the outputs of the needed models, on one device, and None for the rest."""
        if len(self._signatures) != len(self.models):
            self._signatures = [Signature.of(model) for model in self.models]
        outputs: list[Any] = [None] * len(self.models)
        for k in needed:
            outputs[k] = head_input(
                call_model(self.models[k], self._signatures[k], inputs, self.target), self.output, k
            )
        devices = [outputs[k].device for k in needed if isinstance(outputs[k], Tensor)]
        if len(set(devices)) <= 1:
            return outputs
        device = (
            self.head.thresholds.device if self.head.thresholds.device in devices else devices[0]
        )
        return [moved_to(each, device) if isinstance(each, Tensor) else each for each in outputs]


@contextlib.contextmanager
def in_eval_mode(root: nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in root.modules()]
    root.eval()
    try:
        yield
    finally:
        for module, was_training in modes:
            module.training = was_training
