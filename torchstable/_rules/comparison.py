"""`selector="auto"`: compare rules on the auxiliary points, by the objective's mean size.

The favourite is the learned blend, or the best single model where the models are not pooled. It is
kept unless another rule is clearly better. The winner is then calibrated on other points, so a
wrong choice costs size, and never coverage.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstable._core.quantiles import conformal_rank
from torchstable._rules.base import FOLDS, AuxiliaryPoints, Rule, outputs_among
from torchstable._rules.objectives import objective_of
from torchstable._rules.pools import Fit, Pool, WeightedMean
from torchstable._rules.selection import (
    RecalibratedSelection,
    Single,
    best_models_to_select,
    proxy_thresholds,
)
from torchstable._rules.table import pools_for, pools_without_data
from torchstable._scores.base import Operands, Score

# A rival must lead by sqrt(this / misses) standard errors. With few misses, the standard error is
# itself a poor guess, and the best of many rivals is mostly the luckiest.
_MISSES_FOR_ONE_ERROR = 60
# Where the favourite is the best single model, it is the lucky one, so a rival needs less.
_SHARE_OVER_A_SINGLE = 0.25
_SHOWN_COUNTS = (1, 2, 3, 4, 5, 6, 8, 12, 16)  # The numbers of models that the summary shows.

_LEVELS = 5  # Sizes are averaged over this many levels,
_LEVEL_REACH = 2.5  # which lie within this many standard errors of alpha.
_LEAST_MISSES = 5  # Rules are compared at a level where at least this many points are missed.


class Outcome(NamedTuple):
    """The rule that won, and what the summary says of the comparison.

    Attributes:
        rule: The winner.
        sizes: Each rule's name, its mean size, and the standard error of its gap to the favourite.
        sizes_by_models: The best few models and their mean size, for several numbers of models.
    """

    rule: Rule
    sizes: tuple[tuple[str, float, float], ...] = ()
    sizes_by_models: tuple[tuple[tuple[int, ...], float], ...] = ()


def best_rule(
    points: AuxiliaryPoints, judged: AuxiliaryPoints, may_pool: bool, max_models: int | None
) -> Outcome:
    """Compare the rules on `judged`, which are the same points, perhaps in other units."""
    contest = _Contest(judged, may_pool)
    by_models = contest.best_subsets(max_models)
    if max_models is not None and len(points.models) > max_models:
        kept = next(models for models, _ in by_models if len(models) == max_models)
        contest = _Contest(judged.among(kept), may_pool)
    rule, sizes = contest.winner()
    if isinstance(rule, RecalibratedSelection):  # Its thresholds are in the points' own units.
        rule = rule.with_parameters(proxy_thresholds(points.among(rule.models)))
    return Outcome(rule, sizes, by_models)


class Trial(NamedTuple):
    """A rule's mean size, and each point's influence [N] on the logarithm of that size."""

    size: float
    influence: Tensor


class RankedScores(NamedTuple):
    """K candidates, their sorted scores [K, N], and each point's rank [K, N] from 0."""

    score: Score
    outputs: Tensor
    ordered: Tensor
    ranks: Tensor


