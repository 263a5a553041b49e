"""A weighted power mean of the classifiers' probabilities, and its fit for small sets.

The fit's arrays are [F, K, m, n], for F fits, K models, m classes and n points. It follows only a
few classes of each point. Class 0 is the label, and `counts` [m, 1] says how many real classes each
of the others stands for.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchstable._core.arrays import Array
from torchstable._core.rowwise import in_chunks
from torchstable._kernels.labels import label_conformity
from torchstable._kernels.labels.contract import NEGLIGIBLE
from torchstable._kernels.rules.contract import BLEND, Method
from torchstable._rules.base import FOLDS, AuxiliaryPoints, SelectorArgument
from torchstable._rules.fitting import (
    descend,
    minibatches,
    prior_gradient,
    rank_weights,
    softmax,
    weights_by_rank,
)
from torchstable._rules.pools import (
    LEARNED_BLEND,
    Fit,
    LabelPool,
    Pool,
    WeightedMean,
    gate_among,
    plain_gate,
    split_gate,
)
from torchstable._scores.label_base import LabelScore, below_top, normalise_


@dataclasses.dataclass(frozen=True, eq=False)
class LabelBlend(LabelPool):
    """Probabilities in proportion to (sum of w * p ** power) ** (1 / power), over the models.

    The parameters are a gate. A model's logits are multiplied by its factor, and its weight w is in
    proportion to exp(bias) * max(p) ** sharpness. With a power of 1, outputs that are probabilities
    are averaged as they come, with no factor.
    """

    power: float = 1.0

    stored_name = BLEND
    is_favourite = True

    @classmethod
    def without_data(cls, score: LabelScore, models: tuple[int, ...], index: int) -> list[Self]:
        gate = plain_gate(len(models), 0.0)  # Networks are often sure and wrong, so no sharpness.
        return [cls("blend", models, index, gate), cls("power mean", models, index, gate, 0.25)]

    @classmethod
    def fit(cls, points: AuxiliaryPoints) -> Fit:
        return _LabelBlendFit(points)

    def combine(self, score: LabelScore, outputs: Tensor) -> Tensor:
        assert self.parameters is not None
        biases, sharpness, factors = split_gate(self.parameters.to(outputs.dtype))
        roots, tops = self._roots(score, outputs, factors)
        log_tops = tops.log() / self.power
        return power_mean(roots, torch.softmax(biases + sharpness * log_tops, -1), self.power)

    def _roots(self, score: LabelScore, outputs: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        """Return each model's probabilities to the power [n, K, C], and the largest of them."""
        if self.power == 1 and not score.from_logits:
            probabilities = score.probabilities(outputs)
            return probabilities, probabilities.amax(-1).clamp(min=NEGLIGIBLE)
        logits = score.with_all_classes(outputs)
        if not score.from_logits:
            logits = logits.masked_fill(logits < NEGLIGIBLE, 0).log_()
        # An exported program runs this on a whole batch, where a new tensor costs as much as eight
        # passes over an old one. So the steps work in place, on the one that `below_top` makes.
        roots = below_top(logits).mul_(self.power * factors[..., None]).exp_()
        divisors = _totals(roots, self.power) ** self.power
        return roots.div_(divisors[..., None]), divisors.reciprocal()  # Each top root was 1.

    def rounding_error(self, dtype: torch.dtype) -> float:
        """Undoing the power magnifies rounding twice: in each model's max(p), and in the blend."""
        assert self.parameters is not None
        sharpness = abs(float(split_gate(self.parameters)[1]))
        return 4 * torch.finfo(dtype).eps * (1 + sharpness) / self.power**2

    def method(self) -> Method | None:
        return Method(BLEND, self.index, power=self.power)

    @classmethod
    def from_method(cls, method: Method, parameters: Tensor | None) -> Self:
        return cls(method.method, (), method.candidate, parameters, method.power)

    def label_conformities(
        self, score: LabelScore, outputs: Tensor, labels: Tensor, noise: Tensor | None
    ) -> Tensor:
        scoring = score.scoring()
        if scoring is None or self.method() is None:
            return super().label_conformities(score, outputs, labels, noise)
        return label_conformity(outputs, labels, self.parameters, noise, self.power, scoring)

    def among(self, models: tuple[int, ...]) -> Self:
        """Return the same blend of only these of its models."""
        assert self.parameters is not None
        gate = gate_among(self.parameters, models)
        return dataclasses.replace(self, models=models, parameters=gate)

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"power": self.power}

    @classmethod
    def restored(
        cls, facts: dict[str, Any], parameters: Tensor | None, selector: SelectorArgument
    ) -> Self:
        blend = super().restored(facts, parameters, selector)
        return dataclasses.replace(blend, power=facts["power"])


