"""The rules that return one model's own set: always the same model's, or one chosen by size."""

import dataclasses
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchstable._core.devices import moved_to
from torchstable._core.inputs import as_tensor, check_distribution
from torchstable._core.modes import is_readable
from torchstable._core.quantiles import conformal_rank, kth_smallest
from torchstable._kernels.rules.contract import GIVEN, SINGLE, Method
from torchstable._rules.base import AuxiliaryPoints, Draw, Rule, SelectorArgument, only_ballot
from torchstable._rules.objectives import objective_of
from torchstable._rules.proofs import Recalibration, SplitConformal, Stability
from torchstable._scores.base import Operands, Score
from torchstable._scores.fingerprints import name_of
from torchstable._selectors.base import Selector, draw_from
from torchstable._selectors.programs import Smallest


@dataclasses.dataclass(frozen=True, eq=False)
class Single(Rule):
    """Always the same model."""

    stored_name = SINGLE
    proof = SplitConformal()

    @classmethod
    def for_model(cls, model: int) -> Self:
        return cls(f"candidate {model}", (model,), model)

    def measure(
        self, score: Score, outputs: Tensor, targets: Tensor, noise: Tensor | None, draw: Draw
    ) -> tuple[Tensor, None]:
        return score.score_targets(outputs, targets, noise), None

    def sets(
        self, score: Score, operands: Operands, noise: Tensor | None, draw: Draw
    ) -> tuple[Tensor, Tensor]:
        return score.chosen_sets(operands, noise, None), operands.same_index(self.index)

    def ballots(self, score: Score, operands: Operands) -> tuple[Tensor, Tensor]:
        return only_ballot(score.candidate_sets(operands, None))

    def method(self) -> Method:
        return Method(SINGLE, self.index)


@dataclasses.dataclass(frozen=True, eq=False)
class Selection(Rule):
    """A selector looks at the sizes of the models' sets, and chooses one for each point."""

    selector: SelectorArgument = dataclasses.field(default_factory=Smallest)

    stored_name = "select"
    selects = True

    def visible_sizes(self, score: Score, operands: Operands, noise: Tensor | None) -> Tensor:
        """Return the sizes [*points, K] that the selector sees."""
        return score.candidate_sizes(operands, noise)

    def choose(self, score: Score, operands: Operands, noise: Tensor | None, draw: Draw) -> Tensor:
        """Return the candidates [*points], or with no `draw` their probabilities [*points, K]."""
        sizes = self.visible_sizes(score, operands, noise)
        choices = _ask(self.selector, sizes.flatten(0, -2), draw)
        return choices.reshape(*sizes.shape[:-1], *choices.shape[1:])

    def sets(
        self, score: Score, operands: Operands, noise: Tensor | None, draw: Draw
    ) -> tuple[Tensor, Tensor]:
        index = self.choose(score, operands, noise, draw)
        return score.chosen_sets(operands, noise, index), index

    def ballots(self, score: Score, operands: Operands) -> tuple[Tensor, Tensor]:
        return score.candidate_sets(operands, None), self.choose(score, operands, None, None)

    def method(self) -> Method | None:
        if not isinstance(self.selector, Selector):
            return None
        return self.selector._method(len(self.models))

    @classmethod
    def restored(
        cls, facts: dict[str, Any], parameters: Tensor | None, selector: SelectorArgument
    ) -> Self:
        return dataclasses.replace(super().restored(facts, parameters, selector), selector=selector)


@dataclasses.dataclass(frozen=True, eq=False)
class StableSelection(Selection):
    """A stable selector sees the real sizes, and the candidates are built at a lower level.

    Attributes:
        stability: The selector's (scale, tau), which it may have to read from the device. It is
            empty for a state of format version 3 or lower.
    """

    stability: tuple[float, ...] = ()

    proof = Stability()

    @classmethod
    def among(cls, selector: SelectorArgument, models: tuple[int, ...]) -> Self:
        assert isinstance(selector, Selector)
        stability = tuple(map(float, selector.stability(len(models))))
        return cls(repr(selector), models, selector=selector, stability=stability)

    def measure(
        self, score: Score, outputs: Tensor, targets: Tensor, noise: Tensor | None, draw: Draw
    ) -> tuple[Tensor, None]:
        return score.score_targets(outputs, targets, noise), None

    def candidate_alpha(self, alpha: float, is_vote: bool) -> float:
        assert isinstance(self.selector, Selector)
        allowed = alpha / 2 if is_vote else alpha  # A vote can miss twice as often as a draw.
        return self.selector.required_base_alpha(allowed, len(self.models))

    def p_values(self, of_candidate: Tensor) -> Tensor:
        """Stability bounds the chance of a small one as it bounds that of a miss."""
        assert isinstance(self.selector, Selector)
        scale, tau = self.stability or self.selector.stability(len(self.models))
        return (scale * of_candidate + tau).clamp(max=1)

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"stability": list(self.stability)}

    @classmethod
    def restored(
        cls, facts: dict[str, Any], parameters: Tensor | None, selector: SelectorArgument
    ) -> Self:
        rule = super().restored(facts, parameters, selector)
        return dataclasses.replace(rule, stability=tuple(facts.get("stability", ())))


