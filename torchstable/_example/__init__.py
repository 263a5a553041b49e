"""Real outputs to try a head on. `examples/demo.py --save FILE` made the file beside this one."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor


def example_logits() -> tuple[Tensor, Tensor]:
    """Return real outputs to try a head on: those of four small networks on MNIST digits.

    Each network sees one half of a digit, and was trained on other digits. MNIST is by LeCun,
    Cortes and Burges. The outputs ship with the package, so nothing is downloaded.

    Returns:
        The logits, as float32 of shape [4000, 4, 10], and the labels, as int64 of shape [4000].
        The rows are in random order.
    """
    with np.load(Path(__file__).with_name("digits.npz")) as saved:
        return torch.tensor(saved["logits"]).float(), torch.tensor(saved["labels"]).long()