def power_mean(roots: Tensor, weights: Tensor, power: float) -> Tensor:
    """Blend probabilities to the power [..., K, C] by weights [..., K], into [..., 1, C].

    This overwrites `roots`.
    """
    mean = roots.mul_(weights[..., None]).sum(-2, keepdim=True)
    return mean if power == 1 else normalise_(_undo_power_(mean, power))


def _totals(roots: Tensor, power: float) -> Tensor:
    """Return the sums [n, K] over the classes of roots [n, K, C], once their power is undone."""
    if power == 1:
        return roots.sum(-1)
    models = roots.unbind(1)
    room = torch.empty_like(models[0])  # The models take turns in it.
    return torch.stack([_undo_power_(room.copy_(own), power).sum(-1) for own in models], 1)


def _undo_power_(roots: Tensor, power: float) -> Tensor:
    """Square in place until the power is 1, which is several times as fast as a general power."""
    return roots if power == 1 else _undo_power_(roots.mul_(roots), 2 * power)


class Gates(NamedTuple):
    """The parameters that descent moves, each [F, K or 1, 1, 1].

    A model's factor is exp(own_factors + common_factor), so that the prior can let all move as one.
    """

    biases: Array
    sharpness: Array
    own_factors: Array
    common_factor: Array

    def of_fit(self, fit: int) -> "Gates":
        return Gates(*(part[fit : fit + 1] for part in self))


_POWERS = np.array([1, 0.5, 0.125], np.float32).reshape(-1, 1, 1, 1)
_PRIOR_SCALES = 1.0, 2.0, 0.3, 0.7  # How far each part of the gates may well lie from its start.
_STEPS, _RATE, _BATCH = 40, 0.17, 128
_LARGEST_PARAMETER = 20.0
_TOP_CLASSES, _RUNS_OF_CLASSES, _MOST_RANKED = 10, 6, 2048
_LEVELS = np.array([0.4, 0.7, 1, 1.4, 2.5])  # Sizes are compared at these multiples of alpha.
_LOWEST_LOGIT, _TINY = -60, 1e-30


class ForwardPass:
    """`LabelBlend.combine` in NumPy, with what its gradients need.

    Attributes:
        weights: [F, K, 1, n].
        roots: Each model's probabilities to the power, [F, K, m, n].
        logs: The blend's log probabilities, [F, 1, m, n].
    """

    def __init__(self, logits: Array, counts: Array, gates: Gates, powers: Array) -> None:
        """Each model's top logit must be 0."""
        self._gates = gates
        self._powers = powers
        factors = np.exp(gates.own_factors + gates.common_factor)
        self._logits = np.maximum(logits * factors, _LOWEST_LOGIT)
        masses = np.exp(self._logits) * counts
        totals = masses.sum(2, keepdims=True) + 1e-6
        self._mean_logits = _dot_over_classes(masses, self._logits) / totals
        self._log_tops = -np.log(totals)
        self.weights = softmax(gates.biases + gates.sharpness * self._log_tops, 1)
        self.roots = np.exp((self._logits + self._log_tops) * powers)

        self._terms = self.weights * self.roots
        self._mean_root = self._terms.sum(1, keepdims=True) + _TINY
        logs = np.log(self._mean_root) / powers
        masses = np.exp(logs) * counts
        total = masses.sum(2, keepdims=True) + _TINY
        self.logs = logs - np.log(total)
        self._shares = masses / total

    def gradients(self, by_log: Array) -> Gates:
        """Return the gradients of a loss, given those in `logs`.

        A name such as `by_weight` is the gradient of the loss in the log of that quantity.
        """
        by_log = by_log - by_log.sum(2, keepdims=True) * self._shares
        by_term = self._terms * (by_log / self._mean_root)
        by_weight = by_term.sum(2, keepdims=True) / self._powers
        by_top = by_weight * (self._gates.sharpness + self._powers)
        by_factor = _dot_over_classes(by_term, self._logits) - by_top * self._mean_logits
        by_factor = by_factor.sum(3, keepdims=True)
        return Gates(
            biases=by_weight.sum(3, keepdims=True),
            sharpness=(by_weight * self._log_tops).sum((1, 3), keepdims=True),
            own_factors=by_factor,
            common_factor=by_factor.sum(1, keepdims=True),
        )


