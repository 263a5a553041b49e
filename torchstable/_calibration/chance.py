"""Notice a classifier whose columns are not the classes that the labels number.

Such a model keeps the promise, but with needlessly large sets. The evidence is its table of
favourite classes against labels, held against what chance would give.
"""

import math

import torch
from torch import Tensor

from torchstable._calibration.options import Options
from torchstable._calibration.rows import Rows
from torchstable._calibration.streams import Shape
from torchstable._core.warn import warn

_MOST_ROWS, _MOST_ELEMENTS = 4096, 2**22
_FALSE_ALARM = 1e-4  # For all the models together, if their outputs say nothing of the labels.
_LEAST_SHORTFALL = 0.25  # A useless model may fall a little short of chance on any amount of data.
_LEAST_LABELS = 5  # A class with fewer would add only noise.


class ChanceCheck:
    """Keeps an even sample of a classifier's examples, with one row of each."""

    def __init__(self, options: Options, shape: Shape) -> None:
        self._options = options
        self._most = min(_MOST_ROWS, _MOST_ELEMENTS // (shape.candidates * shape.width))
        self._is_idle = options.score.is_regression() or self._most < 2 * _LEAST_LABELS
        self._parts: list[tuple[Tensor, Tensor, Tensor]] = []  # Numbers, outputs and labels.
        self._examples = 0
        self._step = 1

    def add(self, rows: Rows) -> None:
        if self._is_idle or not len(rows.targets):
            return
        # An example's rows are alike, so more than one would overstate the evidence.
        _, counts = rows.examples.unique_consecutive(return_counts=True)
        first, self._examples = self._examples, self._examples + len(counts)
        while self._examples > self._most * self._step:
            self._step *= 2
            self._parts = [_thinned(part, self._step) for part in self._parts]
        numbers = torch.arange(first, self._examples, device="cpu")
        numbers, starts, counts = _thinned((numbers, counts.cumsum(0) - counts, counts), self._step)
        if len(numbers):
            # The row's place steps through the example by the golden ratio, so that all get a turn.
            places = starts + (numbers.double() * 0.6180339887 % 1 * counts).long()
            outputs = rows.outputs[places.to(rows.outputs.device)].float()
            self._parts.append((numbers, outputs, rows.targets[places]))

    def warn_of_mixed_up_classes(self) -> None:
        if not self._parts:
            return
        _, outputs, labels = map(torch.cat, zip(*self._parts, strict=True))
        evidence_needed = math.log(outputs.shape[1] / _FALSE_ALARM)
        suspects = []
        for model, own in enumerate(outputs.unbind(1)):
            chances = self._chances(own)
            # A model that leans to one class shows what it has learnt only against its own mean.
            favourites = (chances - chances.mean(0)).argmax(-1).cpu()
            table = _Table(favourites, labels, chances.shape[-1])
            if max(table.evidence_of_shortfall(), table.evidence_of_swaps()) > evidence_needed:
                suspects.append(model)
        if suspects:
            binary = ", or its one output is for class 0" if self._options.binary else ""
            warn(
                f"the models numbered {suspects} do worse than chance on some or all classes, "
                f"which makes sets larger. Most likely such a model has its classes in another "
                f"order than the labels{binary}: reorder its outputs, or leave it out"
            )

    def _chances(self, outputs: Tensor) -> Tensor:
        """Return one model's probabilities [n, C]."""
        options = self._options
        if options.binary:
            second = outputs.sigmoid() if options.from_logits else outputs
            return torch.cat([1 - second, second], -1)
        return (outputs.softmax(-1) if options.from_logits else outputs).nan_to_num()


def _thinned(part: tuple[Tensor, Tensor, Tensor], step: int) -> tuple[Tensor, Tensor, Tensor]:
    """Keep the rows whose number, in the first tensor, is a multiple of the step."""
    numbers, second, third = part
    kept = (numbers % step == 0).nonzero()[:, 0]
    return numbers[kept], second[kept.to(second.device)], third[kept]


class _Table:
    """Counts of a model's favourite class against the label.

    Each kind of evidence is minus the logarithm of a Chernoff bound on seeing so much by chance.
    """

    def __init__(self, favourites: Tensor, labels: Tensor, classes: int) -> None:
        self._favourites, self._labels, self._classes = favourites, labels, classes
        self._of_label = labels.bincount(minlength=classes).double()
        self._of_favourite = favourites.bincount(minlength=classes).double()

    def evidence_of_shortfall(self) -> float:
        """How clearly the classes are found less often than by guessing. Each counts alike."""
        is_counted = self._of_label >= _LEAST_LABELS
        counts = self._of_label[is_counted]
        hits = self._labels[self._favourites == self._labels].bincount(minlength=self._classes)
        by_chance = self._of_favourite[is_counted] / len(self._labels)
        expected = float(by_chance.sum())
        shortfall = expected - float((hits[is_counted] / counts).sum())
        if shortfall <= _LEAST_SHORTFALL * expected:
            return 0.0
        return shortfall**2 / (2 * float((by_chance.clamp(max=0.25) / counts).sum()))

    def evidence_of_swaps(self) -> float:
        """How clearly two or more columns each go with one other class, most of the time."""
        cells, counts = (self._favourites * self._classes + self._labels).unique(return_counts=True)
        favourite, label = cells // self._classes, cells % self._classes
        of_favourite, of_label = self._of_favourite[favourite], self._of_label[label]
        expected = of_favourite * of_label / len(self._labels)
        is_swap = (favourite != label) & (2 * counts > torch.maximum(of_favourite, of_label))
        evidence = counts * (counts / expected).log() - counts + expected
        # Any cell could have stood out.
        evidence = (evidence - 2 * math.log(self._classes))[is_swap & (counts > expected)]
        return float(evidence.clamp(min=0).sum()) if (evidence > 0).sum() >= 2 else 0.0
