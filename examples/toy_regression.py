"""The paper's toy problem: Y = |X| + noise, where each of two models is right on one side."""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from scipy.stats import foldnorm
from torch import Tensor

import torchstable as ts

ALPHA, NOISE = 0.05, math.sqrt(0.25)  # The paper's N(0, 0.25) gives the variance.


def predict(x: Tensor, scale: str) -> Tensor:
    """Return the (mean, scale) of the models f(x) = x and f(x) = -x.

    The paper's intervals adapt to x, but it does not say how. Here each model knows the law of its
    absolute error at x, and its scale is that law's mean, or its 95% quantile.
    """
    means = torch.stack([x, -x], 1)
    biases = np.linspace(0, 2, 101)
    errors = foldnorm(biases / NOISE, scale=NOISE)
    known = errors.mean() if scale == "mean" else errors.ppf(1 - ALPHA)
    scales = np.interp((x.abs()[:, None] - means).numpy(), biases, known)
    return torch.stack([means, torch.tensor(scales).float()], -1)


def draw(points: int) -> tuple[Tensor, Tensor]:
    x = 2 * torch.rand(points) - 1
    return x, x.abs() + NOISE * torch.randn(points)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save the picture here")
    parser.add_argument("--scale", choices=["quantile", "mean"], default="quantile")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    torch.manual_seed(0)
    (seen_x, seen_y), (x, y) = (draw(500 if options.quick else 100_000) for _ in range(2))
    seen, new = predict(seen_x, options.scale), predict(x, options.scale)

    # A prior on one model is that model alone. MinSE builds its candidates at alpha / 2.
    selectors = {
        "f(x) = x": ts.MinSE(0, prior=[1.0, 0.0]),
        "f(x) = -x": ts.MinSE(0, prior=[0.0, 1.0]),
        "MinSE, eta = log 2": ts.MinSE(math.log(2)),
    }
    results = {}
    for name, selector in selectors.items():
        head = ts.ConformalRegressor(ALPHA, score="scaled", selector=selector, recalibrate=False)
        result = results[name] = head.calibrate(seen, seen_y)(new)
        width, coverage = ts.metrics.mean_size(result), ts.metrics.coverage(result, y)
        print(f"{name:20}width {width:.2f}, coverage {coverage}")
    first, second, selected = map(ts.metrics.mean_size, results.values())
    print(f"single sets are {(first + second) / 2 / selected - 1:.0%} wider than the selected ones")

    if options.plot:
        from matplotlib import pyplot

        figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.2), sharey=True, layout="constrained")
        for ax, (name, result) in zip(axes, results.items(), strict=True):
            shown = ts.SelectedIntervals(*(part[:500] for part in result))
            ts.plot.intervals(x[:500], shown, y[:500], ax=ax).set_title(name)
        figure.savefig(options.plot, dpi=90)


if __name__ == "__main__":
    main()
