"""The paper's toy problem: Y = |X| + noise, where each of two models is right on one side."""

import argparse
import math
from pathlib import Path

import torch
from torch import Tensor

import torchstable as ts


def draw(points: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return x, y, and the (mean, scale) of the models f(x) = x and f(x) = -x."""
    x = 2 * torch.rand(points) - 1
    means = torch.stack([x, -x], 1)
    # Each model knows its typical error: the noise, and its bias on the wrong side.
    scales = ((means - x.abs()[:, None]).square() + 0.25**2).sqrt()
    return x, x.abs() + 0.25 * torch.randn(points), torch.stack([means, scales], -1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save the picture here")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    torch.manual_seed(0)
    (_, seen_y, seen), (x, y, new) = draw(2000), draw(500 if options.quick else 20_000)

    selectors = {
        "f(x) = x": ts.MinSE(0, prior=[1.0, 0.0]),
        "f(x) = -x": ts.MinSE(0, prior=[0.0, 1.0]),
        "MinSE, eta = log 2": ts.MinSE(math.log(2)),
    }
    results = {}
    for name, selector in selectors.items():
        head = ts.ConformalRegressor(0.05, score="scaled", selector=selector, recalibrate=False)
        result = results[name] = head.calibrate(seen, seen_y)(new)
        width, coverage = ts.metrics.mean_size(result), ts.metrics.coverage(result, y)
        print(f"{name:20}width {width:.2f}, coverage {coverage}")

    if options.plot:
        from matplotlib import pyplot

        figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.2), sharey=True, layout="constrained")
        for ax, (name, result) in zip(axes, results.items(), strict=True):
            shown = ts.SelectedIntervals(*(part[:500] for part in result))
            ts.plot.intervals(x[:500], shown, y[:500], ax=ax).set_title(name)
        figure.savefig(options.plot, dpi=90)


if __name__ == "__main__":
    main()
