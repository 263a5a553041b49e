"""A whole head against the invalid one-liner in plain torch, and against one read of its input."""

import math
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchstable as ts
from benchmarks import online_steps, serving
from benchmarks.heads import forecasts, synthetic
from benchmarks.report import Row
from benchmarks.serving import plain_sets
from benchmarks.timing import median_seconds, speed_parser

ALPHA, CALIBRATION = 0.1, 4000
MINSE = ts.MinSE(math.log(2))


class Case(NamedTuple):
    name: str
    call: Callable[[], object]
    plain: Callable[[], object]
    inputs: Tensor


def plain_intervals(predictions: Tensor, thresholds: Tensor) -> Tensor:
    radii, index = (predictions[..., 1] * thresholds).min(1)
    centres = predictions[..., 0].gather(1, index[:, None])[:, 0]
    return torch.stack([centres - radii, centres + radii], -1)


def narrowest(intervals: Tensor, rows: Tensor) -> Tensor:
    return intervals[rows, (intervals[..., 1] - intervals[..., 0]).argmin(1)]


def smallest_set(masks: Tensor, rows: Tensor) -> Tensor:
    return masks[rows, masks.sum(-1).argmin(1)]


def regressors(points: int, device: torch.device) -> Iterator[Case]:
    data, tested = forecasts(CALIBRATION, device), forecasts(points, device)[0]
    thresholds = 1 + torch.rand(8, device=device)
    plain = partial(plain_intervals, tested, thresholds)
    for rule, selector in {"smallest": ts.Smallest(), "MinSE": MINSE, "default": "auto"}.items():
        head = ts.ConformalRegressor(ALPHA, score="scaled", selector=selector).calibrate(*data)
        yield Case(f"regressor, {rule}", partial(head, tested), plain, tested)
    head, means = ts.ConformalRegressor(ALPHA), tested[..., 0].contiguous()
    head.calibrate(data[0][..., 0], data[1])
    yield Case("regressor, point forecasts", partial(head, means), plain, means)
    if points > 10**6:
        plain = partial(plain_intervals, tested[: 10**6], thresholds)
        yield Case(
            "regressor, point forecasts", partial(head, means[: 10**6]), plain, means[: 10**6]
        )


