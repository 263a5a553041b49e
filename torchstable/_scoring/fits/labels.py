"""Fit a blend of probabilities for small sets near one level.

A set of the classes above a price p is the best trade of size against misses at that price. The
loss averages that trade over a band of prices around the threshold. The likelihood would average it
over all prices, and so spend the fit on classes that are in every set or in none.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstable._core.chunks import in_chunks
from torchstable._kernels.labels.contract import POWERS
from torchstable._kernels.rules.contract import BLEND, Method, Pool
from torchstable._scoring.fits.base import (
    FOLDS,
    LEARNED_BLEND,
    Array,
    Fitted,
    Mixture,
    descend,
    softmax,
    student_pull,
)

_TOP_CLASSES, _STRATA, _MOST_RANKED = 10, 6, 2048
_STEPS, _RATE, _BATCH = 60, 0.15, 192
_BELOW, _ABOVE = 4.0, 8.0  # The band, as factors of the threshold.
_LEAST_MISSES = 10
# How far each parameter is expected to lie from 0.
_BIAS, _SHARPNESS, _OWN_FACTOR, _COMMON_FACTOR, _OFFSET = 1.0, 2.0, 0.3, 0.7, 1.0
_MOST = 20.0


class _Gates(NamedTuple):
    """F fits, shaped to broadcast against [F, K, classes, N]. Factors are logarithms.

    The offset moves the band, so that the probabilities need only rank well.
    """

    bias: Array
    sharpness: Array
    own_factor: Array
    common_factor: Array
    offset: Array


class LabelProblem:
    def __init__(
        self, logits: Tensor, labels: Tensor, folds: Tensor, alpha: float, from_logits: bool
    ) -> None:
        """Take logits [N, K, C]. With probabilities, a plain mean has no factors."""
        leads, counts = _telling_classes(logits, labels)
        self._leads, self._counts = leads.permute(1, 2, 0).contiguous().numpy(), counts[:, None]
        self._from_logits, self._folds = from_logits, folds.numpy()
        self._random, points = np.random.default_rng(0), len(labels)

        chances = self._pooled(self._start(1), np.float32(0.5), self._leads)[0][0, 0]
        self._missed = min(0.5, max(alpha, _LEAST_MISSES / points))
        own = np.where(chances[0] >= chances.max(0), 1, chances[0])
        price = float(np.clip(np.quantile(own, self._missed), 1e-8, 0.25))
        self._low, self._high = price / _BELOW, price * _ABOVE

        powers = np.array(POWERS, np.float32)
        gates = self._fit(self._start(len(powers)), powers, np.ones((len(powers), points), bool))
        losses = [
            self._loss(self._pooled(_one(gates, i), power, self._leads)[0], gates.offset[i])
            for i, power in enumerate(powers)
        ]
        self._power, self._gate = powers[np.argmin(losses)], _one(gates, int(np.argmin(losses)))

    def pools(self) -> dict[str, Fitted]:
        is_used = self._folds != np.arange(FOLDS)[:, None]
        gates = self._fit(self._start(FOLDS), np.full(FOLDS, self._power), is_used)
        return {
            LEARNED_BLEND: (
                self._pool(self._gate, self._power),
                [self._pool(_one(gates, i), self._power) for i in range(FOLDS)],
            )
        }

    def mixtures(self) -> list[Mixture]:
        plain = [(self._start(1), np.float32(power)) for power in (POWERS[0], POWERS[-1])]
        return [self._mixture(*blend) for blend in ((self._gate, self._power), *plain)]

    def _mixture(self, gate: _Gates, power: Any) -> Mixture:
        _, _, weights, roots, _ = self._pooled(gate, power, self._leads)
        counts = self._counts[:, 0]
        places = (np.array([0.7, 1, 1.3]) * self._missed * roots.shape[-1]).astype(int)

        def size(mixed: Array) -> float:
            for _ in range(round(-np.log2(power))):
                mixed = mixed * mixed
            chances = mixed / (counts @ mixed)
            prices = np.sort(chances[0])[places]
            return sum(counts @ np.count_nonzero(chances >= price, axis=1) for price in prices)

        return Mixture(self._pool(gate, power), weights[0, :, 0], roots[0], size)

    def _start(self, fits: int) -> _Gates:
        count = len(self._leads)
        return _Gates(
            *(np.zeros((fits, size, 1, 1), np.float32) for size in (count, 1, count, 1, 1))
        )

    def _pool(self, gate: _Gates, power: Any) -> Pool:
        parts = gate.bias, gate.sharpness, np.exp(gate.own_factor + gate.common_factor)
        values = np.concatenate([part.ravel() for part in parts]).clip(-_MOST, _MOST)
        return Pool(Method(BLEND, power=float(power)), torch.from_numpy(values).double())

    def _pooled(self, gates: _Gates, powers: Any, leads: Array) -> tuple[Array, ...]:
        """Return the blend's probabilities [F, 1, classes, n], and the steps towards them."""
        scaled = np.maximum(leads * np.exp(gates.own_factor + gates.common_factor), -60)
        each = np.exp(scaled) * self._counts
        totals = each.sum(2, keepdims=True) + 1e-6
        means = (each * scaled).sum(2, keepdims=True) / totals
        tops = -np.log(totals)
        weights = softmax(gates.bias + gates.sharpness * tops, 1)
        roots = np.exp((scaled + tops) * powers)
        raised = (weights * roots).sum(1, keepdims=True) ** (1 / powers)
        return (
            raised / (raised * self._counts).sum(2, keepdims=True),
            scaled - means,
            weights,
            roots,
            np.stack([tops, means]),
        )

    def _loss(self, chances: Array, offset: Array) -> float:
        chances, low, high = (chances * np.exp(offset)).astype(float), self._low, self._high
        above, below = np.log1p(chances / high), np.log1p(chances / low)
        sizes = ((high * above - low * below) * self._counts).sum()
        return float(sizes - (below - above)[..., 0, :].sum())

    def _gradients(self, gates: _Gates, powers: Array, leads: Array, shares: Array) -> _Gates:
        """Return the gradient of the loss, up to a factor, for `shares` [F, 1, 1, n]."""
        chances, gaps, weights, roots, (tops, means) = self._pooled(gates, powers, leads)
        priced = chances * np.exp(gates.offset)
        band = shares * priced / (priced + self._low) * self._high / (priced + self._high)
        pulls = band * priced * self._counts
        pulls[:, :, 0] -= band[:, :, 0]
        total = pulls.sum(2, keepdims=True)
        mixed = weights * roots
        by_model = mixed * (
            (pulls - total * chances * self._counts) / (mixed.sum(1, keepdims=True) + 1e-30)
        )
        by_weight = by_model.sum(2, keepdims=True) / powers
        factors = (
            (by_model * gaps).sum(2, keepdims=True) - gates.sharpness * by_weight * means
        ).sum(3, keepdims=True)
        sharpness = (by_weight * tops).sum((1, 3), keepdims=True)
        return _Gates(
            by_weight.sum(3, keepdims=True),
            sharpness,
            factors,
            factors.sum(1, keepdims=True),
            total.sum(3, keepdims=True),
        )

    def _fit(self, gates: _Gates, powers: Array, is_used: Array) -> _Gates:
        powers, points = powers[:, None, None, None], is_used.shape[1]
        has_factors = (powers < 1) | self._from_logits
        doubts = _BIAS, _SHARPNESS, _OWN_FACTOR, _COMMON_FACTOR, _OFFSET

        def gradients() -> list[Array]:
            rows = slice(None) if points <= _BATCH else self._random.integers(points, size=_BATCH)
            shares = is_used[:, None, None, rows] * np.float32(max(1, points / _BATCH))
            found = self._gradients(
                gates, powers, np.ascontiguousarray(self._leads[..., rows]), shares
            )
            found = found._replace(
                own_factor=found.own_factor * has_factors,
                common_factor=found.common_factor * has_factors,
            )
            return [
                np.nan_to_num(own) + student_pull(value, doubt)
                for own, value, doubt in zip(found, gates, doubts, strict=True)
            ]

        descend(list(gates), gradients, _STEPS, _RATE)
        return gates


