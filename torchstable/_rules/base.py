"""What every rule does, and the auxiliary points that it is fitted to."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchstable._core.devices import moved_to
from torchstable._kernels.rules.contract import Method
from torchstable._rules.proofs import Proof
from torchstable._scores.base import NestedSets, Operands, Score
from torchstable._selectors.base import Selector

FOLDS = 4

SelectorArgument = Selector | Callable[[Tensor], Tensor]
# Gives one uniform for each point. A rule calls it only if it draws, so that no other rule moves
# the user's generator. For a vote, which draws nothing, it is None. Where the user chooses, it
# gives those choices, as it does to the kernels.
Draw = Callable[[], Tensor] | None


class AuxiliaryPoints(NamedTuple):
    """The points that fix a rule. They never set a threshold, so no use of them can cost coverage.

    Attributes:
        score: The score that the models use.
        outputs: [N, K, D], on any device.
        targets: [N], on the CPU.
        noise: The score's noise [N], if it is random.
        examples: The example [N] that each point is a position of.
        alpha: The head's miscoverage.
        models: Which of the head's models the K are.
        pool_index: The index that a pool reports, which is the number of all models.
        objective: What a rule should make small: "interval_score", or "width" for the mean size.
        has_one_unit: False if each position's outputs and targets were rescaled on their own.
    """

    score: Score
    outputs: Tensor
    targets: Tensor
    noise: Tensor | None
    examples: Tensor
    alpha: float
    models: tuple[int, ...]
    pool_index: int
    objective: str = "width"
    has_one_unit: bool = True

    def among(self, models: tuple[int, ...]) -> "AuxiliaryPoints":
        """Keep some of the models. These points must still have all of them."""
        score = self.score.among(models)
        outputs = outputs_among(self.outputs, models)[..., : score.columns()]
        return self._replace(score=score, outputs=outputs, models=models)

    def folds(self) -> Tensor:
        """Return each point's fold [N]. An example's points share one, unless examples are few."""
        has_few_examples = int(self.examples.max()) + 1 < FOLDS
        if has_few_examples:
            return torch.arange(len(self.targets), device="cpu") % FOLDS
        return self.examples % FOLDS


def outputs_among(outputs: Tensor, models: tuple[int, ...]) -> Tensor:
    """Keep some of the models of outputs [N, K, D]."""
    if len(models) == outputs.shape[1]:
        return outputs
    if len(models) == 1:
        return outputs[:, models[0], None]
    return torch.stack([outputs[:, k] for k in models], 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Rule(ABC):
    """Turns the outputs of some models into one set. It is fixed before calibration begins.

    The methods get the outputs of the rule's own `models` only, and the score that `score_of`
    returns. `noise` randomises that score, and is None if it is not random.

    Attributes:
        name: What the summary calls the rule.
        models: The models that it reads.
        index: The candidate that it reports, unless it selects.
        parameters: All that it has learned, as one float64 tensor.
    """

    name: str
    models: tuple[int, ...]
    index: int = 0
    parameters: Tensor | None = None

    stored_name: ClassVar[str]  # Saved states hold this, so it can never change.
    proof: ClassVar[Proof]
    # Whether the index that `sets` returns counts among the rule's own `models`.
    selects: ClassVar[bool] = False

    @abstractmethod
    def measure(
        self, score: Score, outputs: Tensor, targets: Tensor, noise: Tensor | None, draw: Draw
    ) -> tuple[Tensor, Tensor | None]:
        """Return all that the proof needs of calibration points, on the CPU.

        Returns:
            The float64 scores [n, M] of the rule's M candidates, and the rule's choices among
            them if the proof reads those.
        """

    @abstractmethod
    def sets(
        self, score: Score, operands: Operands, noise: Tensor | None, draw: Draw
    ) -> tuple[Tensor, Tensor]:
        """Return each point's set and its candidate, where no kernel does all that at once."""

    @abstractmethod
    def ballots(self, score: Score, operands: Operands) -> tuple[Tensor, Tensor]:
        """Return the sets [*points, M, ...] that vote, and their weights [*points, M]."""

    def nested_sets(self, score: Score, outputs: Tensor, noise: Tensor | None) -> NestedSets:
        """Return the sets of the M candidates at any thresholds, for outputs [n, K, D]."""
        return score.nested_sets(score.prepare(outputs), noise)

    def choose(self, score: Score, operands: Operands, noise: Tensor | None, draw: Draw) -> Tensor:
        """Return each point's candidate [*points], among the M."""
        return operands.same_index(0)

    def p_values(self, of_candidate: Tensor) -> Tensor:
        """Turn p-values from the chosen candidate's ladder into valid ones."""
        return of_candidate

    def method(self) -> Method | None:
        """Return the rule as the kernels know it, if they do."""
        return None

    def candidate_alpha(self, alpha: float, is_vote: bool) -> float:
        """Return the level that the proof must be given, for a miscoverage of `alpha`."""
        return alpha

    def score_of(self, all_models: Score) -> Score:
        """Return the score that the rule's candidates use."""
        return all_models.among(self.models)

    def saturates(self, score: Score, thresholds: Tensor) -> bool:
        """Whether calls with these thresholds need the score's `saturated` form."""
        return score.saturates_at(thresholds)

    def with_parameters(self, parameters: Tensor | None) -> Self:
        """Do what `dataclasses.replace` does, in a way that torch can compile.

        This passes the fields by position, so a rule must have none that is keyword-only.
        """
        if parameters is self.parameters:
            return self
        fields = [
            parameters if name == "parameters" else getattr(self, name)
            for name in self.__match_args__
        ]
        return type(self)(*fields)  # type: ignore[arg-type]

    def on(self, device: torch.device) -> Self:
        if self.parameters is None:
            return self
        return self.with_parameters(moved_to(self.parameters, device))

    @classmethod
    def serves(cls, score: Score) -> bool:
        """Whether the rule can work with the score that all models use."""
        return True

    def stored(self) -> dict[str, Any]:
        """Return the facts that a saved state holds of the rule, beside its parameters."""
        return {
            "rule": [self.stored_name, self.name, self.index],
            "models": list(self.models),
            "power": 1.0,
            "route": self.proof.name,
        }

    @classmethod
    def restored(
        cls, facts: dict[str, Any], parameters: Tensor | None, selector: SelectorArgument
    ) -> Self:
        """Undo `stored`. The selector is the head's."""
        _, name, index = facts["rule"]
        return cls(name, tuple(facts["models"]), index, parameters)


def only_ballot(sets: Tensor) -> tuple[Tensor, Tensor]:
    """Give all the weight to sets [*points, 1, ...]."""
    return sets, sets.new_ones(sets.shape[:-1], dtype=torch.float32)