@dataclasses.dataclass(frozen=True, eq=False)
class RecalibratedSelection(Selection):
    """Any selector sees *proxy sizes*, and what it chooses is calibrated by effective ranks.

    The parameters are the thresholds [K] of the proxy sizes. They come from the auxiliary points,
    so the choice does not depend on the calibration points.
    """

    proof = Recalibration()

    @classmethod
    def fit(cls, selector: SelectorArgument, points: AuxiliaryPoints) -> Self:
        name = repr(selector) if isinstance(selector, Selector) else name_of(selector)
        return cls(name, points.models, parameters=proxy_thresholds(points), selector=selector)

    def visible_sizes(self, score: Score, operands: Operands, noise: Tensor | None) -> Tensor:
        proxies = operands.replace(thresholds=self.parameters, groups=None, group_ids=None)
        return score.candidate_sizes(proxies, noise)

    def measure(
        self, score: Score, outputs: Tensor, targets: Tensor, noise: Tensor | None, draw: Draw
    ) -> tuple[Tensor, Tensor]:
        rule = self.on(outputs.device)
        assert rule.parameters is not None
        operands = Operands.from_stack(outputs, rule.parameters)
        choices = rule.choose(score.fit_for(rule.parameters), operands, noise, draw)
        return score.score_targets(outputs, targets, noise), choices.cpu()

    def saturates(self, score: Score, thresholds: Tensor) -> bool:
        """The selector must see the proxy sizes that it saw in `measure`."""
        assert self.parameters is not None
        return score.saturates_at(thresholds) or score.saturates_at(self.parameters)


@dataclasses.dataclass(frozen=True, eq=False)
class GivenSelection(Selection):
    """The user chooses, by any function of the input, and effective ranks calibrate that."""

    stored_name = GIVEN
    proof = Recalibration()

    def choose(self, score: Score, operands: Operands, noise: Tensor | None, draw: Draw) -> Tensor:
        assert draw is not None
        return draw()

    def measure(
        self, score: Score, outputs: Tensor, targets: Tensor, noise: Tensor | None, draw: Draw
    ) -> tuple[Tensor, Tensor | None]:
        assert draw is not None
        return score.score_targets(outputs, targets, noise), draw()

    def method(self) -> Method:
        return Method(GIVEN)


def proxy_thresholds(points: AuxiliaryPoints) -> Tensor:
    """Return each model's own threshold [K]. These carry no promise, so they stay finite."""
    count = len(points.targets)
    if not count:
        return torch.zeros(len(points.models), dtype=torch.float64, device="cpu")
    scores = points.score.score_targets(points.outputs, points.targets, points.noise)
    return kth_smallest(scores, min(conformal_rank(count, points.alpha), count))


def best_models_to_select(points: AuxiliaryPoints, count: int) -> list[int]:
    """Start from the best model, and keep adding the one that most improves the smallest set."""
    score, noise = points.score, points.noise
    operands = Operands.from_stack(points.outputs, proxy_thresholds(points))
    judged = objective_of(points).judged_sizes(score, operands, noise, points.targets, points.alpha)
    # A selector cannot see the targets, so each point pays for the set that looks the smallest.
    visible = score.fit_for(operands.thresholds).candidate_sizes(operands, noise).cpu()
    chosen: list[int] = []
    paid = judged = judged.double()
    for _ in range(count):
        means = paid.mean(0).nan_to_num().tolist()
        chosen.append(min((k for k in points.models if k not in chosen), key=means.__getitem__))
        smallest = visible[:, chosen].amin(1, keepdim=True)
        paid = judged.where(visible < smallest, paid[:, chosen[-1], None])
    return chosen


def _ask(selector: SelectorArgument, sizes: Tensor, draw: Draw) -> Tensor:
    """Return the candidates [N] for sizes [N, K], or with no `draw` their probabilities [N, K]."""
    if not isinstance(selector, Selector):
        return _ask_function(selector, sizes, draw)
    if draw is None:
        return selector(sizes).detach()
    is_certain = type(selector) is Smallest
    uniforms = sizes.new_zeros(sizes.shape[0]) if is_certain else draw().flatten()
    return selector.sample(sizes, noise=uniforms)


def _ask_function(selector: SelectorArgument, sizes: Tensor, draw: Draw) -> Tensor:
    name = "the result of selector"
    result = moved_to(as_tensor(name, selector(sizes)).detach(), sizes.device)
    if result.shape == sizes.shape:
        probabilities = check_distribution(name, result)
        return probabilities if draw is None else draw_from(probabilities, draw().flatten())
    count = sizes.shape[1]
    if result.shape != sizes.shape[:1] or result.is_floating_point():
        raise ValueError(
            f"selector must map sizes {list(sizes.shape)} to integer indices [N] or probabilities "
            f"[N, K], got {result.dtype} of shape {list(result.shape)}"
        )
    if is_readable(result) and ((result < 0) | (result >= count)).any():
        raise ValueError(f"selector must return indices from 0 to {count - 1}")
    return one_hot(result.long(), count).to(torch.float32) if draw is None else result.long()
