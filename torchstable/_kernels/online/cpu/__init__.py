"""Run the online heads' recurrences through T steps, as plain torch would one step at a time.

A step has two halves: a prediction from the outputs [T, S, ...], and an update by the labels
[T, S] that are then due. A replay gives a kernel both. The loop calls the same kernel with T = 1,
and with an empty array in place of the half that it does not want.

Throughout, `t` numbers a step, `s` a stream, `k` a model and `c` a class.

The kernels write into the buffers that they get. They check no shapes, which is the caller's duty.
But no value in an array can lead them out of bounds.
"""

from torchstable._kernels.online.cpu.classifier import cut_scores, pool_classifiers, to_lac_scores
from torchstable._kernels.online.cpu.queues import (
    INVALID,
    UNAWAITED,
    match_labels,
    queue_labels,
    settle_labels,
)
from torchstable._kernels.online.cpu.regressor import run_regressor

__all__ = [
    "INVALID",
    "UNAWAITED",
    "cut_scores",
    "match_labels",
    "pool_classifiers",
    "queue_labels",
    "run_regressor",
    "settle_labels",
    "to_lac_scores",
]
