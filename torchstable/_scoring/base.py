"""What calibration and the heads need to know of a score."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstable._core.devices import moved_to, raised_to
from torchstable._kernels.rules.contract import Method, Pool
from torchstable._kernels.rules.reference import Source
from torchstable._scoring.fits.base import Problem
from torchstable.scores import RAPS, SAPS, IntervalScore


class Operation:
    """An operator and its arguments, which a head may record before it calls them."""

    def __init__(self, function: Callable[..., tuple[Tensor, Tensor]], arguments: tuple[Any, ...]):
        self.function, self.arguments = function, arguments

    def __call__(self) -> tuple[Tensor, Tensor]:
        return self.function(*self.arguments)


class Scorer(ABC):
    """A score. `noise` [N] randomises it, and is None where it is not random.

    A `pool` makes one candidate of the K.
    """

    @abstractmethod
    def scores(
        self, outputs: Tensor, targets: Tensor, noise: Tensor | None, pool: Pool | None = None
    ) -> Tensor:
        """Return float64 scores [N, M] on the CPU, for outputs [N, K, D] and targets on the CPU.

        A set holds its target at any threshold from there up, in every implementation.
        """

    @abstractmethod
    def ranking_sizes(self, source: Source, noise: Tensor | None) -> Tensor:
        """Return the sizes [N, K] that a selector should see."""

    def sizes(self, source: Source, noise: Tensor | None, targets: Tensor) -> Tensor:
        """Return the sizes [N, K] by which rules are compared."""
        return self.ranking_sizes(source, noise)

    @abstractmethod
    def operation(
        self,
        source: Source,
        parameters: Tensor | None,
        prior: Tensor | None,
        noise: Tensor | None,
        draws: Tensor | None,
        method: Method,
    ) -> Operation:
        """Return the call that gives each point's set and its candidate."""

    @abstractmethod
    def ballots(self, source: Source, pool: Pool | None, noise: Tensor | None) -> Tensor:
        """Return the sets [N, M, ...] of all candidates, for a vote."""

    def sets(self, source: Source, noise: Tensor | None, pool: Pool) -> Tensor:
        return self.operation(source, pool.parameters, None, noise, None, pool.method)()[0]

    def is_random(self) -> bool:
        return False

    def columns(self) -> int | None:
        """Return how many of a candidate's outputs the score reads, or None for all."""
        return None

    def classes(self, width: int) -> int:
        """Return the number of classes, where a model gives `width` numbers."""
        return width

    def among(self, models: tuple[int, ...]) -> "Scorer":
        """Return the score of some of the candidates."""
        return self

    def as_in_version1(self) -> "Scorer":
        return self

    def blender(self) -> "Blender | None":
        """Return the score that a blend of the candidates has, if they can be blended."""
        return None


class Blender(Scorer):
    """A score whose candidates can be blended."""

    def blender(self) -> "Blender | None":
        return self

    @abstractmethod
    def fixed_pools(self, count: int) -> dict[str, Pool]:
        """Return the pools that need no data, by name. The first is the safest."""

    @abstractmethod
    def pooled(self, outputs: Tensor, pool: Pool) -> tuple[Scorer, Tensor]:
        """Return a pool's outputs [N, 1, D], and their score."""

    @abstractmethod
    def problem(
        self, outputs: Tensor, targets: Tensor, folds: Tensor, alpha: float, has_one_unit: bool
    ) -> Problem:
        """Fit a blend. `has_one_unit` is False if each position was rescaled."""

    def typical_errors(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Return each point's error [N] in the targets' unit, for a score that has one."""
        raise NotImplementedError


def stacked_source(outputs: Tensor, thresholds: Tensor) -> Source:
    """Pair outputs [N, K, D] with thresholds [K] from the CPU."""
    return Source([outputs], raised_to(thresholds, outputs.device), None, None, outputs.shape[-1])


def among(outputs: Tensor, models: tuple[int, ...]) -> Tensor:
    """Return some of the candidates of outputs [N, K, D]."""
    if len(models) == outputs.shape[1]:
        return outputs
    return (
        outputs[:, models[0], None]
        if len(models) == 1
        else torch.stack([outputs[:, k] for k in models], 1)
    )


def on_device(pool: Pool, device: torch.device) -> Pool:
    return pool if pool.parameters is None else Pool(pool.method, moved_to(pool.parameters, device))


def name_of(value: object) -> str:
    """Name a score or a rule in a way that is the same in every process."""
    if isinstance(value, str):
        return value
    if isinstance(value, (RAPS, SAPS)):
        return repr(value)
    if isinstance(value, IntervalScore):
        return name_of(value.score)
    return getattr(value, "__name__", type(value).__name__)
