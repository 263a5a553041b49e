"""The labels of a causal language model, whose position t predicts token t + 1."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstable._core.inputs import Targets, TensorLike, read_labels
from torchstable._core.warn import warn
from torchstable._heads.calling import ModelInputs
from torchstable._heads.probes import tensors_in

_NO_LABEL = -100  # Hugging Face's mark.
_LEAST_TOKENS = 4  # Fewer labels could equal the inputs by chance.


def shifted_labels(labels: TensorLike, inputs: ModelInputs) -> np.ma.MaskedArray[Any, Any]:
    """Move labels [B, T] one position back, which spares a copy of the far larger logits.

    The last position gets no label. Padding neither predicts nor is predicted.
    """
    values, known = read_labels(labels, _NO_LABEL, lambda: None).map(Tensor.cpu)
    if values.ndim != 2:
        raise ValueError(
            f"labels must have shape [B, T], since shift_labels=True, got {list(values.shape)}"
        )
    assert known is not None
    is_token = _attention_mask(inputs, values)
    known = (known & is_token).roll(-1, 1) & is_token
    known[:, -1:] = False
    return np.ma.masked_array(values.roll(-1, 1).numpy(), ~known.numpy())


def warn_if_misaligned(
    inputs: ModelInputs,
    labels: Targets,
    were_shifted: bool,
    is_causal: Callable[[Tensor, Tensor], bool],
) -> None:
    """Warn if labels [B, T], as they are calibrated, are the current token or the one after next.

    `is_causal` takes the tokens and which of them count. A masked model's labels are rightly the
    current token.
    """
    known = _attention_mask(inputs, labels.values)
    known = known if labels.known is None else known & labels.known

    def are_labels(tokens: Tensor, ahead: int) -> bool:
        later = tokens.cpu()[:, ahead:]
        counted = known[:, : later.shape[1]]
        is_same = later == labels.values[:, : later.shape[1]]
        return int(counted.sum()) >= _LEAST_TOKENS and bool(is_same[counted].all())

    for tokens in tensors_in(inputs):
        if tokens.shape != known.shape or tokens.is_floating_point() or are_labels(tokens, 1):
            continue
        if were_shifted and are_labels(tokens, 2):
            warn(
                "the labels are already the next tokens, so shift_labels=True calibrates the token "
                "after next: build the ConformalModel with shift_labels=False"
            )
            return
        if not were_shifted and are_labels(tokens, 0) and is_causal(tokens, known):
            warn(
                "the labels are the input tokens of a causal model, so the sets are calibrated for "
                "the current token and not the next: build the ConformalModel with "
                "shift_labels=True"
            )
            return


def _attention_mask(inputs: ModelInputs, labels: Tensor) -> Tensor:
    """Return which positions [B, T] are no padding, as far as the inputs say."""
    for fields in (inputs.keywords, *inputs.arguments):
        mask = fields.get("attention_mask") if isinstance(fields, Mapping) else None
        if isinstance(mask, Tensor) and mask.shape == labels.shape:
            return mask.cpu() != 0
    return torch.ones_like(labels, dtype=torch.bool)
