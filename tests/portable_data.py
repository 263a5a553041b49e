"""Seeded data that is the same on every processor and in every version of torch and NumPy.

It comes from a hash function and exact arithmetic. Pinned results depend on it, so change nothing.
"""

import hashlib
import math

import numpy as np
import torch


class Draws:
    """A stream of random tensors."""

    def __init__(self, seed):
        self._seed, self._calls = seed, 0

    def uniform(self, *shape):
        self._calls += 1
        stream = hashlib.shake_128(f"{self._seed} {self._calls}".encode())
        words = np.frombuffer(stream.digest(2 * math.prod(shape)), "<u2")
        return torch.from_numpy((words.astype(np.float32) + 0.5) / 2**16).reshape(shape)

    def bell(self, *shape):
        """Return nearly standard normal values, as sums that float32 holds exactly."""
        return self.uniform(12, *shape).sum(0) - 6

    def integers(self, count, *shape):
        return (self.uniform(*shape).double() * count).long()


def classifiers(points, seed=0, skills=(3, 3, 3), classes=6):
    """Return logits [N, K, C] of models that are each good on their own points, and labels."""
    draws = Draws(seed)
    labels = draws.integers(classes, points)
    skill = draws.uniform(points, len(skills), 1) * torch.tensor(skills)[:, None]
    noise = 1.5 * draws.bell(points, len(skills), classes)
    return noise + skill * torch.eye(classes)[labels, None], labels


def sure_or_lost(points, seed=0):
    """Return logits of models that are all sure, though only one at a time knows the label."""
    draws = Draws(seed)
    labels = draws.integers(6, points)
    knows = draws.integers(3, points, 1) == torch.arange(3)
    favourites = torch.where(knows, labels[:, None], draws.integers(6, points, 3))
    return draws.bell(points, 3, 6) + 4 * torch.eye(6)[favourites], labels


def probabilities(points, seed=0):
    """Return probabilities [N, K, C] and labels. Integers keep their sums exact."""
    logits, labels = classifiers(points, seed)
    odds = (4 * logits + 12).clamp(min=1).long()
    odds = odds * odds * odds * odds
    return (odds.double() / odds.sum(-1, keepdim=True)).float(), labels


def binary_classifiers(points, seed=0):
    logits, labels = classifiers(points, seed, classes=2)
    return logits[..., 1] - logits[..., 0], labels


def regressors(points, seed=0, score="scaled", errors=(1, 1, 1), honesty=1.0, wild=0.0):
    """Return the predictions that `score` takes, and targets [N].

    `honesty` is the part of a claimed scale that is true, and `wild` the share of wild forecasts.
    """
    draws, shape = Draws(seed), (points, len(errors))
    targets = 2 * draws.bell(points)
    true, false = 0.25 + 2 * draws.uniform(2, *shape)
    actual = torch.tensor(errors) * (true if honesty else torch.ones(shape))
    actual = torch.where(draws.uniform(*shape) < wild, 30 * actual, actual)
    means = targets[:, None] + actual * draws.bell(*shape)
    return laid_out(score, means, honesty * true + (1 - honesty) * false), targets


def specialists(points, seed=0, score="scaled"):
    """Return predictions of which the first is good for low targets, and the second for high."""
    draws = Draws(seed)
    targets = 4 * draws.bell(points)
    scales = torch.where(targets[:, None] < 0, torch.tensor([0.125, 1]), torch.tensor([1, 0.125]))
    scales = scales * (0.75 + 0.5 * draws.uniform(points, 2))
    return laid_out(score, targets[:, None] + scales * draws.bell(points, 2), scales), targets


def laid_out(score, means, scales):
    if score == "absolute":
        return means
    columns = [means, scales] if score == "scaled" else [means - scales, means + scales]
    return torch.stack(columns, -1)
