"""`selector="auto"`: compare rules on auxiliary points, and leave the usual one on evidence."""

import math

import torch
from torch import Tensor

from torchstable._calibration.judging import Judge, Trial
from torchstable._calibration.measuring import position_scales
from torchstable._calibration.recipe import Recipe
from torchstable._calibration.rows import Rows
from torchstable._calibration.summary import Contender, Subset
from torchstable._calibration.threshold import conformal_rank, kth_smallest
from torchstable._core.devices import moved_to
from torchstable._kernels.rules.contract import NETWORK, Pool
from torchstable._scoring.base import Blender, Scorer, among, stacked_source
from torchstable._scoring.fits.base import FOLDS, LEARNED_BLEND
from torchstable._scoring.fits.subsets import best_subsets
from torchstable._scoring.rules import Rule

# How many standard errors a rival must lead by. The best of K single candidates is a noisy pick, so
# it needs more to unseat a pool, and gets less benefit of the doubt where there is none.
_EVIDENCE_OF_A_POOL, _EVIDENCE_OVER_A_POOL, _EVIDENCE_OVER_A_SINGLE = 0.5, 1.5, 0.5
_MOST_BENEFIT = 1.25  # An erratic usual rule makes every error large, which must not protect it.
_PRICE_OF_A_NETWORK = 1.01  # It takes several times as long as any other rule.
_SHOWN_COUNTS = (1, 2, 3, 4, 5, 6, 8, 12, 16)
_UNLIKE_UNITS = 8.0


def single(model: int) -> Rule:
    return Rule("single", f"candidate {model}", (model,), model)


def fixed_rule(scorer: Scorer, models: tuple[int, ...], count: int, may_blend: bool) -> Rule:
    """Return the rule that needs no data."""
    blender = scorer.among(models).blender() if may_blend and len(models) > 1 else None
    if blender is None:
        return single(0)
    name, pool = next(iter(blender.fixed_pools(len(models)).items()))
    return _pool_rule(name, pool, models, count)


def proxies(recipe: Recipe, rows: Rows, models: tuple[int, ...]) -> Tensor:
    """Return thresholds from the auxiliary scores. They carry no promise, so they stay finite."""
    scorer, count = recipe.scorer.among(models), len(rows.targets)
    if not count:
        return torch.zeros(len(models), dtype=torch.float64, device="cpu")
    outputs = among(rows.outputs, models)[..., : scorer.columns()]
    scores = scorer.scores(outputs, rows.targets, recipe.score_noise(rows.noise))
    return kth_smallest(scores, min(conformal_rank(count, recipe.alpha), count))


def order_for_selection(recipe: Recipe, rows: Rows) -> list[int]:
    """Start from the best model, and keep adding the one that most shrinks the smallest set."""
    models = tuple(range(rows.outputs.shape[1]))
    source = stacked_source(rows.outputs, proxies(recipe, rows, models))
    sizes = recipe.scorer.sizes(source, recipe.score_noise(rows.noise), rows.targets).cpu().double()
    order: list[int] = []
    least = torch.full_like(sizes[:, :1], torch.inf)
    for _ in range(min(len(models), max(recipe.max_models or 0, _SHOWN_COUNTS[-1]))):
        means = sizes.minimum(least).mean(0).nan_to_num().tolist()
        order.append(min((k for k in models if k not in order), key=means.__getitem__))
        least = least.minimum(sizes[:, order[-1], None])
    return order


def best_rule(recipe: Recipe, rows: Rows) -> tuple[Rule, list[Contender], list[Subset]]:
    """Return the rule to calibrate, the comparison that chose it, and sizes by number of models."""
    count = rows.outputs.shape[1]
    judged, has_one_unit = _in_like_units(recipe, rows)
    contest = _Contest(recipe, judged, tuple(range(count)), has_one_unit)
    by_models = contest.subsets()
    if recipe.max_models is not None and count > recipe.max_models:
        models = next(each.models for each in by_models if len(each.models) == recipe.max_models)
        contest = _Contest(recipe, judged, models, has_one_unit)
    rule, comparison = contest.winner()
    if rule.kind == "select":
        rule = rule._replace(parameters=proxies(recipe, rows, rule.models))
    return rule, comparison, by_models


def _in_like_units(recipe: Recipe, rows: Rows) -> tuple[Rows, bool]:
    """Where positions get their own thresholds, keep the largest errors from deciding for all."""
    blender = recipe.scorer.blender()
    if not (recipe.has_units and recipe.is_by_position() and blender):
        return rows, True
    errors = blender.typical_errors(rows.outputs, rows.targets)[:, None]
    units = position_scales(errors, rows.positions, int(rows.positions.max()) + 1)[
        0, rows.positions, 0
    ]
    if units.max() <= _UNLIKE_UNITS * units.min():
        return rows, True
    units = units.where(units > 0, 1)
    outputs = rows.outputs / moved_to(units, rows.outputs.device)[:, None, None]
    return rows._replace(outputs=outputs, targets=rows.targets / units), False


def _pool_rule(name: str, pool: Pool, models: tuple[int, ...], count: int) -> Rule:
    return Rule(pool.method.method, name, models, count, pool.parameters, pool.method.power)