def _one(gates: _Gates, fit: int) -> _Gates:
    return _Gates(*(part[fit : fit + 1] for part in gates))


def _telling_classes(logits: Tensor, labels: Tensor) -> tuple[Tensor, Array]:
    """Return each model's leads [N, K, m] at a few classes, and how many classes each stands for.

    These are the label, which stands for none, the likeliest classes, and one from each of some
    ever longer runs of the rest.
    """
    classes = logits.shape[-1]
    ranked = min(classes, _MOST_RANKED)
    edges = (
        np.arange(classes + 1)
        if classes <= _TOP_CLASSES + _STRATA
        else np.unique(
            [
                *range(_TOP_CLASSES),
                *np.geomspace(_TOP_CLASSES, ranked, _STRATA + 1).round().astype(int),
                classes,
            ]
        )
    )
    middles = np.minimum((edges[:-1] + edges[1:] - 1) // 2, ranked - 1)

    def pick(logits: Tensor, labels: Tensor) -> Tensor:
        logits = logits.float().nan_to_num()
        leads = (logits - logits.amax(-1, keepdim=True)).clamp_(min=-1e4)
        # Ranks by the softened leads put each model's own favourites near the top.
        order = (leads / 2).clamp_(min=-30).exp_().sum(1).topk(ranked).indices
        columns = torch.cat(
            [labels[:, None], order[:, torch.from_numpy(middles).to(order.device)]], 1
        )
        return leads.take_along_dim(columns[:, None], -1)

    return in_chunks(pick, logits, labels.to(logits.device)).cpu(), np.diff(
        edges, prepend=0
    ).astype(np.float32)
