"""The emulator gives what torch does, and refuses what a GPU would."""

import pytest
import torch

triton = pytest.importorskip("triton")
tl = triton.language
pytestmark = pytest.mark.usefixtures("driver")

OPTIONS = {"num_warps": 1, "enable_fp_fusion": False}


@triton.jit(do_not_specialize=["first", "second"])
def running_sums(source, target, first, second):
    """Read 128 entries from `first` on, and write from `second` on. `first` must be aligned."""
    lanes = tl.arange(0, 128)
    values = tl.load(tl.multiple_of(source + first, 16) + lanes)
    tl.store(target + second + lanes, tl.cumsum(tl.exp(values), 0))


def test_a_sound_kernel_gives_what_torch_does(driver):
    source, target = torch.randn(132), torch.zeros(132)
    running_sums[(1,)](source, target, 4, 0, **OPTIONS)
    torch.testing.assert_close(target[:128], source[4:].exp().cumsum(0))
    assert not target[128:].any()
    assert driver.launches[0].memory.loads == {(source.data_ptr(), 16): 32}


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (8, 0, "out of bounds, in `.*ld.global"),
        (-4, 0, "out of bounds, in `.*ld.global"),
        (0, 8, "out of bounds, in `.*st.global"),
        (1, 0, "misaligned, in `.*ld.global.v4"),
    ],
)
def test_control_a_stray_access_is_a_fault(first, second, message):
    memory = torch.zeros(2, 256)  # The stray accesses stay within this, but leave their views.
    with pytest.raises(RuntimeError, match=message):
        running_sums[(1,)](memory[0, 16:148], memory[1, 16:148], first, second, **OPTIONS)
