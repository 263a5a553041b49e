"""Run the compiled kernels with no GPU.

Triton's own compiler and launcher work against a stand-in for the CUDA driver (`driver`). At each
launch, the kernel's PTX is parsed (`ptx`) and executed in NumPy on CPU tensors (`threads`,
`instructions`, `arithmetic`). Every access is checked for its bounds and alignment (`memory`).

This leaves out the machine code that ptxas makes of the PTX, the hardware's approximate maths, the
order in which memory becomes visible, streams and time.
"""

from tests.cuda.emulator.driver import PROCESSORS, Driver
from torchstable._kernels.probe import toolchain


def install(architecture=80):
    """From now on, `ts.use_backend("cuda")` runs the compiled kernels on CPU tensors."""
    driver = Driver(architecture)
    toolchain.can_launch_on = lambda device: device.type == "cpu"
    toolchain.processors = lambda device: PROCESSORS
    return driver