class Judge:
    """Estimates a rule's mean size, and how sure that estimate is.

    It averages over several levels around alpha, since one sample quantile is too noisy.
    """

    def __init__(self, points: AuxiliaryPoints) -> None:
        self._points = points
        count = len(points.targets)
        self.alpha = alpha = max(points.alpha, min(0.5, _LEAST_MISSES / count))
        standard_error = math.sqrt(alpha * (1 - alpha) / count)
        reach = min(_LEVEL_REACH * standard_error, 0.75 * min(alpha, 1 - alpha))
        coverages = torch.linspace(
            1 - alpha - reach, 1 - alpha + reach, _LEVELS, dtype=torch.float64, device="cpu"
        )
        self._span = 2 * reach
        self._threshold_ranks = (coverages * (count + 1) - 1).round().long().clamp(0, count - 1)

    def rank(self, score: Score, outputs: Tensor) -> RankedScores:
        scores = score.score_targets(outputs, self._points.targets, self._points.noise)
        scores = scores.T.contiguous()
        ordered = torch.from_numpy(np.sort(scores.numpy()))
        return RankedScores(score, outputs, ordered, torch.searchsorted(ordered, scores))

    def try_each(self, candidates: RankedScores) -> list[Trial]:
        """Try each candidate alone."""
        sizes = self._sizes_at(candidates, self._threshold_ranks)
        return [self._trial(ranks, sizes[..., k]) for k, ranks in enumerate(candidates.ranks)]

    def try_one(self, score: Score, outputs: Tensor) -> Trial:
        """Try the one candidate of outputs [N, 1, D]."""
        return self.try_each(self.rank(score, outputs))[0]

    def try_choices(self, candidates: RankedScores, index: Tensor) -> Trial:
        """Try the recalibrated choice of the candidates `index` [N]."""
        effective = candidates.ranks.gather(0, index[None])[0]
        ascending = effective.sort().values
        sizes = self._sizes_at(candidates, ascending[self._threshold_ranks])
        chosen = sizes.take_along_dim(index[None, :, None], 2)[..., 0]
        return self._trial(torch.searchsorted(ascending, effective), chosen)

    def standard_error(self, trial: Trial, other: Trial) -> float:
        """Return that of the log of their sizes' ratio. Only whole examples are independent."""
        gaps = (trial.influence - other.influence).nan_to_num(0, 0, 0)
        by_example = self._points.examples.bincount(gaps - gaps.mean())
        return min(float(by_example.norm()) / len(gaps), 100.0)

    def _sizes_at(self, candidates: RankedScores, ranks: Tensor) -> Tensor:
        """Return the sizes [levels, N, K] with the thresholds at these ranks [levels]."""
        noise, targets = self._points.noise, self._points.targets
        objective = objective_of(self._points)
        sizes = []
        for thresholds in candidates.ordered[:, ranks].T.contiguous():
            operands = Operands.from_stack(candidates.outputs, thresholds)
            sizes.append(
                objective.judged_sizes(candidates.score, operands, noise, targets, self.alpha)
            )
        return torch.stack(sizes)

    def _trial(self, ranks: Tensor, sizes: Tensor) -> Trial:
        """Summarise the points' ranks [N] and sizes [levels, N]."""
        sizes = sizes.double()
        logs = sizes.mean(1).clamp(min=1e-300).log()
        # A point counts through pushing up the thresholds below it, and through its own size.
        between_levels = (self._threshold_ranks[1:, None] + self._threshold_ranks[:-1, None]) / 2
        influence = (logs.diff()[:, None] * (ranks > between_levels)).sum(0) / self._span
        influence += (sizes / logs.exp()[:, None]).mean(0)
        return Trial(float(logs.mean().exp()) if sizes.any() else 0.0, influence)


class _Entry(NamedTuple):
    rule: Rule
    trial: Trial