class Band:
    """The fit's loss, on the classes whose probabilities lie near the threshold.

    Only those decide a set's size. The plain likelihood would spend the blend on classes that are
    in every set, or in none. Each class but a point's top one has a place z in the band, which is
    its log probability less the band's middle, over the band's width, and a weight k = e^(-z^2/2).
    Suppose that a class is the label at a rate in proportion to e^(s z), which is a power of its
    probability. With the band and the weights held still, the negative log likelihood is

        loss = sum over the labels of k * (log(sum over all classes of k * e^(s z)) - s z)

    If the score `needs_true_probabilities`, the power is 1. Otherwise each call takes a Newton step
    towards the best power, and the gradients are those of the loss divided by that power.
    """

    def __init__(self, counts: Array, alpha: float, needs_true_probabilities: bool) -> None:
        self._counts = counts
        self._alpha = alpha
        self._is_power_fixed = needs_true_probabilities
        self._steepness: Array | float = 1.0  # The power times the band's width.

    def gradients(self, logs: Array) -> Array:
        """Return the loss's gradients in the log probabilities [F, 1, m, n]."""
        may_be_left_out = logs < logs.max(2, keepdims=True)  # A set always holds its top class.
        of_label = logs[:, :, :1]
        can_miss = may_be_left_out[:, :, :1]
        by_rank = rank_weights(logs.shape[-1], self._alpha)
        near = weights_by_rank(np.where(can_miss, of_label, 1), by_rank) * can_miss
        near /= _total(near) + _TINY
        middle = _total(near * of_label)
        width = np.sqrt(_total(near * (of_label - middle) ** 2)) + 1e-3
        places = (logs - middle) / width
        observed = np.exp(-0.5 * places[:, :, :1] ** 2) * can_miss

        steepness = width if self._is_power_fixed else self._steepness
        log_rates = (places * (steepness - 0.5 * places)).clip(-40, 20)
        expected = np.exp(log_rates) * self._counts * may_be_left_out
        expected /= _total(expected) + _TINY
        if not self._is_power_fixed:
            # A Newton step in the power keeps the gradient from asking for a mere stretch.
            mean_place = _total(expected * places)
            centred = places - mean_place
            gap = _total(observed * places[:, :, :1]) / (_total(observed) + _TINY) - mean_place
            step = gap / (_total(expected * centred**2) + 1e-3)
            expected *= 1 + step * centred
            self._steepness = np.maximum(steepness + step.clip(-1, 1), 0)
        gradients = expected * _total(observed)
        gradients[:, :, :1] -= observed
        return gradients


class _LabelBlendFit(Fit):
    """Fits a gate at each of the powers, and keeps the one with the smallest sets."""

    def __init__(self, points: AuxiliaryPoints) -> None:
        score = points.score
        assert isinstance(score, LabelScore)
        self._points = points
        self._score = score
        self._alpha = min(0.5, points.alpha)
        outputs = score.with_all_classes(points.outputs)
        logits = outputs if score.from_logits else outputs.float().log()
        logits, counts = _classes_to_follow(logits, points.targets)
        self._logits = logits.permute(1, 2, 0).contiguous().numpy()
        self._counts = counts[:, None]

        gates = self._descend(_POWERS, np.ones((len(_POWERS), len(points.targets)), bool))
        fits = [(gates.of_fit(fit), power) for fit, power in enumerate(_POWERS)]
        self._gate, self._power = min(fits, key=lambda fit: self._log_size(*fit))
        self.pool = self._pool(self._gate, self._power)

    def without_folds(self) -> list[Pool]:
        is_used = self._points.folds().numpy() != np.arange(FOLDS)[:, None]
        gates = self._descend(self._power, is_used)
        return [self._pool(gates.of_fit(fold), self._power) for fold in range(FOLDS)]

    def weighted_mean(self) -> WeightedMean:
        gate, power = self._gate, self._power
        forward = ForwardPass(self._logits, self._counts, gate, power)

        def log_size(mean: Array) -> float:
            for _ in range(round(-np.log2(power.item()))):
                mean = mean * mean
            return _log_set_size(mean / (self._counts.T @ mean), self._counts, self._alpha)

        among = self._pool(gate, power).among
        return WeightedMean(forward.weights[0, :, 0], forward.roots[0], log_size, among)

    def _log_size(self, gate: Gates, power: Array) -> float:
        logs = ForwardPass(self._logits, self._counts, gate, power).logs[0, 0]
        return _log_set_size(np.exp(logs), self._counts, self._alpha)

    def _plain_gates(self, fits: int) -> Gates:
        count = len(self._logits)
        return Gates(*(np.zeros((fits, size, 1, 1), np.float32) for size in (count, 1, count, 1)))

    def _log_odds(self, is_used: Array) -> Array:
        """Return the log odds [F, K, 1, 1] that each model's top class is right, less their mean.

        The weights start there. The loss sees only the points near the threshold, and where one
        model is nearly always right, those are too few to show it.
        """
        is_right = (self._logits[:, 0] == 0).astype(np.float32)
        logs = np.log((is_used @ is_right.T + 1) / (is_used @ (1 - is_right.T) + 1))
        return (logs - logs.mean(1, keepdims=True))[..., None, None]

    def _descend(self, powers: Array, is_used: Array) -> Gates:
        centres = self._plain_gates(len(is_used))._replace(biases=self._log_odds(is_used))
        gates = Gates(*(part.copy() for part in centres))
        size = min(is_used.shape[1], _BATCH)
        all_rows = minibatches(is_used, size, _STEPS)
        batches_in_all = (is_used.sum(1) / size).astype(np.float32).reshape(-1, 1, 1, 1)
        band = Band(self._counts, self._alpha, self._score.needs_true_probabilities)
        has_factors = (powers < 1) | self._score.from_logits
        are_free = True, True, has_factors, has_factors

        def gradients() -> list[Array]:
            logits = np.stack([self._logits.take(rows, 2) for rows in next(all_rows)])
            forward = ForwardPass(logits, self._counts, gates, powers)
            of_loss = forward.gradients(band.gradients(forward.logs) * batches_in_all)
            return [
                np.nan_to_num(gradient) * is_free + prior_gradient(value - centre, scale)
                for gradient, is_free, value, centre, scale in zip(
                    of_loss, are_free, gates, centres, _PRIOR_SCALES, strict=True
                )
            ]

        descend(gates, gradients, _STEPS, [_RATE] * len(gates))
        return gates

    def _pool(self, gate: Gates, power: Array) -> LabelBlend:
        parts = gate.biases, gate.sharpness, np.exp(gate.own_factors + gate.common_factor)
        values = np.concatenate([part.ravel() for part in parts])
        parameters = torch.from_numpy(values.clip(-_LARGEST_PARAMETER, _LARGEST_PARAMETER)).double()
        points = self._points
        return LabelBlend(LEARNED_BLEND, points.models, points.pool_index, parameters, power.item())


