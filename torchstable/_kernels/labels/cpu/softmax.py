"""Read the outputs of a block of points, and turn them into class weights."""

import math
from typing import NamedTuple

from torchstable._kernels.labels.contract import NEGLIGIBLE, Scoring
from torchstable._kernels.rules.cpu import Gate
from torchstable._kernels.vector.maths import LOG2_E, exp2, largest, log2
from torchstable._kernels.vector.memory import STORAGE, Pointer, Vectors, scratch
from torchstable._kernels.vector.sweeps import RowSum, Sweep
from torchstable._kernels.vector.symbolic import (
    I64,
    Index,
    Type,
    Value,
    Variable,
    call,
    clamp,
    full,
    loop,
    maximum,
    multiply_add,
    unrolled,
    when,
    where,
)
from torchstable._kernels.vector.tiles import LANES, Planes, PointBlock, View, Views

_LONGEST_PREFETCHED = 2**13  # A longer row would push the present one out of the cache.


class ClassWeights(NamedTuple):
    """One candidate's probabilities, not yet divided by their sum.

    Attributes:
        weights: The probabilities times `total`.
        total: That factor, which is NaN if any output was.
        top: The largest weight.
    """

    weights: Vectors
    total: Value
    top: Value


class Softmax:
    """The class weights of K candidates, for the block at hand. Index it with a candidate.

    Args:
        sweep: The pass over the classes.
        views: The outputs, as one stack or as one tensor for each candidate.
        count: K.
        real: The type to compute in.
        scoring: It says whether the outputs are logits, and whether they are binary.
        exponent: The inverse of a blend's power. The candidates then hold such roots of their
            weights, which `blend` averages and raises again.
        gate: The blend's gate, if there is a blend.
        keeps_outputs: Leave what was read in `outputs`, where the weights would overwrite it.
    """

    def __init__(
        self,
        sweep: Sweep,
        views: Views,
        count: int,
        real: Type,
        scoring: Scoring,
        exponent: int,
        gate: View | None,
        keeps_outputs: bool = False,
    ) -> None:
        self._sweep = sweep
        self._views = views
        self._count = count
        self._from_logits = scoring.from_logits
        self._exponent = exponent
        # A binary model gives only the output of class 1.
        self._positives = scratch(real, count, LANES) if scoring.binary else None
        self.outputs = sweep.rows(real, count)
        self._spare = sweep.rows(real)
        self._weights = sweep.rows(real, count) if keeps_outputs else None
        in_planes = sweep.points > 1 and not scoring.binary and Planes.suit(views)
        self._planes = Planes(views, real) if in_planes else None
        self._totals = scratch(real, count, sweep.points)
        self._tops = scratch(real, count, sweep.points)
        self._shares = scratch(real, count, sweep.points)
        self._gate = None if gate is None else Gate(gate, gate.size // 2, real, sweep.points)
        if self._gate:
            self._gate.weigh(lambda _: 0)  # These weights stay, if there is no sharpness.

    def load(self, points: PointBlock, only: Value | None = None) -> None:
        """Read and weigh every candidate. Given `only`, it may skip the others."""
        if points.lanes > 1:
            if self._planes:
                self.outputs = self._planes.read(points)
            else:
                self._views.read(points, self._positives or self.outputs)
            for k in loop(self._count):
                if self._positives:
                    self.outputs[2 * k] = 0 if self._from_logits else 1 - self._positives[k]
                    self.outputs[2 * k + 1] = self._positives[k]
                self._weigh(k, None)
            return
        for k in loop(self._count) if only is None else loop(only + 1, only):
            self._weigh(k, self._read_row(points, k))

    def __getitem__(self, k: Index) -> ClassWeights:
        weights = self._weights or self.outputs
        return ClassWeights(weights.after(k * self._sweep.steps), self._totals[k], self._tops[k])

    def pick(self, index: Value) -> ClassWeights:
        """Return the weights of each point's own candidate."""
        weights = self._sweep.pick_row(self[0].weights, index, self._count, self._spare)
        total = self._totals.pick(index, self._count)
        top = self._tops.pick(index, self._count)
        return ClassWeights(weights, total, top)

    def blend(self) -> ClassWeights:
        """Return the weights of the blend, or with no gate those of the only candidate."""
        sweep, gate, shares = self._sweep, self._gate, self._shares
        if gate is None:
            return self[0]
        with when(gate.sharpness != 0):
            gate.weigh(lambda k: log2(maximum(NEGLIGIBLE, self._tops[k] / self._totals[k])))
        zero_or_nan = Variable(full(0, shares.dtype, sweep.points))  # NaN if any total is NaN.
        for k in unrolled(self._count):
            shares[k] = gate.weights[k] / self._root(self._totals[k])
            zero_or_nan += shares[k] * 0
        top = Variable(full(0, shares.dtype, LANES))
        total = RowSum(sweep, shares.dtype)
        for step in sweep(total) if self._exponent > 1 else sweep():
            mixed = Variable(full(0, shares.dtype, LANES))
            for k in unrolled(self._count, 8):
                mixed.set(multiply_add(self[k].weights[step], shares[k], mixed))
            self._spare[step] = weights = self._raised(mixed)
            top.set(maximum(weights, top))
            total.add(weights)
        whole = zero_or_nan + (total.total() if self._exponent > 1 else 1)
        return ClassWeights(self._spare, whole, sweep.across(maximum, top))

    def _root(self, value: Value) -> Value:
        """Return the `exponent`-th root. The exponent is a power of two."""
        for _ in range(self._exponent.bit_length() - 1):
            value = call("sqrt", value)
        return value

    def _raised(self, root: Value) -> Value:
        """Undo `_root`."""
        if self._exponent > 1:  # A product that is denormal would be slow.
            root = where(root < 2.0 ** (-120 / self._exponent), 0, root)
        for _ in range(self._exponent.bit_length() - 1):
            root = root * root
        return root

    def _read_row(self, points: PointBlock, k: Value) -> Value:
        """Read candidate k of a single point.

        Return the address of the next point's, to prefetch.
        """
        sweep = self._sweep
        candidates_per_view = self._count // len(self._views)
        ahead = Variable(full(0, I64))
        for view in self._views.each(k // candidates_per_view):
            start = view.corner(points) + view.offset(k % candidates_per_view * sweep.length)
            row = self.outputs.after(k * sweep.steps)
            sweep.read(view, start, row, -math.inf if self._from_logits else 0)
            ahead.set((start + view.point_stride).address())
        return ahead

    def _weigh(self, k: Index, ahead: Value | None) -> None:
        """Turn candidate k's outputs into weights, and meanwhile prefetch the row at `ahead`."""
        sweep, real = self._sweep, self.outputs.dtype
        outputs = self.outputs.after(k * sweep.steps)
        weights = self[k].weights
        # The root of a probability is taken by way of its logarithm.
        are_logits = self._from_logits or self._exponent > 1
        if are_logits and not self._from_logits:
            for step in sweep():
                logarithm = log2(outputs[step]) * math.log(2)
                weights[step] = where(outputs[step] < NEGLIGIBLE, -math.inf, logarithm)
            outputs = weights
        if are_logits:
            top = self._finite_top(outputs)
            factor = self._gate.factors[k] * (LOG2_E / self._exponent) if self._gate else LOG2_E
        total = RowSum(sweep, real)
        for step in sweep(total):
            if ahead is not None and sweep.length <= _LONGEST_PREFETCHED:
                (Pointer(ahead, STORAGE[self._views.forms[0].dtype]) + step * LANES).prefetch()
            value = outputs[step]
            # Adding 0 turns -0 into 0, since the search for a set compares bits.
            weights[step] = exp2((value - top) * factor) if are_logits else maximum(0, value) + 0
            total.add(self._raised(weights[step]))
        if are_logits:
            self._totals[k] = total.total()
            self._tops[k] = 1
        else:
            one_or_nan = total.total() * 0 + 1  # Given probabilities are not divided by their sum.
            top = sweep.highest(weights)
            self._totals[k] = one_or_nan
            self._tops[k] = top

    def _finite_top(self, logits: Vectors) -> Value:
        """Return the largest logit. If that is infinite, clip the row, so that infinities tie."""
        sweep, bound = self._sweep, largest(logits.dtype)
        top = sweep.highest(logits)
        with when((abs(top) == math.inf).any()):
            by_class = logits.by(sweep.points)
            for entry in loop(sweep.length):
                by_class[entry] = clamp(by_class[entry], -bound, bound)
        return clamp(top, -bound, bound)
