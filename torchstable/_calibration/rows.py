"""Rows: the labelled positions of a batch's examples, or a uniform sample of them, laid flat."""

from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstable._calibration.streams import Batch, rows_in_budget
from torchstable._core.devices import moved_to
from torchstable._core.noise import counted_uniforms

T = TypeVar("T", bound=tuple[Any, ...])

_FOR_SAMPLING, _FOR_THE_SCORE, _FOR_THE_SELECTOR = range(3)  # A position's three uniforms.


class Rows(NamedTuple):
    """n rows. The outputs and the noise are on the models' device, and the rest on the CPU.

    Attributes:
        outputs: [n, K, D].
        targets: [n].
        noise: [n, 2], for the score and for the selector.
        examples: The example [n] that each row is from.
        positions: Its position [n] there.
        groups: Its example's group [n].
        weights: Its share [n] of its example, or of its example's rows of one class. None means 1.
        choices: The model [n] that the user chose for it.
    """

    outputs: Tensor
    targets: Tensor
    noise: Tensor
    examples: Tensor
    positions: Tensor
    groups: Tensor | None = None
    weights: Tensor | None = None
    choices: Tensor | None = None

    def score_noise(self, is_randomized: bool) -> Tensor | None:
        return self.noise[:, 0] if is_randomized else None

    def selector_noise(self) -> Tensor:
        return self.noise[:, 1]


class Measured(NamedTuple):
    """All that calibration keeps of n rows, on the CPU. What it does not need is None.

    Attributes:
        scores: [n, M].
        choices: The rule's candidate [n], or its votes [n, M].
        groups, positions, classes: Each row's own [n], which decide its cell.
        weights: As in `Rows`.
    """

    scores: Tensor
    choices: Tensor | None = None
    groups: Tensor | None = None
    positions: Tensor | None = None
    classes: Tensor | None = None
    weights: Tensor | None = None


def every_nth(step: int, rows: T) -> T:
    """Thin `Rows` or `Measured`."""
    return rows._make(None if each is None else each[::step] for each in rows)  # type: ignore[attr-defined]


def to_rows(batch: Batch, noise: Tensor, most: int | None, classes: int | None = None) -> Rows:
    """Take about `most` of each example's labelled positions, or all of them for None.

    With a number of `classes`, take that many of each class. Whatever is random about a position
    follows from its example's `noise` [B, 2] alone, so batching changes nothing.
    """
    targets, is_known = batch.targets
    device = batch.outputs[0].device
    weights = None
    if not batch.shape.positions and is_known is None:  # Every example is one row.
        examples = torch.arange(len(targets), device="cpu")
        positions = torch.zeros_like(examples)
        parts = [part[:, 0] for part in batch.outputs]
        targets = targets[:, 0]
    else:
        high, low = (noise * 2**24).long().unbind(1)
        seeds = high * 2**24 + low
        examples, positions, weights = _sample_positions(batch, seeds, most, classes)
        if batch.shape.positions:
            uses = _FOR_THE_SCORE, _FOR_THE_SELECTOR
            noise = torch.stack([_uniforms(seeds[examples], positions, use) for use in uses], 1)
        else:
            noise = noise[examples]
        on_device = examples.to(device), positions.to(device)
        parts = [part[on_device] for part in batch.outputs]
        targets = targets[examples, positions]
    groups = None if batch.groups is None else batch.groups[examples]
    outputs = _stacked(parts, batch.shape.width)
    choices = None if batch.choices is None else batch.choices[examples, positions]
    noise = moved_to(noise, device)
    return Rows(outputs, targets, noise, examples, positions, groups, weights, choices)


def _sample_positions(
    batch: Batch, seeds: Tensor, most: int | None, classes: int | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the example, the position and the weight of each row that is kept."""
    targets, is_known = batch.targets
    count, length = targets.shape
    # The rows of one stratum share a weight of 1. It is an example, or one class in an example.
    strata = np.arange(count)[:, None] * (classes or 1) + (targets.numpy() if classes else 0)
    strata = np.broadcast_to(strata, (count, length))
    is_kept = np.ones((count, length), bool) if is_known is None else is_known.numpy()
    if most is not None:  # The rows are copied twice on their way, so they get half the budget.
        most = min(most, rows_in_budget(2 * batch.shape.candidates * batch.shape.width))
    if most is not None and length > most:
        sizes = np.bincount(strata[is_kept], minlength=count * (classes or 1))
        luck = _uniforms(seeds[:, None], torch.arange(length, device="cpu"), _FOR_SAMPLING)
        is_kept = is_kept & (luck.numpy() * sizes[strata] < most)
    examples, positions = (torch.from_numpy(axis.copy()) for axis in is_kept.nonzero())
    if most is None or not batch.shape.positions:
        return examples, positions, None
    kept = strata[is_kept]
    return examples, positions, torch.from_numpy(1 / np.bincount(kept)[kept])


def _stacked(parts: list[Tensor], width: int) -> Tensor:
    """Join outputs [n, 1, D] into [n, K, width], padded where a model has fewer columns."""
    parts = [
        part if part.shape[2] == width else pad(part, (0, width - part.shape[2])) for part in parts
    ]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def _uniforms(seeds: Tensor, positions: Tensor, use: int) -> Tensor:
    """Return one of the three uniforms that each position has in its example's sequence."""
    return counted_uniforms(3 * positions + use + 1, seeds)
