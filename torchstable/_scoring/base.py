"""What calibration needs to know of a task."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchstable._scoring.gates import GateProblem
from torchstable.scores import RAPS, SAPS, IntervalScore


@dataclasses.dataclass(frozen=True)
class Scorer(ABC):
    """One score for all candidates, or one for each, on outputs [N, K, D].

    `noise` [N] randomises the scores, and is all ones where they are not random.
    """

    specs: tuple[Any, ...]
    # Whether a gate is fitted to the sets' size. If to a likelihood, it can make them larger.
    gate_fits_size: ClassVar[bool]

    @abstractmethod
    def scores(self, outputs: Tensor, targets: Tensor, noise: Tensor) -> Tensor:
        """Return scores [N, K]. A set holds its target at any threshold from there up."""

    @abstractmethod
    def sizes(self, outputs: Tensor, thresholds: Tensor, noise: Tensor) -> Tensor:
        """Return the set sizes [N, K] at thresholds [N, K]."""

    @abstractmethod
    def ranking_sizes(self, outputs: Tensor, thresholds: Tensor, noise: Tensor) -> Tensor:
        """Return the sizes that a selector should see."""

    @abstractmethod
    def can_blend(self) -> bool: ...

    @abstractmethod
    def blend(self, outputs: Tensor, gate: Tensor) -> Tensor:
        """Mix the outputs to [N, 1, D], by gates [N, 2K + 1]."""

    @abstractmethod
    def for_blend(self) -> Self:
        """Return the scorer of what `blend` gives."""

    @abstractmethod
    def usual_sharpness(self) -> float:
        """Return the sharpness of a blend that has seen no data."""

    @abstractmethod
    def gate_problem(
        self, outputs: Tensor, targets: Tensor, is_used: Tensor, alpha: float
    ) -> GateProblem:
        """Pose F fits of a gate, each on the points that a row of `is_used` [F, N] gives 1."""

    def only(self, candidate: int) -> Self:
        return dataclasses.replace(self, specs=(self.specs[candidate % len(self.specs)],))

    def _parts(self) -> Iterator[tuple[Any, slice]]:
        """Yield each score with the candidates that it serves."""
        if len(self.specs) == 1:
            yield self.specs[0], slice(None)
        else:
            for candidate, spec in enumerate(self.specs):
                yield spec, slice(candidate, candidate + 1)


def joined(parts: list[Tensor]) -> Tensor:
    """Join the results of `_parts` along the candidate axis."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def name_of(value: object) -> str:
    """Name a score or a rule in a way that is the same in every process."""
    if isinstance(value, str):
        return value
    if isinstance(value, RAPS | SAPS):
        return repr(value)
    if isinstance(value, IntervalScore):
        return name_of(value.score)
    return getattr(value, "__name__", type(value).__name__)
