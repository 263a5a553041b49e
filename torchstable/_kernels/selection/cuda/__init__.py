"""The selection operators in Triton, which is imported only when one of them is about to run."""

from torch import Tensor

from torchstable._kernels import selection
from torchstable._kernels.probe.trust import (
    Family,
    Guarded,
    can_probe,
    candidates_up_to,
    has_only_passed,
)
from torchstable._kernels.selection.cuda.probe import probe_of

MAX_COUNT = 128

_family = Family(__name__, candidates_up_to(MAX_COUNT))
obstacle, is_trusted = _family.obstacle, _family.is_trusted
minse = Guarded(_family, selection.minse, probe_of(is_adaptive=False))
adaminse = Guarded(_family, selection.adaminse, probe_of(is_adaptive=True))
minse_sample = Guarded(_family, selection.minse_sample, probe_of(is_adaptive=False))
adaminse_sample = Guarded(_family, selection.adaminse_sample, probe_of(is_adaptive=True))


def passes_a_probe(rows: Tensor) -> bool:
    """Whether all probes on this device passed, or else MinSE's for these rows does."""
    return _family.is_trusted(rows) and (
        has_only_passed(rows.device)
        or (can_probe(rows.device) and minse.passes(rows, None, 1.0, 0.0))
    )
