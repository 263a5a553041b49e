"""Data for the audit: K = 4 models' outputs in the layout of a score, and the targets."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

COUNT, CLASSES = 4, 5
INTERVAL_SCORES = ("absolute", "scaled", "cqr")
Data = tuple[Tensor, Tensor]


class Generator(NamedTuple):
    draw: Callable[[str, int], Data]
    calibration_points: int


def benign(score: str, points: int) -> Data:
    """Independent models, whose own sense of their error is only partly right."""
    if score in INTERVAL_SCORES:
        spreads = 0.5 + torch.rand(points, COUNT)
        errors = spreads * torch.randn(points, COUNT)
        return _predictions(score, errors, spreads * (0.5 + torch.rand(points, COUNT)))
    labels = torch.randint(CLASSES, (points,))
    return 1.5 * torch.randn(points, COUNT, CLASSES) + 2 * torch.eye(CLASSES)[labels, None], labels


def tied(score: str, points: int) -> Data:
    """Benign data on a grid so coarse that most scores and sizes tie."""
    outputs, targets = benign(score, points)
    return (outputs.round() if score in INTERVAL_SCORES else 2 * (outputs / 2).round()), targets


def worst_case(score: str, points: int) -> Data:
    """No two models are badly wrong at once, and the one that is has the smallest set."""
    badness = (torch.rand(points, 1) + torch.arange(COUNT) / COUNT) % 1
    is_worst = badness > 1 - 1 / COUNT
    if score in INTERVAL_SCORES:
        scales = 2 - badness
        errors = (
            scales + badness
            if score == "cqr"
            else badness * scales
            if score == "scaled"
            else badness
        )
        return _predictions(score, errors, scales)
    # Class 0 is the label. The rest goes to one wrong class, or is spread over them all.
    true = 0.15 * (1 - badness[..., None]) + 1e-4
    is_sure = torch.tensor([0.997, 0.001, 0.001, 0.001])
    wrong = (1 - true) * torch.where(is_worst[..., None], is_sure, 1 / (CLASSES - 1))
    return torch.cat([true, wrong], -1).log(), torch.zeros(points, dtype=torch.int64)


def _predictions(score: str, errors: Tensor, scales: Tensor) -> Data:
    """The target is 0, so a model's error is its prediction."""
    columns = {"scaled": (errors, scales), "cqr": (errors - scales, errors + scales)}
    return torch.stack(columns[score], -1) if score in columns else errors, torch.zeros(len(errors))


GENERATORS = {
    "benign": Generator(benign, 99),
    "tied": Generator(tied, 99),
    "tiny sample": Generator(benign, 19),
    "worst case": Generator(worst_case, 99),
}
