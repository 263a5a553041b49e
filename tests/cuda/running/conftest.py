"""Make Triton's interpreter quick enough to test with. None of this touches a GPU's run."""

import numpy as np
import pytest

from torchstable._kernels import intervals, labels, selection, smoothed
from torchstable._kernels.dispatch.plans import Plans
from torchstable._kernels.dispatch.registration import Operator
from torchstable._kernels.probe import toolchain, trust


@pytest.fixture(autouse=True, scope="package")
def _patch_the_language_once():
    """The interpreter patches all of Triton again at each call of a helper: most of its time."""
    interpreter = pytest.importorskip("triton.runtime.interpreter")
    call, seen = interpreter.InterpretedFunction.__call__, set()

    def call_without_patching(self, *arguments, **options):
        if self in seen:
            return self.rewrite()(*arguments, **options)
        seen.add(self)
        return call(self, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(interpreter.InterpretedFunction, "__call__", call_without_patching)
        yield


@pytest.fixture(autouse=True)
def _silent_infinities():
    with np.errstate(all="ignore"):  # As on a GPU, in lanes whose result is not used.
        yield


@pytest.fixture
def first_use(monkeypatch):
    for name, empty in {"_faults": {}, "_warned": set()}.items():
        monkeypatch.setattr(trust, name, empty)
    for family in (intervals, labels, selection, smoothed):
        for operator in vars(family).values():
            if isinstance(operator, Operator):
                monkeypatch.setattr(operator, "plans", Plans())


@pytest.fixture
def resize(monkeypatch):
    """The interpreter pays by the block and by its size, so let a test choose other blocks."""
    return monkeypatch.setattr if toolchain.is_interpreted() else lambda *_: None
