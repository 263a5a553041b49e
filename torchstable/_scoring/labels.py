"""Scores for classification."""

import dataclasses
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchstable._core.checks import check_choice
from torchstable._core.chunks import in_chunks
from torchstable._core.devices import widest_float
from torchstable._kernels.labels import label_conformity, label_head, label_sizes
from torchstable._kernels.labels.contract import APS, LAC, SAPS, Scoring, blend_error
from torchstable._kernels.labels.reference import LabelSets, both_classes, is_sure, probabilities
from torchstable._kernels.rules.contract import BLEND, GIVEN, SINGLE, Method, Pool
from torchstable._kernels.rules.reference import Source, all_sets, all_sizes, follow
from torchstable._scoring.base import Blender, Operation, Scorer, on_device
from torchstable._scoring.fits.base import Problem, plain_gate
from torchstable._scoring.fits.labels import LabelProblem
from torchstable.scores import RAPS
from torchstable.scores import SAPS as SAPSScore

LabelScore = str | RAPS | SAPSScore | Callable[[Tensor], Tensor]

_NAMED: dict[str, RAPS | SAPSScore] = {"aps": RAPS(0.0, 0), "raps": RAPS(), "saps": SAPSScore()}
_ULPS_OF_MARGIN = 64  # Softmax differs by a few between devices.


def label_scorer(score: LabelScore, *options: bool) -> Scorer:
    """The options are the last fields of `Scoring`."""
    if callable(score):
        return OwnLabelScorer(Scoring(LAC, 0.0, 0, *options), score)
    if not isinstance(score, (RAPS, SAPSScore)):
        if check_choice("score", score, ("lac", *_NAMED)) == "lac":
            return LabelScorer(Scoring(LAC, 0.0, 0, *options))
        score = _NAMED[score]
    if isinstance(score, RAPS):
        return LabelScorer(Scoring(APS, score.penalty, score.free_ranks, *options))
    return LabelScorer(Scoring(SAPS, score.weight, 0, *options))


@dataclasses.dataclass(frozen=True)
class _OfProbabilities(Blender):
    scoring: Scoring

    def classes(self, width: int) -> int:
        return self.scoring.classes([width])

    def fixed_pools(self, count: int) -> dict[str, Pool]:
        gate = plain_gate(count, 0.0)  # Networks are often sure and wrong, so no sharpness.
        return {
            "blend": Pool(Method(BLEND), gate),
            "power mean": Pool(Method(BLEND, power=0.25), gate),
        }

    def pooled(self, outputs: Tensor, pool: Pool) -> tuple[Scorer, Tensor]:
        mix = partial(LabelSets(self.scoring).candidates, pool=on_device(pool, outputs.device))
        scoring = self.scoring._replace(from_logits=False, binary=False)
        return dataclasses.replace(self, scoring=scoring), in_chunks(mix, outputs)

    def problem(
        self, outputs: Tensor, targets: Tensor, folds: Tensor, alpha: float, has_one_unit: bool
    ) -> Problem:
        outputs, from_logits = both_classes(outputs, self.scoring), self.scoring.from_logits
        logits = outputs if from_logits else outputs.float().log()
        return LabelProblem(logits, targets, folds, alpha, from_logits, self.needs_true_chances())

    def needs_true_chances(self) -> bool:
        """Whether the sets depend on more than the order of all points' probabilities."""
        return True


