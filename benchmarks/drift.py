"""How soon `DriftMonitor` sees a shift, what it costs, and what 100 new labels cure."""

import math
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

import torchstable as ts
from benchmarks.calls import logits_of, plain_intervals
from benchmarks.heads import forecasts, synthetic
from benchmarks.report import Row
from benchmarks.serving import plain_sets
from benchmarks.timing import median_seconds, speed_parser

ALPHA, REFERENCE, QUIET, WATCHED, BATCH, NEW_LABELS = 0.1, 2000, 4000, 3000, 32, 100
NOTE = (
    "Each trial shuffles both sources, and calibrates a 90% head and a monitor with "
    f"`false_alarm=0.01` on the same {REFERENCE:,} old points, or on half of them if they are few. "
    f"A *delay* is the median number of new points before the alarm, among up to {WATCHED:,}. "
    f"*After quiet*, the monitor has first seen the other old points, up to {QUIET:,}, and an "
    "alarm among those is false. *Plain* is the invalid one-liner of `benchmarks.calls`."
)

Head = ts.ConformalClassifier | ts.ConformalRegressor
classifier = partial(ts.ConformalClassifier, ALPHA)
regressor = partial(ts.ConformalRegressor, ALPHA)


class Data(NamedTuple):
    outputs: Tensor
    targets: Tensor

    def take(self, rows: slice | Tensor) -> "Data":
        return Data(self.outputs[rows], self.targets[rows])

    def shuffled(self) -> "Data":
        return self.take(torch.randperm(len(self.targets)))

    def split(self, count: int) -> tuple["Data", "Data"]:
        return self.take(slice(count)), self.take(slice(count, None))


class Shift(NamedTuple):
    name: str
    new_head: Callable[[], Head]
    old: Data
    new: Data


def read(folder: Path, name: str, *keys: str) -> list[Tensor]:
    with np.load(folder / f"{name}.npz") as saved:
        return [torch.tensor(saved[key]) for key in keys]


def hourly_prices(folder: Path, market: str) -> Data:
    predictions, targets = read(folder, f"epf_{market}", "predictions", "targets")
    return Data(predictions.mT.flatten(0, 1), targets.flatten())


def influenza(folder: Path) -> tuple[Data, Tensor]:
    """Return the 90% bands of each place and week, at four horizons, and the year of the season."""
    quantiles, targets = read(folder, "flusight", "predictions", "targets")
    with np.load(folder / "flusight.npz") as saved:
        seasons = [int(date[:4]) - (date[5:7] < "08") for date in saved["dates"]]
    return Data(quantiles[..., [1, -2]].transpose(1, 2), targets), torch.tensor(seasons)


def real_shifts(folder: Path) -> Iterator[Shift]:
    probabilities, labels, source = read(folder, "faces", "probabilities", "labels", "source")
    faces = {
        name: Data(probabilities, labels.long()).take(source == number)
        for number, name in enumerate(("FER+", "RAF-DB", "ExpW"))
    }
    of_faces = partial(classifier, from_logits=False)
    for old, new in ("FER+", "RAF-DB"), ("FER+", "ExpW"), ("RAF-DB", "ExpW"):
        yield Shift(f"faces, {old} to {new}", of_faces, faces[old], faces[new])
    for name, market in ("Germany", "de"), ("Nord Pool", "np"):
        years = hourly_prices(folder, market).split(364 * 24)
        yield Shift(f"electricity, {name}, a year on", regressor, *years)
    bands, seasons = influenza(folder)
    first, second = bands.take(seasons == 2023), bands.take(seasons == 2024)
    yield Shift("FluSight, a season on", partial(regressor, score="cqr"), first, second)


def on_some(share: float, data: Data, changed: Tensor) -> Data:
    """Give a random share of the points the changed outputs."""
    rows, outputs = torch.rand(len(changed)) < share, data.outputs.clone()
    outputs[rows] = changed[rows]
    return Data(outputs, data.targets)


def with_stale_model(data: Data) -> Tensor:
    """Return outputs in which the first model answers for some other point."""
    return torch.cat([data.shuffled().outputs[:, :1], data.outputs[:, 1:]], 1)


