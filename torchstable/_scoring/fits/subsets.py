"""Find the few models whose blend gives the smallest sets."""

from collections.abc import Iterator

import numpy as np
import torch

from torchstable._kernels.rules.contract import Pool, split_gate
from torchstable._scoring.fits.base import Mixture


def best_subsets(mixtures: list[Mixture], length: int) -> list[tuple[tuple[int, ...], Pool]]:
    """Return the best one model, two models, and so on up to `length`, each with its blend.

    A fitted blend may rely on errors that cancel only among all models, so plain ones compete.
    """
    subsets = []
    for steps in zip(*(_greedy_path(mixture, length) for mixture in mixtures), strict=True):
        best = min(range(len(steps)), key=lambda place: steps[place][0])
        models, (method, parameters) = steps[best][1], mixtures[best].pool
        assert parameters is not None
        end = 2 * len(mixtures[best].weights) + 1
        bias, sharpness, factors = split_gate(parameters[:end])
        own = bias[list(models)], sharpness, factors[list(models)], parameters[end:]
        subsets.append((models, Pool(method, torch.cat(own))))
    return subsets


def _greedy_path(mixture: Mixture, length: int) -> Iterator[tuple[float, tuple[int, ...]]]:
    """Keep adding the model that helps most. Yield the size and the models at each step."""
    weights = mixture.weights + 1e-12
    terms = weights[:, None] * mixture.terms
    total, whole = np.zeros_like(terms[0]), np.zeros_like(weights[0])
    models: list[int] = []
    for _ in range(length):
        size, best = min(
            (np.nan_to_num(mixture.size((total + terms[k]) / (whole + weights[k])), nan=np.inf), k)
            for k in range(len(terms))
            if k not in models
        )
        total, whole, models = total + terms[best], whole + weights[best], [*models, best]
        yield size, tuple(sorted(models))