def finished_sets(points: int, device: torch.device) -> Iterator[Case]:
    centres, radii = forecasts(points, device)[0].unbind(-1)
    intervals = torch.stack([centres - radii, centres + radii], -1)
    masks, rows = (
        torch.rand(points // 10, 4, 100, device=device) < 0.1,
        torch.arange(points, device=device),
    )
    call, plain = (
        partial(ts.select_intervals, intervals, MINSE),
        partial(narrowest, intervals, rows),
    )
    yield Case("select_intervals, MinSE", call, plain, intervals)
    call, plain = (
        partial(ts.select_sets, masks, MINSE),
        partial(smallest_set, masks, rows[: len(masks)]),
    )
    yield Case("select_sets, MinSE, 4 labels to a float", call, plain, masks.view(torch.float32))


def classifier(classes: int, device: torch.device, **options: object) -> ts.ConformalClassifier:
    points = 200 * classes if options.get("conditional") else min(CALIBRATION, 2**24 // classes)
    head = ts.ConformalClassifier(ALPHA, **options)
    return head.calibrate(*(part.to(device) for part in synthetic(points, 4, classes)))


def logits_of(points: int, classes: int, device: torch.device) -> Tensor:
    return (3 * torch.randn(points, 1, classes) + torch.randn(points, 4, classes)).to(device)


def label_case(name: str, head: torch.nn.Module, logits: Tensor) -> Case:
    return Case(name, partial(head, logits), partial(plain_sets, logits), logits)


def classifiers(elements: int, is_quick: bool, device: torch.device) -> Iterator[Case]:
    for classes in (2,) if is_quick else (2, 10, 21, 100, 1000, 128_000):
        logits = logits_of(elements // 4 // classes, classes, device)
        logits = logits.bfloat16() if classes == 128_000 else logits
        yield label_case("classifier", classifier(classes, device), logits)
    classes = 2 if is_quick else 100
    head = classifier(classes, device, conditional="class")
    yield label_case(
        "classifier by class", head, logits_of(elements // 4 // classes, classes, device)
    )


def exported_and_drawn(
    points: int, elements: int, is_quick: bool, device: torch.device
) -> Iterator[Case]:
    classes = 2 if is_quick else 1000
    head = classifier(classes, device)
    logits = logits_of(elements // 4 // classes, classes, device)
    program = ts.export(head, logits[:2]).module()
    for batch in (logits, logits[:256], logits[:1]):
        name = f"exported classifier, {head.summary().rule}"
        yield Case(name, partial(program, batch), partial(plain_sets, batch), batch)

    sizes = torch.rand(points, 8, device=device)
    yield Case("MinSE.sample", partial(MINSE.sample, sizes), partial(sizes.argmin, -1), sizes)


def real_files(folder: Path, device: torch.device) -> Iterator[Case]:
    def read(name: str, *keys: str) -> list[Tensor]:
        with np.load(folder / name) as saved:
            return [torch.tensor(saved[key]).float().to(device) for key in keys]

    for name, file in {
        "CIFAR-100": "cifar100_4nets.npz",
        "language models": "llm_emotion.npz",
    }.items():
        logits, labels = read(file, "logits", "labels")
        head = ts.ConformalClassifier(ALPHA).calibrate(logits[::2], labels[::2])
        yield label_case(f"classifier, {name}", head, logits)

    quantiles, targets = read("flusight.npz", "predictions", "targets")
    bands, targets = (
        quantiles[..., [1, -2]].transpose(1, 2).flatten(0, 1).contiguous(),
        targets.flatten(),
    )
    head = ts.ConformalRegressor(ALPHA, score="cqr").calibrate(bands[::3], targets[::3])
    plain = partial(narrowest, bands, torch.arange(len(bands), device=device))
    yield Case("regressor, FluSight", partial(head, bands), plain, bands)

    prices, targets = read("epf_de.npz", "predictions", "targets")
    prices, targets = prices.transpose(1, 2).flatten(0, 1).contiguous(), targets.flatten()
    head = ts.ConformalRegressor(ALPHA).calibrate(prices[::2], targets[::2])
    radius = torch.tensor([-1.0, 1.0], device=device)
    yield Case(
        "regressor, electricity",
        partial(head, prices),
        lambda: prices.mean(1, keepdim=True) + radius,
        prices,
    )


def _rule(case: Case) -> str:
    head = getattr(case.call, "func", None)
    return head.summary().rule if hasattr(head, "summary") else ""


def _shape(tensor: Tensor) -> str:
    suffix = (
        "" if tensor.dtype == torch.float32 else f", {str(tensor.dtype).removeprefix('torch.')}"
    )
    return " x ".join(f"{size:,}" for size in tensor.shape) + suffix


def large(case: Case) -> Row:
    contenders = {"call": case.call, "plain": case.plain, "sum": case.inputs.sum}
    times = median_seconds(contenders, case.inputs.device, rounds=15)
    return {
        "call": case.name,
        "input": _shape(case.inputs),
        "rule": _rule(case),
        "ms": 1e3 * times["call"],
        "call / plain": times["call"] / times["plain"],
        "plain / call": times["plain"] / times["call"],
        "call / sum": times["call"] / times["sum"],
    }


def forms(elements: int, classes: int, device: torch.device) -> Row:
    head, logits = classifier(classes, device), logits_of(elements // 4 // classes, classes, device)
    inputs = {
        "stacked": logits,
        "list": [part.contiguous() for part in logits.unbind(1)],
        "bfloat16": logits.bfloat16(),
        "float16": logits.half(),
    }
    times = median_seconds(
        {name: partial(head, x) for name, x in inputs.items()}, device, rounds=31
    )
    stacked = times.pop("stacked")
    return {"input": _shape(logits), "ms": 1e3 * stacked} | {
        name: time / stacked for name, time in times.items()
    }


def maps(classes: int, side: int, device: torch.device) -> Row:
    """Time one calibration on channels-first maps, and on the same points laid flat."""
    logits, labels = (part.to(device) for part in synthetic(2000, 4, classes))
    tested = logits_of(side * side, classes, device).view(1, side, side, 4, classes)
    calls = {}
    for name, axis in {"maps": 1, "flat": -1}.items():
        seen, new = (
            [part.movedim(-1, axis).contiguous() for part in each.unbind(3)]
            for each in (logits.view(-1, 2, 2, 4, classes), tested)
        )
        head = ts.ConformalClassifier(ALPHA, class_dim=axis)
        head.calibrate(seen, labels.view(-1, 2, 2), generator=torch.Generator().manual_seed(0))
        calls[name] = partial(head, new)
    times = median_seconds(calls, device, rounds=21)
    return {
        "input": f"4 of 1 x {classes} x {side} x {side}",
        "ms": 1e3 * times["maps"],
        "maps / flat": times["maps"] / times["flat"],
    }


@torch.no_grad()
def fewer_models(width: int, device: torch.device) -> Row:
    """Time ten networks of one shape with their head, and the four that `max_models` keeps."""
    networks = [
        nn.Sequential(nn.Linear(64, width), nn.ReLU(), nn.Linear(width, 10)) for _ in range(10)
    ]
    features = torch.randn(2000, 64)
    labels = sum(network(features) for network in networks).softmax(-1).multinomial(1)[:, 0]
    loader, calls = DataLoader(TensorDataset(features, labels), 500), {}
    for most in (10, 4):
        model = ts.ConformalModel(networks, ts.ConformalClassifier(ALPHA, max_models=most))
        model.to(device).eval().calibrate(loader, progress=False)
        calls[f"{len(model.head.summary().models)} models"] = partial(
            model, features[:256].to(device)
        )
    times = list(median_seconds(calls, device, rounds=21).items())
    return {f"{name}, ms": 1e3 * time for name, time in times} | {
        "ratio": times[0][1] / times[-1][1]
    }


def small(is_quick: bool, device: torch.device) -> Iterator[Row]:
    heads = {classes: classifier(classes, device) for classes in ((2,) if is_quick else (10, 1000))}
    for points in (1, 32):
        labels = [
            label_case("classifier", head, logits_of(points, c, device))
            for c, head in heads.items()
        ]
        for case in (*labels, *regressors(points, device)):
            contenders = {"call": case.call, "plain": case.plain}
            times = median_seconds(contenders, device, rounds=15, calls=2 if is_quick else 300)
            yield {
                "call": case.name,
                "input": _shape(case.inputs),
                "µs": 1e6 * times["call"],
                "call / plain": times["call"] / times["plain"],
            }


def first_use(rounds: int) -> Row:
    """Time new processes: one that only imports torch, and the README's first example."""
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]

    def seconds(code: str, cache: str) -> float:
        began, variables = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
        subprocess.run([sys.executable, "-c", code], env=variables, check=True, capture_output=True)
        return time.perf_counter() - began

    turns = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            turns.append([seconds(code, cache) for code in ("import torch", example, example)])
    torch_alone, cold, cached = map(statistics.median, zip(*turns, strict=True))
    return {
        "import torch, s": torch_alone,
        "empty cache": cold / torch_alone,
        "cached": cached / torch_alone,
    }


def main() -> None:
    parser = speed_parser(__name__, __doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="holds the real models' outputs")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    torch.manual_seed(0)
    is_quick, device = options.quick, options.device
    points, elements = (200, 2**12) if is_quick else (2_000_000, 2**24)
    cases = [
        regressors(points, device),
        finished_sets(points, device),
        classifiers(elements, is_quick, device),
        exported_and_drawn(points, elements, is_quick, device),
    ]
    if options.data:
        cases.append(real_files(options.data, device))
    tables = {
        "Large batches": [large(case) for each in cases for case in each],
        "Forms of input, as a share of the stacked float32 time": [
            forms(elements, classes, device) for classes in ((2,) if is_quick else (10, 100, 1000))
        ],
        "Channels-first maps": [
            maps(*shape, device) for shape in ([(2, 8)] if is_quick else [(21, 512), (150, 192)])
        ],
        "max_models=4, on 256 points": [fewer_models(8 if is_quick else 4096, device)],
        "Small batches": list(small(is_quick, device)),
        "Serving loops": list(serving.rows(is_quick, device)),
        "Online steps": online_steps.rows(is_quick, device),
    }
    if not is_quick:
        tables["The README's example, as a multiple of importing torch"] = [first_use(rounds=7)]
    parser.report(options, tables)


if __name__ == "__main__":
    main()