@dataclasses.dataclass(frozen=True)
class LabelScorer(_OfProbabilities):
    """A built-in score, which the operators know."""

    def is_random(self) -> bool:
        return self.scoring.kind != LAC

    def needs_true_chances(self) -> bool:
        return self.scoring.kind != LAC

    def scores(
        self, outputs: Tensor, targets: Tensor, noise: Tensor | None, pool: Pool | None = None
    ) -> Tensor:
        device, targets = outputs.device, targets.to(outputs.device)
        method, gate = Pool(Method(SINGLE), None) if pool is None else on_device(pool, device)
        found = label_conformity(
            outputs, targets, gate, self._own(noise), method.power, self.scoring
        )
        error, found = blend_error(pool, found.dtype), found.cpu().double()
        # SAPS errs by a share of max(p), however small its conformity is.
        sizes = found.abs().nan_to_num(0, 0) + (self.scoring.kind == SAPS)
        return 1 - found + error * sizes

    def ranking_sizes(self, source: Source, noise: Tensor | None) -> Tensor:
        return label_sizes(*source.operands(), self._own(noise), self.scoring, source.point_axes)

    def operation(
        self,
        source: Source,
        parameters: Tensor | None,
        prior: Tensor | None,
        noise: Tensor | None,
        draws: Tensor | None,
        method: Method,
    ) -> Operation:
        rule = parameters, prior, self._own(noise), draws, method
        return Operation(
            label_head,
            (*source.operands(), *rule, self.scoring, source.point_axes, source.classes_first),
        )

    def ballots(self, source: Source, pool: Pool | None, noise: Tensor | None) -> Tensor:
        if pool is not None:
            return self.sets(source, noise, pool).unsqueeze(-2)
        first, given = source.outputs[0], Method(GIVEN)
        indices = [
            first.new_full(first.shape[: source.point_axes], k, dtype=torch.int64)
            for k in range(source.candidates())
        ]
        return torch.stack(
            [self.operation(source, None, None, noise, k, given)()[0] for k in indices], -2
        )

    def _own(self, noise: Tensor | None) -> Tensor | None:
        return None if self.scoring.kind == LAC else noise


@dataclasses.dataclass(frozen=True)
class OwnLabelScorer(_OfProbabilities):
    """A user's function of the probabilities, in the widest type. It replaces the `kind`."""

    function: Callable[[Tensor], Tensor]

    def scores(
        self, outputs: Tensor, targets: Tensor, noise: Tensor | None, pool: Pool | None = None
    ) -> Tensor:
        pool, targets = pool and on_device(pool, outputs.device), targets.to(outputs.device)

        def pick(outputs: Tensor, labels: Tensor) -> Tensor:
            return (
                _OwnSets(self)
                .candidates(outputs, pool)
                .take_along_dim(labels[:, None, None], -1)[..., 0]
            )

        found = in_chunks(pick, outputs, targets)
        error, found = blend_error(pool, found.dtype), found.cpu().double()
        return found + error * found.abs().nan_to_num(0, 0)

    def ranking_sizes(self, source: Source, noise: Tensor | None) -> Tensor:
        return all_sizes(_OwnSets(self), source, None)

    def operation(
        self,
        source: Source,
        parameters: Tensor | None,
        prior: Tensor | None,
        noise: Tensor | None,
        draws: Tensor | None,
        method: Method,
    ) -> Operation:
        return Operation(follow, (_OwnSets(self), source, parameters, prior, None, draws, method))

    def ballots(self, source: Source, pool: Pool | None, noise: Tensor | None) -> Tensor:
        return all_sets(_OwnSets(self), source, pool, None)


@dataclasses.dataclass(frozen=True)
class _OwnSets:
    """A `SetKind` whose candidates are the scores of all classes."""

    scorer: OwnLabelScorer

    def candidates(self, outputs: Tensor, pool: Pool | None) -> Tensor:
        chances = probabilities(outputs.to(widest_float(outputs.device)), pool, self.scorer.scoring)
        rows = chances.flatten(0, 1)
        scores = self.scorer.function(rows)
        if scores.shape != rows.shape:
            raise ValueError(
                f"score must map probabilities {list(rows.shape)} to scores of the same shape, "
                f"got {list(scores.shape)}"
            )
        scores = scores.detach().to(rows.dtype).view_as(chances)
        return scores.masked_fill(
            is_sure(chances, self.scorer.scoring.allow_empty) | scores.isnan(), -torch.inf
        )

    def sizes(self, candidates: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
        return self.sets(candidates, thresholds, noise).sum(-1, dtype=torch.float32)

    def sets(self, candidates: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
        thresholds, margin = (
            torch.atleast_3d(thresholds),
            _ULPS_OF_MARGIN * torch.finfo(candidates.dtype).eps,
        )
        return candidates <= thresholds * (1 + margin * thresholds.sign())
