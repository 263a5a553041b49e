"""Time one step, prediction and update, for one stream and for many."""

from collections.abc import Callable, Sequence
from itertools import cycle

import torch

import torchstable as ts
from benchmarks.report import report
from benchmarks.timing import median_seconds, speed_parser
from torchstable.online import AdaCOMA

CANDIDATES = 10
CASES = {
    "MinSE, no labels": (ts.MinSE(0.7), "sample", False),
    "MinSE": (ts.MinSE(0.7), "sample", True),
    "AdaMinSE": (ts.AdaMinSE(0.1, 0.05), "sample", True),
    "AdaMinSE, vote": (ts.AdaMinSE(0.1, 0.05), "vote", True),
}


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
    args = speed_parser(__doc__).parse_args(argv)
    torch.set_num_threads(args.threads)
    torch.manual_seed(0)
    many, history, rounds, calls = (100, 1, 1, 1) if args.quick else (10_000, 100, 9, 8)
    rows = []
    for case in CASES:
        steps = {
            name: stepper(case, streams, history, args.device)
            for name, streams in (("one", 1), ("many", many))
        }
        times = median_seconds(steps, args.device, rounds=rounds, calls=calls)
        rows.append(
            {
                "Selector": case,
                "1 stream (ms)": 1e3 * times["one"],
                f"{many:,} streams (ms)": 1e3 * times["many"],
                "Ratio": times["many"] / times["one"],
            }
        )
    report({f"One AdaCOMA step on intervals, K = {CANDIDATES}": rows}, args.json)


if __name__ == "__main__":
    main()
