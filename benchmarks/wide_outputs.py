"""The peak memory of calibrating two models with a language model's 50,257 classes."""

import time
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchstable as ts
from benchmarks.memory import peak_bytes
from benchmarks.report import Row
from benchmarks.timing import speed_parser

CLASSES, MODELS, TOKENS_IN_USE = 50_257, 2, 64
# The number of sequences, their length, the batch size, and how many more come as `auxiliary`.
CASES = [
    (160, 128, 8, 0),
    (160, 128, 32, 0),
    (40, 1024, 1, 0),
    (6000, 4, 256, 0),
    (40, 16, 64, 3000),
]


class Lookup(nn.Module):
    """Stands in for a language model. It needs no memory or time beyond that of its logits."""

    def __init__(self, table: Tensor) -> None:
        super().__init__()
        self.table = nn.Embedding.from_pretrained(table + torch.randn_like(table))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.table(tokens)


def rows(is_quick: bool, device: torch.device) -> Iterator[Row]:
    classes = 100 if is_quick else CLASSES
    table = 3 * torch.randn(TOKENS_IN_USE, classes)
    models = [Lookup(table).to(device) for _ in range(MODELS)]

    def loader(count: int, length: int, batch: int) -> DataLoader:
        tokens = torch.randint(TOKENS_IN_USE, (count, length))
        drawn = table.softmax(-1).multinomial(tokens.numel(), replacement=True)
        labels = drawn[tokens.flatten(), torch.arange(tokens.numel())].view_as(tokens)
        return DataLoader(TensorDataset(tokens, labels), batch)

    model = ts.ConformalModel(models, ts.ConformalClassifier(0.1))
    model.calibrate(loader(80, 4, 8), progress=False)  # The kernels compile here, unmeasured.
    for count, length, batch, more in CASES[:1] if is_quick else CASES:
        auxiliary = loader(more, length, batch) if more else None
        data, start = loader(count, length, batch), time.perf_counter()
        peak = peak_bytes(
            partial(model.calibrate, data, auxiliary=auxiliary, progress=False), device
        )
        of_batch = batch * length * MODELS * classes * table.itemsize
        yield {
            "sequences": f"{count:,}" + (f", and {more:,} auxiliary" if more else ""),
            "tokens": length,
            "batch": batch,
            "one batch's outputs, GB": of_batch / 1e9,
            "peak beyond them, GB": (peak - of_batch) / 1e9,
            "s": time.perf_counter() - start,
        }


def main() -> None:
    parser = speed_parser(__name__, __doc__)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    torch.manual_seed(0)
    parser.report(options, {"Calibration": list(rows(options.quick, options.device))})


if __name__ == "__main__":
    main()
