"""Time one step, prediction and update, for one stream and for many, and a replay."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle

import torch

import torchstable as ts
from benchmarks.online import NOTE
from benchmarks.report import Row
from benchmarks.timing import median_seconds, speed_parser
from torchstable.online import AdaCOMA, OnlineClassifier, OnlineRegressor

CANDIDATES = 10
CASES = {
    "MinSE, no labels": (ts.MinSE(0.7), "sample", False),
    "MinSE": (ts.MinSE(0.7), "sample", True),
    "AdaMinSE": (ts.AdaMinSE(0.1, 0.05), "sample", True),
    "AdaMinSE, vote": (ts.AdaMinSE(0.1, 0.05), "vote", True),
}
# Each head's constructor, and the shape of one model's output.
HEADS = {
    "absolute": (OnlineRegressor, ()),
    "cqr, delay=23": (partial(OnlineRegressor, score="cqr", delay=23), (2,)),
    "lac, 10 classes": (partial(OnlineClassifier, num_classes=10), (10,)),
    "lac, 100 classes": (partial(OnlineClassifier, num_classes=100), (100,)),
    "aps, 10 classes": (partial(OnlineClassifier, num_classes=10, score="aps"), (10,)),
    "aps, 100 classes": (partial(OnlineClassifier, num_classes=100, score="aps"), (100,)),
}
MODELS = 4


def replay_row(case: str, steps: int, rounds: int, device: torch.device) -> Row:
    """Time a replay of one stream, and the loop on its first fifth. Both build their head."""
    build, tail = HEADS[case]
    outputs = torch.randn(steps, 1, MODELS, *tail, device=device)
    outputs = outputs.sort().values if tail == (2,) else outputs
    labels = torch.randint(10, (steps, 1), device=device)
    looped = steps // 5

    def loop() -> None:
        head = build(MODELS, 0.1).to(device)
        for t in range(looped):
            head(outputs[t])
            if t >= head.delay:
                head.update(labels[t - head.delay])

    calls = {"loop": loop, "replay": lambda: build(MODELS, 0.1).to(device).replay(outputs, labels)}
    times = median_seconds(calls, device, rounds=rounds)
    slow, fast = 1e6 * times["loop"] / looped, 1e6 * times["replay"] / steps
    return {"Score": case, "Loop (µs a step)": slow, "Replay (µs)": fast, "Ratio": slow / fast}


def stepper(case: str, streams: int, history: int, device: torch.device) -> Callable[[], None]:
    """Return one step of an aggregator whose weights have had `history` steps to concentrate."""
    selector, output, has_labels = CASES[case]
    aggregator = AdaCOMA(CANDIDATES, selector, num_streams=streams, output=output).to(device)
    centres = torch.randn(4, streams, CANDIDATES, device=device) / 2
    radii = 1 + torch.rand_like(centres) + torch.rand_like(centres[0])
    intervals = torch.stack([centres - radii, centres + radii], -1)
    data = cycle(zip(intervals, torch.randn(4, streams, device=device), strict=True))
    for _ in range(history):
        aggregator.update(next(data)[0])

    def step() -> None:
        candidates, labels = next(data)
        aggregator(candidates)
        aggregator.update(candidates, labels if has_labels else None)

    return step


def main(argv: Sequence[str] | None = None) -> None:
    parser = speed_parser(__name__, __doc__)
    parser.prog = "python -m benchmarks.online.speed"
    args = parser.parse_args(argv)
    torch.set_num_threads(args.threads)
    torch.manual_seed(0)
    many, history, rounds, calls = (100, 1, 1, 1) if args.quick else (10_000, 100, 9, 8)
    rows = []
    for case in CASES:
        steppers = {
            name: stepper(case, streams, history, args.device)
            for name, streams in (("one", 1), ("many", many))
        }
        times = median_seconds(steppers, args.device, rounds=rounds, calls=calls)
        rows.append(
            {
                "Selector": case,
                "1 stream (ms)": 1e3 * times["one"],
                f"{many:,} streams (ms)": 1e3 * times["many"],
                "Ratio": times["many"] / times["one"],
            }
        )
    steps = 40 if args.quick else 5000
    replays = [replay_row(case, steps, min(rounds, 5), args.device) for case in HEADS]
    tables = {
        f"One AdaCOMA step on intervals, K = {CANDIDATES}": rows,
        f"A head on one stream of {steps:,} steps, K = {MODELS}": replays,
    }
    parser.report(args, tables, NOTE)


if __name__ == "__main__":
    main()
