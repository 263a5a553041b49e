"""Every online module with a stream of inputs, for the tests of what they have in common."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

import torchstable as ts
from torchstable.online import ACI, COMA, AdaCOMA, QuantileTracker, StableSelection

K, C = 3, 4


class Loop(NamedTuple):
    """`build` takes the module's keyword arguments."""

    build: Callable
    num_classes: int | None

    def module(self, streams):
        return self.build(num_streams=streams, num_classes=self.num_classes)

    def steps(self, count, streams, *, seed=0, missing=0.2):
        """Return a list of (inputs, labels, noise). Some sets are empty and some infinite."""
        generator = torch.Generator().manual_seed(seed)

        def uniform(*tail):
            return torch.rand(count, streams, *tail, generator=generator)

        is_predictor = hasattr(self.module(1), "thresholds")
        if self.num_classes:
            inputs = uniform(K, C) if is_predictor else uniform(K, C) < 0.6
            labels = (uniform() * C).long().masked_fill(uniform() < missing, -1)
        else:
            inputs = uniform(K)
            if not is_predictor:
                radii = (uniform(K) - 0.1).masked_fill(uniform(K) < 0.05, math.inf)
                inputs = torch.stack([inputs - radii, inputs + radii], -1)
            labels = uniform().masked_fill(uniform() < missing, math.nan)
        return list(zip(inputs, labels, uniform(), strict=True))


BUILDERS = {
    "aci": lambda **size: ACI(K, 0.3, step=0.1, window=5, **size),
    "tracker": lambda **size: QuantileTracker(K, 0.3, step=0.4, decay=0.55, **size),
    "coma": lambda **size: COMA(K, rate=0.5, **size),
    "adacoma": lambda **size: AdaCOMA(K, ts.AdaMinSE(0.3, 0.2), **size),
    "adacoma_vote": lambda **size: AdaCOMA(K, ts.MinSE(0.4), output="vote", loss="arctan", **size),
    "stable": lambda **size: StableSelection(K, ts.MinSE(0.4, 0.05, [0.5, 0.3, 0.2]), **size),
}
LOOPS = {
    f"{name}-{kind}": Loop(build, classes)
    for name, build in BUILDERS.items()
    for kind, classes in (("intervals", None), ("sets", C))
}


def predict(module, inputs, noise):
    """Return the prediction as a tuple of tensors [S, ...]."""
    return (module(inputs),) if hasattr(module, "thresholds") else module(inputs, noise=noise)


def run(module, steps):
    """Return each part of the predictions as [S, T, ...], and then the module's record."""
    predictions = []
    for inputs, labels, noise in steps:
        predictions.append(predict(module, inputs, noise))
        module.update(inputs, labels)
    return [*(torch.stack(parts, 1) for parts in zip(*predictions, strict=True)), *record(module)]


def record(module):
    """Return what the module has learnt, as tensors [S, ...]."""
    if hasattr(module, "thresholds"):
        return [module.thresholds, module.miscoverage]
    return [module.weights, *module.report()]


def assert_same(actual, expected, tolerance=0.0):
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=0, equal_nan=True)