def _classes_to_follow(logits: Tensor, labels: Tensor) -> tuple[Tensor, Array]:
    """Return the logits [N, K, m] of a few classes, less each model's top, and their `counts`.

    The few are the label, which stands for no class, then the likeliest classes, and then the
    middle one of each of some ever longer runs of the rest.
    """
    classes = logits.shape[-1]
    ranked = min(classes, _MOST_RANKED)
    edges = np.arange(classes + 1)
    if classes > _TOP_CLASSES + _RUNS_OF_CLASSES:
        runs = np.geomspace(_TOP_CLASSES, ranked, _RUNS_OF_CLASSES + 1).round().astype(int)
        edges = np.unique([*range(_TOP_CLASSES), *runs, classes])
    middles = torch.from_numpy(np.minimum((edges[:-1] + edges[1:] - 1) // 2, ranked - 1))

    def pick(logits: Tensor, labels: Tensor) -> Tensor:
        logits = logits.float().nan_to_num()
        logits = (logits - logits.amax(-1, keepdim=True)).clamp_(min=-1e4)
        # Ranking by softened logits puts each model's own favourites near the top.
        order = (logits / 2).clamp_(min=-30).exp_().sum(1).topk(ranked).indices
        followed = torch.cat([labels[:, None], order[:, middles.to(order.device)]], 1)
        return logits.take_along_dim(followed[:, None], -1)

    counts = np.diff(edges, prepend=0).astype(np.float32)
    return in_chunks(pick, logits, labels.to(logits.device)).cpu(), counts


def _log_set_size(probabilities: Array, counts: Array, alpha: float) -> float:
    """Return the log of the mean set size for probabilities [m, n], averaged over nearby levels."""
    points = probabilities.shape[1]
    top = probabilities.max(0)
    of_labels = np.sort(np.where(probabilities[0] < top, probabilities[0], 2))
    others = probabilities[1:] * (probabilities[1:] < top)
    cuts = of_labels[(np.minimum(_LEVELS * alpha, 0.9) * points).astype(int)]
    # Given an axis, NumPy counts ten times more slowly.
    beside_top = [counts[1:, 0] @ [*map(np.count_nonzero, others >= cut)] for cut in cuts]
    return float(np.log1p(np.array(beside_top) / points).mean())


def _dot_over_classes(first: Array, second: Array) -> Array:
    return np.einsum("fkmn,fkmn->fkn", first, second)[:, :, None]


def _total(values: Array) -> Array:
    """Sum over the classes and the points."""
    return values.sum((2, 3), keepdims=True)