class _Contest:
    """The comparison of all rules that read these points' models."""

    def __init__(self, points: AuxiliaryPoints, may_pool: bool) -> None:
        self._points = points
        self._judge = Judge(points)
        pool_score = points.score.for_pool() if may_pool and len(points.models) > 1 else None
        self._to_pool = None if pool_score is None else points._replace(score=pool_score)

    def winner(self) -> tuple[Rule, tuple[tuple[str, float, float], ...]]:
        """Return the best rule, and the `sizes` of an `Outcome`."""
        entries = self._selections()
        lead = math.sqrt(_MISSES_FOR_ONE_ERROR / (self._points.alpha * len(self._points.targets)))
        if self._to_pool is None:
            singles = entries[: len(self._points.models)]
            favourite = min(singles, key=lambda entry: entry.trial.size)
            lead *= _SHARE_OVER_A_SINGLE
        else:
            entries += self._pools(self._to_pool)
            favourite = next(entry for entry in entries if entry.rule is self._favourite_fit.pool)

        sizes, handicapped = [], []
        for rule, trial in entries:
            error = self._judge.standard_error(trial, favourite.trial)
            handicap = math.exp(min(lead * error, 100))
            # The favourite wins a tie.
            handicapped.append((trial.size * handicap, rule is not favourite.rule))
            sizes.append((rule.name, trial.size, trial.size * error if error else 0.0))
        return entries[min(range(len(entries)), key=handicapped.__getitem__)].rule, tuple(sizes)

    def best_subsets(self, max_models: int | None) -> tuple[tuple[tuple[int, ...], float], ...]:
        """Return the `sizes_by_models` of an `Outcome`, with `max_models` among the numbers."""
        most = min(len(self._points.models), max(max_models or 0, _SHOWN_COUNTS[-1]))
        counts = [n for n in range(1, most + 1) if n in (*_SHOWN_COUNTS, most, max_models)]
        if self._to_pool is None:
            order = best_models_to_select(self._points, most)
            subsets = [tuple(sorted(order[:count])) for count in counts]
            return tuple((models, self._size_of_best_selection(models)) for models in subsets)
        blends = _best_blends(self._favourite_fit.weighted_mean(), most)
        return tuple(
            (blends[count - 1].models, self._size_of_blend(blends[count - 1])) for count in counts
        )

    @functools.cached_property
    def _favourite_fit(self) -> Fit:
        assert self._to_pool is not None
        kind = next(kind for kind in pools_for(self._to_pool.score) if kind.is_favourite)
        fit = kind.fit(self._to_pool)
        assert fit is not None
        return fit

    def _selections(self) -> list[_Entry]:
        """Try each model alone, and then the smallest set."""
        points = self._points
        candidates = self._judge.rank(points.score, points.outputs)
        trials = self._judge.try_each(candidates)
        entries = list(map(_Entry, map(Single.for_model, points.models), trials))

        count = len(points.targets)
        proxies = candidates.ordered[:, min(conformal_rank(count, points.alpha), count) - 1]
        operands = Operands.from_stack(points.outputs, proxies.contiguous())
        index = points.score.candidate_sizes(operands, points.noise).argmin(-1).cpu()
        if (index != index[0]).any():  # Otherwise this is a single model, at one rank more.
            smallest = RecalibratedSelection("smallest", points.models)
            entries.append(_Entry(smallest, self._judge.try_choices(candidates, index)))
        return entries

    def _pools(self, points: AuxiliaryPoints) -> list[_Entry]:
        """Try the pools that need no data, and then the learned ones."""
        entries = [
            _Entry(pool, self._judge.try_one(*pool.as_one_model(points.score, points.outputs)))
            for pool in pools_without_data(points.score, points.models, points.pool_index)
        ]
        for kind in pools_for(points.score):
            fit = self._favourite_fit if kind.is_favourite else kind.fit(points)
            if fit is not None:
                entries.append(_Entry(fit.pool, self._judge.try_one(*_held_out(fit, points))))
        return entries

    def _size_of_best_selection(self, models: tuple[int, ...]) -> float:
        entries = _Contest(self._points.among(models), may_pool=False)._selections()
        return min(entry.trial.size for entry in entries)

    def _size_of_blend(self, blend: Pool) -> float:
        assert self._to_pool is not None
        outputs = outputs_among(self._points.outputs, blend.models)
        return self._judge.try_one(*blend.as_one_model(self._to_pool.score, outputs)).size


def _held_out(fit: Fit, points: AuxiliaryPoints) -> tuple[Score, Tensor]:
    """Pool each fold of the points by the fit that did not see it."""
    folds = points.folds()
    rows = [(folds == fold).nonzero()[:, 0] for fold in range(FOLDS)]
    parts = []
    for own_rows, pool in zip(rows, fit.without_folds(), strict=True):
        outputs = points.outputs[own_rows.to(points.outputs.device)]
        score, pooled = pool.as_one_model(points.score, outputs)
        parts.append(pooled)
    return score, torch.cat(parts)[torch.cat(rows).argsort().to(pooled.device)]


def _best_blends(mean: WeightedMean, most: int) -> list[Pool]:
    """Return the blend of one model, of two, and so on, each time adding the most helpful one."""
    weights = mean.weights + 1e-12
    terms = weights[:, None] * mean.terms
    sum_of_terms = np.zeros_like(terms[0])
    sum_of_weights = np.zeros_like(weights[0])
    models: list[int] = []
    blends = []
    for _ in range(most):
        trials = [
            (mean.log_size((sum_of_terms + terms[k]) / (sum_of_weights + weights[k])), k)
            for k in range(len(terms))
            if k not in models
        ]
        _, best = min((np.nan_to_num(size, nan=np.inf), k) for size, k in trials)
        sum_of_terms = sum_of_terms + terms[best]
        sum_of_weights = sum_of_weights + weights[best]
        models.append(best)
        blends.append(mean.among(tuple(sorted(models))))
    return blends
