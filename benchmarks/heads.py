"""Speed and memory of a whole head, against plain torch building just the K sets."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchstable as ts
from benchmarks.memory import peak_bytes
from benchmarks.other_libraries import mapie_predictors, torchcp_predictors
from benchmarks.report import Row
from benchmarks.timing import median_seconds, speed_parser

ALPHA = 0.1
RULES = {"auto": {}, "smallest": {"selector": ts.Smallest()}}


def synthetic(points: int, count: int, classes: int) -> tuple[Tensor, Tensor]:
    """Return the logits of K unsure models, whose sets hold tens of classes, and labels."""
    truth = 3 * torch.randn(points, 1, classes)
    labels = torch.multinomial(truth[:, 0].softmax(-1), 1)[:, 0]
    return truth + torch.randn(points, count, classes), labels


def forecasts(points: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the (mean, scale) of 8 models that know how wrong they are, and the targets."""
    targets, scales = torch.randn(points), (0.5 * torch.randn(points, 8)).exp()
    means = targets[:, None] + scales * torch.randn(points, 8)
    return torch.stack([means, scales], -1).to(device), targets.to(device)


def plain_scores(score: str, logits: Tensor) -> Tensor:
    chances = logits.softmax(-1)
    if score == "lac":
        return chances.neg_()
    ranked, order = chances.sort(-1, descending=True)
    mass = ranked.cumsum_(-1)
    if score == "raps":
        mass += 0.01 * (torch.arange(logits.shape[-1], device=logits.device) - 4).clamp(min=0)
    return chances.scatter_(-1, order, mass)


def plain_sets(score: str, logits: Tensor, thresholds: Tensor) -> Tensor:
    if score == "lac":
        return logits.softmax(-1) >= -thresholds
    return plain_scores(score, logits) <= thresholds


def inference(name: str, logits: Tensor, labels: Tensor, tested: Tensor) -> Iterator[Row]:
    """Calibrate on `logits` and `labels`, and time the sets of `tested`."""
    device = logits.device
    for score in ("lac", "aps", "raps"):
        own = plain_scores(score, logits).take_along_dim(labels[:, None, None], -1)
        plain = partial(plain_sets, score, tested, ts.conformal_threshold(own, ALPHA))
        heads = {
            rule: partial(
                ts.ConformalClassifier(ALPHA, score=score, **options).calibrate(logits, labels),
                tested,
            )
            for rule, options in RULES.items()
        }
        times = median_seconds({"plain": plain, **heads}, device, rounds=15)
        for rule, head in heads.items():
            yield {
                "data": name,
                "score": score,
                "selector": rule,
                "head, ms": 1e3 * times[rule],
                "plain, ms": 1e3 * times["plain"],
                "plain / head": times["plain"] / times[rule],
                "memory / logits": peak_bytes(head, device) / tested.nbytes,
            }


def others(name: str, logits: Tensor, labels: Tensor, tested: Tensor) -> Iterator[Row]:
    libraries = {"mapie": mapie_predictors, "torchcp": torchcp_predictors}
    for library, build in libraries.items():
        if importlib.util.find_spec(library) is None:
            continue
        for score in ("lac", "aps"):
            head = ts.ConformalClassifier(ALPHA, score=score, selector=ts.Smallest())
            contenders = {
                "head": partial(head.calibrate(logits, labels), tested),
                library: partial(build(score, logits, labels, ALPHA), tested),
            }
            times = median_seconds(contenders, logits.device, rounds=1)
            yield {
                "data": name,
                "score": score,
                "library": library,
                "K sets, ms": 1e3 * times[library],
                "library / head": times[library] / times["head"],
            }


def calibration(points: int, device: torch.device) -> Iterator[Row]:
    many, few, pairs = (
        synthetic(points, 8, 100),
        synthetic(points, 4, 10),
        forecasts(points, device),
    )
    means, scales = pairs[0].unbind(-1)
    bands = torch.stack([means - scales, means + scales], -1)
    cases = [
        (ts.ConformalClassifier, "lac", many),
        (ts.ConformalClassifier, "aps", many),
        (ts.ConformalClassifier, "lac", few),
        (ts.ConformalRegressor, "scaled", pairs),
        (ts.ConformalRegressor, "cqr", (bands, pairs[1])),
        (ts.ConformalRegressor, "absolute", (means, pairs[1])),
    ]
    for kind, score, data in cases:
        outputs, targets = (part.to(device) for part in data)
        calls: dict[str, Callable[[], object]] = {
            rule: partial(kind(ALPHA, score=score, **options).calibrate, outputs, targets)
            for rule, options in RULES.items()
        }
        times = median_seconds(calls, device, rounds=7 if points > 1000 else 1)
        yield {
            "outputs": " x ".join(f"{size:,}" for size in outputs.shape),
            "score": score,
            **{f"{rule}, ms": 1e3 * time for rule, time in times.items()},
            "auto / smallest": times["auto"] / times["smallest"],
        }


def main() -> None:
    parser = speed_parser(__name__, __doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="holds cifar100_4nets.npz")
    parser.add_argument("--others", action="store_true", help="time MAPIE and TorchCP instead")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    torch.manual_seed(0)

    points, classes = (300, 10) if options.quick else (4096, 1000)
    logits, labels = synthetic(2 * points, 4, classes)
    cases = {f"{points} x 4 x {classes}": (logits[:points], labels[:points], logits[points:])}
    if options.data:
        with np.load(options.data / "cifar100_4nets.npz") as saved:
            logits, labels = (
                torch.tensor(saved["logits"]).float(),
                torch.tensor(saved["labels"]).long(),
            )
        cases["CIFAR-100"] = logits[:5000], labels[:5000], logits  # Only the time matters here.

    measure = others if options.others else inference
    rows = [
        row
        for name, case in cases.items()
        for row in measure(name, *(part.to(options.device) for part in case))
    ]
    tables = {"Inference": rows}
    if not options.others:
        points = 300 if options.quick else 50_000
        tables["Calibration"] = list(calibration(points, options.device))
    parser.report(options, tables)


if __name__ == "__main__":
    main()
