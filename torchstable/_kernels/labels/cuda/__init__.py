"""The label-set operators in Triton, which is imported only when one of them is about to run."""

from torchstable._kernels import labels
from torchstable._kernels.labels.cuda import probe
from torchstable._kernels.probe.trust import Family, Guarded
from torchstable._kernels.rules.cuda import OLDEST_TRITON

_family = Family(__name__, oldest_triton=OLDEST_TRITON)
obstacle, is_trusted = _family.obstacle, _family.is_trusted
label_head = Guarded(_family, labels.label_head, probe.HEAD)
label_sizes = Guarded(_family, labels.label_sizes, probe.SIZES)
label_conformity = Guarded(_family, labels.label_conformity, probe.CONFORMITY)
choose_set = Guarded(_family, labels.choose_set, probe.CHOICE)