class _Contest:
    """The rules that read some of the models."""

    def __init__(
        self, recipe: Recipe, rows: Rows, models: tuple[int, ...], has_one_unit: bool
    ) -> None:
        self._recipe, self._rows, self._models = recipe, rows, models
        self._scorer = recipe.scorer.among(models)
        self._outputs = among(rows.outputs, models)[..., : self._scorer.columns()]
        self._judge = Judge(
            rows.targets, recipe.score_noise(rows.noise), rows.examples, recipe.alpha
        )
        self._blender = self._scorer.blender() if recipe.blend and len(models) > 1 else None
        # Rows of one example share a fold, unless there are too few examples.
        is_few = int(rows.examples.max()) + 1 < FOLDS
        self._folds = (
            torch.arange(len(rows.targets), device="cpu") if is_few else rows.examples
        ) % FOLDS
        if self._blender is not None:
            self._problem = self._blender.problem(
                self._outputs, rows.targets, self._folds, recipe.alpha, has_one_unit
            )

    def subsets(self) -> list[Subset]:
        """Return the best few models and their size, for several numbers of models."""
        recipe, blender = self._recipe, self._blender
        length = min(len(self._models), max(recipe.max_models or 0, _SHOWN_COUNTS[-1]))
        counts = sorted({*_SHOWN_COUNTS, length, recipe.max_models or 1} & {*range(length + 1)})
        if blender is None:
            order = order_for_selection(recipe, self._rows)
            return [self._best_selection(tuple(sorted(order[:count]))) for count in counts]
        blends = best_subsets(self._problem.mixtures(), length)
        return [
            Subset(
                models,
                self._judge.each(*blender.pooled(among(self._outputs, models), pool))[0].size,
            )
            for models, pool in (blends[count - 1] for count in counts)
        ]

    def winner(self) -> tuple[Rule, list[Contender]]:
        trials, evidence = self._selections(), _EVIDENCE_OVER_A_SINGLE
        usual = min(trials[: len(self._models)], key=lambda pair: pair[1].size)[1]
        if self._blender is not None:
            pools, evidence = self._pools(self._blender), _EVIDENCE_OVER_A_POOL
            # A pool's lead grows as misses get rare, and few points cannot show that.
            evidence *= math.sqrt(self._judge.level / self._recipe.alpha)
            usual = next(trial for rule, trial in pools if rule.name == LEARNED_BLEND)
            trials += pools
        errors = [self._judge.error(trial, usual) for _, trial in trials]

        def at_worst(place: int) -> tuple[float, bool]:
            rule, trial = trials[place]
            doubt = (evidence if rule.pool() is None else _EVIDENCE_OF_A_POOL) * errors[place]
            price = _PRICE_OF_A_NETWORK if rule.kind == NETWORK else 1
            return trial.size * price * min(math.exp(doubt), _MOST_BENEFIT), trial is not usual

        comparison = [
            Contender(rule.name, trial.size, trial.size * error if error else 0.0)
            for (rule, trial), error in zip(trials, errors, strict=True)
        ]
        return trials[min(range(len(trials)), key=at_worst)][0], comparison

    def _selections(self) -> list[tuple[Rule, Trial]]:
        """Try each model alone, and then the smallest set."""
        judge, candidates = self._judge, (self._scorer, self._outputs)
        ordered, ranks = judge.ranked(*candidates)
        trials = list(
            zip(map(single, self._models), judge.alone(*candidates, ordered, ranks), strict=True)
        )
        place = min(conformal_rank(ordered.shape[1], self._recipe.alpha), ordered.shape[1]) - 1
        source = stacked_source(self._outputs, ordered[:, place].contiguous())
        index = (
            self._scorer.ranking_sizes(source, self._recipe.score_noise(self._rows.noise))
            .argmin(-1)
            .cpu()
        )
        if (index != index[0]).any():  # Otherwise it is a single candidate, at one rank more.
            trials.append(
                (
                    Rule("select", "smallest", self._models),
                    judge.selected(*candidates, ordered, ranks, index),
                )
            )
        return trials

    def _pools(self, blender: Blender) -> list[tuple[Rule, Trial]]:
        """A learned pool is tried on each fold as it was fitted without that fold."""
        found = {
            name: (pool, blender.pooled(self._outputs, pool))
            for name, pool in blender.fixed_pools(len(self._models)).items()
        }
        folds = [(self._folds == fold).nonzero()[:, 0] for fold in range(FOLDS)]
        for name, (pool, without) in self._problem.pools().items():
            parts = [
                blender.pooled(self._outputs[rows.to(self._outputs.device)], own)
                for rows, own in zip(folds, without, strict=True)
            ]
            in_order = torch.cat([part for _, part in parts])[
                torch.cat(folds).argsort().to(parts[0][1].device)
            ]
            found[name] = pool, (parts[0][0], in_order)
        count = self._rows.outputs.shape[1]
        return [
            (_pool_rule(name, pool, self._models, count), self._judge.each(*pooled)[0])
            for name, (pool, pooled) in found.items()
        ]

    def _best_selection(self, models: tuple[int, ...]) -> Subset:
        trials = _Contest(self._recipe, self._rows, models, True)._selections()
        return Subset(models, min(trial.size for _, trial in trials))
