"""How often the classifier covers the points on which the models are least sure."""

import statistics
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchstable as ts
from benchmarks.report import Parser, Row

ALPHA, SPLITS = 0.1, 10
METHODS = {
    "default": {},
    'score="aps"': {"score": "aps"},
    "groups by top probability": {"conditional": "group"},
}
NOTE = (
    f"Means over {SPLITS} splits into halves, at alpha = {ALPHA}. A point's sureness is the top "
    "probability of the models' mean. The groups are its fifths, cut on 500 other points."
)


def one_split(logits: Tensor, labels: Tensor, options: dict[str, str]) -> tuple[float, ...]:
    """Return the coverage, that of the least sure fifth, and the mean size."""
    sureness = logits.softmax(-1).mean(1).amax(-1)
    order = torch.randperm(len(labels))
    old, new = order[500:].chunk(2)
    fifths = torch.bucketize(sureness, sureness[order[:500]].quantile(torch.arange(1, 5) / 5))
    has_groups = "conditional" in options

    head = ts.ConformalClassifier(ALPHA, **options)
    head.calibrate(logits[old], labels[old], groups=fifths[old] if has_groups else None)
    sets = head(logits[new], groups=fifths[new] if has_groups else None).sets
    by_fifth = ts.metrics.coverage_by_group(sets, labels[new], fifths[new])
    return ts.metrics.coverage(sets, labels[new]).rate, by_fifth[0].rate, ts.metrics.mean_size(sets)


def rows(logits: Tensor, labels: Tensor) -> list[Row]:
    found = []
    for name, options in METHODS.items():
        torch.manual_seed(0)
        splits = [one_split(logits, labels, options) for _ in range(SPLITS)]
        means = map(statistics.fmean, zip(*splits, strict=True))
        columns = "coverage", "of the least sure fifth", "mean size"
        found.append({"head": name} | dict(zip(columns, means, strict=True)))
    return found


def main() -> None:
    parser = Parser(__name__, __doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="a folder with cifar100_4nets.npz")
    options = parser.parse_args()
    tables = {"The bundled digits": rows(*ts.example_logits())}
    if options.data:
        if not (path := options.data / "cifar100_4nets.npz").is_file():
            parser.error(f"there is no file {path}")
        with np.load(path) as file:
            logits, labels = torch.tensor(file["logits"]).float(), torch.tensor(file["labels"])
        tables["CIFAR-100"] = rows(logits, labels.long())
    parser.report(options, tables, NOTE)


if __name__ == "__main__":
    main()
