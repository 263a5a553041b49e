"""Fit a blend of probabilities for small sets near one level."""

import numpy as np
import torch
from torch import Tensor

from torchstable._core.chunks import in_chunks
from torchstable._kernels.rules.contract import BLEND, Method, Pool
from torchstable._scoring.fits.base import FOLDS, LEARNED_BLEND, Array, Fitted, Mixture
from torchstable._scoring.fits.descent import batches, descend, student_pull
from torchstable._scoring.fits.label_blend import Band, Blend, Gates, log_size

_POWERS = np.array([1, 0.5, 0.125], np.float32).reshape(-1, 1, 1, 1)
_TOP_CLASSES, _STRATA, _MOST_RANKED = 10, 6, 2048
_STEPS, _RATE, _BATCH = 40, 0.17, 128
_LEAST_MISSES = 8
_DOUBTS = 1.0, 2.0, 0.3, 0.7  # How far each part of the gates is expected to lie from 0.
_MOST = 20.0


class LabelProblem:
    def __init__(
        self,
        logits: Tensor,
        labels: Tensor,
        folds: Tensor,
        alpha: float,
        from_logits: bool,
        is_calibrated: bool,
    ) -> None:
        """Take logits [N, K, C]. With probabilities, a plain mean has no factors."""
        leads, counts = _telling_classes(logits, labels)
        self._leads, self._counts = leads.permute(1, 2, 0).contiguous().numpy(), counts[:, None]
        self._from_logits, self._is_calibrated = from_logits, is_calibrated
        self._folds = folds.numpy()
        self._alpha = min(0.5, max(alpha, _LEAST_MISSES / len(labels)))

        gates = self._fit(_POWERS, np.ones((len(_POWERS), len(labels)), bool))
        fits = [(_one(gates, i), power) for i, power in enumerate(_POWERS)]
        self._gate, self._power = min(fits, key=lambda fit: self._log_size(*fit))

    def pools(self) -> dict[str, Fitted]:
        gates = self._fit(self._power, self._folds != np.arange(FOLDS)[:, None])
        without = [_pool(_one(gates, fold), self._power) for fold in range(FOLDS)]
        return {LEARNED_BLEND: (_pool(self._gate, self._power), without)}

    def mixtures(self) -> list[Mixture]:
        plain = [(self._start(1), power) for power in (_POWERS[0], _POWERS[-1])]
        return [self._mixture(*blend) for blend in ((self._gate, self._power), *plain)]

    def _mixture(self, gate: Gates, power: Array) -> Mixture:
        blend, counts = self._blend(gate, power), self._counts

        def size(mixed: Array) -> float:
            for _ in range(round(-np.log2(power.item()))):
                mixed = mixed * mixed
            return log_size(mixed / (counts.T @ mixed), counts, self._alpha)

        return Mixture(_pool(gate, power), blend.weights[0, :, 0], blend.roots[0], size)

    def _log_size(self, gate: Gates, power: Array) -> float:
        chances = np.exp(self._blend(gate, power).logs[0, 0])
        return log_size(chances, self._counts, self._alpha)

    def _blend(self, gates: Gates, powers: Array) -> Blend:
        return Blend(self._leads, self._counts, gates, powers)

    def _start(self, fits: int) -> Gates:
        count = len(self._leads)
        return Gates(*(np.zeros((fits, size, 1, 1), np.float32) for size in (count, 1, count, 1)))

    def _fit(self, powers: Array, is_used: Array) -> Gates:
        gates, size = self._start(len(is_used)), min(is_used.shape[1], _BATCH)
        all_rows = batches(is_used, size, _STEPS)
        shares = (is_used.sum(1) / size).astype(np.float32).reshape(-1, 1, 1, 1)
        band = Band(self._counts, self._alpha, self._is_calibrated)
        has_factors = (powers < 1) | self._from_logits
        are_free = True, True, has_factors, has_factors

        def gradients() -> list[Array]:
            leads = np.stack([self._leads.take(rows, 2) for rows in next(all_rows)])
            blend = Blend(leads, self._counts, gates, powers)
            found = blend.gradients(band.pulls(blend.logs) * shares)
            return [
                np.nan_to_num(own) * is_free + student_pull(value, doubt)
                for own, is_free, value, doubt in zip(found, are_free, gates, _DOUBTS, strict=True)
            ]

        descend(gates, gradients, _STEPS, [_RATE] * len(gates))
        return gates


def _one(gates: Gates, fit: int) -> Gates:
    return Gates(*(part[fit : fit + 1] for part in gates))


def _pool(gate: Gates, power: Array) -> Pool:
    parts = gate.bias, gate.sharpness, np.exp(gate.own_factor + gate.common_factor)
    values = np.concatenate([part.ravel() for part in parts]).clip(-_MOST, _MOST)
    return Pool(Method(BLEND, power=power.item()), torch.from_numpy(values).double())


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