def label_shifts(name: str, data: Data) -> Iterator[Shift]:
    old, new = data.shuffled().split(len(data.targets) * 2 // 3)
    logits, labels = new
    prior = torch.empty(logits.shape[-1]).exponential_()
    by_prior = torch.rand(len(labels)) < prior[labels] / prior.max()
    changes = {
        "temperature 1.1": Data(logits / 1.1, labels),
        "a random class prior": new.take(by_prior),
        "one model stale on 20%": on_some(0.2, new, with_stale_model(new)),
        "noise for 10%": on_some(0.1, new, torch.randn_like(logits)),
        "noise for 2%": on_some(0.02, new, torch.randn_like(logits)),
        "10% of labels changed": Data(logits, labels.where(torch.rand(len(labels)) > 0.1, 0)),
    }
    for change, changed in changes.items():
        yield Shift(f"{name}, {change}", classifier, old, changed)


def interval_shifts(name: str, data: Data) -> Iterator[Shift]:
    old, new = data.shuffled().split(len(data.targets) * 2 // 3)
    points, targets = new
    mean, step = points.mean(1, keepdim=True), targets.std() / 4
    changes = {
        "level up by a quarter of a deviation": Data(points + step, targets + step),
        "disagreement up by a quarter": Data(mean + 1.25 * (points - mean), targets),
        "one model stale on 20%": on_some(0.2, new, with_stale_model(new)),
        "targets alone up by a quarter of a deviation": Data(points, targets + step),
    }
    for change, changed in changes.items():
        yield Shift(f"{name}, {change}", regressor, old, changed)


def made_shifts(folder: Path | None) -> Iterator[Shift]:
    yield from label_shifts("digits", Data(*ts.example_logits()))
    if folder is not None:
        logits, labels = read(folder, "cifar100_4nets", "logits", "labels")
        yield from label_shifts("CIFAR-100", Data(logits.float(), labels.long()))
        energies = read(folder, "matbench_perovskites", "predictions", "targets")
        yield from interval_shifts("perovskites", Data(*energies))


def delay(monitor: ts.DriftMonitor, outputs: Tensor) -> float:
    seen = 0
    for batch in outputs[:WATCHED].split(BATCH):
        monitor.update(batch)
        seen += len(batch)
        if monitor.alarm:
            return seen
    return math.inf


def coverage(head: Head, data: Data) -> float:
    return ts.metrics.coverage(head(data.outputs), data.targets).rate


def detection(shift: Shift, trials: int) -> Row:
    at_once, after_quiet, coverages = [], [], []
    for _ in range(trials):
        reference, quiet = shift.old.shuffled().split(min(REFERENCE, len(shift.old.targets) // 2))
        head, new = shift.new_head().calibrate(*reference), shift.new.shuffled()
        coverages.append(coverage(head, new))
        monitor = ts.DriftMonitor(head).calibrate(reference.outputs)
        at_once.append(delay(monitor, new.outputs))
        monitor.reset()
        monitor.update(quiet.outputs[:QUIET])
        if not monitor.alarm:
            after_quiet.append(delay(monitor, new.outputs))

    def median(delays: list[float]) -> str:
        middle = statistics.median_high(delays or [math.inf])
        return f"{middle:,}" if middle < math.inf else f"over {len(new.targets[:WATCHED]):,}"

    return {
        "shift": shift.name,
        "coverage after it": f"{statistics.mean(coverages):.3f}",
        "delay": median(at_once),
        "after quiet": median(after_quiet),
        "missed": f"{at_once.count(math.inf)} of {trials}",
        "false alarms": trials - len(after_quiet),
    }


def cure(shift: Shift, trials: int) -> Row:
    found: dict[str, list[tuple[float, float]]] = {}
    for _ in range(trials):
        old = shift.old.shuffled().take(slice(REFERENCE))
        labelled, tested = shift.new.shuffled().split(NEW_LABELS)
        heads = {
            "old labels": shift.new_head().calibrate(*old),
            f"{NEW_LABELS} new": shift.new_head().calibrate(*labelled),
            f"{NEW_LABELS} new, old as auxiliary": shift.new_head().calibrate(
                *labelled, auxiliary=old
            ),
        }
        for name, head in heads.items():
            size = ts.metrics.mean_size(head(tested.outputs))
            found.setdefault(name, []).append((coverage(head, tested), size))
    row = {"shift": shift.name}
    for name, results in found.items():
        rates, sizes = np.transpose(results)
        row[name] = f"{rates.mean():.3f} ± {rates.std():.3f} ({sizes.mean():.3g})"
    return row


def no_drift(folder: Path | None, trials: int, points: int) -> Iterator[Row]:
    """The stream comes from the reference's source, but not always in a random order."""

    def row(name: str, head: Head, draw: Callable[[], tuple[Tensor, Tensor]]) -> Row:
        alarms = 0
        for _ in range(trials):
            reference, stream = draw()
            monitor = ts.DriftMonitor(head, false_alarm=0.1).calibrate(reference)
            monitor.update(stream)
            alarms += int(monitor.alarm)
        return {"stream": name, "examples": f"{len(stream):,}", "alarms": f"{alarms} of {trials}"}

    def halves(data: Data, is_in_order: bool) -> tuple[Tensor, Tensor]:
        reference, stream = torch.randperm(len(data.targets)).tensor_split(2)
        return data.outputs[reference], data.outputs[stream.sort()[0] if is_in_order else stream]

    head = regressor().calibrate(torch.randn(REFERENCE, 1), torch.randn(REFERENCE))
    yield row("one forecaster", head, lambda: (torch.randn(REFERENCE, 1), torch.randn(points, 1)))
    if folder is None:
        return
    logits, labels = read(folder, "cifar100_4nets", "logits", "labels")
    sources = [
        ("CIFAR-100", "sorted by label", classifier, Data(logits, labels).take(labels.argsort())),
        ("electricity", "in time order", regressor, hourly_prices(folder, "de")),
        ("FluSight", "in time order", partial(regressor, score="cqr"), influenza(folder)[0]),
    ]
    for name, order, new_head, data in sources:
        head = new_head().calibrate(*data.shuffled().take(slice(REFERENCE)))
        yield row(f"{name}, shuffled", head, partial(halves, data, False))
        yield row(f"{name}, {order}", head, partial(halves, data, True))


def speed(is_quick: bool, device: torch.device) -> Iterator[Row]:
    elements = 2**12 if is_quick else 2**24

    def row(name: str, head: Head, tested: Tensor, plain: Callable[[], object]) -> Row:
        monitor = ts.DriftMonitor(head).calibrate(tested[:REFERENCE])
        large = median_seconds({"update": partial(monitor.update, tested), "plain": plain}, device)
        updates = {size: partial(monitor.update, tested[:size]) for size in (1, 256)}
        small = median_seconds(updates, device, rounds=3, calls=BATCH)
        return {
            "head": name,
            "input": " x ".join(f"{size:,}" for size in tested.shape),
            "ms": 1e3 * large["update"],
            "update / plain": large["update"] / large["plain"],
            **{f"batches of {size}, µs": 1e6 * time for size, time in small.items()},
        }

    # With this selector the head reads all the models, and so does its monitor.
    for classes in (10,) if is_quick else (2, 10, 100, 1000):
        head = classifier(selector=ts.Smallest()).calibrate(*synthetic(200, 4, classes))
        logits = logits_of(elements // 4 // classes, classes, device)
        yield row("classifier", head, logits, partial(plain_sets, logits))
    of_all_models, targets = forecasts(elements // 16, device)
    for models in (8,) if is_quick else (8, 4, 2):
        pairs = of_all_models[:, :models].contiguous()
        plain = partial(plain_intervals, pairs, 1 + torch.rand(models, device=device))
        means, scales = pairs.unbind(-1)
        bands = torch.stack([means - scales, means + scales], -1)
        for score, tested in ("absolute", means.contiguous()), ("scaled", pairs), ("cqr", bands):
            head = regressor(score=score, selector=ts.Smallest())
            head.calibrate(tested[:200], targets[:200])
            yield row(f"regressor, {score}", head, tested, plain)


def main() -> None:
    parser = speed_parser(__name__, __doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="holds the real outputs")
    parser.add_argument("--trials", type=int, default=15, help="for each shift (default: 15)")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", ".*will hold everything")  # It can, on 100 points.

    trials = 1 if options.quick else options.trials
    real = list(real_shifts(options.data)) if options.data else []
    shifts = real + list(made_shifts(options.data))[: 1 if options.quick else None]
    quiet = no_drift(options.data, 4 * trials, 1000 if options.quick else 10**6)
    tables = {
        "Delays": [detection(each, trials) for each in tqdm(shifts, "Shifts", disable=None)],
        "With no drift, at `false_alarm=0.1`": list(quiet),
        "The cure: mean coverage ± its deviation (mean size)": [
            cure(each, 2 * trials) for each in tqdm(real or shifts[:1], "Cures", disable=None)
        ],
        "Speed": list(speed(options.quick, options.device)),
    }
    parser.report(options, tables, NOTE)


if __name__ == "__main__":
    main()
