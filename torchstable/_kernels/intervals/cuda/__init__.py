"""The interval operators in Triton, which is imported only when one of them is about to run."""

from torchstable._kernels import intervals
from torchstable._kernels.intervals.cuda import probe
from torchstable._kernels.probe.trust import Family, Guarded
from torchstable._kernels.rules.cuda import OLDEST_TRITON

_family = Family(__name__, oldest_triton=OLDEST_TRITON)
obstacle, is_trusted = _family.obstacle, _family.is_trusted
interval_head = Guarded(_family, intervals.interval_head, probe.HEAD)
interval_sizes = Guarded(_family, intervals.interval_sizes, probe.SIZES)
choose_interval = Guarded(_family, intervals.choose_interval, probe.CHOICE)
